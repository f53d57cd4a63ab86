"""The points and values that stand behind an estimate, whatever its method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.estimator import IMPORTANCE, Estimate, Estimator
from openmdao_cribdo.reliability.fit.critical import limited_sides
from openmdao_cribdo.reliability.fit.estimate import FittedEstimate
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.monte_carlo import MonteCarlo, SampleEstimate
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedEstimate
from openmdao_cribdo.reliability.surrogate.mean import MeanEstimate
from openmdao_cribdo.uncertainty.joint import JointDistribution

# Runs are kept up to 64 MB, and until a tail has so many, which leaves 3% of noise.
_NUMBERS_KEPT, _ENOUGH = 2**23, 2000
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
        if is_shared:
            return self._inputs[rows]
        normals = self.normals[rows]
        values = self.joint.values_at(normals).values()
        return np.hstack([own.reshape(len(normals), -1) for own in values]).astype(float)

    @cached_property
    def _inputs(self) -> Array:
        return self.inputs(slice(None))

    @cached_property
    def net(self) -> Points | None:
        """Many more points of the same proposal, evenly spread, unless they take too much room."""
        if self.proposal is None or 2 * _NET * self.joint.dimension > _NUMBERS_KEPT:
            return None
        normals = self.proposal.draw(_NET, "sobol", np.random.default_rng(0))
        return Points(self.joint, normals, self.proposal.likelihood_ratios(normals) / _NET)


class KeepingRuns(MonteCarlo):
    """Plain sampling that keeps the first runs of its last stage. Its collectors forget order."""

    def __init__(self, plain: MonteCarlo) -> None:
        vars(self).update(vars(plain))
        self.kept: _Tap | None = None

    def estimate(self, state: LimitState, count: int, seed: int) -> list[Estimate]:
        self.kept = None  # Free the last stage's first.
        self.kept = _Tap(state, self.requirements)
        return super().estimate(cast(LimitState, self.kept), count, seed)


class _Tap:
    """A limit state that notes what passes through it, and is otherwise the one that it wraps."""

    def __init__(self, state: LimitState, requirements: Sequence[Requirement]) -> None:
        self._state = state
        self.points: list[Array] = []
        self.quantities: dict[Requirement, list[Array]] = {own: [] for own in requirements}
        rarest = min(own.p or (1e-9 if own.has_tail else 0.1) for own in requirements)
        self._room = int(
            min(_NUMBERS_KEPT / (state.dimension + len(requirements)), _ENOUGH / rarest)
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._state, name)

    def values(self, points: Array) -> Array:
        values = self._state.values(points)
        if self._room > 0:
            self.points.append(points[: self._room])
            for own, parts in self.quantities.items():
                parts.append(own.quantity(values[: self._room]).copy())
            self._room -= len(points)
        return values


def reader(
    joint: JointDistribution, estimator: Estimator | None, is_cautious: bool
) -> Callable[[Estimate], tuple[Points, Array] | None]:
    """Return what gives the points of an estimate of one stage, and its quantity at each.

    Under the surrogate they are the predictor's. A screened entry and measured data have none.
    Fitted inputs weigh them by the fit, or if it ``is_cautious`` by the draws that decide.
    """
    known: dict[str, Points] = {}

    def drawn(estimate: Estimate, ordered: Callable[[], Array]) -> tuple[Points, Array] | None:
        own, runs = estimate.requirement, estimate.runs
        if isinstance(estimate, CorrectedEstimate | MeanEstimate):
            pool = estimate.prediction.pool
            return known.setdefault(
                "pool", Points(joint, pool.points, pool.mass)
            ), estimate.prediction.of[own].values
        if not isinstance(estimate, SampleEstimate):
            return None
        if runs.method == IMPORTANCE and runs.record and len(values := ordered()) == runs.size:
            if "drawn" not in known:
                proposal = Proposal(**runs.record["proposal"])
                count = min(runs.size, _NUMBERS_KEPT // joint.dimension)
                normals = proposal.draw(count, "random", np.random.default_rng(runs.seed))
                mass = proposal.likelihood_ratios(normals) / count
                known["drawn"] = Points(joint, normals, mass, proposal)
            return known["drawn"], values[: len(known["drawn"].mass)]
        if isinstance(estimator, KeepingRuns) and estimator.kept:
            if "kept" not in known:
                normals = np.vstack(estimator.kept.points)
                known["kept"] = Points(joint, normals, np.full(len(normals), 1 / len(normals)))
            return known["kept"], np.concatenate(estimator.kept.quantities[own])
        return None

    def read(estimate: Any) -> tuple[Points, Array] | None:
        if not isinstance(estimate, FittedEstimate):
            return drawn(estimate, lambda: estimate.collector.distribution().values)
        each, side = estimate.reweighting, (limited_sides(estimate.requirement) or [1])[0]
        if not (found := drawn(estimate.as_fitted, lambda: each.values)):
            return None
        normals, mass = found[0].normals[:_REWEIGHTED], found[0].mass[:_REWEIGHTED]
        band = each.critical(estimate.ranks[side], side)[0] if is_cautious else None
        mass = mass * each.ratios(band, each.fit.coordinates(normals)) * len(found[1]) / len(mass)
        return Points(joint, each.fit.wide.to_fitted(normals, 0), mass), found[1][:_REWEIGHTED]

    return read
