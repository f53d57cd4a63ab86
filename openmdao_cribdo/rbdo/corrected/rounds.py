"""Solve on corrected models, and correct them again at the result, until the two agree.

The first rounds are to first order, and cost a gradient at each design point that binds. Near the
end the estimator probes and fits its predictor, which gives each level its curvature and each
limit its back-off.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.approximation import Approximation
from openmdao_cribdo.rbdo.back_off import back_off_after
from openmdao_cribdo.rbdo.budget import Budget, OutOfRuns
from openmdao_cribdo.rbdo.corrected.correction import Correction
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level, sizes
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model, Prices, Solution
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.sharing import FAR
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.reliability.verdicts import Judgement

_MOST_ROUNDS = 30
# With this curvature a slope is worth half at a step of a third. Lee and Jung's valleys need it.
_FIRST_BEND = 1.5
# A driver that ends infeasible goes back, so often, to a design this near its limits.
# It is taken to be lost after this many runs at the least.
_MOST_RETREATS, _RETREAT, _LEAST_DRIVE = 3, 1.5, 60
# Errors of a round, in standard deviations. Below the first the design is near enough to probe, and
# below the second it is settled. A correction that keeps missing by the third is poor.
_NEAR, _SETTLED, _POOR = 0.35, 0.015, 0.1
# The back-offs together may cost this part of the objective. In logarithms of the probability each
# is between these two: below the first it is dear, and above the second the design is overcautious.
_WORTH, _PRECISIONS = 0.005, (0.085, 0.165)
# Probes serve until the variables have moved by this part of their largest sizes, in the mean.
_MOVED = 0.1
# An objective is refuted if it is outside an interval with this error.
_REFUTED = 1e-3
# The entries of one system are hard to drive together if their scatters differ by this factor.
_UNLIKE = 300


class CorrectedModels(Approximation):
    foresees = True

    def __init__(
        self,
        problem: DesignProblem,
        estimators: Mapping[Model, ControlVariate],
        budget: Budget,
        rng: np.random.Generator,
        with_scatter: set[Requirement] | None = None,
    ) -> None:
        """``with_scatter`` are the means whose standard deviation the driver uses too."""
        super().__init__(problem, estimators, budget)
        self._rng, self._with_scatter = rng, with_scatter or set()
        self._corrections = [
            Correction(model, estimator, problem.follows_gradients, rng)
            for model, estimator in estimators.items()
        ]
        self.corrected: dict[Model, CorrectedModel] = {}
        # What the driver last saw of each requirement at its result: without any curvature that had
        # been learnt, and as it was with its back-off.
        self._seen: dict[Requirement, tuple[float, float]] = {}
        self._misses: dict[Requirement, float] = {}
        self._explored_at: dict[Model, Array] = {}
        self._largest: dict[Model, Array] = {}
        self._apart: set[Requirement] = set()
        self._failures: dict[Requirement, int] = {}
        self._bends: dict[Requirement, Array | float] = {}
        self._shapes: dict[Requirement, Array] = {}
        self._cautious: set[Requirement] = set()
        self._prices: Prices | None = None
        self._drive_cost = np.inf
        self._seen_back_offs: dict[Requirement, float] = {}
        self._round_cost = 0

    @contextmanager
    def applied(self) -> Iterator[None]:
        # The nominal runs that leave the problem as it was are within the budget.
        with (
            self.budget.spending_reserve(),
            self.problem.standing_in() as self._apart,
            self.budget.reserving(lambda: len(self._corrections)),
        ):
            yield

    def cost_of_settling(self) -> float:
        return 2.0 * len(self._corrections)

    def solve(self, error: float | None) -> Solution:
        problem, solution, is_informed, is_last = self.problem, None, False, False
        # The best design that would pass, and the last that was nearly within its limits.
        best: tuple[float, Any] | None = None
        retreat, retreats, failures = None, 0, 0
        for number in range(_MOST_ROUNDS):
            if solution and not solution.is_feasible and retreat and retreats < _MOST_RETREATS:
                self._retreat(retreat)
                solution, retreats = None, retreats + 1
            start, miss = problem.runs + problem.gradients, self._correct()
            is_short = self.budget.calls_left < self._cost_of_finishing() + 2 * self._round_cost
            failures = failures + 1 if solution and not solution.is_feasible else 0
            is_stuck = failures > 1 and miss < _POOR
            self._price()
            if self._is_explored or (miss < _NEAR and not is_stuck) or (is_short and number):
                self._adapt()
                start = problem.runs + problem.gradients
            if is_stuck and solution is not None:
                if error is None:
                    return self._finish(solution)
                error = None  # No design has room for the back-offs, but one may meet the limits.
            self._back_off(error)
            self._start, excess = problem.result(), self._excess()
            if solution is not None and solution.is_feasible:
                if is_informed and excess <= 0 and self._is_settled():
                    return self._finish(solution)
                retreat = self._start[0] if excess < _RETREAT else retreat
                merit = (self._prices.sign if self._prices else 1) * (self._start[1] or 0.0)
                if excess <= 0 and (best is None or merit < best[0]):
                    best = merit, self._start[0]
            if is_last or number + 1 == _MOST_ROUNDS:
                break
            is_informed, is_last = self._is_explored, is_short and self._is_explored
            solution = self._drive(is_informed)
            self._round_cost = problem.runs + problem.gradients - start if number else 8
        solution = solution or Solution()
        if best is not None:
            self._go_to(best[1])
            self._correct()
            solution = Solution()
        if is_last:
            return self._finish(replace(solution, is_cut_short=True))
        stall = "The design did not settle: its risks kept differing from what the driver had seen."
        return self._finish(replace(solution, stall=f"{stall} Try importance_sampling=True."))

    def _go_to(self, design: Any) -> None:
        self.problem.go_to(design)
        self.problem.prepare(with_samples=False)
        self._seen = {}

    def _retreat(self, design: Any) -> None:
        """Go back from where a driver has lost its way, and keep the next nearer."""
        self._go_to(design)
        for level in self._levels():
            own = level.requirement
            self._bends[own] = np.maximum(
                4 * self._bends.get(own, 0.0), _FIRST_BEND * self._shapes[own]
            )
            self._cautious.add(own)

    def tighten(self, judgements: Sequence[Judgement], error: float, growth: float) -> None:
        """The predictor learns from the stage. A tail without one takes the stage's level."""
        for correction in self._corrections:
            levels = self.corrected[correction.model].levels
            for judgement in judgements:
                own = judgement.estimate.requirement
                if own in correction.irregular and own in levels and own.is_limited:
                    measure = "superquantile" if own.is_excess else "quantile"
                    found = judgement.estimate.interval(measure, 0.25).estimate
                    if np.isfinite(found):
                        correction.irregular[own].level += found - levels[own].value
                        self.back_offs[own] = back_off_after(judgement, measure, found, error, 1.0)
                elif judgement.verdict not in ("holds", None):
                    self._failures[own] = self._failures.get(own, 0) + 1

    def review(self, judgements: Sequence[Judgement], solution: Solution) -> Solution:
        levels = {level.requirement: level for level in self._levels()}
        for estimate in (judgement.estimate for judgement in judgements):
            if (own := estimate.requirement).is_objective and own in levels:
                seen, measure = levels[own].value, own.measure
                if own.is_probability:
                    seen = levels[own].p * np.exp(
                        (seen - (own.threshold or 0.0)) / levels[own].scale
                    )
                _, lower, upper = estimate.interval(measure, _REFUTED)
                spare = 0.2 * (seen if own.is_probability else levels[own].scale)
                if not lower - spare <= seen <= upper + spare:
                    stall = (
                        f"Fresh runs do not bear out the value of {own.name!r} that the driver had."
                    )
                    return replace(solution, stall=f"{stall} Try importance_sampling=True.")
        return solution

    def settle(self) -> Solution:
        if not self.corrected:
            self.problem.prepare(with_samples=False)
            return Solution()
        for level in self._levels():
            level.back_off = 0.0
            if level.entries is not None:
                level.entries = level.entries - level.entries.max() + level.value
        return self.problem.settle_corrected(self.corrected)

    def _levels(self) -> list[Level]:
        return [
            level for corrected in self.corrected.values() for level in corrected.levels.values()
        ]

    @property
    def _is_explored(self) -> bool:
        return all(correction.estimator.is_explored for correction in self._corrections)

    def _correct(self) -> float:
        """Correct each model at the present design. Return the largest error that matters."""
        largest = 0.0 if self._seen else np.inf
        progress.stage("following the design points")
        for correction in self._corrections:
            model, design = correction.model, correction.model.design()
            self._largest[model] = np.maximum(self._largest.get(model, 0.0), np.abs(design))
            moves = (design - self._explored_at.get(model, design)) / sizes(self._largest[model])
            is_near = not moves.size or np.sqrt(np.mean(moves**2)) < _MOVED
            correction.estimator.locate(model.limit_state(), self._rng, bool(is_near))
            before = self.corrected.get(model)
            self.corrected[model] = now = correction.corrected(self._with_scatter)
            for own, level in now.levels.items():
                if own in self._seen and before is not None:
                    plain, bent = self._seen[own]
                    matters = (
                        own.is_objective or _room(level, max(bent, level.value)) < level.deviation
                    )
                    miss = (level.value - plain) / level.deviation
                    largest = max(largest, abs(miss) * matters)
                    self._learn(
                        correction, before.levels[own], miss * matters, design - before.centre
                    )
        return largest

    def _learn(self, correction: Correction, before: Level, miss: float, step: Array) -> None:
        """Keep the curvature that a step has shown, and give up a nominal point that misleads."""
        own = before.requirement
        if abs(miss) > max(_POOR, 0.5 * self._misses.get(own, np.inf)):
            correction.poor.add(own)
        kept = self._bends.get(own, 0.0) / 3 * (own in self._cautious)
        self._misses[own], self._bends[own] = abs(miss), kept
        if miss > _SETTLED and (squares := self._shapes[own] @ step**2) > 0:
            shown = miss * before.deviation / squares * self._shapes[own]
            self._bends[own] = np.maximum(kept, shown)

    def _bend(self, correction: Correction, level: Level) -> Array | None:
        """Return the curvature that keeps a driver near, as in the method of moving asymptotes.

        Each variable's is in proportion to its slope. It never leaves the limit out of reach.
        """
        own, corrected = level.requirement, self.corrected[correction.model]
        unit, slope = sizes(corrected.centre), np.ones(len(corrected.centre)) * level.deviation
        if self.problem.follows_gradients:
            slope = np.abs(corrected.level(own, corrected.centre, True, False)[1]) * unit
        weights = slope + 0.3 * slope.mean() + 1e-3 * level.deviation if slope.size else slope
        self._shapes[own] = weights / unit**2
        is_poor = own in correction.poor and own.is_limited and self.problem.follows_gradients
        if is_poor and own not in self._cautious:
            self._cautious.add(own)
            self._bends[own] = np.maximum(
                self._bends.get(own, 0.0), _FIRST_BEND * self._shapes[own]
            )
        over = level.back_off - _room(level, level.value)
        bend = self._bends.get(own, 0.0) * np.ones(len(unit))
        if (
            own in self._apart
            or not bend.any()
            or (over > level.deviation and own not in self._cautious)
        ):
            return None
        reach = np.sum((slope / unit) ** 2 / np.maximum(4 * bend, 1e-300))
        return bend * min(reach / (3 * over), 1.0) if over > 0 else bend

    def _adapt(self) -> None:
        for correction in self._corrections:
            model, estimator = correction.model, correction.estimator
            if not estimator.is_explored:
                self._explored_at[model] = model.design()
            estimator.adapt(model.limit_state(), self._rng, self._runs_for_each())
            self.corrected[model] = correction.corrected(self._with_scatter)
            for own in correction.systems.keys() - self._apart:
                slopes = [point.slope for point in estimator.tracker.regions[own].within(FAR)]
                if len(own.cut_sets) > 1 and max(slopes) > _UNLIKE * min(slopes) > 0:
                    text = f"The entries of {own.name!r} scatter on very different scales, which "
                    self.problem.note(f"{text}costs many runs. Divide each by its allowable.", True)

    def _runs_for_each(self) -> float:
        return (self.budget.calls_left - 1.5 * self._round_cost) / len(self._corrections)

    def _cost_of_finishing(self) -> float:
        return sum(correction.estimator.least_cost() for correction in self._corrections)

    def _back_off(self, error: float | None) -> None:
        for correction in self._corrections:
            estimator = correction.estimator
            forecasts = {} if error is None else estimator.forecasts(error, self._runs_for_each())
            for own, level in self.corrected[correction.model].levels.items():
                usual = (
                    estimator.precision * level.scale * (2.6 if own in correction.irregular else 1)
                )
                found = (
                    forecasts[own].back_off if own in forecasts else self.back_offs.get(own, usual)
                )
                found *= 1.4 ** self._failures.get(own, 0)
                level.back_off = found if error and own.is_limited and np.isfinite(found) else 0.0
                level.bend = self._bend(correction, level)
                if own in self._apart:
                    level.entries = self._allowances(correction, level)

    def _allowances(self, correction: Correction, level: Level) -> Array:
        """Return each part's level, raised so that all at the limit keep the series at its own."""
        own, limit = level.requirement, level.requirement.level or 0.0
        tops, system = correction.tops[own], correction.systems.get(own)
        if system is None:
            return tops + level.back_off
        entries = np.searchsorted(own.entries, [row.entry for row in level.rows])
        deviations = np.array([row.deviation for row in level.rows])
        prices = (self._prices.of_entries if self._prices else {}).get(own, np.zeros(1))
        # All may rise to the highest, though those below it are expected to stay so.
        gaps = tops.max() - tops
        shifts, expected = gaps, 0 * gaps
        # Where most entries bind, each has a price, and the risk can be shared out by them.
        if np.count_nonzero(prices) > 0.6 * np.count_nonzero(gaps < deviations):
            shifts = expected = system.balanced(prices[entries], gaps)
        shifts = shifts + limit - level.back_off - level.value
        shifts -= system.exact(expected) - system.exact(0.0)
        return limit - shifts

    def _drive(self, is_informed: bool) -> Solution:
        """A driver that is lost among valleys is stopped at a few times its usual cost."""
        progress.stage("optimizing")
        problem, before = self.problem, self.problem.runs
        most = max(5 * self._drive_cost, _LEAST_DRIVE) if self._cautious else np.inf
        try:
            with self.budget.reserving(self._cost_of_finishing), self.budget.limited_to(most):
                solution = problem.solve_corrected(self.corrected, is_rough=not is_informed)
            self._prices = problem.prices() or self._prices
            if solution.is_feasible:
                self._drive_cost = max(
                    problem.runs - before, np.nan_to_num(self._drive_cost, posinf=0)
                )
        except OutOfRuns:
            problem.go_to((problem.best() or self._start)[0])
            solution = problem.settle_corrected(self.corrected)
            solution = replace(solution, stall="The driver was stopped before it had converged.")
        self._seen = {}
        for model, corrected in self.corrected.items():
            for own, level in corrected.levels.items():
                plain, bent = (
                    corrected.level(own, model.design(), is_bent=b)[0] for b in (False, True)
                )
                self._seen[own] = plain, bent
                self._seen_back_offs[own] = level.back_off
        return solution

    def _price(self) -> None:
        """Choose the precision at which the back-offs cost what they are worth."""
        if self._prices is None:
            return
        limited = [level for level in self._levels() if level.requirement.is_limited]
        cost = sum(abs(self._prices.of_levels.get(x.requirement, 0)) * x.scale for x in limited)
        precision = np.clip(_WORTH * abs(self._prices.objective) / (cost or 1e-300), *_PRECISIONS)
        for correction in self._corrections:
            correction.estimator.precision = float(precision)

    def _excess(self) -> float:
        """How far the worst level is beyond what a stage can still pass with a few more runs."""
        rooms = [(_room(x, x.value) - 0.75 * x.back_off) / x.deviation for x in self._levels()]
        return -min(rooms, default=0.0) - (
            0 if any(x.back_off for x in self._levels()) else _SETTLED
        )

    def _is_settled(self) -> bool:
        """Whether the levels are what the driver saw, as far as they matter."""
        if not self._is_explored:
            return False
        for level in self._levels():
            own, seen = level.requirement, self._seen[level.requirement][1]
            was_binding = (
                _room(level, seen) - self._seen_back_offs[own] < _SETTLED * level.deviation
            )
            spare = _room(level, level.value) - level.back_off
            if own.is_objective and abs(level.value - seen) > _SETTLED * level.deviation:
                return False
            # A curvature that the step has not borne out may have held the driver back.
            if (
                (own.is_objective or was_binding)
                and seen - level.value > _SETTLED / 3 * level.deviation
                and level.bend is not None
            ):
                return False
            is_loose = was_binding or (
                own in self._apart and bool(self._prices and self._prices.of_levels.get(own))
            )
            if is_loose and spare > 0.2 * level.back_off + _SETTLED * level.deviation / 2:
                return False
        return True

    def _finish(self, solution: Solution) -> Solution:
        self.settle()
        return solution


def _room(level: Level, value: float) -> float:
    """Return how far inside its limits a requirement is when its level has this value."""
    own = level.requirement
    if not own.is_probability:
        return min(own.high - value, value - own.low)
    if not own.is_limited or own.threshold is None:
        return np.inf
    return own.threshold - value + level.scale * np.log(max(own.high, 1e-300) / level.p)
