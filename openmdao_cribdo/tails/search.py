"""Find the design points of every failure region that matters, from many starts.

The first climbs start at the origin, or at the points of an earlier design. Probes then look at
each input's two extremes, at the mirror of each point, and in random directions. A probe that is
higher than the points found can explain starts another climb.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.tails import probes
from openmdao_cribdo.tails.climb import FARTHEST, SAME, Climb
from openmdao_cribdo.tails.function import NormalFunction
from openmdao_cribdo.tails.goal import CutSet, DesignPoint, Goal
from openmdao_cribdo.tails.runs import Runs

# Probes go this far beyond the nearest point. A plane there has a thousandth of its probability at
# the very most, and a millionth at an index of 4.
BEYOND = 2.5
_MOST_HINTS = 256


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes
    ----------
    tolerance : a climb ends when its step is shorter, in standard deviations
    explores : whether to probe the extremes and mirrors, and check the gradients against values
    scattered : the number of probes in random directions
    patience : the number of climbs from each kind of probe that may find nothing new
    gradients : about the most to take after the first climbs; then failing probes serve as they are
    """

    tolerance: float
    explores: bool
    scattered: int
    patience: int
    gradients: int


LOCAL = Effort(0.1, explores=False, scattered=0, patience=0, gradients=0)
FRUGAL = Effort(0.1, explores=True, scattered=8, patience=1, gradients=60)
THOROUGH = Effort(0.01, explores=True, scattered=400, patience=4, gradients=1000)


def find_points(
    function: NormalFunction,
    goals: Sequence[Goal],
    rng: np.random.Generator,
    known: Sequence[Sequence[DesignPoint]] | None = None,
    effort: Effort = THOROUGH,
) -> list[list[DesignPoint]]:
    """Return each goal's design points, the nearest first. ``known`` are those of another design.

    With a radius, each cut set's first point is on the sphere. A further region's is where it
    reaches the largest margin on the sphere, as a steep one may not show within it.
    """
    search = Search(function, goals, rng, effort)
    search.run(known)
    return search.points


class _Start(NamedTuple):
    goal: int
    cut_set: CutSet
    point: Array
    value: float = np.nan


