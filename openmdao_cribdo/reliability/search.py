"""Find the design points of every failure region that matters, from many starts.

The first climbs start at the origin, or at the points of an earlier design. Probes then look at
each input's two extremes, at the mirror of each point, and in random directions. A probe that is
higher than the points found can explain starts another climb.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability import probes
from openmdao_cribdo.reliability.climb import FARTHEST, Climb
from openmdao_cribdo.reliability.function import NormalFunction
from openmdao_cribdo.reliability.goal import DesignPoint, Goal
from openmdao_cribdo.reliability.regions import BEYOND, Lead, Regions
from openmdao_cribdo.reliability.runs import Runs, Task

_MOST_HINTS, _MOST_KEPT, _MOST_TURNS = 256, 1024, 4


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes
    ----------
    tolerance : a climb ends when its step is shorter, in standard deviations
    explores : whether to probe the extremes and mirrors, and check the gradients against values
    scattered : the number of probes in random directions
    patience : the number of climbs from each kind of probe that may find nothing new
    gradients : about the most to take for each kind of probe; values alone then have to serve
    least_reach : how far probes go even where failure is common
    """

    tolerance: float
    explores: bool
    scattered: int
    patience: int
    gradients: int
    least_reach: float = 0.0


LOCAL = Effort(0.1, explores=False, scattered=0, patience=0, gradients=0)
FRUGAL = Effort(0.1, explores=True, scattered=8, patience=1, gradients=60)
THOROUGH = Effort(0.01, explores=True, scattered=400, patience=4, gradients=300)


