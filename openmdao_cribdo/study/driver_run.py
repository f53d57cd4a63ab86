"""One run of the user's driver, which leaves the model evaluated at the driver's answer."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.study import pyoptsparse_run
from openmdao_cribdo.study.design_space import sides
from openmdao_cribdo.study.problem import RiskProblem

# Undoing a driver's scaling can put a variable this far over its bound. Moving it costs a pass.
_ROUNDING = 1e-14
# The runs and results that each problem has recorded, over all calls. They number its cases.
_recorded: WeakKeyDictionary[om.Problem, int] = WeakKeyDictionary()


def run_driver(problem: RiskProblem, see: Callable[[], None], is_restart: bool) -> bool:
    """Return whether the driver claims success. ``see`` is called after each good evaluation."""
    prob, driver = problem.prob, problem.prob.driver
    start, evaluated, guard = problem.design(with_own=True), None, None

    def watch(error: BaseException | None) -> None:
        nonlocal evaluated
        evaluated = None if error else _point(prob)
        if guard is not None:
            guard.after_evaluation(error)
        if error is None:
            see()

    with ExitStack() as stack:
        stack.enter_context(_positive_scalers(problem))
        if isinstance(driver, om.pyOptSparseDriver):
            guard = stack.enter_context(pyoptsparse_run.guarded(problem, is_restart))
        elif isinstance(driver, om.ScipyOptimizeDriver) and not driver.options["disp"]:
            stack.enter_context(redirect_stdout(_WithoutEnding(sys.stdout)))
        if is_restart:  # The start is no longer the user's, and may be over a bound by rounding.
            stack.enter_context(driver.options.temporary(invalid_desvar_behavior="ignore"))
        stack.enter_context(_openmdao.watching_driver(prob, watch))
        is_new = prob not in _recorded and not driver.iter_count
        prefix = _prefix(prob, "run")
        claimed = bool(prob.run_driver(None if is_new else prefix).success)
        optimum = _openmdao.scipy_optimum(prob)
        if optimum is not None and np.isfinite(optimum).all():
            _openmdao.set_design(prob, optimum, scaled=True)
    if not np.isfinite(_point(prob)).all():
        problem.go_to(start)
        claimed = False
    evaluate_within_bounds(problem, evaluated)
    return claimed


def evaluate_within_bounds(problem: RiskProblem, evaluated: Array | None = None) -> None:
    """Clip the design, and run the model as a driver would, unless it was last run just there."""
    prob = problem.prob
    point = _point(prob)
    inside = np.clip(point, *np.hstack([*map(sides, _openmdao.driver_metadata(prob)[0].values())]))
    if not np.allclose(inside, point, _ROUNDING, 0):
        _openmdao.set_design(prob, inside, scaled=False)
    if evaluated is None or not np.array_equal(_point(prob), evaluated):
        with _openmdao.unrecorded(prob.model):
            _openmdao.run_as_driver_case(prob, None)


def record_case(prob: om.Problem) -> None:
    """Run the model at the current design, as the driver's latest case."""
    _openmdao.run_as_driver_case(prob, _prefix(prob, "result"))


def _prefix(prob: om.Problem, kind: str) -> str:
    _recorded[prob] = _recorded.get(prob, 0) + 1
    return f"{kind}{_recorded[prob]}"


def _point(prob: om.Problem) -> Array:
    values = prob.driver.get_design_var_values(driver_scaling=False).values()
    return np.concatenate([np.ravel(value) for value in values])


@contextmanager
def _positive_scalers(problem: RiskProblem) -> Iterator[None]:
    """OpenMDAO scales a bound but keeps its side, so a negative scaler would reverse it."""
    variables, _, constraints = _openmdao.driver_metadata(problem.prob)
    with ExitStack() as stack:
        for name, meta in [*variables.items(), *constraints.items()]:
            scaler, adder = meta["total_scaler"], meta["total_adder"]
            is_bounded = meta["lower"] is not None or meta["upper"] is not None
            if is_bounded and scaler is not None and np.any(scaler < 0):
                problem.note(
                    f"{name!r} has a negative scaler, or a ref below its ref0, with which "
                    "run_driver reverses its bounds. They were taken as they are written."
                )
                options = {"scaler": np.abs(scaler), "adder": adder}
                stack.enter_context(_openmdao.with_options(problem.prob.model, meta, **options))
        yield


class _WithoutEnding:
    """A stream without ScipyOptimizeDriver's report of failure, which ignores ``disp=False``.

    One run's failure is not the call's: the certificate's status says how that ended.
    """

    def __init__(self, stream: Any) -> None:
        self._stream, self._is_muted, self._is_last_line = stream, False, False

    def write(self, text: str) -> int:
        if text in ("Optimization FAILED.", "Optimization Complete (success not known)"):
            self._is_muted = True
        if not self._is_muted:
            return len(text) if self._stream is None else self._stream.write(text)
        self._is_muted, self._is_last_line = not self._is_last_line, text == "-" * 35
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
