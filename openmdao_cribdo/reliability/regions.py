"""The failure regions found for one requirement, and which runs they leave unexplained."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.form import FARTHEST, SAME
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import CutSet, Requirement

# Regions are sought this far beyond the nearest. A plane there has a hundredth of its probability
# at the very most, and less than a millionth at an index of 4.5.
BEYOND = 2.5
# A run is a hint if it is this much higher than predicted, as a part of the way to failure. "19
# loads and a lognormal" needs it.
_SURPRISING = 0.2
# A failure is in a known region if its plane is this near to failing, in standard deviations. It
# grows by a usual curvature with the distance, which a smooth shaft (RP14) needs, up to a part of
# the index, so that the safe side is never excused.
_EDGE, _CURVATURE, _MOST_EXCUSED = 0.5, 0.08, 0.45


class Start(NamedTuple):
    """A point to start FORM from. ``fails`` says that it is in the tail, and in no known region."""

    regions: Regions
    cut_set: CutSet
    point: Array
    value: float = np.nan
    fails: bool = False
    surprise: float = 0.0

    @property
    def rank(self) -> tuple[float, float]:
        """Failures come first, from the nearest; then hints, from the most surprising."""
        return round(float(norm(self.point)), 6) if self.fails else np.inf, -self.surprise

    def is_like(self, other: Start) -> bool:
        """Whether two searches would probably end at one point."""
        is_close = self.point @ other.point > 0.7 * norm(self.point) * norm(other.point)
        return self.regions is other.regions and self.cut_set == other.cut_set and bool(is_close)


class Regions:
    """A requirement's design points, the nearest first, and the ``level`` where its tail starts.

    With a ``radius`` in its place, that level is the largest value on the sphere of that radius.
    Entries far below the highest are not searched; nor, if it ``may_screen``, far below its limit.
    """

    def __init__(
        self,
        requirement: Requirement,
        level: float = -np.inf,
        radius: float | None = None,
        may_screen: bool = False,
    ) -> None:
        self.requirement, self.level, self.radius = requirement, level, radius
        self.may_screen, self.ceiling = may_screen, np.inf  # The level never rises above that.
        self.points: list[DesignPoint] = []
        # If it is given, a point also explains what its plane in the inputs' own units does.
        self.state: LimitState | None = None

    @property
    def nearest(self) -> float:
        return self.radius or min((p.index for p in self.points), default=np.inf)

    def within(self, distance: float) -> list[DesignPoint]:
        """The points that are less than this much farther than the nearest."""
        reach = min(self.nearest + distance, FARTHEST)
        return [p for p in self.points if p.index < reach]

    def distinct(self, distance: float = 1.5) -> list[DesignPoint]:
        """One point for each region that is less than ``distance`` farther than the nearest."""
        if self.is_ring:
            return self.points[:1]
        kept: list[DesignPoint] = []
        for point in self.within(distance):
            rough = [p for p in kept if not (p.converged and point.converged)]
            rough = [p for p in rough if p.cut_set == point.cut_set or not np.isfinite(p.value)]
            if all(p.direction @ point.direction < 0.75 for p in rough):
                kept.append(point)
        return kept

    @property
    def is_ring(self) -> bool:
        """Whether many smooth points are equally near and side by side, so that there is no end."""
        level = [p for p in self.within(0.05) if len(p.faces) == 1 and p.slope]
        if len(level) < 8 or len({p.cut_set for p in level}) > 1:
            return False
        ways = np.array([p.direction for p in level[-64:]])
        closest = (ways @ ways.T - np.eye(len(ways))).max(axis=1)
        return bool(np.linalg.matrix_rank(ways, tol=0.05) < len(ways) and np.median(closest) > 0.6)

    def extend(self, points: list[DesignPoint], level: float = -np.inf) -> None:
        """Take points of regions that are not yet known, and the level if it is higher."""
        self.level = max(self.level, min(level, self.ceiling))
        self.points = sorted(map(self._at_level, self.points + points), key=lambda p: p.index)

    def add(self, point: DesignPoint) -> bool:
        """Keep a point, unless a better one of its region is known. Return whether it is news."""
        point = self._at_level(point)
        same, others = [point], list[DesignPoint]()
        for other in self.points:
            is_own = other.cut_set == point.cut_set or not np.isfinite(point.value)
            (same if is_own and self._apart(point, other) < SAME else others).append(other)
        best = min(same, key=lambda p: p.index - 0.1 * p.converged + 0.05 * (p.value < self.level))
        self.points = sorted([*others, best], key=lambda p: p.index)
        return len(same) == 1 and point.index < min(self.nearest + BEYOND, FARTHEST)

    def add_rough(self, point: DesignPoint) -> bool:
        """Keep a point that values alone have given, if it is near and in no nearer region."""
        nearer = [p for p in self.points if p.cut_set == point.cut_set and p.index < point.index]
        if any(self._holds(p, point.point[None])[0] for p in nearer):
            return False
        return point.index < self.nearest + BEYOND and self.add(point)

    def starts(self, points: Array, values: Array, at_origin: Array) -> list[Start]:
        """Return the unexplained runs, each in the cut set that it brought nearest failure."""
        least, middle = self.requirement.by_cut_set(values), self.requirement.by_cut_set(at_origin)
        with np.errstate(all="ignore"):
            rise = (least - middle) / np.abs(self.level - middle)
        which = np.where(np.isnan(rise), -np.inf, rise).argmax(axis=1)
        which = np.where(least.max(axis=1) > self.level, least.argmax(axis=1), which)
        risen = [
            Start(self, self.requirement.cut_sets[c], point, row[c])
            for point, row, c in zip(points, least, which, strict=True)
            if row[c] > middle[c]
        ]
        return self.unexplained(risen, at_origin)

    def unexplained(self, starts: list[Start], at_origin: Array) -> list[Start]:
        """Return those of its own starts that the points found so far do not account for."""
        left = []
        for cut_set in dict.fromkeys(start.cut_set for start in starts):
            middle = at_origin[list(cut_set)].min()
            level = max(self.level, middle) if self.radius else self.level
            if middle > level:
                continue
            own = [start for start in starts if start.cut_set == cut_set]
            points, values = np.array([s.point for s in own]), np.array([s.value for s in own])
            expected, is_inside = np.full(len(own), middle), np.zeros(len(own), dtype=bool)
            for found in self.points:
                if found.cut_set == cut_set or not np.isfinite(found.value):
                    bend = (self._edge(found, points) - _EDGE) * found.slope
                    # A failure that only curvature would explain is still a hint, as on a ring.
                    guess = self._predict(found, points) + bend * (values <= level)
                    expected = np.maximum(expected, guess)
                    is_inside |= self._holds(found, points)
            with np.errstate(all="ignore"):
                surprise = np.nan_to_num((values - expected) / (level - middle))
            fails = (values > level) & ~is_inside
            for i in np.flatnonzero(fails | ((surprise > _SURPRISING) & np.isfinite(values))):
                left.append(own[i]._replace(fails=bool(fails[i]), surprise=float(surprise[i])))
        return left

    def _apart(self, one: DesignPoint, other: DesignPoint) -> float:
        """On a sphere or at a shared point, only the directions tell two regions apart."""
        apart = float(norm(other.point - one.point))
        if self.radius and one.slope and other.slope:
            radius = max(float(norm(one.point)), self.radius)
            return float(norm(other.direction - one.direction)) * radius
        return apart

    def _holds(self, found: DesignPoint, points: Array) -> Array:
        """Whether these points are in a design point's region, or at its edge.

        A plane in the inputs' own units says nothing of that: it may foretell a failure on the axis
        of a heavy tail, far from any design point ("19 loads and a lognormal").
        """
        return found.predict(points) > self.level - self._edge(found, points) * found.slope

    def _predict(self, found: DesignPoint, points: Array) -> Array:
        guess = found.predict(points)
        if self.state is None or not found.slope or found.is_kink:
            return guess
        offset, slopes = self.state.input_planes(found.point, found.gradient)
        return np.fmax(guess, found.value + offset + self.state.inputs(points) @ slopes)

    def _edge(self, found: DesignPoint, points: Array) -> Array:
        bend = _CURVATURE / 2 * np.sum((points - found.point) ** 2, axis=1)
        return np.minimum(_EDGE + bend, max(_MOST_EXCUSED * min(found.index, FARTHEST), _EDGE))

    def _at_level(self, point: DesignPoint) -> DesignPoint:
        if self.radius is None or self.level == -np.inf:
            return point
        index = point.index_at(self.level)
        is_lower = point.value < self.level and not point.converged
        return replace(point, index=max(index, self.radius) if is_lower else index)
