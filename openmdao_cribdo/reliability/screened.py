"""Judge entries that are constant or far from their limits, on the runs made for the others.

Such an entry is taken to be no higher than its tangent plane plus the most by which any run has
exceeded that plane. The runs include the probes, which reach beyond the tail in every direction.
If that bound does not clear the limit, the entry is given a search and runs of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.reliability.estimator import Estimate
from openmdao_cribdo.reliability.regions import Regions
from openmdao_cribdo.reliability.requirement import Requirement, hazard
from openmdao_cribdo.reliability.sharing import FAR

# The bound keeps so many standard deviations in hand for the curvature that no run has shown.
_SPARE = 1.0


@dataclass(frozen=True)
class Planes:
    """The entries of one requirement as normal variables, and how far runs strayed from them."""

    requirement: Requirement
    means: Array
    deviations: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, regions: Regions, points: Array, values: Array) -> Planes:
        """``points`` and ``values`` are runs at this design. The first of them has not failed."""
        requirement, size = regions.requirement, points.shape[1]
        nearest = {point.cut_set[0]: point for point in regions.points[::-1] if point.slope}
        means, slopes = values[0, requirement.entries], np.zeros((len(requirement.entries), size))
        for row, entry in enumerate(requirement.entries):
            if own := nearest.get(entry):
                means[row], slopes[row] = own.value - own.gradient @ own.point, own.gradient
        misses = values[:, requirement.entries] - means - points @ slopes.T
        # A miss grows with the square of the distance, and probes go farther than the tail's
        # samples. A run that failed out there is a region of its own, which the search has placed.
        usual = (regions.nearest + _SPARE) ** 2 + size - 1
        scales = usual / np.maximum(np.sum(points**2, axis=1), usual)[:, None]
        misses = np.where(np.isfinite(misses) | (scales == 1), misses * scales, 0.0)
        deviations = np.linalg.norm(slopes, axis=1)
        below, above = np.minimum(misses.min(axis=0), 0), np.maximum(misses.max(axis=0), 0)
        return cls(requirement, means, deviations, below, above)

    def widened(self, earlier: Planes) -> Planes:
        """Take in how far the runs at a design close by strayed from the planes there."""
        below, above = np.minimum(self.below, earlier.below), np.maximum(self.above, earlier.above)
        return replace(self, below=below, above=above)

    @property
    def is_constant(self) -> bool:
        return not (self.deviations.any() or self.below.any() or self.above.any())

    @property
    def is_clear(self) -> bool:
        """Whether the bound decides the requirement."""
        own = self.requirement
        return self.is_constant or (own.is_limited and self.interval(own.measure).upper < own.high)

    def interval(self, measure: str) -> Interval:
        spare = _SPARE * self.deviations
        ends = (self.means, self.means + self.below - spare, self.means + self.above + spare)
        if measure.endswith("pof"):
            estimate, lower, upper = (self._probability(means, measure) for means in ends)
            # No run has gone much farther than a far entry's tail, so none vouches for less.
            radius = self.requirement.radius(self.requirement.p or 1e-9) + FAR
            floor = 0.0 if self.requirement.is_certain else float(special.ndtr(-radius))
            return Interval(estimate, lower if self.is_constant else 0.0, max(upper, floor))
        p = self.requirement.p or 0.5
        tails = p, p, p / len(self.means)
        radii = [hazard(x) if measure == "superquantile" else -special.ndtri(x) for x in tails]
        return Interval(
            *(float(np.max(m + r * self.deviations)) for m, r in zip(ends, radii, strict=True))
        )

    @property
    def index(self) -> float:
        return float(self._indices(self.means).min())

    @property
    def buffer(self) -> float:
        """Far out, the mean excess of a normal variable is its deviation over the index."""
        index, nearest = self.index, self._indices(self.means).argmin()
        return float(self.deviations[nearest] / index) if index > 0 else np.inf

    def _indices(self, means: Array) -> Array:
        level = self.requirement.level
        room = np.full(len(means), np.nan) if level is None else level - means
        flat = np.where(room >= 0, np.inf, -np.inf)
        return np.divide(room, self.deviations, out=flat, where=self.deviations > 0)

    def _probability(self, means: Array, measure: str) -> float:
        """The bPoF of a normal variable is at most e times its PoF."""
        pof = float(special.ndtr(-self._indices(means)).sum())
        return min(pof * (np.e if measure == "bpof" else 1.0), 1.0)


@dataclass(kw_only=True)
class ScreenedEstimate(Estimate):
    planes: Planes

    def __post_init__(self) -> None:
        self.reliability_index = self.planes.index if np.isfinite(self.planes.index) else None

    def interval(self, measure: str, error: float) -> Interval:
        return self.planes.interval(measure)

    def conservativeness(self) -> dict[str, float]:
        own = self.requirement
        found: dict[str, float] = {}
        if own.has_tail and own.level is not None:
            found |= {name: self.planes.interval(name).estimate for name in ("pof", "bpof")}
            found["buffer"] = self.planes.buffer
        if own.p:
            found |= {n: self.planes.interval(n).estimate for n in ("quantile", "superquantile")}
        return found

    def count_to_decide(self, found: Interval, error: float) -> float | None:
        return None
