"""Track the design points of every failure region that matters, as the design moves.

FORM starts at the origin, or at the points of an earlier design. Probes then look at each input's
two extremes, at corners of all the inputs, and at the mirror of each point. A probe that is higher
than the points found can explain starts FORM again.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability import probes
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.evaluations import Evaluations
from openmdao_cribdo.reliability.form import FARTHEST, FORM
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.proposal import EXCESS_REACH
from openmdao_cribdo.reliability.rays import RaySearch
from openmdao_cribdo.reliability.regions import BEYOND, Regions, Start
from openmdao_cribdo.reliability.sharing import FAR, share

_MOST_HINTS, _MOST_KEPT, _MOST_TURNS = 256, 1024, 4
# So many regions that probes have met by chance are more than a frugal search can count.
CROWD = 8


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes
    ----------
    tolerance : FORM ends when its step is shorter, in standard deviations
    shares : whether far entries are screened, and close ones share their points
    corners : the fewest and most probes at corners; between them, six for each pair of inputs
    most_extremes : with more inputs than this the corners stand in for each input's extremes
    patience : the number of searches from each kind of probe that may find nothing new
    gradients : about the most to take for each kind of probe; values alone then have to serve
    """

    tolerance: float
    shares: bool
    corners: tuple[int, int]
    most_extremes: float
    patience: int
    gradients: int


# The corners are those that benchmarks/few_runs_honesty.py needs for its hidden regions.
FRUGAL = Effort(0.3, True, corners=(16, 128), most_extremes=24, patience=2, gradients=60)
THOROUGH = Effort(0.01, False, corners=(200, 200), most_extremes=np.inf, patience=4, gradients=300)


