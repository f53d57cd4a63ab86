"""Find a problem's risks, the limits on them, and where their samples come from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.auxiliary_comp import AuxiliaryComp
from openmdao_cribdo.components.options import check_failures
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.supply import Wiring
from openmdao_cribdo.components.terms import Entry
from openmdao_cribdo.measures.risk import Risk
from openmdao_cribdo.sampling.adaptive_pof_comp import AdaptivePoFComp
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.uncertainty.sample_set import origin
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty


@dataclass(frozen=True)
class Subject:
    """A risk to certify.

    ``low`` and ``high`` bound each entry of its measure, and are infinite where nothing does.
    ``constraint`` is the user's own constraint, if that is where they come from. ``output`` is
    the model's output, if the samples come straight from the one system in ``sources``.
    """

    component: Any
    risk: Risk
    samples_shape: tuple[int, ...]
    low: Array
    high: Array
    constraint: dict[str, Any] | None
    sources: list[Any]
    output: str | None

    @property
    def name(self) -> str:
        return self.component.pathname

    @property
    def measure_output(self) -> str:
        return f"{self.name}.{self.risk.measure}"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.risk.entry_shape(self.samples_shape)

    @property
    def limited(self) -> Array:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def p(self) -> float | None:
        """The probability of the tail that matters, if the risk or its limit sets one."""
        if self.risk.is_probability and np.isfinite(self.high).any():
            return float(np.clip(self.high.min(), 0, 1))
        return self.risk.tail_probability

    @property
    def levels(self) -> list[float | None]:
        """For each entry the threshold, or else the limit, oriented so that beyond it is bad."""
        if self.risk.is_probability:
            return list(self.risk.levels(self.samples_shape))
        levels = self.high if self.risk.sign > 0 else -self.low
        is_tail = self.risk.measure != "mean"
        return [level if is_tail and np.isfinite(level) else None for level in levels]

    @property
    def can_draw(self) -> bool:
        """Whether there are distributions behind all of its samples."""
        options = self.component.options
        reweighted = "weights" in options and options["weights"] is not None
        return bool(self.sources) and all(map(uncertainty_of, self.sources)) and not reweighted

    @property
    def is_used(self) -> bool:
        """Whether an objective or a constraint depends on it."""
        wiring = Wiring(self.component)
        return bool(wiring.responses() & wiring.downstream(self.name))

    @property
    def is_deterministic(self) -> bool:
        """Whether the model's own partials say that no uncertain input affects the output."""
        if self.output is None:
            return False
        plan = self.sources[0]._evaluator.plan
        return not any(plan.interface.may_vary(self.output, name) for name in plan.sampled)

    def value(self, output: str) -> Array:
        return self.component.get_nonlinear_vectors()[1][output].real.ravel().copy()

    def sampled_value(self) -> Array:
        """The measure itself on the problem's own samples, whatever form the driver sees."""
        component, name = self.component, self.risk.measure
        if not isinstance(component, RiskComp):
            return self.value(name)
        exact = component._exact(component.get_nonlinear_vectors()[0])
        entries = [Entry(g, g, level) for g, level in zip(exact, component._levels, strict=True)]
        term = component._terms()[name]
        return component._sign_of(name) * np.array([term(entry).value for entry in entries])

    def columns(self, samples: Array, each_entry: bool = False) -> Array:
        """Return the rows that the measure is taken of, from samples of the model's output."""
        source = self.sources[0]
        units = source._evaluator.plan.interface.outputs[self.output].units
        if isinstance(source, SamplingGroup) and self.output in source._failure_values:
            failed = np.isnan(samples)
            samples = np.where(failed, source._failure_values[str(self.output)], samples)
        if self.risk.units and units:
            samples = om.convert_units(samples, units, self.risk.units)
        return (replace(self.risk, system=None) if each_entry else self.risk).columns(samples)

    def current_columns(self) -> Array:
        """Return the same rows from the samples that the component has now."""
        return self.risk.columns(self.component.get_nonlinear_vectors()[0]["samples"].real)


def uncertainty_of(source: Any) -> Uncertainty | None:
    if isinstance(source, AdaptivePoFComp):
        return source.options["uncertainty"]
    drawn = origin(source.options["samples"])
    return None if drawn is None else drawn.uncertainty


def groups_of(prob: om.Problem) -> list[SamplingGroup]:
    return list(prob.model.system_iter(include_self=True, typ=SamplingGroup))


