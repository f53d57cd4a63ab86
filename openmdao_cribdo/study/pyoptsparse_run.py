"""Make a run of pyOptSparseDriver stop when it should, and keep the history of earlier runs.

Left alone, that driver takes Ctrl-C for a failed evaluation, goes on evaluating after any error,
and leaves its signal handler behind when it raises.
"""

from __future__ import annotations

import io
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.study.problem import RiskProblem

# Failed evaluations in one run. IPOPT halves its step at each, so this lets it step back to under
# a hundredth. With its optimum where the model fails, it would go on for hundreds.
_MOST_FAILURES = 8


class Guard:
    """``error`` is what must end the run."""

    def __init__(self, problem: RiskProblem) -> None:
        self._problem, self._driver = problem, problem.prob.driver
        self._users_handler = signal.getsignal(signal.SIGINT)
        self._failures, self.ending = 0, ExitStack()
        self.error: BaseException | None = None

    def after_evaluation(self, error: BaseException | None) -> None:
        if isinstance(error, om.AnalysisError):
            self._failures += 1
            if self._failures == 1:
                self._problem.note(f"The driver has to step back from a design: {error}", warn=True)
            if self._failures < _MOST_FAILURES:
                error = None
            else:
                error.add_note(f"The model failed at {self._failures} of the driver's designs.")
        elif type(error).__name__ == "UserRequestedException":  # By user_terminate_signal.
            error = None
        if error := _openmdao.halted_by(self._driver) or error:
            self._halt(error)

    def on_ctrl_c(self, *arguments: Any) -> None:
        """Call the user's handler. What it raises may pass through the model, not the optimizer."""
        try:
            if callable(self._users_handler):
                self._users_handler(*arguments)
        except BaseException as error:
            self._halt(error)
            if _openmdao.is_evaluating(self._problem.prob.model):
                raise

    def _halt(self, error: BaseException) -> None:
        if self.error is None:  # pyOptSparse will now blame the gradients that it does not get.
            self.error = error
            self.ending.enter_context(redirect_stdout(io.StringIO()))
            self.ending.enter_context(redirect_stderr(io.StringIO()))
        _openmdao.halt(self._driver, error)


@contextmanager
def guarded(problem: RiskProblem, is_restart: bool) -> Iterator[Guard]:
    """Span one run of the problem's pyOptSparseDriver."""
    driver, guard = problem.prob.driver, Guard(problem)
    with ExitStack() as stack:
        for number in {signal.SIGINT, driver.options["user_terminate_signal"]} - {None}:
            stack.callback(signal.signal, number, signal.getsignal(number))
        signal.signal(signal.SIGINT, guard.on_ctrl_c)
        stack.enter_context(_openmdao.first_on_ctrl_c(driver, guard.on_ctrl_c))
        if is_restart:
            # A hot start would go back to the file's first design, and replay another problem.
            stack.enter_context(driver.options.temporary(hotstart_file=None))
            if driver.options["hist_file"] and not problem.prob.comm.rank:
                stack.enter_context(_appended(driver.options["hist_file"]))
        try:
            with guard.ending:
                yield guard
        except Exception:
            if not (guard.error or _openmdao.halted_by(driver)):
                raise
        if error := guard.error or _openmdao.halted_by(driver):
            raise error


@contextmanager
def _appended(path: str) -> Iterator[None]:
    """Put the evaluations that a history file has now before those that this block writes to it."""
    if not os.path.exists(path):
        yield
        return
    from sqlitedict import SqliteDict  # pyOptSparse's own store.

    earlier = f"{path}.earlier"
    os.replace(path, earlier)
    try:
        yield
    finally:
        if os.path.exists(path):
            with SqliteDict(earlier) as whole, SqliteDict(path) as new:
                last = int(whole.get("last", -1))
                iterations = whole[str(last)]["iter"] + 1 if last >= 0 else 0
                for key in sorted(filter(str.isdigit, new.keys()), key=int):
                    last, call = last + 1, new[key]
                    whole[str(last)] = call | {"iter": call["iter"] + iterations}
                    whole["last"] = str(last)
                whole.commit()
        os.replace(earlier, path)
