"""The points and values that stand behind an estimate, whatever its method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.estimator import BOOTSTRAP, FRESH, Estimate, Runs
from openmdao_cribdo.reliability.fit.estimate import FittedEstimate
from openmdao_cribdo.reliability.monte_carlo import SampleEstimate
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedEstimate
from openmdao_cribdo.reliability.surrogate.mean import MeanEstimate
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.uncertainty.joint import JointDistribution

# Runs are used up to 64 MB, and until a tail has so many, which leaves 3% of noise.
_NUMBERS_HELD, _ENOUGH = 2**23, 2000
# The points on which a good fit stands in for importance samples. The column's PoF needs them all
# to be within 2%.
_NET = 2**16
# Each point that is reweighted for a fit costs a ratio for each of many draws.
_REWEIGHTED = 2**17


@dataclass(frozen=True, eq=False)
class Points:
    """Standard normal points, in no particular order, with their probabilities.

    ``proposal`` is the one that they were drawn from at random, if there is one.
    """

    joint: JointDistribution
    normals: Array
    mass: Array
    proposal: Proposal | None = None

    def inputs(self, rows: Array | slice, is_shared: bool = False) -> Array:
        """Return these rows in the inputs' own units. Many callers had better share them all."""
        return self._inputs[rows] if is_shared else self.joint.table_at(self.normals[rows])

    @cached_property
    def _inputs(self) -> Array:
        return self.joint.table_at(self.normals)

    @cached_property
    def net(self) -> Points | None:
        """Many more points of the same proposal, evenly spread, unless they take too much room."""
        if self.proposal is None or 2 * _NET * self.joint.dimension > _NUMBERS_HELD:
            return None
        normals = self.proposal.draw(_NET, "sobol", np.random.default_rng(0))
        return Points(self.joint, normals, self.proposal.likelihood_ratios(normals) / _NET)


class Sample(NamedTuple):
    """A requirement's quantity at some points.

    Where the ``values`` are a predictor's, ``spread`` is its error. True ``runs``, as normals and
    values, have then corrected the ``probability`` beyond the threshold.
    """

    points: Points
    values: Array
    spread: float = 0.0
    probability: float | None = None
    runs: tuple[Array, Array] | None = None


class Stage:
    """The samples behind one model's judgements. Its runs are drawn again from their seed.

    They are those of ``joint``, which is one of the ``joints`` that make the model's points side
    by side. Fitted inputs weigh them by the fit, or if it ``is_cautious`` by the draws that decide.
    """

    def __init__(
        self, joints: Sequence[JointDistribution], joint: JointDistribution, is_cautious: bool
    ) -> None:
        self.joint, self._is_cautious = joint, is_cautious
        ends, place = np.cumsum([0, *(each.dimension for each in joints)]), joints.index(joint)
        self._width, self._columns = ends[-1], slice(*ends[place : place + 2])
        self._points: dict[object, Points] = {}

    def sample(self, judgement: Judgement) -> Sample | None:
        """A screened entry and measured data have none."""
        estimate = judgement.estimate
        if isinstance(estimate, FittedEstimate):
            found = self._reweighted(estimate)
        else:
            found = self._as_run(estimate, judgement.interval.estimate)
        if found and self._width > self.joint.dimension:
            own = replace(found.points, normals=found.points.normals[:, self._columns])
            return found._replace(points=own)
        return found

    def _reweighted(self, estimate: FittedEstimate) -> Sample | None:
        if not (found := self._as_run(estimate.widened, None)):
            return None
        each, band = estimate.reweighting, estimate.deciding_band if self._is_cautious else None
        normals, mass = found.points.normals[:_REWEIGHTED], found.points.mass[:_REWEIGHTED]
        ratios = each.ratios(band, each.fit.coordinates(normals))
        mass = mass * ratios * len(found.values) / len(mass)
        points = Points(self.joint, each.fit.wide.to_fitted(normals, 0), mass)
        return Sample(points, found.values[:_REWEIGHTED], found.spread)

    def _as_run(self, estimate: Estimate, value: float | None) -> Sample | None:
        own = estimate.requirement
        if isinstance(estimate, SampleEstimate) and estimate.runs.method != BOOTSTRAP:
            values = estimate.collector.first()[: _NUMBERS_HELD // self._width]
            if estimate.runs.method == FRESH:
                enough = int(_ENOUGH / (own.p or (1e-9 if own.has_tail else 0.1)))
                values = values[: 2 ** enough.bit_length()]  # So that many entries share points.
            key = estimate.runs.method, len(values)
            if key not in self._points:
                self._points[key] = self._drawn(estimate.runs, len(values))
            return Sample(self._points[key], values)
        if not isinstance(estimate, CorrectedEstimate | MeanEstimate):
            return None
        pool, predicted = estimate.prediction.pool, estimate.prediction.of[own]
        points = self._points.setdefault("pool", Points(self.joint, pool.points, pool.mass))
        if isinstance(estimate, MeanEstimate):
            return Sample(points, predicted.values, predicted.spread)
        probability, tail = value if own.is_probability else None, estimate.tail
        runs = estimate.points, tail.true
        return Sample(points, predicted.values, tail.predicted.spread, probability, runs)

    def _drawn(self, runs: Runs, count: int) -> Points:
        rng = np.random.default_rng(runs.seed)
        if runs.method == FRESH or not runs.record:
            normals = rng.standard_normal((count, self._width))
            return Points(self.joint, normals, np.full(count, 1 / count))
        proposal = Proposal(**runs.record["proposal"])
        normals = proposal.draw(count, "random", rng)
        return Points(self.joint, normals, proposal.likelihood_ratios(normals) / count, proposal)
