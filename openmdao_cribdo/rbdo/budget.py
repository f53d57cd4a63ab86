"""The model runs that one call may make."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from openmdao_cribdo.rbdo.design_problem import DesignProblem


class OutOfRuns(Exception):
    """The next evaluation would pass the budget of model runs."""


class Budget:
    """Whatever runs a model calls `check` first."""

    def __init__(self, problem: DesignProblem, total: float = np.inf) -> None:
        self._problem, self.total = problem, total
        self._is_over: Callable[[float], bool] = _never
        self._reserve: Callable[[], float] = lambda: 0.0

    @property
    def left(self) -> float:
        """The runs that may be made now."""
        reserve = self._reserve() if self.total < np.inf else 0.0
        return self.total - self._problem.runs - reserve

    @property
    def calls_left(self) -> float:
        """What is left if a gradient costs as much as a run, as plans assume."""
        return self.left - self._problem.gradients

    def check(self, runs: float, may_use_reserve: bool = False) -> None:
        """Raise `OutOfRuns` unless these runs can be paid."""
        if self._is_over(runs):
            raise OutOfRuns
        if runs > max(self.left, self.total - self._problem.runs if may_use_reserve else 0):
            raise OutOfRuns

    @contextmanager
    def reserving(self, runs: Callable[[], float]) -> Iterator[None]:
        """Keep so many runs back within the block."""
        before, self._reserve = self._reserve, runs
        try:
            yield
        finally:
            self._reserve = before

    @contextmanager
    def until(self, is_over: Callable[[float], bool]) -> Iterator[None]:
        """Within the block, also refuse any number of runs for which this is true."""
        self._is_over = is_over
        try:
            yield
        finally:
            self._is_over = _never

    def spending_reserve(self) -> AbstractContextManager[None]:
        """Span the work that was reserved for, which is never refused."""
        return self.reserving(lambda: -np.inf)


def _never(runs: float) -> bool:
    return False
