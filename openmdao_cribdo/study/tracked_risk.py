"""One risk of a problem, with the limits on it and the origin of its samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import ENTRIES, Exact
from openmdao_cribdo.components.options import check_failures
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.measures.risk import Risk
from openmdao_cribdo.sampling.adaptive_pof_comp import AdaptivePoFComp
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.sampling.sampling_group import SamplingGroup

Settings = dict[str, Any]  # OpenMDAO's record of a design variable, a constraint or an objective.


@dataclass(frozen=True, eq=False)
class TrackedRisk:
    """A risk to certify. It is good until the problem is set up again; its name outlasts that.

    ``low`` and ``high`` bound each entry of its measure, and are infinite where nothing does.
    ``constraints`` are the user's own on the measure. ``groups`` are those upstream. ``model`` and
    ``output`` are set if the samples come straight from that output of that model.
    """

    component: RiskComp | AdaptivePoFComp
    risk: Risk
    samples_shape: tuple[int, ...]
    low: Array
    high: Array
    constraints: list[Settings]
    groups: list[SamplingGroup]
    model: SampledModel | None
    output: str | None
    used_outputs: list[str]  # Those of the component on which an objective or a constraint depends.
    is_objective: bool  # A driver depends on it for more than its limits.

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
    def has_tail(self) -> bool:
        return self.risk.measure != "mean"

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
        return [level if self.has_tail and np.isfinite(level) else None for level in levels]

    @property
    def models(self) -> list[SampledModel]:
        """All the models that its samples come from."""
        return [self.model] if self.model else [group.sampled_model for group in self.groups]

    @property
    def can_draw(self) -> bool:
        """Whether there are distributions behind all of its samples."""
        reweighted = (
            isinstance(self.component, RiskComp) and self.component.link.own_mass is not None
        )
        known = [model.uncertainty is not None for model in self.models]
        return bool(known) and all(known) and not reweighted

    @property
    def is_deterministic(self) -> bool:
        """Whether it is certain that no uncertain input affects its samples."""
        return self.model is not None and self.model.is_independent(str(self.output))

    def value(self, output: str) -> Array:
        """Return one of the component's outputs as the last run left it."""
        return self.component.get_nonlinear_vectors()[1][output].real.ravel().copy()

    def sampled_value(self) -> Array:
        """The measure itself on the problem's own samples, whatever form the driver sees."""
        component, name = self.component, self.risk.measure
        if not isinstance(component, RiskComp):
            return self.value(name)
        terms = component.current_terms(name, Exact())
        return component.sign_of(name) * np.array([term.value for term in terms])

    def members(self, values: Mapping[str, Array]) -> Array:
        """Return `Risk.members` of what `SampledModel.run` gave, in the risk's own units."""
        assert self.model is not None and self.output is not None
        samples, units = values[self.output], self.model.variable(self.output).units
        if self.output in self.model.failure_values:
            samples = np.where(np.isnan(samples), self.model.failure_values[self.output], samples)
        if self.risk.units and units and self.risk.units != units:
            samples = om.convert_units(samples, units, self.risk.units)
        return self.risk.members(samples)

    @property
    def size(self) -> int:
        assert self.model is not None and self.output is not None
        return self.model.variable(self.output).size

    @cached_property
    def factors(self) -> Array:
        """The slope of each of its members by the model's output."""
        assert self.model is not None and self.output is not None
        own, wanted = self.model.variable(self.output).units, self.risk.units
        factor = om.unit_conversion(own, wanted)[0] if own and wanted else 1.0
        return np.full(self.size, self.risk.sign * factor) / self.risk.member_units(
            self.samples_shape
        )


def track(
    component: RiskComp | AdaptivePoFComp, prob: om.Problem, wiring: Wiring, responses: set[str]
) -> TrackedRisk:
    """Return a component's risk, bounded by its ``limit`` and by any constraint on its measure."""
    risk, path, groups = component.risk, component.pathname, []
    objectives, constraints = (metas.values() for metas in _openmdao.driver_metadata(prob)[1:])
    own = [meta for meta in constraints if meta["source"] == f"{path}.{risk.measure}"]
    model: SampledModel | None
    if isinstance(component, RiskComp):
        shape, output = component.samples_shape, component.link.output
        groups = [group for group in component.link.sources if isinstance(group, SamplingGroup)]
        model = None if output is None else groups[0].sampled_model
        own = [] if risk.limit is not None and risk.measure == component.limited_output else own
    else:
        shape, model, output = (0,), component.sampled_model, component.options["output"]
    low, high = _bounds(risk, shape, own)
    if own and isinstance(component, RiskComp) and not risk.is_probability:
        bad = high if risk.sign > 0 else low
        limited = replace(risk, limit=bad[np.isfinite(bad)].tolist())
        check_failures(component.msginfo, limited, component.link.info)
    reach = {y: wiring.downstream(f"{path}.{y}") for y in component.get_io_metadata("output", [])}
    limits = (getattr(component, "limited_output", risk.measure), risk.measure, "excess", ENTRIES)
    others = {meta["source"] for meta in constraints} - {f"{path}.{name}" for name in limits}
    others |= {meta["source"] for meta in objectives}
    uses = [y for y in reach if reach[y] & responses], any(each & others for each in reach.values())
    return TrackedRisk(component, risk, shape, low, high, own, groups, model, output, *uses)


def _bounds(risk: Risk, shape: tuple[int, ...], constraints: list[Settings]) -> tuple[Array, Array]:
    entries = int(np.prod(risk.entry_shape(shape)))
    bounds = {"lower": np.full(entries, -np.inf), "upper": np.full(entries, np.inf)}
    if risk.limit is not None and risk.is_probability:
        bounds["upper"][:] = risk.limit
    elif risk.limit is not None:
        bounds[risk.tail][:] = risk.sign * risk.levels(shape)
    for meta in constraints:
        where = constrained_entries(meta, entries)
        for side, tighter in (("lower", np.maximum), ("upper", np.minimum)):
            given = meta[side] if meta["equals"] is None else meta["equals"]
            if given is not None:
                bounds[side][where] = tighter(bounds[side][where], in_model_units(given, meta))
    if risk.is_probability:  # No probability is below zero, whatever its interval says.
        bounds["lower"][bounds["lower"] <= 0] = -np.inf
    return bounds["lower"], bounds["upper"]


def in_model_units(value: Any, meta: Mapping[str, Any]) -> Any:
    """Convert a value from the units in which the driver has a variable."""
    return value / (meta.get("unit_scaler") or 1.0) - (meta.get("unit_adder") or 0.0)


def constrained_entries(meta: Settings, entries: int) -> Array:
    indices = meta["indices"]
    return np.arange(entries) if indices is None else indices.shaped_array(flat=True)
