"""The options of the risk components, and the checks on them.

A recorder file has each check by its name, and does not open if that is gone.
"""

from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo.components.sample_source import SampleInfo
from openmdao_cribdo.components.units import are_units
from openmdao_cribdo.errors import check_choice, check_probability
from openmdao_cribdo.measures.risk import PROBABILITIES, TITLES, Risk
from openmdao_cribdo.measures.systems import as_system
from openmdao_cribdo.measures.validation import as_levels

FORMULATIONS = ("direct", "auxiliary", "slack")


def declare(options: om.OptionsDictionary, measure: str) -> None:
    """Declare the options that a measure takes."""
    if measure in PROBABILITIES:
        options.declare("threshold", check_valid=_level, desc="The value at which failure begins")
        limit_check, limit_text = _probability_limit, "The largest probability allowed"
    else:
        limit_check, limit_text = _level, "The worst value allowed"
    if measure in ("quantile", "superquantile"):
        options.declare("alpha", check_valid=check_probability, desc="Reliability level, in [0, 1]")
    if measure in ("superquantile", "bpof"):
        _choice(options, "formulation", FORMULATIONS, "How the measure is posed to the optimizer")
    if measure != "mean":
        options.declare(
            "smoothing", None, check_valid=_smoothing, desc="None, 'auto', or a kernel's half-width"
        )
    options.declare("limit", None, check_valid=limit_check, desc=f"{limit_text}; adds a constraint")
    _choice(options, "tail", ("upper", "lower"), "Whether large or small values fail")
    options.declare(
        "system", None, check_valid=as_system, desc="'series', 'parallel' or cut sets of entries"
    )
    options.declare("units", None, check_valid=_units, desc="Units of samples, threshold and limit")
    options.declare("weights", None, recordable=False, desc="Relative weights of the samples")
    options.declare(
        "shape", None, types=tuple, desc="Shape of the samples, if not taken from their connection"
    )


def definition(component: om.ExplicitComponent, measure: str, given_units: str | None) -> Risk:
    """Return the risk that a component's options describe."""
    options = component.options
    alpha = float(options["alpha"]) if "alpha" in options else None
    formulation = dict(options.items()).get("formulation", "direct")
    if formulation != "direct" and alpha == 1:
        raise ValueError(f"{component.msginfo}: alpha=1 needs formulation='direct'.")
    if formulation == "slack" and options["smoothing"] is not None:
        raise ValueError(f"{component.msginfo}: the slack form is smooth. Leave smoothing at None.")
    threshold = _plain(options["threshold"]) if "threshold" in options else None
    units = options["units"] or given_units
    limit = _plain(options["limit"])
    system = as_system("system", options["system"])
    if formulation == "slack" and system not in (None, "series"):
        raise ValueError(
            f"{component.msginfo}: the slack form has a constraint for each entry, which only a "
            "series system obeys. Use formulation='direct' or 'auxiliary'."
        )
    return Risk(measure, alpha, threshold, limit, options["tail"], system, units)


def check_failures(where: str, risk: Risk, info: SampleInfo) -> None:
    """Refuse a risk for which failed samples would have no value, or a safe one."""
    if not info.may_fail:
        return
    if info.failure_value is None:
        if risk.measure not in ("pof", "quantile"):
            raise ValueError(
                f"{where}: a {TITLES[risk.measure]} needs the size of each failure. With "
                "on_failure='fail', give the SamplingGroup a failure_value."
            )
    elif risk.given_level is not None and np.any(
        risk.sign * (info.failure_value - np.asarray(risk.given_level)) <= 0
    ):
        raise ValueError(
            f"{where}: failure_value={info.failure_value:g} would count a failed sample as safe. "
            f"It must lie {'above' if risk.sign > 0 else 'below'} {risk.given_level}."
        )


def _plain(value: Any) -> Any:
    return None if value is None else np.asarray(value, dtype=float).tolist()


def _choice(options: om.OptionsDictionary, name: str, choices: tuple, desc: str) -> None:
    check = partial(_one_of, choices)  # Recorders pickle options, which rules out a closure.
    options.declare(name, choices[0], check_valid=check, desc=f"{desc}: one of {choices}")


def _one_of(choices: tuple, name: str, value: Any) -> None:
    if value not in choices:
        check_choice(name, value, filter(None, choices))


def _level(name: str, value: Any) -> None:
    if value is not None or name == "threshold":
        as_levels(name, value)


def _probability_limit(name: str, value: Any) -> None:
    if value is not None:
        check_probability(name, value, closed=False)


def _smoothing(name: str, value: Any) -> None:
    is_width = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (value is None or (is_width and 0 < value < np.inf) or value == "auto"):
        raise ValueError(f"{name} must be None, 'auto' or a positive width, got {value!r}.")


def _units(name: str, value: Any) -> None:
    if value is not None and not are_units(value):
        raise ValueError(f"{name} must be OpenMDAO units such as 'MPa', got {value!r}.")
