"""Further mixture components for a tail that design points do not describe."""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.form import FARTHEST
from openmdao_cribdo.reliability.importance import fitting
from openmdao_cribdo.reliability.importance.subset import Level, settle, subset_sampling
from openmdao_cribdo.reliability.importance.tail import Tail
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.rare_losses import beyond_a_tail
from openmdao_cribdo.reliability.search import Search

# Chains from failing probes, for "runs that fail" and "pass or fail".
_CHAINS, _CHAIN_STEPS = 24, 36
# From so many inputs on, so many samples are tried around a point: a sum of 400 lognormals.
_MANY, _AROUND = 24, 12


class IrregularTail:
    """Each is tried once at most, and returns whether it has added components to the tail."""

    def __init__(self, tail: Tail, search: Search, rng: np.random.Generator) -> None:
        self._tail, self._search, self._rng = tail, search, rng
        self._has_settled = False
        self.reached: Level | None = None  # Where subset sampling ended.

    def failures(self) -> Array:
        """Return the probes that are in the tail."""
        points, values = self._search.probed
        return points[self._tail.requirement.quantity(values) > self._tail.level]

    def median_radii(self, points: list[DesignPoint]) -> list[tuple[Array, float]]:
        """Return directions in which ordinary samples fail before the design point, and where.

        The small curvatures of many inputs add up: half the samples around a point may then fail
        several standard deviations before the point itself does.
        """
        sloped = [p for p in points if p.slope and p.index > 1]
        if not sloped or len(sloped[0].point) < _MANY:
            return []
        broadest = min(sloped, key=lambda p: np.abs(p.direction).max())
        tried = [sloped[0]] if broadest is sloped[0] else [sloped[0], broadest]
        return [(p.direction, r) for p in tried if (r := self._median_radius(p)) is not None]

    def _median_radius(self, point: DesignPoint) -> float | None:
        half = self._rng.standard_normal((_AROUND // 2, len(point.point)))
        way, around = point.direction, np.vstack([half, -half])
        around -= np.outer(around @ way, way)

        def fails(radius: float) -> bool:
            return bool(np.median(self._quantity(around + radius * way)) > self._tail.threshold)

        low, high = 0.0, min(point.index - 0.7, FARTHEST - 1)
        if not fails(high):
            return None
        while high - low > 0.3:
            middle = (low + high) / 2
            low, high = (low, middle) if fails(middle) else (middle, high)
        return low

    def settle_failures(self, spare_runs: float) -> bool:
        """Let chains find the regions of the failing probes that no part covers."""
        tail = self._tail
        if self._has_settled or spare_runs < _CHAINS * _CHAIN_STEPS:
            return False
        is_measured = tail.effective_size > 5
        probability = tail.probability if is_measured else tail.expected
        known = (
            tail.components if is_measured or tail.is_planar else tail.components.only(np.arange(0))
        )
        seeds = self.failures()
        if len(seeds) > 0.9 * self._search.effort.corners[1] and tail.variance(known) < 40:
            return (
                False  # Every wide probe fails for its width alone, and the components serve well.
            )
        seeds = seeds[fitting.uncovered(known, seeds, probability)]
        if not len(seeds):
            return False
        self._has_settled, count = True, min(_CHAINS, 6 * len(seeds))
        seeds = seeds[np.argsort(norm(seeds, axis=1))]
        seeds = seeds[np.linspace(0, len(seeds) - 0.01, count).astype(int)]

        def outside_known(points: Array) -> Array:
            found = np.full(len(points), -np.inf)
            is_new = fitting.uncovered(known, points, probability)
            found[is_new] = self._quantity(points[is_new])
            return found

        points = settle(outside_known, seeds, tail.level, _CHAIN_STEPS, self._rng)
        tail.cover(points, probability, worth=1.5 * count / len(points), share=0.4)
        return True

    def weigh_probes(self) -> bool:
        """Give a component to each rare loss that the probes have met."""
        tail, p = self._tail, self._tail.probability or 1.0
        centres = beyond_a_tail(self._search, tail.requirement, tail.level, p, tail.excess / p)
        tail.add(Proposal.at(centres, np.ones(len(centres))), 0.5)
        return bool(len(centres))

    def descend(self, spare_runs: float) -> bool:
        """Find the tail by subset sampling."""
        tail, dimension = self._tail, self._search.runs.function.dimension
        size = int(np.clip(5 * dimension, 250, 1000))
        if self.reached or spare_runs < 6 * size:
            return False
        level = tail.threshold if tail.at_threshold else np.inf
        rarest = min(tail.requirement.p or 1, 1e-6) * 1e-3 if tail.at_threshold else tail.p
        found = subset_sampling(self._quantity, dimension, size, level, rarest, self._rng)
        self.reached = found
        if found.level == -np.inf:
            return False
        if tail.at_threshold and found.level < level and found.probability < 2 * rarest:
            tail.give_up_threshold()
        tail.cover(found.points, found.probability, worth=0.15, share=0.7)
        return True

    def _quantity(self, points: Array) -> Array:
        return self._tail.requirement.quantity(self._search.runs.values(points))
