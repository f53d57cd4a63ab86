"""Give the entries of a system one scatter, where only its PoF is wanted.

That is the same however each entry is scaled about the threshold. But the largest of a stress in
Pa and a ratio near 1 has a tail that is all but flat and then steep, which suits neither a
predictor nor a driver.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.limit_state import Derived, LimitState
from openmdao_cribdo.reliability.regions import Regions
from openmdao_cribdo.reliability.requirement import Requirement

# An entry flattens the tail if its scatter is this many times less than the greatest, and it is
# within so many of the greatest from the threshold. The welded beam's buckling is such a one.
_UNLIKE, _WITHIN = 10.0, 2.0


@dataclass(frozen=True, eq=False)
class Rescaling:
    """Each entry's distance from its threshold is multiplied by its factor."""

    thresholds: Array
    factors: Array

    @classmethod
    def none(cls, size: int) -> Rescaling:
        return cls(np.zeros(size), np.ones(size))

    def __call__(self, values: Array) -> Array:
        scaled = self.thresholds + (values - self.thresholds) * self.factors
        return np.where(self.factors == 1, values, scaled)

    def changes(self, requirement: Requirement) -> bool:
        return bool(np.any(self.factors[requirement.entries] != 1))

    def applied_to(self, state: LimitState) -> LimitState:
        return state if np.all(self.factors == 1) else _Rescaled(state, self)

    def renewed(self, found: Iterable[Regions]) -> Rescaling:
        """Return itself if it still serves at the design where these rescaled points were found."""
        thresholds, factors = self.thresholds.copy(), self.factors.copy()
        for regions in found:
            own = regions.requirement
            if own.measure != "pof" or not own.is_series or len(own.entries) < 2:
                continue
            if not are_unlike(regions, factors=factors):
                factors[own.entries] = 1.0
            elif are_unlike(regions):
                nearest = _nearest(regions)
                entries = list(nearest)
                scatter = [point.slope for point in nearest.values()] / factors[entries]
                thresholds[entries], factors[entries] = own.threshold, np.median(scatter) / scatter
        return self if np.array_equal(factors, self.factors) else Rescaling(thresholds, factors)


def are_unlike(regions: Regions, ratio: float = _UNLIKE, factors: Array | None = None) -> bool:
    """Whether an entry flattens the tail of the others, or would without these factors."""
    nearest, level = _nearest(regions), regions.requirement.level
    if level is None or not nearest:
        return False
    scatter = np.array([point.slope for point in nearest.values()])
    scatter /= 1.0 if factors is None else factors[list(nearest)]
    room = np.array([point.index_at(level) - regions.nearest for point in nearest.values()])
    most = scatter.max()
    return bool(np.any((ratio * scatter < most) & (room * scatter < _WITHIN * most)))


def _nearest(regions: Regions) -> dict[int, DesignPoint]:
    return {point.cut_set[0]: point for point in regions.points[::-1] if point.slope}


class _Rescaled(Derived):
    def __init__(self, inner: LimitState, rescaling: Rescaling) -> None:
        super().__init__(inner)
        self._rescaling = rescaling
        self.coarse = inner.coarse and rescaling.applied_to(inner.coarse)

    def values(self, points: Array) -> Array:
        return self._rescaling(self.inner.values(points))

    def linearize(self, points: Array, entries: Array) -> tuple[Array, Array]:
        values, gradients = self.inner.linearize(points, entries)
        return self._rescaling(values), gradients * self._rescaling.factors[entries, None]

    def by_design(self, points: Array, entries: Array) -> tuple[Array, Array]:
        values, gradients = self.inner.by_design(points, entries)
        return self._rescaling(values), gradients * self._rescaling.factors[entries, None]
