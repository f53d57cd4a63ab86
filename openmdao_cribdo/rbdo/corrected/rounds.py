"""Solve on corrected models, and correct them again at the result, until the two agree.

The first rounds are to first order, and cost a gradient at each design point that binds. Near the
end the estimator fits its predictor, which gives each level its curvature and each limit its
back-off. It probes for further ways to fail at the design that has settled.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo.rbdo.approximation import Approximation
from openmdao_cribdo.rbdo.back_off import back_off_after
from openmdao_cribdo.rbdo.budget import Budget, OutOfRuns
from openmdao_cribdo.rbdo.corrected.correction import Correction
from openmdao_cribdo.rbdo.corrected.cost import CostNotice
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level
from openmdao_cribdo.rbdo.corrected.step_control import POOR, SETTLED, StepControl
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model, Prices, Solution
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.reliability.verdicts import Judgement

# Lee and Jung's problem takes up to 30 rounds from the middle of its box. Once a design would pass,
# so many more may fail to better it.
_MOST_ROUNDS, _PATIENCE = 40, 5
# A round that misses by less than this many standard deviations is ready for a predictor.
_NEAR = 0.35
# A stage's runs go as one over its back-off, so the best back-off goes as one over the root of its
# price. This factor gives the column 0.45%. In logarithms of the probability it is between the
# other two: below the first it is dear, and above the second it is overcautious.
_WORTH, _PRECISIONS = 3.7e-4, (0.085, 0.14)
# A design is settled if its levels' spare room is worth less than this part of the objective.
_NEGLIGIBLE = 0.001
# A driver among valleys is taken to be lost at so many times its usual runs, or at the least these.
_LOST, _LEAST_DRIVE = 5, 60
# A back-off grows so after a stage that failed.
_WIDER = 1.4
# An objective is refuted if it is outside an interval with this error.
_REFUTED = 0.01
_STOPPED = "The driver was stopped before it had converged."
_ADVICE = "Try importance_sampling=True."


class _Round(NamedTuple):
    """A design, its objective as one that is to be least, and how far its worst level is over."""

    design: Any
    merit: float
    excess: float


class _Record:
    """The ``best`` round that would pass, and how many have been ``idle`` since one gained."""

    def __init__(self) -> None:
        self.best: _Round | None = None
        self.idle, self._lowest = 0, np.inf

    def see(self, last: _Round, passes: bool, is_informed: bool) -> None:
        if passes and is_informed and (self.best is None or last.merit < self.best.merit):
            self.best = last
        if passes and last.merit < self._lowest - _NEGLIGIBLE * abs(last.merit):
            self._lowest, self.idle = last.merit, 0
        if self.best is not None:  # A much better design that all but passes is worth its rounds.
            gain = self.best.merit - last.merit
            self.idle += last.excess >= 1 or gain <= 10 * _NEGLIGIBLE * abs(self.best.merit)


class CorrectedModels(Approximation):
    """``with_scatter`` are the means whose standard deviation the driver uses too."""

    foresees = True

    def __init__(
        self,
        problem: DesignProblem,
        estimators: Mapping[Model, ControlVariate],
        budget: Budget,
        rng: np.random.Generator,
        with_scatter: Collection[Requirement] = (),
    ) -> None:
        super().__init__(problem, estimators, budget)
        self._corrections = [
            Correction(problem, model, estimator, rng, with_scatter)
            for model, estimator in estimators.items()
        ]
        self._controls: dict[Requirement, StepControl] = defaultdict(StepControl)
        self._prices: Prices | None = None
        self._apart: Collection[Requirement] = ()
        self._poor: set[Requirement] = set()  # Those that the driver last had on true points.
        self._notice = CostNotice(problem, budget)
        self._round_cost = self._drive_cost = 0

    @property
    def corrected(self) -> dict[Model, CorrectedModel]:
        return {each.model: each.corrected for each in self._corrections if each.corrected}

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
        solution: Solution | None = None
        last, record = None, _Record()
        is_informed = is_final = False
        failures = 0
        for number in range(_MOST_ROUNDS):
            miss = self._correct(has_moved=solution is not None)
            if last and solution and self._is_astray(last, solution):
                self._go_to(last)
                solution, miss = None, np.inf
            failures = failures + 1 if solution and not solution.is_feasible else 0
            for control in self._controls.values() if failures else ():
                control.bend /= 4  # Variables at their bounds bar the way of the impact's series.
            is_short = self.budget.calls_left < self._cost_of_finishing() + 2 * self._round_cost
            is_near = miss < _NEAR and self._excess() < 1
            if solution and failures > 1 + self._is_winding and miss < POOR:
                if error is None:
                    return self._finish(solution)
                error = None  # No design has room for the back-offs, but one may meet the limits.
            elif self._is_informed or is_near or (is_short and number):
                self._adapt()
            before, last = last, self._backed_off(error)
            passes = bool(solution and solution.is_feasible and last.excess <= 0)
            if solution and passes and is_informed and self._is_settled(before, last):
                self._adapt(is_final=True)
                if (last := self._backed_off(error)).excess <= 0:
                    return self._finish(solution)
                record, passes = _Record(), False  # The probes have shown another way to fail.
            record.see(last, passes, self._is_informed)
            if is_final or record.idle > _PATIENCE or number + 1 == _MOST_ROUNDS:
                break
            is_informed, is_final = self._is_informed, is_short and self._is_informed
            solution = self._drive(last, is_informed)
        if record.best is not None and record.best is not last:
            self._go_to(record.best)
        solution = solution if solution and record.best is None else Solution()
        if is_final:
            return self._finish(replace(solution, is_cut_short=True))
        stall = "The design did not settle: its risks kept differing from what the driver had seen."
        return self._finish(replace(solution, stall=f"{stall} {_ADVICE}"))

    def tighten(self, judgements: Sequence[Judgement], error: float, growth: float) -> None:
        """The predictor learns from the stage. A tail without one takes the stage's level."""
        for judgement in (each for each in judgements if each.verdict not in ("holds", None)):
            own = judgement.estimate.requirement
            self._controls[own].failed_stages += 1
            measure = "superquantile" if own.is_excess else "quantile"
            for correction in (each for each in self._corrections if own in each.irregular):
                if np.isfinite(found := judgement.estimate.interval(measure, 0.25).estimate):
                    correction.take_level(own, found)
                    self.back_offs[own] = (
                        back_off_after(judgement, measure, found, error, 1.0) / _WIDER
                    )

    def review(self, judgements: Sequence[Judgement], solution: Solution) -> Solution:
        levels = {level.requirement: level for level in self._levels()}
        for estimate in (judgement.estimate for judgement in judgements):
            if (own := estimate.requirement).is_objective and own in levels:
                seen, spare = levels[own].value, 0.2 * levels[own].scale
                if own.threshold is not None:
                    seen = levels[own].p * np.exp((seen - own.threshold) / levels[own].scale)
                    spare = 0.2 * seen
                _, lower, upper = estimate.interval(own.measure, _REFUTED)
                if not lower - spare <= seen <= upper + spare:
                    stall = (
                        f"Fresh runs do not bear out the value of {own.name!r} that the driver had."
                    )
                    return replace(solution, stall=f"{stall} {_ADVICE}")
        return solution

    def settle(self) -> Solution:
        if len(self.corrected) < len(self._corrections):
            self.problem.prepare(with_samples=False)
            return Solution()
        for level in self._levels():
            level.back_off = level.relief = 0.0
            if level.entries is not None:
                level.entries = level.entries - level.entries.max() + level.value
        return self.problem.settle_corrected(self.corrected)

    def _finish(self, solution: Solution) -> Solution:
        self._notice.update(self._corrections, 0)
        self.settle()
        return solution

    def _levels(self) -> list[Level]:
        return [level for each in self.corrected.values() for level in each.levels.values()]

    @property
    def _is_informed(self) -> bool:
        return all(correction.is_informed for correction in self._corrections)

    def _correct(self, has_moved: bool) -> float:
        """Correct each model at the present design. Return the largest error that matters."""
        progress.stage("following the design points")
        start = self.problem.runs + self.problem.gradients
        for correction in self._corrections:
            levels = correction.follow(self._runs_for_each()).levels
            for own, level in levels.items() if has_moved else ():
                if self._controls[own].learn(level) and own not in correction.planes.kinked:
                    correction.planes.poor.add(own)
        self._round_cost += self.problem.runs + self.problem.gradients - start
        precision = self._precision()
        for correction in self._corrections:
            correction.estimator.precision = precision
        self._notice.update(self._corrections, self._round_cost)
        misses = (self._controls[level.requirement].miss for level in self._levels())
        return max(misses, default=0.0) if has_moved else np.inf

    def _precision(self) -> float:
        """Return that at which the back-offs are worth their runs, or else a middling one."""
        if self._prices is None:
            return float(np.mean(_PRECISIONS))
        limited = [level for level in self._levels() if level.requirement.is_limited]
        cost = sum(abs(self._prices.of_levels.get(x.requirement, 0)) * x.scale for x in limited)
        wanted = np.sqrt(_WORTH * abs(self._prices.objective) / (cost or 1e-300))
        return float(np.clip(wanted, *_PRECISIONS))

    def _is_astray(self, last: _Round, solution: Solution) -> bool:
        """Whether the driver has lost its way. What misled it then becomes convex, or more so."""
        is_worse = self._excess() > max(last.excess, 0) + 1
        is_kinked = any(correction.planes.kinked for correction in self._corrections)
        is_worse &= self._is_winding or is_kinked or not solution.is_feasible
        if not self.problem.follows_gradients or not (is_worse or solution.stall == _STOPPED):
            return False
        is_news = False
        for correction in self._corrections:
            levels = self.corrected[correction.model].levels
            broken = [own for own, level in levels.items() if level.room(level.value) < 0]
            for own in broken if is_worse else correction.planes.poor - correction.planes.linear:
                if own in correction.planes.poor - self._poor:  # True points may do, as for a KS.
                    is_news = True
                elif own.is_limited and own not in correction.irregular:
                    correction.planes.linear |= {own} - correction.planes.kinked.keys()
                    self._controls[own].restrain()
                    is_news = True
        return is_news

    @property
    def _is_winding(self) -> bool:
        return any(correction.planes.is_winding for correction in self._corrections)

    def _go_to(self, there: _Round) -> None:
        self.problem.go_to(there.design)
        self.problem.prepare(with_samples=False)
        self._correct(has_moved=False)

    def _adapt(self, is_final: bool = False) -> None:
        for control in () if self._is_informed or self._is_winding else self._controls.values():
            control.bend *= control.is_cautious  # It came of errors that the predictor now mends.
        for correction in self._corrections:
            correction.adapt(self._runs_for_each(), is_final)
        self._notice.update(self._corrections, self._round_cost)

    def _runs_for_each(self) -> float:
        return (self.budget.calls_left - 1.5 * self._round_cost) / len(self._corrections)

    def _cost_of_finishing(self) -> float:
        return sum(correction.estimator.least_cost() for correction in self._corrections)

    def _backed_off(self, error: float | None) -> _Round:
        """Give each level its back-off and its bend, and return how the design stands then."""
        for correction in self._corrections:
            estimator, corrected = correction.estimator, self.corrected[correction.model]
            forecasts = {} if error is None else estimator.forecasts(error, self._runs_for_each())
            for own, level in corrected.levels.items():
                control = self._controls[own]
                # Importance sampling is sized for twice the precision, and its pilot is noisy.
                usual = (
                    estimator.precision * level.scale * (2.6 if own in correction.irregular else 1)
                )
                found = (
                    forecasts[own].back_off if own in forecasts else self.back_offs.get(own, usual)
                )
                found *= _WIDER**control.failed_stages
                level.back_off = found if error and own.is_limited and np.isfinite(found) else 0.0
                if own in self._apart:
                    prices = self._prices.of_entries.get(own) if self._prices else None
                    level.entries = correction.planes.allowances(level, prices)
                control.apply(corrected, level)
        design, objective = self.problem.result()
        sign = self._prices.sign if self._prices else 1.0
        return _Round(design, sign * (objective or 0.0), self._excess())

    def _drive(self, start: _Round, is_informed: bool) -> Solution:
        progress.stage("optimizing")
        self._poor = {own for each in self._corrections for own in each.planes.poor}
        problem, runs, gradients = self.problem, self.problem.runs, self.problem.gradients
        size = sum(len(each.centre) * (1 + len(each.points)) for each in self.corrected.values())
        usual = max(_LOST * (self._drive_cost or 3 * size), _LEAST_DRIVE)
        most = usual if self._is_winding and problem.follows_gradients else np.inf

        def is_lost(more: float) -> bool:
            zigzags = any(each.watch.is_kinked.any() for each in self.corrected.values())
            return zigzags or problem.runs + more > runs + most

        try:
            with self.budget.reserving(self._cost_of_finishing), self.budget.until(is_lost):
                solution = problem.solve_corrected(
                    self.corrected, is_rough=self._prices is None and not is_informed
                )
            self._prices = problem.prices() or self._prices
            if solution.is_feasible:
                self._drive_cost = self._drive_cost or problem.runs - runs
        except OutOfRuns:
            kinked = [
                own
                for each in self._corrections
                for own in each.planes.keep_faces(self.corrected[each.model])
            ]
            for own in kinked:
                self._controls[own].restrain()
            if not kinked:
                problem.go_to((problem.best() or start)[0])
            solution = problem.settle_corrected(self.corrected)
            solution = replace(solution, stall=_STOPPED)
        # The first solve starts far off, and the later ones take a few iterations.
        cost = problem.runs - runs + problem.gradients - gradients
        self._round_cost = cost if self._round_cost and is_informed else cost // 3
        for model, corrected in self.corrected.items():
            for own, level in corrected.levels.items():
                self._controls[own].observe(corrected, level, model.design())
        return solution

    def _excess(self) -> float:
        """How far the worst level is beyond what a stage can still pass with a few more runs."""
        return max(
            (
                (0.75 * x.back_off - x.room(x.value)) / x.deviation - SETTLED * (x.back_off == 0)
                for x in self._levels()
            ),
            default=0.0,
        )

    def _is_settled(self, before: _Round | None, last: _Round) -> bool:
        """Whether no further round would gain anything worth its runs."""
        if not self._is_informed:
            return False
        # A cautious step is held back, as along a coil spring's valley. Only one from a design that
        # passes shows how much is left to gain.
        if before and any(control.is_cautious for control in self._controls.values()):
            gain = before.merit - last.merit if before.excess <= 0 else np.inf
            if gain > _NEGLIGIBLE * abs(last.merit):
                return False
        noises = {own: n for each in self._corrections for own, n in each.noises().items()}
        loose = [
            level
            for level in self._levels()
            if self._controls[level.requirement].is_loose(level, noises.get(level.requirement, 0.0))
        ]
        if self._prices is None or any(level.requirement.is_objective for level in loose):
            return not loose
        prices = self._prices.of_levels
        worth = sum(abs(prices[x.requirement]) * (x.room(x.value) - x.back_off) for x in loose)
        is_near = all(x.room(x.value) - x.back_off < 0.1 * x.scale for x in loose)
        return is_near and worth <= _NEGLIGIBLE * abs(self._prices.objective)