class Search:
    """The search at one design: `locate`, then `explore`. It fills the ``regions``.

    With a radius, each cut set's first point is on the sphere. A further region's is where it
    reaches the largest value on the sphere, as a steep one may not show within it.
    """

    def __init__(
        self,
        function: LimitState,
        regions: Sequence[Regions],
        rng: np.random.Generator,
        effort: Effort = THOROUGH,
    ) -> None:
        self.runs, self.regions, self.effort = Evaluations(function), list(regions), effort
        self.is_crowded = False  # Whether probes at corners have led to several regions.
        # The probes, as far as they were in a tail or are few, and the values there.
        self.probed = np.empty((0, function.dimension)), np.empty((0, function.size))
        self._rng, self._origin = rng, np.zeros(function.dimension)
        self._last_run = np.inf

    @property
    def points(self) -> list[list[DesignPoint]]:
        return [regions.points for regions in self.regions]

    @cached_property
    def _at_origin(self) -> Array:
        return self.runs.at([self._origin])[0]

    def locate(self, known: Sequence[Sequence[DesignPoint]] | None = None) -> None:
        """Find a point for each cut set, and follow the ``known`` points of another design."""
        first, others = [], []
        for i, regions in enumerate(self.regions):
            regions.points, regions.state = [], self.runs.function if self.effort.shares else None
            regions.level = -np.inf if regions.radius else regions.level
            old: dict[tuple, list[DesignPoint]] = {c: [] for c in regions.requirement.cut_sets}
            for point in known[i] if known else ():
                if not self.effort.shares or point.index < (regions.radius or np.inf) + FAR:
                    old[point.cut_set].append(point)
            for cut_set, points in old.items():
                first.append(Start(regions, cut_set, points[0].point if points else self._origin))
                others += [Start(regions, cut_set, p.point) for p in points[1:] if p.slope]
        self._last_run = np.inf
        is_single = [self.effort.shares and s.regions.radius and len(s.cut_set) == 1 for s in first]
        self._form([s for s, single in zip(first, is_single, strict=True) if not single], True)
        if single := [s for s, single in zip(first, is_single, strict=True) if single]:
            share(self.runs, single, lambda leaders: self._form(leaders, True))
        self._allow(self.effort.gradients)
        self._form(others)

    def explore(self) -> None:
        """Probe for further regions."""
        plans = [(reach, self._corners(reach)) for reach in self._reaches()]
        self._run_together(plans)
        for reach, corners in plans:
            self._probe_at(reach, corners)
        self._probe([self._mirrors()], self.effort.gradients // 2)

    def follow(self, points: Array, values: Array) -> None:
        """Search from those of these runs that the points found do not explain."""
        self._pursue(self._starts(points, values), self.effort.gradients // 5)

    def _reaches(self) -> list[float]:
        """Return how far to probe. Tails at similar depths share their probes."""
        nearest = np.array([regions.nearest for regions in self.regions])
        # Where the origin fails, the distance says nothing of how rare failure is.
        wanted = np.where(nearest < 0, 3.0, nearest) + BEYOND
        least = EXCESS_REACH * any(regions.requirement.is_excess for regions in self.regions)
        wanted = np.clip(wanted, least, FARTHEST - 1)
        reaches: list[float] = []
        for reach in np.sort(wanted)[::-1]:
            if not reaches or reach < reaches[0] - 3:
                reaches.insert(0, float(reach))
        return reaches

    def _corners(self, reach: float) -> Array:
        size = len(self._origin)
        count = int(np.clip(3 * size * (size - 1), *self.effort.corners))
        return probes.corners(size, count, max(reach - BEYOND, 1.0), self._rng)

    def _extremes(self, reach: float) -> Iterable[Array]:
        if len(self._origin) > self.effort.most_extremes:
            return []
        return probes.extremes(self.runs.function, reach, self.runs.batch)

    def _mirrors(self) -> Array:
        ways = np.empty((0, len(self._origin)))
        for regions in self.regions if len(self._origin) > 1 else ():
            for point in regions.within(BEYOND):
                if point.direction.any() and (ways @ point.direction).max(initial=0) < 0.9:
                    ways = np.vstack([ways, point.direction])
        return -max(self._reaches()) * ways

    def _run_together(self, plans: list[tuple[float, Array]]) -> None:
        """Make a short search's probes in one batch, since none depends on another."""
        if self.effort.shares:
            points = [
                u for reach, corners in plans for b in (*self._extremes(reach), corners) for u in b
            ]
            self.runs.at([self._origin, *points, *self._mirrors()])

    def _probe_at(self, reach: float, corners: Array) -> None:
        effort = self.effort
        self._probe(self._extremes(reach), effort.gradients)
        for turn in range(_MOST_TURNS):
            before = [len(regions.within(0.7)) for regions in self.regions]
            self._probe(
                [self._corners(reach) if turn else corners], effort.gradients // (2 + 2 * turn)
            )
            pairs = zip(self.regions, before, strict=True)
            new = max((len(r.within(0.7)) - old for r, old in pairs if not r.is_ring), default=0)
            # Where chance has just found several regions, it has probably missed some.
            if new < (1 if turn else 3):
                break
            self.is_crowded = True
            if effort.shares and max(len(regions.within(0.7)) for regions in self.regions) > CROWD:
                break

    def _probe(self, batches: Iterable[Array], gradients: int) -> None:
        starts: list[Start] = []
        for points in (points for points in batches if len(points)):
            starts = _ranked(starts + self._starts(points, np.array(self.runs.at(list(points)))))
            starts = [s._replace(point=s.point.copy()) for s in starts]  # Frees the batch.
        self._pursue(starts, gradients)

    def _starts(self, points: Array, values: Array) -> list[Start]:
        kept = np.any([r.requirement.quantity(values) > r.level for r in self.regions], axis=0)
        kept |= self.effort.shares
        self.probed = (
            np.vstack([self.probed[0], points[kept]])[-_MOST_KEPT:],
            np.vstack([self.probed[1], values[kept]])[-_MOST_KEPT:],
        )
        return _ranked([s for r in self.regions for s in r.starts(points, values, self._at_origin)])

    def _unexplained(self, starts: list[Start]) -> list[Start]:
        own: dict[Regions, list[Start]] = {}
        for start in starts:
            own.setdefault(start.regions, []).append(start)
        left = [r.unexplained(some, self._at_origin) for r, some in own.items() if not r.is_ring]
        return _ranked([start for some in left for start in some])

    def _allow(self, gradients: float) -> None:
        """Let FORM take about this many more gradients, or a fifth as many by differences."""
        allowed = gradients if self.runs.has_gradients else max(gradients / 5, 12)
        self._last_run = self.runs.count + allowed * self.runs.gradient_cost

    def _pursue(self, starts: list[Start], gradients: int) -> None:
        """Search from the starts in waves, which grow for as long as they find new regions."""
        self._allow(gradients)
        failed = [start for start in starts if start.value == np.inf]  # These have no gradient.
        starts = [start for start in starts if start.value < np.inf]
        patience, size = self.effort.patience, min(self.effort.patience, 2)
        while starts and self.runs.count < self._last_run:
            if patience <= -2 * self.effort.patience * starts[0].fails * self.effort.shares:
                break
            wave, rest = _wave(starts, size)
            fruitless = len(wave) - self._form(wave)
            patience -= min(fruitless, 2) if fruitless == len(wave) else 0
            affordable = (self._last_run - self.runs.count) // (3 * self.runs.gradient_cost)
            size = int(np.clip(size if fruitless else 2 * size, 1, max(affordable, 1)))
            starts = self._unexplained(rest)
        # A failure is never passed over: a point found from values alone stands in.
        starts = _ranked([start for start in starts + failed if start.fails])
        on_axis = [start for start in starts if np.count_nonzero(start.point) == 1]
        self._add_rough(on_axis, "crossing")
        starts = [s for s in self._unexplained(starts) if s.fails and np.count_nonzero(s.point) > 1]
        allowed = 10 * self.effort.patience
        while starts and allowed > 0:
            wave, rest = _wave(
                starts, min(self.effort.patience * (2 - self.effort.shares), allowed)
            )
            allowed = allowed - len(wave) if self._add_rough(wave, "pruned") else 0
            starts = [start for start in self._unexplained(rest) if start.fails]

    def _add_rough(self, starts: list[Start], how: str) -> int:
        """Return how many regions values alone show. FORM tells which are only known ones."""
        rays = [RaySearch(self.runs, s.cut_set, level=s.regions.level) for s in starts]
        found = self.runs.together(
            [getattr(r, how)(s.point) for r, s in zip(rays, starts, strict=True)]
        )
        checks = {}
        for i, ((regions, cut_set, *_), rough) in enumerate(zip(starts, found, strict=True)):
            known = [p for p in regions.points if p.cut_set == cut_set and p.slope]
            if known and rough.index < regions.nearest + BEYOND and np.isfinite(rough.value):
                search = FORM(self.runs, cut_set, self.effort.tolerance, level=regions.level)
                checks[i] = search.start(rough.point, known)
        checked = dict(zip(checks, self.runs.together(list(checks.values())), strict=True))
        count = 0
        for i, (start, rough) in enumerate(zip(starts, found, strict=True)):
            if better := checked.get(i, rough):
                is_smooth = better.converged
                count += start.regions.add(better) if is_smooth else start.regions.add_rough(rough)
        return count

    def _form(self, starts: list[Start], on_sphere: bool = False) -> int:
        """Run FORM from all these starts in step, and return how many new points that gave."""
        searches, tasks = [], []
        for regions, cut_set, first, *_ in starts:
            radius = regions.radius if on_sphere or regions.level == -np.inf else None
            tolerance, level = self.effort.tolerance, regions.level
            searches.append(
                FORM(self.runs, cut_set, tolerance, radius, self._last_run, level=level)
            )
            known = [p for p in regions.points if p.cut_set == cut_set and not on_sphere]
            tasks.append(searches[-1].start(first, known))
        found = self.runs.together(tasks)
        count, nearer = 0, []
        for start, search, point in zip(starts, searches, found, strict=True):
            radius = start.regions.radius
            if point is None:
                continue
            if radius and search.radius is None and point.slope and point.index < radius - 0.05:
                nearer.append(start._replace(point=point.point * radius / (point.index or 1)))
            if search.radius and np.isfinite(point.value):
                start.regions.extend([], point.value)
            count += start.regions.add(point)
        if nearer:
            self._form(nearer, on_sphere=True)
        return count


def _ranked(starts: list[Start]) -> list[Start]:
    starts = sorted(starts, key=lambda start: start.rank)
    return starts[: sum(start.fails for start in starts) + _MOST_HINTS]


def _wave(starts: list[Start], size: int) -> tuple[list[Start], list[Start]]:
    """Return the first few starts that would probably end at different points, and the rest."""
    wave, rest = list[Start](), list[Start]()
    for start in starts:
        is_taken = len(wave) < size and not any(map(start.is_like, wave))
        (wave if is_taken else rest).append(start)
    return wave, rest
