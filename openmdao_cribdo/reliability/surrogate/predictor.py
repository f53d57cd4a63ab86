"""Predict an output, or a system of outputs, from a quadratic about each of its design points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.predicted_tail import hazard
from openmdao_cribdo.reliability import planes
from openmdao_cribdo.reliability.climb import SAME
from openmdao_cribdo.reliability.goal import DesignPoint, Goal
from openmdao_cribdo.reliability.surrogate.quadratic import Quadratic

_LEAST_RADIUS = 0.25
# In standard deviations: a region that is this much too high at another's point is wrong there.
_TOO_HIGH = 0.01


@dataclass(frozen=True, eq=False)
class TailDefinition:
    """The worst fraction ``p`` of a quantity that is made of a function's entries.

    The quantity is the largest, over the ``cut_sets``, of the least entry in each. ``order`` is 0
    if the start of the tail matters (PoF, quantile), and 1 if its mean does (bPoF, superquantile).
    """

    cut_sets: tuple[tuple[int, ...], ...]
    p: float
    order: int

    @property
    def radius(self) -> float:
        """How far from the origin a linear function takes the value that matters."""
        return max(hazard(self.p) if self.order else float(-special.ndtri(self.p)), _LEAST_RADIUS)

    @property
    def goal(self) -> Goal:
        """What to search for. Its ``margin`` is the quantity."""
        return Goal(self.cut_sets, radius=self.radius)


class Region(NamedTuple):
    """One way to fail: a cut set at a point, and a quadratic for each entry."""

    point: Array
    entries: tuple[int, ...]
    quadratics: tuple[Quadratic, ...]

    @property
    def weakest(self) -> Quadratic:
        return min(self.quadratics, key=lambda quadratic: quadratic.value)

    def overshoots(self, other: Region) -> bool:
        """Whether it predicts more than was found at another point of its cut set."""
        if set(self.entries) != set(other.entries):
            return False
        guess = min(float(quadratic(other.point[None])[0]) for quadratic in self.quadratics)
        return guess > other.weakest.value + _TOO_HIGH * other.weakest.slope


@dataclass(frozen=True, eq=False)
class Predictor:
    """A tail's quantity, as the worst of its regions. A *part* is one entry in one region."""

    definition: TailDefinition
    regions: tuple[Region, ...]

    @property
    def points(self) -> Array:
        return np.array([region.point for region in self.regions])

    @property
    def values(self) -> Array:
        """Each part at its own point."""
        return np.array([q.value for region in self.regions for q in region.quadratics])

    @property
    def plain_fold(self) -> float:
        """The rise that makes the tail e times rarer, if its steepest part were a plane."""
        slopes = [q.slope for region in self.regions for q in region.quadratics]
        return max(slopes) / hazard(self.definition.p)

    def parts(
        self, points: Array, shape: Callable[[Quadratic, Array], Array] = Quadratic.__call__
    ) -> Array:
        """Return each part at each point, as (parts, points)."""
        found = [shape(q, points) for region in self.regions for q in region.quadratics]
        return self.confined(np.array(found), points)

    def confined(self, parts: Array, points: Array) -> Array:
        """Take a region's parts away on the side of each point at which it overshoots.

        Where an output levels off, the tangent at a safer point lies above the whole tail. The
        largest part would then be the one that knows least of it.
        """
        rows = self._by_region(parts)
        for index, other in self._overshot:
            own = self.regions[index].point
            way = other - own
            rows[index][:, points @ way > (other + own) @ way / 2] = -np.inf
        return parts

    @cached_property
    def _overshot(self) -> list[tuple[int, Array]]:
        pairs = permutations(enumerate(self.regions), 2)
        return [(index, other.point) for (index, one), (_, other) in pairs if one.overshoots(other)]

    def _by_region(self, parts: Array) -> list[Array]:
        return np.split(parts, np.cumsum([len(region.entries) for region in self.regions])[:-1])

    def moved(self, values: Array) -> Predictor:
        """Return the same shapes through other ``values``: a row of all entries for each region."""
        regions = []
        for region, row in zip(self.regions, values, strict=True):
            pairs = zip(region.quadratics, region.entries, strict=True)
            quadratics = tuple(replace(q, value=float(row[entry])) for q, entry in pairs)
            regions.append(region._replace(quadratics=quadratics))
        return replace(self, regions=tuple(regions))

    def combine(self, parts: Array) -> Array:
        return np.max([rows.min(axis=0) for rows in self._by_region(parts)], axis=0)

    def projected(self, level: float) -> list[DesignPoint]:
        """Return where the regions' planes reach a level, if that is close to their points."""
        found: list[DesignPoint] = []
        for region in self.regions:
            slopes = np.array([q.gradient for q in region.quadratics])
            offsets = np.array([q.plane(0 * region.point) for q in region.quadratics])
            point, shares = planes.nearest(offsets, slopes, level) or (np.inf, np.empty(0))
            is_new = all(norm(point - other.point) > SAME for other in found)
            if is_new and norm(point - region.point) < SAME:
                cut_set, faces = tuple(dict.fromkeys(region.entries)), slopes[shares > 0]
                at, index = np.asarray(point), float(norm(point))
                found.append(DesignPoint(at, level, shares @ slopes, faces, cut_set, index, True))
        return found

    def shares(self) -> Array:
        """Roughly how much of the tail each region has, but never so little that it is ignored."""
        values = np.array([region.weakest.value for region in self.regions])
        slopes = np.array([max(region.weakest.slope, 1e-300) for region in self.regions])
        shares = np.exp(self.definition.radius * np.maximum((values - values.max()) / slopes, -50))
        return 0.7 * shares / shares.sum() + 0.3 / len(shares)