class Search:
    """The search at one design. After `run`, ``points`` has each goal's, the nearest first.

    With a radius, each cut set's first point is on the sphere. A further region's is where it
    reaches the largest margin on the sphere, as a steep one may not show within it.
    """

    def __init__(
        self,
        function: NormalFunction,
        goals: Sequence[Goal],
        rng: np.random.Generator,
        effort: Effort = THOROUGH,
    ) -> None:
        self.runs, self.goals, self.effort = Runs(function), goals, effort
        self.regions = [Regions(goal) for goal in goals]
        self.is_crowded = False  # Whether random directions have led to several regions.
        # The probes that were in a tail, and the values there.
        self.probed = np.empty((0, function.dimension)), np.empty((0, function.size))
        self._rng, self._origin = rng, np.zeros(function.dimension)
        self._last_run, self._reach = np.inf, 0.0

    @property
    def points(self) -> list[list[DesignPoint]]:
        return [regions.points for regions in self.regions]

    @cached_property
    def _at_origin(self) -> Array:
        return self.runs.at([self._origin])[0]

    def run(self, known: Sequence[Sequence[DesignPoint]] | None = None) -> None:
        """Search, starting from the ``known`` points of another design if there are any."""
        first, others = [], []
        for i, regions in enumerate(self.regions):
            for cut_set in regions.goal.cut_sets:
                old = [p for p in (known[i] if known else ()) if p.cut_set == cut_set]
                first.append(Lead(regions, cut_set, old[0].point if old else self._origin))
                others += [Lead(regions, cut_set, p.point) for p in old[1:] if p.slope]
        self._climb(first, on_sphere=True)
        self._allow(self.effort.gradients if self.effort.explores else np.inf)
        self._climb(others)
        if not self.effort.explores:
            return
        for reach in self._reaches():
            self._probe_at(reach)
        ways = [p.direction for regions in self.regions for p in regions.within(BEYOND)]
        ways = [way for way in ways if way.any()]
        if ways and len(self._origin) > 1:
            self._probe([-self._reach * np.array(ways)], self.effort.gradients // 2)

    def reach(self, index: float) -> None:
        """Probe farther out if a tail has proved to be as rare as a plane at this distance."""
        if self.effort.explores and min(index + BEYOND, FARTHEST - 1) > self._reach + 1.2:
            self._probe_at(min(index + BEYOND, FARTHEST - 1))

    def follow(self, points: Array, values: Array) -> None:
        """Climb from those of these runs that the points found do not explain."""
        self._pursue(self._leads(points, values), self.effort.gradients // 5)

    def _reaches(self) -> list[float]:
        """Return how far to probe. Goals at similar depths share their probes."""
        nearest = np.array([regions.nearest for regions in self.regions])
        # Where the origin fails, the distance says nothing of how rare failure is.
        wanted = np.where(nearest < 0, 3.0, nearest) + BEYOND
        wanted = np.clip(wanted, self.effort.least_reach, FARTHEST - 1)
        reaches: list[float] = []
        for reach in np.sort(wanted)[::-1]:
            if not reaches or reach < reaches[0] - 3:
                reaches.insert(0, float(reach))
        return reaches

    def _probe_at(self, reach: float) -> None:
        effort, self._reach = self.effort, max(self._reach, reach)
        self._probe(probes.extremes(self.runs.function, reach, self.runs.batch), effort.gradients)
        for turn in range(_MOST_TURNS):
            before = [len(regions.within(0.7)) for regions in self.regions]
            points = probes.scattered(len(self._origin), effort.scattered, reach, self._rng)
            self._probe([points], effort.gradients // (2 + 2 * turn))
            pairs = zip(self.regions, before, strict=True)
            new = max((len(r.within(0.7)) - old for r, old in pairs if not r.is_ring), default=0)
            # Where chance has just found several regions, it has probably missed some.
            if new < (1 if turn else 3):
                break
            self.is_crowded = True

    def _probe(self, batches: Iterable[Array], gradients: int) -> None:
        leads: list[Lead] = []
        for points in batches:
            leads = _ranked(leads + self._leads(points, self.runs.values(points)))
            leads = [lead._replace(point=lead.point.copy()) for lead in leads]  # Frees the batch.
        self._pursue(leads, gradients)

    def _leads(self, points: Array, values: Array) -> list[Lead]:
        kept = np.any([r.goal.margin(values) > r.level for r in self.regions], axis=0)
        self.probed = (
            np.vstack([self.probed[0], points[kept]])[-_MOST_KEPT:],
            np.vstack([self.probed[1], values[kept]])[-_MOST_KEPT:],
        )
        return _ranked([s for r in self.regions for s in r.leads(points, values, self._at_origin)])

    def _unexplained(self, leads: list[Lead]) -> list[Lead]:
        own: dict[Regions, list[Lead]] = {}
        for lead in leads:
            own.setdefault(lead.regions, []).append(lead)
        left = [r.unexplained(some, self._at_origin) for r, some in own.items() if not r.is_ring]
        return _ranked([lead for some in left for lead in some])

    def _allow(self, gradients: float) -> None:
        """Let climbs take about this many more gradients, or a fifth as many by differences."""
        allowed = gradients if self.runs.has_gradients else max(gradients / 5, 12)
        self._last_run = self.runs.count + allowed * self.runs.gradient_cost

    def _pursue(self, leads: list[Lead], gradients: int) -> None:
        """Climb from the leads in waves, which grow for as long as they find new regions."""
        self._allow(gradients)
        patience, size = self.effort.patience, min(self.effort.patience, 2)
        while leads and patience > 0 and self.runs.count < self._last_run:
            wave, rest = _wave(leads, size)
            fruitless = len(wave) - self._climb(wave)
            patience -= min(fruitless, 2) if fruitless == len(wave) else 0
            affordable = (self._last_run - self.runs.count) // (3 * self.runs.gradient_cost)
            size = int(np.clip(size if fruitless else 2 * size, 1, max(affordable, 1)))
            leads = self._unexplained(rest)
        # A failure is never passed over: a point found from values alone stands in.
        on_axis = [s for s in leads if s.fails and np.count_nonzero(s.point) == 1]
        self._add_rough(on_axis, [self._way(s).crossing(s.point) for s in on_axis])
        leads = [s for s in leads if s.fails and np.count_nonzero(s.point) > 1]
        allowed = 10 * self.effort.patience
        while leads and allowed > 0:
            wave, rest = _wave(leads, min(2 * self.effort.patience, allowed))
            is_fruitful = self._add_rough(wave, [self._way(s).pruned(s.point) for s in wave])
            allowed = allowed - len(wave) if is_fruitful else 0
            leads = [lead for lead in self._unexplained(rest) if lead.fails]

    def _add_rough(self, leads: list[Lead], tasks: list[Task[DesignPoint]]) -> int:
        found = zip(leads, self.runs.together(tasks), strict=True)
        return sum(lead.regions.add_rough(point) for lead, point in found)

    def _way(self, lead: Lead, on_sphere: bool = False) -> Climb:
        goal, level = lead.regions.goal, lead.regions.level
        radius = goal.radius if on_sphere or level == -np.inf else None
        tolerance = self.effort.tolerance
        return Climb(self.runs, goal, lead.cut_set, tolerance, radius, self._last_run, level=level)

    def _climb(self, leads: list[Lead], on_sphere: bool = False) -> int:
        """Climb from these leads at once, and return how many new points that gave."""
        ways, tasks = [self._way(lead, on_sphere) for lead in leads], []
        for way, lead in zip(ways, leads, strict=True):
            known = [p for p in lead.regions.points if p.cut_set == lead.cut_set and not on_sphere]
            tasks.append(way.start(lead.point, known))
        found = self.runs.together(tasks)
        if not self._gradients_hold(ways):
            self._allow(self.effort.gradients if self._last_run < np.inf else np.inf)
            return self._climb(leads, on_sphere)
        count, nearer = 0, []
        for lead, way, point in zip(leads, ways, found, strict=True):
            radius = way.goal.radius
            if point is None:
                continue
            if radius and way.radius is None and point.slope and point.index < radius - 0.05:
                nearer.append(lead._replace(point=point.point * radius / (point.index or 1)))
            if way.radius and np.isfinite(point.value):
                lead.regions.raise_level(point.value)
            count += lead.regions.add(point)
        if nearer:
            self._climb(nearer, on_sphere=True)
        return count

    def _gradients_hold(self, ways: list[Climb]) -> bool:
        """Check the gradients where climbs ended, and do without them if any is wrong."""
        if not self.effort.explores or not self.runs.has_gradients:
            return True
        size, checks = len(self._origin), []
        for way in ways:
            along = self._rng.choice([-1, 1], size) * self._rng.uniform(0.5, 1.5, size)
            if way.latest is not None and way.latest.slope:
                checks.append(way.agrees(way.latest, along))
        self.runs.has_gradients = all(self.runs.together(checks))
        return self.runs.has_gradients


def _ranked(leads: list[Lead]) -> list[Lead]:
    leads = sorted(leads, key=lambda lead: lead.rank)
    return leads[: sum(lead.fails for lead in leads) + _MOST_HINTS]


def _wave(leads: list[Lead], size: int) -> tuple[list[Lead], list[Lead]]:
    """Return the first few leads that would probably end at different points, and the rest."""
    wave, rest = list[Lead](), list[Lead]()
    for lead in leads:
        is_taken = len(wave) < size and not any(map(lead.is_like, wave))
        (wave if is_taken else rest).append(lead)
    return wave, rest
