"""A sampled model at its current design, as a function of independent standard normals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures import systems
from openmdao_cribdo.reliability.goal import CutSet
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.tracked_risk import TrackedRisk
from openmdao_cribdo.uncertainty.uncertainty import from_normal


class ModelFunction:
    """A `NormalFunction` whose entries are the members of these risks, one risk after another."""

    def __init__(self, model: SampledModel, risks: Sequence[TrackedRisk]) -> None:
        assert model.uncertainty is not None
        self._model, self._risks, self._uncertainty = model, risks, model.uncertainty
        self.dimension, self.size = self._uncertainty.dimension, 0
        self._has_run, self.is_continuous = False, self._uncertainty.is_continuous
        self.rows: dict[str, slice] = {}
        for risk in risks:
            size = model.variable(str(risk.output)).size
            self.rows[risk.name] = slice(self.size, self.size + size)
            self.size += size
        self.has_gradients = self._uncertainty.is_continuous and model.has_gradients(model.outputs)

    def cut_sets(self, risk: TrackedRisk) -> list[tuple[CutSet, ...]]:
        """Return, for each entry of a risk, the cut sets of the function's entries."""
        entries = range(self.size)[self.rows[risk.name]]
        if not risk.risk.system:
            return [((entry,),) for entry in entries]
        sets = systems.cut_sets(risk.risk.system, len(entries))
        return [tuple(tuple(entries[i] for i in cut) for cut in sets)]

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Let runs fail whatever ``on_failure`` says: a probe goes where no sample ever may.

        The origin is run first, so that a model that cannot run at all says why.
        """
        evaluator = self._model.evaluator
        before = evaluator.keep_going
        if not before and not self._has_run:
            self.values(np.zeros((1, self.dimension)))
        evaluator.keep_going = self._has_run = True
        try:
            yield
        finally:
            evaluator.keep_going = before

    def values(self, points: Array) -> Array:
        return self._entries(self._model.run(from_normal(self._uncertainty, points)))

    def linearize(self, points: Array, entries: Array) -> tuple[Array, Array]:
        outputs, slopes, _ = self._model.linearise(from_normal(self._uncertainty, points))
        by_input = {
            name: np.hstack([self._factor(r) * slopes[str(r.output)][name] for r in self._risks])
            for name in self._uncertainty.marginals
        }
        wanted = {name: block[:, entries] for name, block in by_input.items()}
        values, gradients = (
            self._entries(outputs),
            self._uncertainty.normal_gradients(points, wanted),
        )
        gradients[~np.isfinite(values).all(axis=1)] = np.nan
        return values, gradients

    def extremes(self, inputs: Array) -> Array:
        return self._uncertainty.extreme_directions(inputs)

    def _entries(self, outputs: Mapping[str, Array]) -> Array:
        return np.vstack([risk.members(outputs) for risk in self._risks]).T

    def _factor(self, risk: TrackedRisk) -> Array:
        """The slope of each of a risk's members by the model's output, as a column."""
        own, wanted = self._model.variable(str(risk.output)).units, risk.risk.units
        factor = om.unit_conversion(own, wanted)[0] if own and wanted else 1.0
        return risk.risk.sign * factor / risk.risk.member_units(risk.samples_shape)[:, None]
