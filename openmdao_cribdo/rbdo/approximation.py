"""What the driver sees of the risks. The loop does the rest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from openmdao_cribdo.rbdo.back_off import back_off_after
from openmdao_cribdo.rbdo.budget import Budget
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model, Solution
from openmdao_cribdo.reliability.estimator import Estimator
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.verdicts import Judgement


class Approximation(ABC):
    """Solves the design problem within its ``back_offs``.

    Attributes
    ----------
    foresees
        Whether it sizes its own back-offs, so that the first stage is meant to pass. If not, that
        stage is at an optimum that sits on its limits, and mostly measures the back-offs needed.
    """

    foresees = False

    def __init__(
        self, problem: DesignProblem, estimators: Mapping[Model, Estimator], budget: Budget
    ) -> None:
        self.problem, self.estimators, self.budget = problem, estimators, budget
        self.back_offs: dict[Requirement, float] = {}

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Whatever must be in force from the first `solve` until the verdict."""
        yield

    @contextmanager
    def covering_fits(self) -> Iterator[None]:
        """Span the solves and the stages, where the result must hold for fitted inputs."""
        yield

    @abstractmethod
    def solve(self, error: float | None) -> Solution:
        """Optimize. ``error`` is that of the stage which the result must pass, if it must."""

    def tighten(self, judgements: Sequence[Judgement], error: float, growth: float) -> None:
        """Widen the back-offs, so that a stage with this error for each limit should pass."""
        for judgement in judgements:
            if (own := judgement.estimate.requirement).is_limited:
                wanted = back_off_after(judgement, *self.constrained(own), error, growth)
                self.back_offs[own] = max(wanted, self.back_offs.get(own, 0.0))

    def constrained(self, requirement: Requirement) -> tuple[str, float]:
        """Return the measure on which the driver has its limit, and what it took that to be."""
        return self.problem.constrained(requirement)

    def review(self, judgements: Sequence[Judgement], solution: Solution) -> Solution:
        """Return the solution, with a stall if fresh runs show that the driver was misled."""
        return solution

    def stage_size(self, estimator: Estimator, usual: int) -> int:
        """Return the runs of a stage that the design must pass, if the user has given no number."""
        return usual

    def cost_of_settling(self) -> float:
        """Return the runs that `settle` may take."""
        return self.problem.sample_count()

    def settle(self) -> Solution:
        """Evaluate and record the current design, which the driver has not just produced."""
        return self.problem.settle()