class Search:
    """The search at one design. `follow` takes up what later samples show."""

    def __init__(
        self,
        function: NormalFunction,
        goals: Sequence[Goal],
        rng: np.random.Generator,
        effort: Effort = THOROUGH,
    ) -> None:
        self.runs, self.goals, self.effort = Runs(function), goals, effort
        self.points: list[list[DesignPoint]] = [[] for _ in goals]
        self.levels = [0.0 if goal.radius is None else -np.inf for goal in goals]
        self._rng, self._origin = rng, np.zeros(function.dimension)
        self._last_run = np.inf

    def run(self, known: Sequence[Sequence[DesignPoint]] | None = None) -> None:
        first, others = [], []
        for i, goal in enumerate(self.goals):
            for cut_set in goal.cut_sets:
                old = [p.point for p in (known[i] if known else ()) if p.cut_set == cut_set]
                first.append(_Start(i, cut_set, old[0] if old else self._origin))
                others += [_Start(i, cut_set, point) for point in old[1:]]
        self._climb(first, on_sphere=True)
        self._climb(others)
        if not self.effort.explores:
            return
        self.allow(self.effort.gradients)
        dimension, reaches = len(self._origin), self._reaches()
        for reach in reaches:
            self._probe(probes.extremes(self.runs.function, reach, self.runs.batch))
        for reach in reaches:
            self._probe([probes.scattered(dimension, self.effort.scattered, reach, self._rng)])
        ways = [p.direction for i, found in enumerate(self.points) for p in self._near(i, found)]
        if ways and dimension > 1:
            self._probe([-reaches[-1] * np.array(ways)])

    def allow(self, gradients: int) -> None:
        """Let climbs take about this many more gradients, or a tenth as many by differences."""
        allowed = gradients if self.runs.has_gradients else max(gradients // 10, 12)
        self._last_run = self.runs.count + allowed * self.runs.gradient_cost

    def follow(self, points: Array, values: Array) -> None:
        """Climb from those of these runs that the points found do not explain."""
        self._pursue(self._ranked(self._starts(points, values)))

    def _near(self, goal: int, points: list[DesignPoint]) -> list[DesignPoint]:
        return [p for p in points if p.index < min(self._nearest(goal) + BEYOND, FARTHEST)]

    def _nearest(self, goal: int) -> float:
        return self.goals[goal].radius or min((p.index for p in self.points[goal]), default=np.inf)

    def _reaches(self) -> list[float]:
        """Return how far to probe. Goals at similar depths share their probes."""
        nearest = np.array([self._nearest(i) for i in range(len(self.goals))])
        # Where the origin fails, the distance says nothing of how rare failure is.
        wanted = np.minimum(np.where(nearest < 0, 3.0, nearest) + BEYOND, FARTHEST - 1)
        reaches: list[float] = []
        for reach in np.sort(wanted)[::-1]:
            if not reaches or reach < reaches[0] - 3:
                reaches.insert(0, float(reach))
        return reaches

    def _probe(self, batches: Iterable[Array]) -> None:
        leads: list[tuple[_Start, bool]] = []
        for points in batches:
            new = self._starts(points, self.runs.values(points))
            leads = self._ranked([start for start, _ in leads] + new)
            leads = [(s._replace(point=s.point.copy()), fails) for s, fails in leads]
        self._pursue(leads)

    def _starts(self, points: Array, values: Array) -> list[_Start]:
        """Return a start for each run, in the cut set that it has moved furthest toward failure."""
        starts = []
        for i, goal in enumerate(self.goals):
            margins = goal.by_cut_set(values)
            middle = goal.by_cut_set(self.runs.at([self._origin])[0])
            with np.errstate(all="ignore"):
                rise = (margins - middle) / np.abs(self.levels[i] - middle)
            which = np.where(np.isnan(rise), -np.inf, rise).argmax(axis=1)
            which = np.where(margins.max(axis=1) > self.levels[i], margins.argmax(axis=1), which)
            for point, row, c in zip(points, margins, which, strict=True):
                if row[c] > middle[c]:
                    starts.append(_Start(i, goal.cut_sets[c], point, row[c]))
        return starts

    def _ranked(self, starts: list[_Start]) -> list[tuple[_Start, bool]]:
        """Return the starts that are unexplained, best first, and whether each is a new failure."""
        groups: dict[tuple[int, CutSet], list[_Start]] = {}
        for start in starts:
            groups.setdefault((start.goal, start.cut_set), []).append(start)
        failures, hints = [], []
        for (i, cut_set), own in groups.items():
            points, values = np.array([s.point for s in own]), np.array([s.value for s in own])
            middle = self.goals[i].margins(self.runs.at([self._origin])[0], cut_set).min()
            level = max(self.levels[i], middle) if self.goals[i].radius else self.levels[i]
            if middle > level:
                continue
            expected, is_inside = np.full(len(own), middle), np.zeros(len(own), dtype=bool)
            for found in self.points[i]:
                if found.cut_set == cut_set or not np.isfinite(found.value):
                    guess = found.predict(points)
                    expected = np.maximum(expected, guess)
                    is_inside |= guess > level - 0.5 * found.slope
            with np.errstate(all="ignore"):
                surprise = (values - expected) / (level - middle)
            for start, inside, more in zip(own, is_inside, surprise, strict=True):
                if start.value > level and not inside:
                    failures.append((float(norm(start.point)), -more, start))
                elif more > 0.2 and np.isfinite(start.value):
                    hints.append((-more, start))
        failures.sort(key=lambda row: (round(row[0], 6), row[1]))
        hints.sort(key=lambda row: row[0])
        return [(row[2], True) for row in failures] + [(s, False) for _, s in hints[:_MOST_HINTS]]

    def _pursue(self, leads: list[tuple[_Start, bool]]) -> None:
        """Climb from the leads in waves, which grow for as long as they find new regions."""
        patience, size = self.effort.patience, min(self.effort.patience, 2)
        while leads and patience > 0 and self.runs.count < self._last_run:
            wave: list[_Start] = []
            rest: list[_Start] = []
            for start, _ in leads:
                is_taken = len(wave) < size and not any(_alike(start, other) for other in wave)
                (wave if is_taken else rest).append(start)
            fruitless = len(wave) - self._climb(wave)
            patience -= min(fruitless, 2) if fruitless == len(wave) else 0
            affordable = (self._last_run - self.runs.count) // (3 * self.runs.gradient_cost)
            size = int(np.clip(size if fruitless else 2 * size, 1, max(affordable, 1)))
            leads = self._ranked(rest)
        # A failure within reach is never passed over: the point where its ray enters stands in.
        left = [s for s, fails in leads if fails and norm(s.point) < FARTHEST]
        left = left[: max(2 * len(self._origin), 4 * self.effort.patience)]
        found = self.runs.together([self._way(s).crossing(s.point) for s in left])
        for start, point in zip(left, found, strict=True):
            seen = [p for p in self.points[start.goal] if p.cut_set == start.cut_set]
            is_near = point.index < self._nearest(start.goal) + 1
            if is_near and all(p.direction @ point.point < 0.7 * p.index for p in seen):
                self._add(start.goal, point)

    def _way(self, start: _Start, on_sphere: bool = False) -> Climb:
        goal, level = self.goals[start.goal], self.levels[start.goal]
        radius = goal.radius if on_sphere or level == -np.inf else None
        tolerance = self.effort.tolerance
        return Climb(self.runs, goal, start.cut_set, tolerance, level, radius, self._last_run)

    def _climb(self, starts: list[_Start], on_sphere: bool = False) -> int:
        """Climb from these starts at once, and return how many new points that gave."""
        ways = [self._way(start, on_sphere) for start in starts]
        seen = [
            [p for p in self.points[s.goal] if p.cut_set == s.cut_set and not on_sphere]
            for s in starts
        ]
        tasks = [w.start(s.point, k) for w, s, k in zip(ways, starts, seen, strict=True)]
        found = self.runs.together(tasks)
        if not self._gradients_hold(ways, found):
            return self._climb(starts, on_sphere)
        count, nearer = 0, []
        for start, way, point in zip(starts, ways, found, strict=True):
            radius = way.goal.radius
            if point is None:
                continue
            if radius and way.radius is None and point.slope and point.index < radius - 0.05:
                nearer.append(start._replace(point=point.point * radius / (point.index or 1)))
            if way.radius and np.isfinite(point.value):
                self._raise_level(start.goal, point.value)
            count += self._add(start.goal, point)
        if nearer:
            self._climb(nearer, on_sphere=True)
        return count

    def _gradients_hold(self, ways: list[Climb], found: list[DesignPoint | None]) -> bool:
        """Check the function's gradients at new points, and do without them if any is wrong."""
        if not self.effort.explores or not self.runs.has_gradients:
            return True
        sloped = [(w, p) for w, p in zip(ways, found, strict=True) if p is not None and p.slope]
        size = len(self._origin)
        checks = [w.agrees(p, self._rng.choice([-1, 1], size) * self._rng.uniform(0.5, 1.5, size))
                  for w, p in sloped]  # fmt: skip
        self.runs.has_gradients = all(self.runs.together(checks))
        return self.runs.has_gradients

    def _raise_level(self, goal: int, level: float) -> None:
        if level > self.levels[goal]:
            self.levels[goal] = level
            self.points[goal] = [self._at_level(goal, p) for p in self.points[goal]]

    def _at_level(self, goal: int, point: DesignPoint) -> DesignPoint:
        radius, level = self.goals[goal].radius, self.levels[goal]
        if radius is None or level == -np.inf:
            return point
        index = point.index_at(level)
        is_lower = point.value < level and not point.converged
        return replace(point, index=max(index, radius) if is_lower else index)

    def _add(self, goal: int, point: DesignPoint) -> bool:
        """Keep a point, unless a better one of its region is known. Return whether it is news."""
        point = self._at_level(goal, point)
        same, others = [point], list[DesignPoint]()
        for other in self.points[goal]:
            is_same = other.cut_set == point.cut_set or not np.isfinite(point.value)
            apart = norm(other.point - point.point)
            if self.goals[goal].radius and point.slope and other.slope:
                apart = min(apart, norm(other.direction - point.direction) * norm(point.point))
            (same if is_same and apart < SAME else others).append(other)
        level = self.levels[goal]
        best = min(same, key=lambda p: p.index - 0.1 * p.converged + 0.05 * (p.value < level))
        self.points[goal] = sorted([*others, best], key=lambda p: p.index)
        return len(same) == 1 and bool(self._near(goal, [point]))


def _alike(one: _Start, other: _Start) -> bool:
    """Whether two starts would probably lead to one point."""
    is_close = one.point @ other.point > 0.7 * norm(one.point) * norm(other.point)
    return one[:2] == other[:2] and bool(is_close)
