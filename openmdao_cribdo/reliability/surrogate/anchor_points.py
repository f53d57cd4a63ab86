"""Keep track of the points about which a function's tails are predicted, as its design moves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.climb import Climb
from openmdao_cribdo.reliability.function import NormalFunction
from openmdao_cribdo.reliability.goal import CutSet, DesignPoint, Goal
from openmdao_cribdo.reliability.regions import BEYOND
from openmdao_cribdo.reliability.runs import Runs, Task
from openmdao_cribdo.reliability.search import FRUGAL, LOCAL, Search
from openmdao_cribdo.reliability.surrogate.predictor import Predictor, Region, TailDefinition
from openmdao_cribdo.reliability.surrogate.quadratic import Curvature, Quadratic, curvatures

# In standard deviations: points this close are run as one, and one that has moved this far was
# being exploited. A region this much farther out than a tail's radius adds nothing to it.
_CLOSE, _MOVED, _NEGLIGIBLE = 0.2, 0.5, 1.5
_MOST_KEPT = 4


class AnchorPoints:
    """The design points of each tail, and further points that are kept because they told more."""

    def __init__(self, definitions: Sequence[TailDefinition], rng: np.random.Generator) -> None:
        self.definitions, self._rng = list(definitions), rng
        self.points: list[list[DesignPoint]] = [[] for _ in definitions]
        self._kept: list[list[tuple[CutSet, Array]]] = [[] for _ in definitions]
        self._curvatures: dict[tuple[bytes, int], Curvature] = {}
        self._trusts_gradients = True

    def find(self, function: NormalFunction, explore: bool = False, keep: bool = False) -> None:
        """Climb from the known points, and if asked ``explore`` for other regions.

        With ``keep``, a place that a point has left stays in use, so that a driver cannot go back
        to a design that is bad there.
        """
        effort = LOCAL
        if explore:
            radius = max(definition.radius for definition in self.definitions)
            effort = replace(FRUGAL, patience=2, scattered=_probes(function.dimension, radius))
        goals = [definition.goal for definition in self.definitions]
        search = Search(function, goals, self._rng, replace(effort, tolerance=_CLOSE))
        search.runs.has_gradients &= self._trusts_gradients
        before = self.points
        search.run(before)
        self._trusts_gradients = search.runs.has_gradients
        self.points = _merged(search.points)
        for index, (old, new) in enumerate(zip(before, self.points, strict=True)):
            for point in old:
                if keep and point.slope and _distance(point, new) > _MOVED:
                    self._keep(index, point.cut_set, point.point)

    def pursue(self, function: NormalFunction, index: int, point: Array, values: Array) -> None:
        """Take up a run that was far worse than predicted: climb from it, or else keep it."""
        goal = self.definitions[index].goal
        cut_set = goal.cut_sets[int(goal.by_cut_set(values).argmax())]
        runs, known = self._runs(function), [p for p in self.points[index] if p.cut_set == cut_set]
        climb = Climb(runs, goal, cut_set, _CLOSE, radius=goal.radius)
        (found,) = runs.together([climb.start(point, known)])
        if found is not None and found.slope and _distance(found, known) > _MOVED:
            self.points[index] = [*self.points[index], replace(found, index=goal.radius or 0.0)]
        elif np.isfinite(values).all():
            self._keep(index, cut_set, point)

    def nearest(self, index: int) -> list[DesignPoint]:
        """Return the points of a tail's regions that have a part in it."""
        return [point for point in self.points[index] if self._matters(index, point)]

    def at_level(self, function: NormalFunction, index: int, level: float) -> list[DesignPoint]:
        """Follow those points to where the quantity reaches a level."""
        known = self.nearest(index)
        goal = Goal(list(dict.fromkeys(point.cut_set for point in known)), level)
        search = Search(function, [goal], self._rng, replace(LOCAL, tolerance=0.03))
        search.runs.has_gradients &= self._trusts_gradients
        search.run([known])
        return search.regions[0].distinct()

    def has_gradients(self, function: NormalFunction) -> bool:
        return function.has_gradients and self._trusts_gradients

    def is_smooth(self, index: int) -> bool:
        """Whether this tail has regions, and each point that matters is at or beside a slope."""
        points = self.nearest(index)
        ways = [point.direction for point in points if point.slope]
        return bool(ways) and all(
            point.value < np.inf and np.max(ways @ point.direction) > 0.9 for point in points
        )

    def predictors(self, function: NormalFunction, measure: bool = False) -> list[Predictor]:
        """Return a predictor for each tail, with the function's values and slopes as they are now.

        The curvatures are those that were last measured at the same points, if any.
        """
        places = [
            [(p.cut_set, p.point, p) for p in points if p.slope] + [(*k, None) for k in kept]
            for points, kept in zip(self.points, self._kept, strict=True)
        ]
        runs = self._runs(function)
        asked = [(point, cut_set) for own in places for cut_set, point, _ in own]
        answers = runs.together([_ask(*each) for each in asked])
        if measure:
            self._measure(runs, asked, answers)
        found, predictors = iter(answers), []
        for definition, own in zip(self.definitions, places, strict=True):
            regions = [self._region(place, *next(found)) for place in own]
            predictors.append(Predictor(definition, tuple(r for r in regions if r is not None)))
        return predictors

    def _region(
        self,
        place: tuple[CutSet, Array, DesignPoint | None],
        values: Array,
        slopes: Array,
    ) -> Region | None:
        cut_set, point, found = place
        margins = values[list(cut_set)]
        if not (np.isfinite(margins).all() and np.isfinite(slopes).all()):
            return None
        if found is not None and len(cut_set) == 1 and _is_on_kink(found):
            planes = tuple(Quadratic(point, float(margins[0]), face) for face in found.faces)
            return Region(point, cut_set * len(planes), planes)
        quadratics = (
            Quadratic(point, float(margin), slope, self._curvatures.get((point.tobytes(), entry)))
            for entry, margin, slope in zip(cut_set, margins, slopes, strict=True)
        )
        return Region(point, cut_set, tuple(quadratics))

    def _measure(
        self, runs: Runs, asked: list[tuple[Array, CutSet]], answers: list[tuple[Array, Array]]
    ) -> None:
        """Measure the curvatures at each point, for all the entries that use it at once."""
        wanted: dict[bytes, dict[int, Array]] = {}
        for (point, cut_set), (_, slopes) in zip(asked, answers, strict=True):
            wanted.setdefault(point.tobytes(), {}).update(zip(cut_set, slopes, strict=True))
        self._curvatures = {}
        for key, slopes_by_entry in wanted.items():
            point, entries = np.frombuffer(key), np.array(list(slopes_by_entry))
            slopes = np.array(list(slopes_by_entry.values()))
            if runs.has_gradients and np.isfinite(slopes).all():
                found = curvatures(runs.function, point, entries, slopes, self._rng)
                self._curvatures.update(zip([(key, e) for e in entries], found, strict=True))

    def _runs(self, function: NormalFunction) -> Runs:
        runs = Runs(function)
        runs.has_gradients &= self._trusts_gradients
        return runs

    def _keep(self, index: int, cut_set: CutSet, point: Array) -> None:
        self._kept[index] = [*self._kept[index], (cut_set, point)][-_MOST_KEPT:]

    def _matters(self, index: int, point: DesignPoint) -> bool:
        nearest = min(other.index for other in self.points[index])
        return point.index < nearest + _NEGLIGIBLE


