"""The model runs that one call of ``optimize`` may make."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from openmdao_cribdo.study.problem import RiskProblem


class OutOfRuns(Exception):
    """The next evaluation would pass the budget of model runs."""


class Budget:
    """``reserve`` is kept back, so that the model can always be left evaluated at its result."""

    def __init__(self, problem: RiskProblem, total: float) -> None:
        self._problem, self._start = problem, problem.runs
        self._coarse_start = problem.coarse_runs
        self.total, self.reserve = total, 0.0

    @property
    def spent(self) -> int:
        return self._problem.runs - self._start

    @property
    def spent_on_coarse(self) -> int:
        """The runs of ``low_fidelity`` models, which the budget does not limit."""
        return self._problem.coarse_runs - self._coarse_start

    @property
    def left(self) -> float:
        return self.total - self.spent

    def check(self, runs: int) -> None:
        """Raise `OutOfRuns` unless these runs can be paid. A nominal run may use the reserve."""
        if (
            runs + (min(self.reserve, 0) if self._problem.is_without_samples else self.reserve)
            > self.left
        ):
            raise OutOfRuns

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Raise `OutOfRuns` before any runs that would pass the budget."""

        with ExitStack() as stack:
            for model in self._problem.models:
                stack.enter_context(model.guarded(self.check))
            yield
