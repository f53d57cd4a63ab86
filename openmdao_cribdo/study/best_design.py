"""The best feasible design that a driver has evaluated."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.study.feasibility import violations
from openmdao_cribdo.study.problem import RiskProblem

# An iterate that gains less than this part of the objective has only used the tolerance.
_WORTH_GOING_BACK = 1e-3


def scaled_objective(problem: RiskProblem) -> float:
    return float(sum(map(np.sum, problem.prob.driver.get_objective_values().values())))


class BestDesign:
    """Shown each evaluation. ``design`` is None until one is feasible."""

    def __init__(self, problem: RiskProblem) -> None:
        self._problem = problem
        self.design: dict[str, Array] | None = None
        self.objective = np.inf
        self.unscaled: float | None = None
        self._objectives: set[float] = set()
        self._evaluations = 0

    def see(self) -> None:
        objective = scaled_objective(self._problem)
        self._evaluations += 1
        if len(self._objectives) < 2:
            self._objectives.add(objective)
        if objective < self.objective and not violations(self._problem.prob):
            self.design, self.objective = self._problem.design(with_own=True), objective
            self.unscaled = self._problem.objective()

    def rescale(self, factor: float) -> None:
        self.objective *= factor

    def beats(self, objective: float) -> bool:
        return self.objective < objective - _WORTH_GOING_BACK * abs(objective)

    @property
    def saw_one_objective(self) -> bool:
        # COBYLA's first few evaluations may step only in variables that the objective ignores.
        return self._evaluations > 3 and len(self._objectives) == 1
