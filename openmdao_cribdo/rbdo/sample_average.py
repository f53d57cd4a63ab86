"""The driver sees the problem's own samples: all of them, or those near the tails."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from openmdao_cribdo import progress
from openmdao_cribdo.rbdo.approximation import Approximation
from openmdao_cribdo.rbdo.budget import Budget
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model, Solution
from openmdao_cribdo.rbdo.fit_gaps import FitGaps
from openmdao_cribdo.reliability.estimator import Estimator
from openmdao_cribdo.reliability.monte_carlo import MOST_BY_DEFAULT, MonteCarlo
from openmdao_cribdo.reliability.requirement import Requirement

# The passes over the samples that the short column takes, with all of them and with screening.
_USUAL_PASSES, _SCREENED_PASSES = 15, 3
# With so many samples in its tail, a stage's back-off is about 1% of the probability.
_LARGEST_TAIL = 20_000
# Screening is worth a round if it keeps at most this part of the samples.
_MOST_ROUNDS, _WORTHWHILE = 8, 0.6
# Three fitted inputs that share a limit take two solves to settle the gap of their fit.
_GAP_ROUNDS = 3


class OnSamples(Approximation):
    """Samples of a fit would not reach the tail that matters, so the driver has the widened fit's.

    Afterwards the problem has samples of the fit again, and is run on them.
    """

    def __init__(
        self, problem: DesignProblem, estimators: Mapping[Model, Estimator], budget: Budget
    ) -> None:
        super().__init__(problem, estimators, budget)
        self.gaps, self._is_covering = FitGaps(problem), False

    @contextmanager
    def covering_fits(self) -> Iterator[None]:
        problem = self.problem
        limited = [m for m in problem.models if m.fit and any(r.is_limited for r in m.requirements)]
        for own in (own for model in limited for own in model.requirements if own.is_objective):
            problem.note(
                f"The design suits {own.name!r} as it is with the fitted inputs' scatter at its "
                "upper confidence bound. The value given is that under the fit."
            )
        self._is_covering = bool(limited)
        with (
            problem.widened([model for model in limited if self.keeps_samples(model)]) as points,
            self.budget.reserving(lambda: problem.sample_count() * self._is_covering),
        ):
            self.gaps.points |= points
            yield
        if limited:
            with self.budget.spending_reserve():
                self.return_to_fit()

    def keeps_samples(self, model: Model) -> bool:
        """Whether the driver has the problem's own samples of this model."""
        return True

    def return_to_fit(self) -> None:
        self.problem.settle()

    def constrained(self, requirement: Requirement) -> tuple[str, float]:
        return self.gaps.constrained(requirement)

    def cost_of_settling(self) -> float:
        return self.problem.sample_count() * (1 + self._is_covering)

    def drive(
        self, tolerance: float = 0.0, screening: bool = False, is_rough: bool = False
    ) -> Solution:
        def solve() -> Solution:
            return self.problem.solve(self.gaps.added_to(self.back_offs), tolerance, is_rough)

        return screened(self.problem, solve) if screening else solve()


class SampleAverage(OnSamples):
    _first_cost, _passes, _screening = 0, _USUAL_PASSES, False

    def solve(self, error: float | None) -> Solution:
        progress.stage("optimizing", self._passes * self.problem.sample_count())
        solution = self.drive(screening=self._screening)
        # Once there are back-offs, a stage has measured what is left of the gaps.
        for _ in range(0 if self.back_offs else _GAP_ROUNDS):
            if self.gaps.measure():
                break
            solution = self.drive(screening=self._screening)
        return solution

    def stage_size(self, estimator: Estimator, usual: int) -> int:
        """A back-off costs less the finer the stage that sets it, so each may take up to twice
        what the first optimization did."""
        if not isinstance(estimator, MonteCarlo):
            return usual
        self._first_cost = self._first_cost or self.problem.runs
        rarest = min((own.p for own in estimator.requirements if own.p), default=1.0)
        most = min(2 * self._first_cost, _LARGEST_TAIL / rarest, MOST_BY_DEFAULT)
        return max(usual, math.ceil(most))


class Screening(SampleAverage):
    _passes, _screening = _SCREENED_PASSES, True


def screened(problem: DesignProblem, solve: Callable[[], Solution]) -> Solution:
    """Solve on the samples near the tails, and check the result on all of them.

    A sample below the tail affects neither a tail measure nor its gradient, and leaving samples
    out can only lower such a measure. So a result whose tail lies wholly among the kept samples is
    a result of the full problem.
    """
    problem.prepare(with_samples=True)
    kept = problem.tail_rows(is_widened=True)
    for _ in range(_MOST_ROUNDS if kept else 0):
        parts = {model: rows for model, rows in kept.items() if 0 < rows.mean() <= _WORTHWHILE}
        if not parts:
            problem.note("Screening left nothing out: most of the samples are near the tail.")
            break
        with problem.only(parts):
            solution = solve()
        problem.settle()
        needed = problem.tail_rows(is_widened=False)
        if not solution.is_feasible or not any((needed[m] & ~kept[m]).any() for m in parts):
            return solution
        kept = {model: kept[model] | rows for model, rows in problem.tail_rows(True).items()}
    return solve()
