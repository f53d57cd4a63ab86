"""The failure regions found for one goal, and which runs they leave unexplained."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.climb import FARTHEST, SAME
from openmdao_cribdo.reliability.goal import CutSet, DesignPoint, Goal

# Regions are sought this far beyond the nearest. A plane there has a hundredth of its probability
# at the very most, and less than a millionth at an index of 4.5.
BEYOND = 2.5
# A run is a hint if it is this much higher than predicted, as a part of the way to failure.
_SURPRISING = 0.2


class Lead(NamedTuple):
    """A point to climb from. ``fails`` says that it is in the tail, and in no known region."""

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

    def is_like(self, other: Lead) -> bool:
        """Whether two climbs would probably end at one point."""
        is_close = self.point @ other.point > 0.7 * norm(self.point) * norm(other.point)
        return self.regions is other.regions and self.cut_set == other.cut_set and bool(is_close)


class Regions:
    """A goal's design points, the nearest first, and the margin at which its tail starts."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self.points = goal, list[DesignPoint]()
        self.level = 0.0 if goal.radius is None else -np.inf

    @property
    def nearest(self) -> float:
        return self.goal.radius or min((p.index for p in self.points), default=np.inf)

    def within(self, distance: float) -> list[DesignPoint]:
        """The points that are less than this much farther than the nearest."""
        return [p for p in self.points if p.index < min(self.nearest + distance, FARTHEST)]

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
        level = [p for p in self.within(0.05) if p.slope and len(p.faces) == 1]
        if len(level) < 8 or len({p.cut_set for p in level}) > 1:
            return False
        ways = np.array([p.direction for p in level[-64:]])
        closest = (ways @ ways.T - np.eye(len(ways))).max(axis=1)
        return bool(np.linalg.matrix_rank(ways, tol=0.05) < len(ways) and np.median(closest) > 0.6)

    def raise_level(self, level: float) -> None:
        if level > self.level:
            self.level = level
            self.points = [self._at_level(point) for point in self.points]

    def add(self, point: DesignPoint) -> bool:
        """Keep a point, unless a better one of its region is known. Return whether it is news."""
        point = self._at_level(point)
        same, others = [point], list[DesignPoint]()
        for other in self.points:
            is_own = other.cut_set == point.cut_set or not np.isfinite(point.value)
            apart = norm(other.point - point.point)
            if self.goal.radius and point.slope and other.slope:
                apart = min(apart, norm(other.direction - point.direction) * norm(point.point))
            (same if is_own and apart < SAME else others).append(other)
        best = min(same, key=lambda p: p.index - 0.1 * p.converged + 0.05 * (p.value < self.level))
        self.points = sorted([*others, best], key=lambda p: p.index)
        return len(same) == 1 and point.index < min(self.nearest + BEYOND, FARTHEST)

    def add_rough(self, point: DesignPoint) -> bool:
        """Keep a point that values alone have given, if it is near and in no nearer region."""
        nearer = [p for p in self.points if p.cut_set == point.cut_set and p.index < point.index]
        if any(self._holds(p, p.predict(point.point[None]))[0] for p in nearer):
            return False
        return point.index < self.nearest + 1.5 and self.add(point)

    def leads(self, points: Array, values: Array, at_origin: Array) -> list[Lead]:
        """Return the unexplained runs, each in the cut set that it brought nearest failure."""
        margins, middle = self.goal.by_cut_set(values), self.goal.by_cut_set(at_origin)
        with np.errstate(all="ignore"):
            rise = (margins - middle) / np.abs(self.level - middle)
        which = np.where(np.isnan(rise), -np.inf, rise).argmax(axis=1)
        which = np.where(margins.max(axis=1) > self.level, margins.argmax(axis=1), which)
        risen = [
            Lead(self, self.goal.cut_sets[c], point, row[c])
            for point, row, c in zip(points, margins, which, strict=True)
            if row[c] > middle[c]
        ]
        return self.unexplained(risen, at_origin)

    def unexplained(self, leads: list[Lead], at_origin: Array) -> list[Lead]:
        """Return those of its own leads that the points found so far do not account for."""
        left = []
        for cut_set in dict.fromkeys(lead.cut_set for lead in leads):
            middle = self.goal.margins(at_origin, cut_set).min()
            level = max(self.level, middle) if self.goal.radius else self.level
            if middle > level:
                continue
            own = [lead for lead in leads if lead.cut_set == cut_set]
            points, values = np.array([s.point for s in own]), np.array([s.value for s in own])
            expected, is_inside = np.full(len(own), middle), np.zeros(len(own), dtype=bool)
            for found in self.points:
                if found.cut_set == cut_set or not np.isfinite(found.value):
                    guess = found.predict(points)
                    expected = np.maximum(expected, guess)
                    is_inside |= self._holds(found, guess)
            with np.errstate(all="ignore"):
                surprise = np.nan_to_num((values - expected) / (level - middle))
            fails = (values > level) & ~is_inside
            for i in np.flatnonzero(fails | ((surprise > _SURPRISING) & np.isfinite(values))):
                left.append(own[i]._replace(fails=bool(fails[i]), surprise=float(surprise[i])))
        return left

    def _holds(self, found: DesignPoint, guess: Array) -> Array:
        """Whether points with these predictions are in a point's region, or at its edge."""
        return guess > self.level - 0.5 * found.slope

    def _at_level(self, point: DesignPoint) -> DesignPoint:
        if self.goal.radius is None or self.level == -np.inf:
            return point
        index = point.index_at(self.level)
        is_lower = point.value < self.level and not point.converged
        return replace(point, index=max(index, self.goal.radius) if is_lower else index)