def evaluators_of(prob: om.Problem) -> list[Evaluator]:
    systems = prob.model.system_iter(include_self=True, typ=(SamplingGroup, AdaptivePoFComp))
    return [system._evaluator for system in systems]


def subjects_of(prob: om.Problem) -> list[Subject]:
    prob.model.get_responses(get_sizes=False, use_prom_ivc=True)  # The systems check themselves.
    found = [_subject(prob, c) for c in prob.model.system_iter(typ=(RiskComp, AdaptivePoFComp))]
    if not found:
        raise ValueError(
            "The problem has no risk component, so there is nothing to certify. "
            "Add one with SamplingGroup.add_risk."
        )
    return found


def _subject(prob: om.Problem, component: Any) -> Subject:
    risk = component._risk if isinstance(component, RiskComp) else component.risk
    if isinstance(component, RiskComp):
        shape, (sources, output, _) = component._shape, component._link
    else:
        shape, sources, output = (0,), [component], component.options["output"]
    entries = int(np.prod(risk.entry_shape(shape)))
    bounds = {"lower": np.full(entries, -np.inf), "upper": np.full(entries, np.inf)}
    if risk.limit is not None and risk.is_probability:
        bounds["upper"][:] = risk.limit
    elif risk.limit is not None:
        bounds[risk.tail][:] = risk.sign * risk.levels(shape)
    constraint = None
    for meta in _openmdao.driver_metadata(prob)[2].values():
        is_own = risk.limit is not None and risk.measure == component._limited
        if meta["source"] == f"{component.pathname}.{risk.measure}" and not is_own:
            constraint, where = meta, constrained_entries(meta, entries)
            for side, tighter in (("lower", np.maximum), ("upper", np.minimum)):
                given = meta[side] if meta["equals"] is None else meta["equals"]
                if given is not None:
                    value = in_model_units(given, meta)
                    bounds[side][where] = tighter(bounds[side][where], value)
    if risk.is_probability:  # No probability is below zero, whatever its interval says.
        bounds["lower"][bounds["lower"] <= 0] = -np.inf
    low, high = bounds.values()
    if constraint is not None and not risk.is_probability:
        limits = (high if risk.sign > 0 else low)[np.isfinite(high if risk.sign > 0 else low)]
        check_failures(component.msginfo, replace(risk, limit=limits.tolist()), component._link[2])
    return Subject(component, risk, shape, low, high, constraint, sources, output)


def in_model_units(value: Any, meta: Mapping[str, Any]) -> Any:
    """Convert a value from the units in which the driver has a variable."""
    return value / (meta.get("unit_scaler") or 1.0) - (meta.get("unit_adder") or 0.0)


def constrained_entries(meta: dict[str, Any], entries: int) -> Array:
    indices = meta["indices"]
    return np.arange(entries) if indices is None else indices.shaped_array(flat=True)


def own_variables(prob: om.Problem) -> set[str]:
    """Return the sources of the risk components' gamma, lam and slack variables."""
    return {
        prob.model.get_source(f"{component.pathname}.{name}")
        for component in prob.model.system_iter(typ=AuxiliaryComp)
        for name in component._variables
    }


def other_users(group: SamplingGroup, subjects: list[Subject]) -> list[str]:
    """Return the inputs and responses that take a group's samples and are no risk's own."""
    wiring = Wiring(group)
    own = {f"{subject.name}.samples" for subject in subjects if subject.output}
    sources = group.sample_outputs()
    targets = [target for source in sources for target in wiring.graph.successors(source)]
    inside = group._sampled.pathname + "."
    others = [name for name in targets if name not in own and not name.startswith(inside)]
    return others + sorted(wiring.responses() & set(sources))


@contextmanager
def inspecting(prob: om.Problem) -> Iterator[None]:
    """Let the model be run with exact risk measures, and leave no trace in it or its recorders."""
    vectors = prob.model.get_nonlinear_vectors()
    saved = [vector.asarray(copy=True) for vector in vectors]
    components = list(prob.model.system_iter(typ=RiskComp))
    before = [component._plain for component in components]
    try:
        for component in components:
            component._plain = True
        with _openmdao.unrecorded(prob.model):
            yield
    finally:
        for component, plain in zip(components, before, strict=True):
            component._plain = plain
        for vector, values in zip(vectors, saved, strict=True):
            vector.asarray()[:] = values
