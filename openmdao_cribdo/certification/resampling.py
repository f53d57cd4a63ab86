"""Give sampling groups another number of samples. That takes a new setup of the problem."""

import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.certification.subjects import groups_of, own_variables
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.sampling.adaptive_pof_comp import AdaptivePoFComp
from openmdao_cribdo.sampling.handover import Handover, handing_over
from openmdao_cribdo.uncertainty.sample_set import SampleSet

_SETTINGS = (
    "lower",
    "upper",
    "equals",
    "ref",
    "ref0",
    "scaler",
    "adder",
    "total_scaler",
    "total_adder",
)


def resample(prob: om.Problem, samples: Mapping[str, SampleSet]) -> None:
    """Set up again with these samples, by group path, and keep what the user has set since.

    That is every value, the driver's bounds and scaling, and the solvers and plain options of
    systems that a ``setup`` makes anew.
    """
    groups = groups_of(prob)
    inside = tuple(group._sampled.pathname + "." for group in groups)
    for group in groups:
        if group._ready().as_subsystem:
            group._sampled.check_unaltered()
    values, settings = _values(prob, inside), _users_settings(prob)
    systems = {
        s.pathname: s for s in prob.model.system_iter() if not (s.pathname + ".").startswith(inside)
    }
    evaluators = {p: s._evaluator for p, s in systems.items() if isinstance(s, AdaptivePoFComp)}
    handover = {
        g.pathname: Handover(g._ready(), samples.get(g.pathname, g.options["samples"]))
        for g in groups
    }
    for recorder in _openmdao.recorders(prob):
        _openmdao.keep_recorder_path(recorder)
    with handing_over(handover), _keeping_reports(prob):
        prob.setup(**_openmdao.setup_arguments(prob))
    for system in prob.model.system_iter():
        if system.pathname in evaluators:
            system._evaluator = evaluators[system.pathname]
        if systems.get(system.pathname, system) is not system:
            _carry_over(systems[system.pathname], system)
    prob.final_setup()
    for key, meta in _users_settings(prob).items():
        meta.update({name: settings[key][name] for name in _SETTINGS if name in settings[key]})
    for name, value in values.items():
        if not isinstance(value, np.ndarray) or np.shape(prob.get_val(name)) == value.shape:
            prob.set_val(name, value)


@contextmanager
def _keeping_reports(prob: om.Problem) -> Iterator[None]:
    """A setup empties the reports folder, and OpenMDAO writes each report only once."""
    folder = prob.get_reports_dir()
    if prob.comm.rank > 0 or not folder.is_dir():
        yield
        return
    aside = folder.rename(folder.with_name(f"reports_{uuid.uuid4().hex}"))
    try:
        yield
    finally:
        shutil.copytree(aside, folder, dirs_exist_ok=True)
        shutil.rmtree(aside)


def _users_settings(prob: om.Problem) -> dict[tuple[int, str], dict[str, Any]]:
    """Return the live settings of the design variables and responses that are no risk's own."""
    own = own_variables(prob) | {
        meta["source"]
        for component in prob.model.system_iter(typ=RiskComp)
        for meta in component.get_responses(get_sizes=False).values()
    }
    return {
        (kind, name): meta
        for kind, metas in enumerate(_openmdao.driver_metadata(prob))
        for name, meta in metas.items()
        if meta["source"] not in own
    }


def _values(prob: om.Problem, inside: tuple[str, ...]) -> dict[str, Any]:
    """Return the outputs by name, and the free inputs by promoted name."""
    model, skipped, values = prob.model, own_variables(prob), {}
    for name in model.get_io_metadata("output", [], return_rel_names=False):
        if not name.startswith(("_auto_ivc.", *inside)):
            values[name] = prob.get_val(name, copy=True)
    for name, meta in model.get_io_metadata("input", [], return_rel_names=False).items():
        source, promoted = model.get_source(name), meta["prom_name"]
        is_hidden = name.startswith(tuple(path + "model." for path in inside))
        if source.startswith("_auto_ivc.") and source not in skipped and not is_hidden:
            values[promoted] = prob.get_val(source, copy=True)
    return values


def _carry_over(old: Any, new: Any) -> None:
    for name, value in old.options.items():
        if isinstance(value, bool | int | float | str) and new.options[name] != value:
            new.options[name] = value
    if isinstance(new, om.Group | om.ImplicitComponent):
        for kind in ("nonlinear_solver", "linear_solver"):
            if getattr(old, kind) is not None:
                setattr(new, kind, _openmdao.release(getattr(old, kind)))
