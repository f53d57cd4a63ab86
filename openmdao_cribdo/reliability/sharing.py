"""Many limited entries on few points: screen those that are far, and share among the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.linalg import norm
from scipy.spatial.distance import cdist

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.evaluations import Evaluations
from openmdao_cribdo.reliability.regions import Regions, Start

# An entry is far if, to first order, it has this many standard deviations to spare: its PoF is
# then about a thousandth of its limit or less.
FAR = 2.0
# A point serves every entry whose own is within this distance. A cantilever of any number of
# sections then takes two or three.
_SHARED = 0.6


def share(
    runs: Evaluations, starts: Sequence[Start], search: Callable[[list[Start]], object]
) -> None:
    """Give each of these single entries a point on its sphere, or else a tangent plane.

    One entry of each cluster is handed to ``search``. The others take their planes at its point.
    """
    entries = np.array([start.cut_set[0] for start in starts])
    radii = np.array([start.regions.radius or 0.0 for start in starts])
    targets = np.array([start.point for start in starts])
    # One gradient shows the scatter of all. Later ones are of the entries that may be near.
    had_point = targets.any(axis=1)
    survey = targets[had_point.argmax()]
    runs.tracked = np.union1d(runs.tracked, entries[had_point])
    values, slopes = runs.linearize([survey], entries)
    planes = _Planes(starts, np.tile(survey, (len(starts), 1)), values[0, entries], slopes[0])
    runs.tracked = np.union1d(runs.tracked, entries[~planes.are_far])
    runs.linearize(np.unique(targets[had_point], axis=0), runs.tracked)
    is_open = had_point | ~planes.are_far
    targets[~had_point] = planes.targets(radii)[~had_point]
    is_searched = np.zeros(len(starts), dtype=bool)
    while is_open.any():
        rows = np.flatnonzero(is_open)
        points = np.array(runs.linearised(entries[rows]))
        values, slopes = runs.linearize(points, entries[rows])
        for _ in range(2):  # The plane at the nearest point may itself point to another.
            nearest = cdist(targets[rows], points).argmin(axis=1)
            own = values[nearest, entries[rows]], slopes[nearest, np.arange(len(rows))]
            planes.take(rows, points[nearest], *own)
            targets[rows] = planes.targets(radii)[rows]
        is_served = planes.are_sloped & (norm(targets - planes.points, axis=1) < _SHARED)
        is_open &= ~(is_served | planes.are_far)
        leaders = _leaders(targets, np.flatnonzero(is_open)[np.argsort(planes.spare[is_open])])
        is_open[leaders], is_searched[leaders] = False, True
        search([starts[i]._replace(point=targets[i].copy()) for i in leaders])
    planes.hand_over(np.flatnonzero(~is_searched))


def _leaders(targets: Array, order: Array) -> list[int]:
    """Return the first of these entries, and each later one that no earlier leader is close to."""
    leaders = []
    while len(order):
        leaders.append(int(order[0]))
        order = order[norm(targets[order] - targets[order[0]], axis=1) >= _SHARED]
    return leaders


class _Planes:
    """The latest tangent plane of each entry."""

    def __init__(
        self, starts: Sequence[Start], points: Array, values: Array, slopes: Array
    ) -> None:
        self._starts, self.points = starts, points
        self._values, self._slopes = np.array(values), np.array(slopes)
        self._rows: dict[Regions, list[int]] = {}
        for row, start in enumerate(starts):
            self._rows.setdefault(start.regions, []).append(row)
        self._update()

    def take(self, rows: Array, points: Array, values: Array, slopes: Array) -> None:
        self.points[rows], self._values[rows], self._slopes[rows] = points, values, slopes
        self._update()

    def targets(self, radii: Array) -> Array:
        lengths = np.where(self.are_sloped, self._scatter, np.inf)
        return np.where(
            self.are_sloped[:, None], (radii / lengths)[:, None] * self._slopes, self.points
        )

    def _update(self) -> None:
        self._scatter = norm(self._slopes, axis=1)
        is_known = np.isfinite(self._values) & np.isfinite(self._scatter)
        self.are_sloped = is_known & (self._scatter > 0)
        self.spare, self._tops = np.full((2, len(is_known)), -np.inf)
        with np.errstate(all="ignore"):
            middles = self._values - np.sum(self._slopes * self.points, axis=1)
            for regions, rows in self._rows.items():
                tops = middles[rows] + (regions.radius or 0.0) * self._scatter[rows]
                self._tops[rows] = np.where(is_known[rows], tops, -np.inf)
                limit = np.inf if regions.requirement.level is None else regions.requirement.level
                limit = limit if regions.may_screen else min(limit, self._tops[rows].max())
                self.spare[rows] = (limit - tops) / self._scatter[rows]
        # An entry with no slope cannot be searched. Only probes can show that it varies.
        self.spare = np.where(self.are_sloped, self.spare, np.where(is_known, np.inf, -np.inf))
        self.are_far = self.spare > FAR

    def hand_over(self, rows: Array) -> None:
        """Give these entries' planes to their regions, as design points."""
        is_chosen = np.isin(np.arange(len(self._starts)), rows)
        for regions, own in self._rows.items():
            chosen = [row for row in own if is_chosen[row]]
            points = [self._point(row) for row in chosen if self.are_sloped[row]]
            level = self._tops[chosen].max(initial=-np.inf)
            if self.are_far[own].all() and len(chosen) == len(own):
                limit = regions.requirement.level
                level = level if limit is None else max(level, limit)
            regions.extend(points, level)

    def _point(self, row: int) -> DesignPoint:
        slope, cut_set = self._slopes[row], self._starts[row].cut_set
        value = float(self._values[row])
        return DesignPoint(self.points[row], value, slope, slope[None], cut_set, 0.0, True)