def _probes(dimension: int, radius: float) -> int:
    """Enough random probes to meet a corner of two inputs at this radius about 19 times in 20.

    That is a third as likely to be met as a half-space. Few inputs leave little room to hide one.
    """
    if dimension <= 3:
        return 6 * (dimension - 1)
    chance = special.ndtr(-3 * radius / (radius + BEYOND))
    return min(round(9 / chance), 75 * (dimension - 2))


def _ask(point: Array, cut_set: CutSet) -> Task[tuple[Array, Array]]:
    return (yield point, cut_set)


def _distance(point: DesignPoint, others: Sequence[DesignPoint]) -> float:
    """How far it is to the nearest other point of the same cut set."""
    own = [other for other in others if other.cut_set == point.cut_set]
    return min((float(norm(other.point - point.point)) for other in own), default=np.inf)


def _merged(points: list[list[DesignPoint]]) -> list[list[DesignPoint]]:
    """Move points that are close to an earlier one onto it, so that one run serves both."""
    places: list[Array] = []

    def placed(found: DesignPoint) -> DesignPoint:
        for place in places:
            if norm(place - found.point) < _CLOSE:
                return replace(found, point=place)
        places.append(found.point)
        return found

    return [[placed(found) for found in own] for own in points]


def _is_on_kink(found: DesignPoint) -> bool:
    ways = found.faces / np.maximum(norm(found.faces, axis=1, keepdims=True), 1e-300)
    return bool((ways @ ways.T).min() < 0.8)
