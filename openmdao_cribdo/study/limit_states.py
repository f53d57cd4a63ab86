"""Sampled models at a design, as functions of independent standard normals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.sampling.sampled_model import SampledModel, Slopes
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import from_normal


class ModelState(LimitState):
    """Its entries are the members of these risks, one risk after another.

    ``design`` has the inputs that a driver moves. A gradient by the uncertain inputs then gives
    that by these too, from the same run, unless it would take finite differences.
    """

    def __init__(
        self, model: SampledModel, risks: Sequence[TrackedRisk], design: Mapping[str, Array]
    ) -> None:
        assert model.uncertainty is not None
        self._model, self._risks, self.uncertainty = model, risks, model.uncertainty
        self._design, self._whole = design, model.design() | dict(design)
        self.dimension, self.size = self.uncertainty.dimension, sum(r.size for r in risks)
        self.is_continuous = self.uncertainty.is_continuous
        self.is_driven = self.has_run = False
        if (coarse := model.coarse()) is not None:
            self.coarse = ModelState(coarse, risks, design)
        # By point: the values, the entries that were differentiated, and their two gradients.
        self._known: dict[bytes, tuple[Array, Array, Array | None, Array]] = {}

    @cached_property
    def has_gradients(self) -> bool:  # type: ignore[override]
        return self.is_continuous and self._model.has_gradients(self._model.outputs)

    @contextmanager
    def probing(self) -> Iterator[None]:
        evaluator = self._model.evaluator
        before, evaluator.keep_going = evaluator.keep_going, True
        try:
            yield
        finally:
            evaluator.keep_going = before
        if self.failed and not self.has_run:  # A model that cannot run at all says why.
            self.values(np.zeros((1, self.dimension)))

    def values(self, points: Array) -> Array:
        return self._entries(self._model.run(self._samples(points), self._whole))

    def linearize(self, points: Array, entries: Array) -> tuple[Array, Array]:
        if self.is_driven and not self._takes_differences:
            return self._both(points, entries, 2)
        values, by_normals, _ = self._linearised(points, entries, True, ())
        return values, by_normals

    def by_design(self, points: Array, entries: Array) -> tuple[Array, Array]:
        return self._both(points, entries, 3)

    def inputs(self, points: Array) -> Array:
        return self.uncertainty.table_at(points)

    def extremes(self, inputs: Array) -> Array:
        return self.uncertainty.extreme_directions(inputs)

    @property
    def _takes_differences(self) -> bool:
        return self._model.evaluator.roles.interface.takes_differences

    def _both(self, points: Array, entries: Array, which: int) -> tuple[Array, Array]:
        keys = [point.tobytes() for point in points]
        is_new = [
            k not in self._known or not np.isin(entries, self._known[k][1]).all() for k in keys
        ]
        if any(is_new):
            new, wanted = points[is_new], np.unique(entries)
            by_samples = self.has_gradients and not self._takes_differences
            values, by_normals, by_design = self._linearised(new, wanted, by_samples, self._design)
            for i, point in enumerate(new):
                self._known[point.tobytes()] = values[i], wanted, by_normals[i], by_design[i]
        rows = [self._known[key] for key in keys]
        slopes = [row[which][np.searchsorted(row[1], entries)] for row in rows]  # type: ignore[index]
        return np.array([row[0] for row in rows]), np.array(slopes)

    def _linearised(
        self, points: Array, entries: Array, by_samples: bool, by_design: Sequence[str] | Mapping
    ) -> tuple[Array, Array, Array]:
        wanted: dict[str, list[int]] = {output: [] for output in self._model.outputs}
        owners = [(risk.output, place) for risk in self._risks for place in range(risk.size)]
        for entry in entries:
            wanted[str(owners[entry][0])].append(int(owners[entry][1]))
        outputs, of_samples, of_design = self._model.linearise(
            self._samples(points),
            self._whole,
            tuple(by_design),
            {output: sorted(set(own)) for output, own in wanted.items()},
            by_samples,
        )
        values, by_normals = self._entries(outputs), np.full((len(points), len(entries), 0), np.nan)
        if by_samples:
            by_input = {
                n: stacked(self._risks, of_samples, n)[:, entries]
                for n in self.uncertainty.marginals
            }
            by_normals = self.uncertainty.normal_gradients(points, by_input)
        blocks = [stacked(self._risks, of_design, name)[:, entries] for name in by_design]
        by_inputs = np.concatenate([by_normals[..., :0], *blocks], axis=2)
        for slopes in (by_normals, by_inputs):
            slopes[~np.isfinite(values).all(axis=1)] = np.nan
        return values, by_normals, by_inputs

    def _samples(self, points: Array) -> SampleSet:
        return from_normal(self.uncertainty, points)

    def _entries(self, outputs: Mapping[str, Array]) -> Array:
        first = outputs[self._model.outputs[0]]
        failed = int(np.isnan(first.reshape(len(first), -1)[:, 0]).sum())
        self.failed, self.has_run = self.failed + failed, self.has_run or failed < len(first)
        members = [risk.members(outputs) for risk in self._risks]
        return (members[0] if len(members) == 1 else np.vstack(members)).T


def stacked(risks: Sequence[TrackedRisk], slopes: Slopes, name: str) -> Array:
    """Return the derivatives of all the risks' members by one input, from the outputs'."""
    blocks = [r.factors[:, None] * slopes[str(r.output)][name] for r in risks]
    return np.concatenate(blocks, axis=-2)


class ProblemState(LimitState):
    """The whole problem, for risks behind a component of the user's. It has an entry for each."""

    def __init__(self, problem: RiskProblem, risks: Sequence[TrackedRisk]) -> None:
        self._problem, self._risks = problem, risks
        self._given = {group: group.samples_in_use for risk in risks for group in risk.groups}
        # Groups that share their samples go on doing so.
        self._columns: dict[object, slice] = {}
        self.dimension, self.size = 0, sum(len(risk.low) for risk in risks)
        self.groups: list[SamplingGroup] = []  # The first with each set of samples.
        for group, own in self._given.items():
            assert group.sampled_model.uncertainty is not None
            if (own.origin, len(own)) not in self._columns:
                start, self.dimension = (
                    self.dimension,
                    self.dimension + group.sampled_model.uncertainty.dimension,
                )
                self._columns[own.origin, len(own)] = slice(start, self.dimension)
                self.groups.append(group)

    def values(self, points: Array) -> Array:
        size, problem = min(risk.samples_shape[0] for risk in self._risks), self._problem
        with problem.inspected():
            try:
                found = [self._pass(points[i : i + size]) for i in range(0, len(points), size)]
            finally:
                for group, own in self._given.items():
                    group.use_samples(own)
            problem.evaluate()  # Components may keep what their last run computed.
        return np.vstack(found)

    def _pass(self, points: Array) -> Array:
        for group, own in self._given.items():
            uncertainty = group.sampled_model.uncertainty
            assert uncertainty is not None
            rows = points[np.arange(len(own)) % len(points), self._columns[own.origin, len(own)]]
            group.use_samples(from_normal(uncertainty, rows))
        self._problem.evaluate()
        components = [
            risk.component for risk in self._risks if isinstance(risk.component, RiskComp)
        ]
        entries = [entry for component in components for entry in component.current_entries()]
        return np.array([entry.exact.values[: len(points)] for entry in entries]).T
