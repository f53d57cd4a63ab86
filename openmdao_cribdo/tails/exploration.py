"""From a function and the tails of its risks to a proposal that covers them all.

Design points give the first parts. A pilot sample then shows how well they serve. Failures that
they do not cover get parts of their own, subset sampling takes over where they are of no use, and
all the parts are fitted to the pilot's tail, which widens them where the limit state is curved.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.tails import fitting
from openmdao_cribdo.tails.climb import FARTHEST
from openmdao_cribdo.tails.function import NormalFunction
from openmdao_cribdo.tails.goal import DesignPoint
from openmdao_cribdo.tails.pilot import Draw, Pilot
from openmdao_cribdo.tails.proposal import Proposal
from openmdao_cribdo.tails.search import THOROUGH, Effort, Search
from openmdao_cribdo.tails.subset import Level, settle, subset_sampling
from openmdao_cribdo.tails.tail import Tail, Target

# The runs of an exploration and its certificate together: as a rule, and at most for an ordinary
# problem. The certificate's count aims at this relative standard error.
USUAL_RUNS, _MOST_RUNS, _FEWEST_SAMPLES, _PRECISION = 10_000, 15_000, 4_000, 0.04
_PILOT, _MOST_ROUNDS, _CHAINS, _CHAIN_STEPS = 512, 8, 24, 36


class Exploration:
    """The tails of a function at one design.

    ``earlier`` is the exploration of the same targets at another design: what it found is looked
    at again. ``will_move`` keeps more samples on modes that do not matter at this design.
    """

    def __init__(
        self,
        function: NormalFunction,
        targets: Sequence[Target],
        rng: np.random.Generator,
        earlier: Exploration | None = None,
        effort: Effort = THOROUGH,
        will_move: bool = False,
    ) -> None:
        dimension = function.dimension
        self.search = Search(function, [target.sought for target in targets], rng, effort)
        self.tails = [Tail(target, dimension, 0.4 if will_move else 0.1) for target in targets]
        self.pilot, self._rng = Pilot(dimension, function.size), rng
        self.subset_levels: dict[int, Level] = {}
        self._has_settled: set[int] = set()
        modes = sum(len(target.goal.cut_sets) for target in targets)
        self._most_runs = int(_MOST_RUNS * min(max(1, dimension / 20, modes / 8), 6))
        self.search.run(earlier.points if earlier else None)
        if earlier:
            again = np.vstack([earlier.witnesses, *earlier.rough_points])
            self.search.follow(again, self.search.runs.values(again))
        for i, tail in enumerate(self.tails):
            tail.take_points(self.points[i])
            tail.is_irregular = self.search.is_crowded
            if earlier and earlier.tails[i].is_irregular:
                tail.add(earlier.tails[i].fitted, 0.5)
            is_in_reach = any(p.index < FARTHEST - 0.1 for p in self.points[i])
            if tail.target.at_threshold and not (is_in_reach or len(self._failures(i, 0.0))):
                tail.give_up_threshold()
        # Points that later samples have shown to be in a tail, for the next exploration.
        self.witnesses: Array = np.empty((0, dimension))
        self._improve()

    @property
    def points(self) -> list[list[DesignPoint]]:
        return self.search.points

    @property
    def region_count(self) -> int:
        """The number of failure regions found. One that several tails share counts once."""
        ways = np.empty((0, self.pilot.points.shape[1]))
        without_point = 0
        for i, tail in enumerate(self.tails):
            own = np.array([p.direction for p in self.design_points(i)]).reshape(-1, ways.shape[1])
            ways = np.vstack([ways, own[(own @ ways.T).max(axis=1, initial=0) < 0.95]])
            without_point |= not len(own) and bool(
                np.any(tail.target.goal.margin(self.pilot.values) > tail.decisive_level)
            )
        return max(len(ways), without_point)

    def design_points(self, i: int) -> list[DesignPoint]:
        """Return a point for each region of a tail, or none if a sample shows that they mislead."""
        tail, points = self.tails[i], self.search.regions[i].distinct()
        failing = self.pilot.points[
            tail.target.goal.margin(self.pilot.values) > tail.decisive_level
        ]
        if points and norm(failing, axis=1).min(initial=np.inf) < points[0].index - 0.5:
            return []
        return points

    @property
    def rough_points(self) -> list[Array]:
        """Points a little inside the regions that no climb could describe."""
        return [1.1 * p.point for r in self.search.regions for p in r.within(1.5) if not p.slope]

    @property
    def runs(self) -> int:
        return self.search.runs.count

    @property
    def proposal(self) -> Proposal:
        parts = Proposal.mix((1.0, tail.parts) for tail in self.tails)
        return parts.defended(max(tail.index for tail in self.tails))

    @property
    def variance(self) -> float:
        """The largest relative variance of one sample, among the tails that the pilot has met."""
        proposal = self.proposal
        found = [tail.variance(proposal) for tail in self.tails if tail.weights.any()]
        return max(found, default=0.0)

    @property
    def count(self) -> int:
        """A number of samples to judge on."""
        # A fit to an irregular tail looks better on the pilot than it is.
        variance = self.variance * (2.5 if any(tail.is_irregular for tail in self.tails) else 1)
        wanted = max(USUAL_RUNS - 1 - self.runs, variance / _PRECISION**2)
        return int(max(min(wanted, self._most_runs - self.runs), _FEWEST_SAMPLES)) // 100 * 100

    def _improve(self) -> None:
        size = _PILOT
        for _ in range(_MOST_ROUNDS):
            proposal = self.proposal
            regions = sum(tail.regions for tail in self.tails)
            size = max(size, _PILOT * (1 + (regions > 8) + 2 * (regions > 48)))
            points = proposal.draw(size, "random", self._rng)
            self.pilot.add(Draw(proposal, points, self.search.runs.values(points)))
            changed = [self._adapt(i, size / len(self.tails)) for i in range(len(self.tails))]
            if not any(changed) or not self._can_afford(size):
                return
            size = min(size + _PILOT // 2, _PILOT * max(2, points.shape[1] // 25), 4 * _PILOT)
            size = size if self._can_afford(3 * size) else _PILOT

    def _can_afford(self, runs: float) -> bool:
        return self.runs + runs <= self._most_runs / 2

    def _adapt(self, i: int, drawn: float) -> bool:
        """Improve one tail's parts. Return whether they have changed enough to be tried again."""
        tail, is_first = self.tails[i], len(self.pilot.draws) == 1
        tail.measure(self.pilot)
        if tail.target.at_threshold and 0 < tail.probability < 1e-6 * min(tail.target.p or 0, 1e-6):
            tail.give_up_threshold()
            return True
        before = tail.variance(tail.parts)
        met = len(tail.weights) if len(self.pilot.draws) < 3 else tail.effective_size
        is_lost = met < min(drawn / 50, 10)
        if tail.effective_size > 5:
            self.search.reach(tail.index)
        strays = tail.strays()
        if strays.any() and not is_lost and self._can_afford(0):
            self._follow(i, strays)
        changed = tail.take_points(self.points[i])
        changed |= self._settle_failures(i)
        if is_lost and i not in self.subset_levels and (not changed or not is_first):
            changed |= self._subset(i)
        if not changed:
            tail.refit()
        after = tail.variance(tail.parts)
        is_rough = tail.effective_size < drawn / 20 and tail.weights.any()
        return bool(changed or is_rough or (before > 15 and after < 0.5 * before))

    def _follow(self, i: int, strays: Array) -> None:
        """Climb from the pilot's heaviest points that no part covers."""
        tail = self.tails[i]
        heaviest = np.argsort(tail.weights * strays)[::-1][: min(int(strays.sum()), 4)]
        if tail.described:
            self.search.follow(tail.points[heaviest], tail.values[heaviest])

    def _margin(self, i: int) -> Callable[[Array], Array]:
        return lambda points: self.tails[i].target.goal.margin(self.search.runs.values(points))

    def _failures(self, i: int, level: float) -> Array:
        """The probes that are above a level."""
        points, values = self.search.probed
        return points[self.tails[i].target.goal.margin(values) > level]

    def _settle_failures(self, i: int) -> bool:
        """Give parts to the regions of the failing probes that no design point explains."""
        tail = self.tails[i]
        if i in self._has_settled or not self._can_afford(_CHAINS * _CHAIN_STEPS):
            return False
        level, probability = tail.level, tail.target.p or 1e-9
        probability = tail.probability if tail.effective_size > 5 else probability
        known = tail.parts if tail.effective_size > 5 else tail.parts.only(np.arange(0))
        seeds = self._failures(i, level)
        seeds = seeds[fitting.uncovered(known, seeds, probability)]
        if not len(seeds):
            return False
        self._has_settled.add(i)
        seeds = seeds[np.argsort(norm(seeds, axis=1))]
        count = min(_CHAINS, 6 * len(seeds))
        seeds = seeds[np.linspace(0, len(seeds) - 0.01, count).astype(int)]
        margin = self._margin(i)

        def outside_known(points: Array) -> Array:
            found, new = (
                np.full(len(points), -np.inf),
                fitting.uncovered(known, points, probability),
            )
            found[new] = margin(points[new])
            return found

        points = settle(outside_known, seeds, level, _CHAIN_STEPS, self._rng)
        tail.cover(points, probability, 1.5 * count / len(points), 0.4)
        return True

    def _subset(self, i: int) -> bool:
        tail, dimension = self.tails[i], self.pilot.points.shape[1]
        target, size = tail.target, int(np.clip(5 * dimension, 250, 1000))
        if not self._can_afford(6 * size):
            return False
        level = 0.0 if target.at_threshold else np.inf
        rarest = min(target.p or 1, 1e-6) * 1e-3 if target.at_threshold else target.p or 0
        found = subset_sampling(self._margin(i), dimension, size, level, rarest, self._rng)
        self.subset_levels[i] = found
        if found.level == -np.inf:
            return False
        if target.at_threshold and found.level < 0 and found.probability < 2 * rarest:
            tail.give_up_threshold()
        tail.cover(found.points, found.probability, 0.15, 0.7)
        return True
