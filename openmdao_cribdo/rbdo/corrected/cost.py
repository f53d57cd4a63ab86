"""Say what a call will cost before its costly part, and again before it passes twice that."""

from __future__ import annotations

from collections.abc import Sequence

from openmdao_cribdo import progress
from openmdao_cribdo.rbdo.budget import Budget
from openmdao_cribdo.rbdo.corrected.correction import Correction
from openmdao_cribdo.rbdo.design_problem import DesignProblem

# From its first design points on, a call takes about so many more rounds.
_USUAL_ROUNDS = 3


class CostNotice:
    def __init__(self, problem: DesignProblem, budget: Budget) -> None:
        self._problem, self._budget = problem, budget

    def update(self, corrections: Sequence[Correction], round_cost: float) -> None:
        """Foresee the rest. Each estimator does the same before work that it had not foreseen."""
        rounds = 1 if all(each.is_informed for each in corrections) else _USUAL_ROUNDS
        rest = rounds * round_cost + sum(each.estimator.foreseen() for each in corrections)
        worst = max(corrections, key=lambda each: len(each.planes.poor))
        reason = "the design has not settled"
        if worst.planes.poor:
            reason = (
                f"{min(own.label for own in worst.planes.poor)} differs from what the driver sees"
            )
        progress.foresee(min(rest, self._budget.calls_left), reason)
