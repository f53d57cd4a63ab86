"""From a function and the tails of its risks to a proposal that covers them all.

Design points give the first mixture components. A pilot sample then shows how well they serve.
Failures that they do not cover get components of their own, subset sampling takes over where they
are of no use, and all are fitted to the pilot's tail, which widens them where it is curved.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint, count_regions
from openmdao_cribdo.reliability.form import FARTHEST
from openmdao_cribdo.reliability.importance.irregular import IrregularTail
from openmdao_cribdo.reliability.importance.pilot import Draw, Pilot
from openmdao_cribdo.reliability.importance.tail import Tail
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.search import THOROUGH, Effort, Search

# The runs of an adaptation and its certificate together: as a rule, and at most for an ordinary
# problem. The certificate's count aims at this relative standard error.
_USUAL_RUNS, _MOST_RUNS, _FEWEST_SAMPLES, _PRECISION = 8_800, 13_800, 4_000, 0.04
_PILOT, _MOST_ROUNDS = 512, 8


class Adaptation:
    """The tails of a function at one design.

    ``earlier`` is that of the same requirements at another design: what it found is looked
    at again. The part ``anchored`` of the samples stays on the design points, slack ones too.
    """

    def __init__(
        self,
        function: LimitState,
        requirements: Sequence[Requirement],
        rng: np.random.Generator,
        earlier: Adaptation | None = None,
        effort: Effort = THOROUGH,
        anchored: float = 0.1,
        at_limit: bool = False,
        most_runs: int = _MOST_RUNS,
    ) -> None:
        dimension = function.dimension
        self.tails = [Tail(each, dimension, anchored, at_limit) for each in requirements]
        self.search = Search(function, [tail.sought() for tail in self.tails], rng, effort)
        self.pilot, self._rng = Pilot(dimension, function.size), rng
        self.irregular = [IrregularTail(tail, self.search, rng) for tail in self.tails]
        modes = sum(len(requirement.cut_sets) for requirement in requirements)
        self._most_runs = int(most_runs * min(max(1, dimension / 20, modes / 8), 6))
        self.search.locate(earlier.points if earlier else None)
        self.search.explore()
        if earlier:
            again = np.vstack([earlier.seen_in_tail, *earlier.rough_points])
            self.search.follow(again, self.search.runs.values(again))
        for i, tail in enumerate(self.tails):
            if tail.at_threshold:
                tail.median_radii = self.irregular[i].median_radii(self.points[i])
            tail.take_points(self.points[i])
            tail.is_irregular = self.search.is_crowded
            if earlier and earlier.tails[i].is_irregular:
                tail.add(earlier.tails[i].fitted, 0.5)
            is_in_reach = tail.median_radii or any(p.index < FARTHEST - 0.1 for p in self.points[i])
            if tail.at_threshold and not (is_in_reach or len(self.irregular[i].failures())):
                tail.give_up_threshold()
        # Points that later samples have shown to be in a tail, for the next adaptation.
        self.seen_in_tail: Array = np.empty((0, dimension))
        self._improve()

    @property
    def points(self) -> list[list[DesignPoint]]:
        return self.search.points

    @property
    def region_count(self) -> int:
        """The number of failure regions found. One that entries or tails share counts once."""
        tails = range(len(self.tails))
        count = count_regions(point for i in tails for point in self.design_points(i))
        return max(count, int(any(len(self._failing(i)) for i in tails)))

    def design_points(self, i: int) -> list[DesignPoint]:
        """Return a point for each region of a tail, or none if a sample shows that they mislead."""
        points = self.search.regions[i].distinct()
        nearest = norm(self._failing(i), axis=1).min(initial=np.inf)
        return points if points and nearest > points[0].index - 0.5 else []

    def is_only_fitted(self, i: int) -> bool:
        """Whether a tail's components come from samples alone, with no design point to rest on."""
        return self.tails[i].is_irregular and not self.design_points(i)

    def _failing(self, i: int) -> Array:
        """The pilot's points in the tail that the search was for."""
        tail = self.tails[i]
        level = tail.threshold if self.search.regions[i].radius is None else tail.level
        return self.pilot.points[tail.requirement.quantity(self.pilot.values) > level]

    @property
    def rough_points(self) -> list[Array]:
        """Points a little inside the regions that no FORM could describe."""
        return [1.1 * p.point for r in self.search.regions for p in r.within(1.5) if not p.slope]

    @property
    def runs(self) -> int:
        return self.search.runs.count

    @property
    def proposal(self) -> Proposal:
        components = Proposal.mix((tail.urgency, tail.components) for tail in self.tails)
        index = max(tail.index for tail in self.tails)
        is_excess = any(tail.requirement.is_excess for tail in self.tails)
        return components.defended(index).bounded(special.ndtr(-index), is_excess)

    @property
    def variance(self) -> float:
        """The largest relative variance of one sample, by each tail's urgency."""
        proposal, met = self.proposal, [tail for tail in self.tails if tail.weights.any()]
        return max((tail.urgency * tail.variance(proposal) for tail in met), default=0.0)

    @property
    def spread(self) -> float:
        """The same as fresh samples will have it. A fit to an irregular tail flatters its pilot."""
        return self.variance * (2.5 if any(tail.is_irregular for tail in self.tails) else 1)

    @property
    def count(self) -> int:
        """A number of samples to judge on."""
        wanted = max(_USUAL_RUNS - self.runs, self.spread / _PRECISION**2)
        return int(max(min(wanted, self._most_runs - self.runs), _FEWEST_SAMPLES)) // 100 * 100

    def _improve(self) -> None:
        size = _PILOT
        for _ in range(_MOST_ROUNDS):
            proposal = self.proposal
            regions = sum(tail.regions for tail in self.tails)
            size = max(size, _PILOT * (1 + (regions > 8) + 2 * (regions > 48)))
            points = proposal.draw(size, "random", self._rng)
            self.pilot.add(Draw(proposal, points, self.search.runs.values(points)))
            urgency = np.array([tail.urgency for tail in self.tails])
            changed = [self._adapt(i, own) for i, own in enumerate(size * urgency / urgency.sum())]
            if not any(changed) or size > self._spare_runs:
                return
            size = min(size + _PILOT // 2, _PILOT * max(2, points.shape[1] // 25), 4 * _PILOT)
            size = size if 3 * size <= self._spare_runs else _PILOT

    @property
    def _spare_runs(self) -> float:
        return self._most_runs / 2 - self.runs

    def _adapt(self, i: int, drawn: float) -> bool:
        """Improve one tail's mixture. Return whether it has changed enough to be tried again."""
        tail, irregular, is_first = self.tails[i], self.irregular[i], len(self.pilot.draws) == 1
        tail.measure(self.pilot)
        if tail.at_threshold and 0 < tail.probability < 1e-6 * min(tail.requirement.p or 0, 1e-6):
            tail.give_up_threshold()
            return True
        before = tail.variance(tail.components)
        met = len(tail.weights) if len(self.pilot.draws) < 3 else tail.effective_size
        is_lost = met < min(drawn / 50, 10)
        uncovered = tail.uncovered()
        if uncovered.any() and not is_lost and self._spare_runs > 0:
            self._follow(i, uncovered)
        changed = tail.take_points(self.points[i])
        changed |= irregular.settle_failures(self._spare_runs)
        changed |= is_first and tail.requirement.is_excess and irregular.weigh_probes()
        if is_lost and not (changed and is_first):
            changed |= irregular.descend(self._spare_runs)
        if not changed:
            tail.refit()
        after = tail.variance(tail.components)
        is_rough = tail.effective_size < drawn / 20 and tail.weights.any()
        return bool(changed or is_rough or (before > 25 and after < 0.5 * before))

    def _follow(self, i: int, uncovered: Array) -> None:
        """Run FORM from the pilot's heaviest points that no part covers."""
        tail = self.tails[i]
        heaviest = np.argsort(tail.weights * uncovered)[::-1][: min(int(uncovered.sum()), 4)]
        if tail.described:
            self.search.follow(tail.points[heaviest], tail.values[heaviest])
