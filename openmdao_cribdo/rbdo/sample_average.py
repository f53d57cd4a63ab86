"""The driver sees the problem's own samples: all of them, or those near the tails."""

from __future__ import annotations

import math
from collections.abc import Callable

from openmdao_cribdo import progress
from openmdao_cribdo.rbdo.approximation import Approximation
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Solution
from openmdao_cribdo.reliability.estimator import Estimator
from openmdao_cribdo.reliability.monte_carlo import MOST_BY_DEFAULT, MonteCarlo

# The passes over the samples that the short column takes, with all of them and with screening.
_USUAL_PASSES, _SCREENED_PASSES = 15, 3
# With so many samples in its tail, a stage's back-off is about 1% of the probability.
_LARGEST_TAIL = 20_000
# Screening is worth a round if it keeps at most this part of the samples.
_MOST_ROUNDS, _WORTHWHILE = 8, 0.6


class SampleAverage(Approximation):
    _first_cost = 0

    def solve(self, error: float | None) -> Solution:
        progress.stage("optimizing", _USUAL_PASSES * self.cost_of_settling())
        return self.problem.solve(self.back_offs)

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
    def solve(self, error: float | None) -> Solution:
        progress.stage("optimizing", _SCREENED_PASSES * self.cost_of_settling())
        return screened(self.problem, lambda: self.problem.solve(self.back_offs))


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
