"""Set the user's Problem up again, keep what they have set since, and check that it was kept."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo.certificate.summary import shown
from openmdao_cribdo.components.forms import ENTRIES
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.sampling.adaptive_pof_comp import AdaptivePoFComp
from openmdao_cribdo.sampling.handover import Handover, handing_over
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import Settings
from openmdao_cribdo.uncertainty.sample_set import SampleSet


def set_up_again(problem: RiskProblem, samples: Mapping[str, SampleSet]) -> None:
    """Set up with these samples, by the path of each group.

    Values, options, solvers, recorders and the driver's bounds and scaling are carried over. The
    model is run before and after, without its samples, and must give the same.
    """
    prob = problem.prob
    for group in problem.groups:
        group.check_unaltered()
    values = _values(problem)
    settings = {key: _openmdao.options_of(meta) for key, meta in _users_settings(problem).items()}
    # A second run shows which outputs cannot be compared, because they never repeat.
    try:
        before, again = _outcome(problem, values), _outcome(problem, values)
    except om.AnalysisError:  # The caller is on its way out from a design that cannot be run.
        before = again = {}
    before = {name: value for name, value in before.items() if _same(value, again[name])}
    options = {
        path: (system, dict(system.options.items())) for path, system in _systems(problem).items()
    }
    ignored = {path: _openmdao.declared_too_late(s) for path, (s, _) in options.items()}

    sized_by_value = _sized_by_value(problem) & values.keys()
    kept = {m.path: Handover(m.evaluator, samples.get(m.path)) for m in problem.models}
    with handing_over(kept):
        _openmdao.set_up_again(prob)
    for system in prob.model.system_iter(include_self=True):
        if system.pathname in options:
            _openmdao.undeclare(system, ignored[system.pathname])
            _carry_over(*options[system.pathname], system)
    for name in sized_by_value:
        prob.set_val(name, values[name])
    with held_back():
        prob.final_setup()
    problem.refresh()
    now = _users_settings(problem)
    for key in now.keys() ^ settings.keys():
        _stop(f"the driver {'has' if key in now else 'lacks'} {key[1]!r}")
    for key, meta in now.items():
        _openmdao.set_options(prob.model, meta, **settings[key])
    _restore(problem, values)
    after = _outcome(problem, values) if before else {}
    differing = [name for name, value in before.items() if not _same(value, after.get(name))]
    if differing:
        wiring = Wiring(problem.risks[0].component)
        name = max(differing, key=lambda name: len(wiring.downstream(name)) if name in after else 0)
        _stop(f"{name!r} is {_text(after.get(name))}, and was {_text(before[name])}")


def _stop(difference: str) -> None:
    raise RuntimeError(
        "optimize had to set the problem up again for another number of samples, and the model "
        f"is not the same since: {difference}. Something that was changed after setup() does not "
        "outlast a new one. Make that change before setup(), or in a setup or configure method, "
        "and run your script again."
    )


def _systems(problem: RiskProblem) -> dict[str, System]:
    """Return the systems that are not inside a group's copy of its model."""
    inside = tuple(group.sampled_path + "." for group in problem.groups)
    found = problem.prob.model.system_iter(include_self=True)
    return {s.pathname: s for s in found if not (s.pathname + ".").startswith(inside)}


def _users_settings(problem: RiskProblem) -> dict[tuple[int, str], Settings]:
    """Return the live settings of the design variables and responses that are no risk's own."""
    own = {
        meta["source"]
        for component in problem.components
        for getter in (component.get_responses, component.get_design_vars)
        for meta in getter(get_sizes=False).values()
    }
    return {
        (kind, name): meta
        for kind, metas in enumerate(_openmdao.driver_metadata(problem.prob))
        for name, meta in metas.items()
        if meta["source"] not in own
    }


def _outputs(problem: RiskProblem) -> list[str]:
    """Return the outputs whose size does not follow the samples."""
    skipped = ("_auto_ivc.", *(group.sampled_path + "." for group in problem.groups))
    excess = {f"{c.pathname}.{name}" for c in problem.components for name in ("excess", ENTRIES)}
    found = problem.prob.model.get_io_metadata("output", [], return_rel_names=False)
    return [name for name in found if not name.startswith(skipped) and name not in excess]


def _values(problem: RiskProblem) -> dict[str, Any]:
    """Return the outputs by absolute name, and the free inputs by promoted name."""
    prob, skipped = problem.prob, problem.own_variables()
    hidden = tuple(group.sampled_path + ".model." for group in problem.groups)
    names = {name: name for name in _outputs(problem)}
    for name, meta in prob.model.get_io_metadata("input", [], return_rel_names=False).items():
        source = prob.model.get_source(name)
        is_free = source.startswith("_auto_ivc.") and source not in skipped
        if is_free and not name.startswith(hidden):
            names[meta["prom_name"]] = source
    return {name: copy.copy(prob.get_val(source)) for name, source in names.items()}


def _sized_by_value(problem: RiskProblem) -> set[str]:
    found = problem.prob.model.get_io_metadata("input", ["shape_by_conn"], return_rel_names=False)
    return {meta["prom_name"] for meta in found.values() if meta.get("shape_by_conn")}


def _restore(problem: RiskProblem, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        problem.prob.set_val(name, value)


def _outcome(problem: RiskProblem, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return all outputs of a run from these values, with the samples left out."""
    _restore(problem, values)
    problem.evaluate_without_samples()
    return {name: copy.copy(problem.prob.get_val(name)) for name in _outputs(problem)}


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray | float) and np.asarray(one).dtype.kind in "fc":
        size = np.abs(np.nan_to_num(one, posinf=0, neginf=0)).max(initial=0.0)
        fits = other is not None and np.shape(one) == np.shape(other)
        return fits and np.allclose(one, other, rtol=1e-8, atol=1e-12 * size, equal_nan=True)
    return np.array_equal(one, other) if isinstance(one, np.ndarray | int | str) else True


def _text(value: Any) -> str:
    is_real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    return shown(value, 9) if is_real else repr(value)


def _is_option(system: System, name: str, value: Any) -> bool:
    """Whether an option has this value already. Setting it again might be refused."""
    now = dict(system.options.items())[name]
    return now is value or (isinstance(value, bool | int | float | str) and now == value)


def _carry_over(old: System, options: Mapping[str, Any], new: System) -> None:
    """``options`` are those that the old system had. The new one may be the same object."""
    if not isinstance(new, SamplingGroup | AdaptivePoFComp | RiskComp):
        for name, value in options.items():
            is_live = isinstance(value, System | om.Problem)  # It belongs to the old setup.
            if name in new.options and not is_live and not _is_option(new, name, value):
                new.options[name] = value
    if new is old:
        return
    _openmdao.carry_over_recording_and_approximation(old, new)
    if isinstance(new, om.Group | om.ImplicitComponent):
        for kind in ("nonlinear_solver", "linear_solver"):
            if getattr(old, kind) is not None:
                setattr(new, kind, _openmdao.release(getattr(old, kind)))
