"""Numbers, and what a certificate is about, as short texts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from openmdao_cribdo._json import decoded_number
from openmdao_cribdo.measures.risk import TITLES

Record = dict[str, Any]
_MOST_LISTED = 6
_FAMILIES = {
    "norm": "normal",
    "lognorm": "lognormal",
    "gumbel_r": "Gumbel",
    "weibull_min": "Weibull",
}


def shown(value: Any, digits: int = 5) -> str:
    """Return a number or an array on one line."""
    if np.size(value) == 1:
        return f"{np.asarray(value).item():.{digits}g}"
    formatter: Any = {"all": lambda entry: f"{entry:.{digits}g}"}
    text = np.array2string(np.ravel(value), separator=", ", threshold=12, formatter=formatter)
    return " ".join(text.split())


def listed(parts: list[str], most: int = _MOST_LISTED) -> str:
    """Return the first few parts, and how many more there are."""
    more = len(parts) - most
    return ", ".join(parts[:most]) + (f" and {more:,} more" if more > 0 else "")


def with_error(value: float, error: float) -> str:
    return f"{value:.4g} +/- {float(f'{error:.1g}'):g}" if np.isfinite(value) else "unknown"


def aligned(cells: Sequence[Sequence[str]]) -> list[str]:
    """Return the rows of a table as lines."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def span(value: Any) -> str:
    """Return a number or a short array, or the range of a long one."""
    values = np.ravel(value)
    if values.min() == values.max():
        return shown(values[0])
    return shown(values) if len(values) <= 3 else f"{shown(values.min())} to {shown(values.max())}"


def system_name(system: str | list[list[int]]) -> str:
    """Return what stands for the whole of a system, such as "worst entry"."""
    if isinstance(system, str):
        return "worst entry" if system == "series" else "all entries"
    return "its cut set" if len(system) == 1 else f"worst of {len(system)} cut sets"


def described(risk: Any) -> str:
    """Return the name of a risk's measure, with its level."""
    title, units = TITLES[risk.measure], f" {risk.units}" if risk.units else ""
    title += f", {system_name(risk.system)}" if risk.system else ""
    if risk.threshold is not None:
        side = "above" if risk.tail == "upper" else "below"
        return f"{title} {side} {span(risk.threshold)}{units}"
    title += "" if risk.alpha is None else f" at {risk.alpha:.10g}"
    return (
        title + (" of the lower tail" if risk.tail == "lower" else "") + (units and f", in{units}")
    )


def constraint_text(name: str, record: Record) -> str:
    """Return a nominal constraint, such as "sag <= 1 m"."""
    bounds = {side: span(decoded_number(value)) for side, value in record["bounds"].items()}
    signs = {"lower": ">=", "upper": "<=", "equals": "="}
    text = f"{name} " + " and ".join(f"{signs[side]} {bound}" for side, bound in bounds.items())
    return f"{text} {record['units'] or ''}".rstrip()


def stored_number(value: Any) -> str:
    """Return a number or an array from a JSON record."""
    return shown(decoded_number(value))


def distribution_text(record: Record | None) -> str:
    """Return a distribution's name, with what its mean and standard deviation leave open."""
    if record is None:
        return "measured"
    if fit := record.get("fitted"):
        plain = {key: value for key, value in record.items() if key != "fitted"}
        return f"{distribution_text(plain)} fitted to {len(fit['data']):,} values"
    kind, given = record["kind"], record.get("parameters", {})
    if kind == "truncated":
        bounds = f"{stored_number(given['lower'])} to {stored_number(given['upper'])}"
        parent = record["of"]
        is_plain = parent["kind"] == "scipy" and "fitted" not in parent
        name = _call(parent) if is_plain else distribution_text(parent)
        return f"{name}, truncated at {bounds}"
    if kind == "kernel_density":
        width = stored_number(given["bandwidth"])
        return f"kernel density of {sum(given['counts']):,} values, bandwidth {width}"
    if kind == "histogram":
        return f"histogram of {len(given['density']):,} bins"
    if kind == "values":
        return f"one of {stored_number(given['values'])}"
    if kind == "expression":
        return record["expression"]
    if kind != "scipy":
        return f"{record['name']} (cannot be rebuilt from the certificate)"
    is_shifted = record["family"] in ("lognorm", "weibull_min") and np.any(given.get("loc", 0))
    return _call(record) if is_shifted else _FAMILIES.get(record["family"]) or _call(record)


def _call(record: Record) -> str:
    given = (f"{key}={stored_number(value)}" for key, value in record["parameters"].items())
    return f"{record['family']}({', '.join(given)})"


def input_text(model: Record, name: str) -> str:
    """Return an input's distribution, and how it acts if it only scatters a design variable."""
    how = {"add": ", added to it", "multiply": ", as a factor on it"}
    return distribution_text(model["inputs"][name].get("distribution")) + how.get(
        model["perturb"].get(name), ""
    )


def model_facts(model: Record, most: int = _MOST_LISTED) -> dict[str, str]:
    """Return what there is to say of a sampled model, besides each input's distribution."""
    facts = {}
    if "data" in model:
        rows, weighted = model["data"]["rows"], " weighted" * model["data"]["weighted"]
        facts["data"] = f"{rows:,}{weighted} rows, SHA-256 {model['data']['sha256']}"
    elif pairs := model["dependence"]["pairs"]:
        measure = model["dependence"]["measure"].replace("_", " ")
        facts[measure] = listed([f"{a} with {b} {value:.5g}" for a, b, value in pairs], most)
    elif len(model["inputs"]) > 1:
        facts["dependence"] = "none"
    if model["fixed_inputs"]:
        facts["fixed inputs"] = listed(
            [_setting(name, **fixed) for name, fixed in model["fixed_inputs"].items()], most
        )
    if model["options"]:
        options = [_setting(name, value) for name, value in model["options"].items()]
        facts["model options"] = listed(options, most)
    return facts


def _setting(name: str, value: Any, units: str | None = None) -> str:
    entries = np.ravel(np.array(value, dtype=object))
    is_number = all(isinstance(entry, float) for entry in entries)
    return (
        f"{name} = {shown(entries.astype(float), 7) if is_number else value} {units or ''}".rstrip()
    )
