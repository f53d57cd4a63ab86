"""The interface of a way to optimize under risk limits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo.certification.evidence import Examiner
from openmdao_cribdo.certification.verdicts import Judgement
from openmdao_cribdo.optimization.budget import Budget
from openmdao_cribdo.optimization.margins import margin_for
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.driver_runner import DriverRunner
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk


@dataclass(frozen=True)
class Task:
    """One call of ``optimize``: what the user has asked for, and what there is to do it with.

    Unless ``seeks_confidence``, the optimum is judged once and stays where it is.
    """

    problem: RiskProblem
    runner: DriverRunner
    budget: Budget
    confidence: float
    seeks_confidence: bool
    num_samples: int | None
    seed: int | None


class Strategy(ABC):
    """How the driver sees the risks, and how its result is judged. The loop does the rest."""

    # Each look's part of the probability of error; they sum to one. The first look is at an optimum
    # that sits on its limit, so it mostly measures the margin needed.
    error_parts: tuple[float, ...] = (1 / 8, 1 / 2, 1 / 4, 1 / 16, 1 / 32, 1 / 32)
    look_growth: tuple[float, ...] = (1, 1, 1, 2, 2, 4)
    # A look with fewer samples is not worth taking.
    fewest_samples = 100
    # The option to suggest when a call is long.
    cheaper: str | None = "surrogate=True"
    # Whether the samples that the user gave are put aside, so that their number does not matter.
    replaces_samples = False
    # Whether the model is left evaluated at the samples that its groups hold.
    runs_own_samples = True
    # Whether the budget ended the last `solve` before it had shown an optimum, or that none exists.
    is_cut_short = False

    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.runner = task, task.problem, task.runner

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Whatever must be in force from the first `solve` until the certificate is made."""
        yield

    @abstractmethod
    def solve(self) -> bool:
        """Optimize within ``runner.margins``, as `DriverRunner.solve` does, and say if feasible."""

    @abstractmethod
    def examiner_for(self, model: SampledModel) -> Examiner:
        """Return the method by which the risks of a model are judged."""

    def look_size(self, examiner: Examiner, risks: list[TrackedRisk]) -> int:
        """Return the samples of a look, before its growth, if the user has given no number."""
        return examiner.default_count(risks)

    def affordable(self, number: int, is_last: bool) -> float:
        """Return the runs that a look may take. One that another may follow leaves room for it."""
        return self.task.budget.left / (1 if is_last or number else 3)

    def tighten(
        self, judgements: Mapping[str, Judgement], next_error: float, growth: float
    ) -> None:
        """Set the margins with which the next look should pass."""
        margins = self.runner.margins
        for risk in self.problem.risks:
            if risk.limited.any():
                margin = margin_for(risk, judgements[risk.name], next_error, growth)
                margins[risk.name] = np.maximum(margin, margins.get(risk.name, 0.0))

    def cost_of_settling(self) -> int:
        """Return the runs that `settle` may take."""
        return sum(len(group.options["samples"].whole) + 2 for group in self.problem.groups)

    def settle(self) -> None:
        """Evaluate and record the current design, which the driver has not just produced."""
        self.runner.settle()
        self.runner.check_constraints()
