"""What is changed, for a while, so that a driver that is started again gets further."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.study.best_design import scaled_objective
from openmdao_cribdo.study.problem import RiskProblem

_USUAL_TOLERANCE = 1e-6  # ScipyOptimizeDriver's own default.


@contextmanager
def settings_kept(problem: RiskProblem) -> Iterator[None]:
    """Give the user their objective's scaling and their driver's tolerance back afterwards."""
    driver = problem.prob.driver
    with ExitStack() as stack:
        for meta in _openmdao.driver_metadata(problem.prob)[1].values():
            stack.enter_context(_openmdao.with_options(problem.prob.model, meta))
        if isinstance(driver, om.ScipyOptimizeDriver):
            stack.callback(driver.options.set, tol=driver.options["tol"])
        yield


def scale_objective(problem: RiskProblem) -> float:
    """Scale the objective anew, and return the factor.

    A driver's tolerance is absolute, so it stops early where the objective changes little. It
    also fails on a huge one.
    """
    size = abs(scaled_objective(problem))
    factor = 1 / size if 0 < size < 0.1 or size > 1e3 else 10.0
    (meta,) = _openmdao.driver_metadata(problem.prob)[1].values()
    scaler, adder = (meta["total_scaler"] or 1.0) * factor, meta["total_adder"] or 0.0
    _openmdao.set_options(problem.prob.model, meta, scaler=scaler, adder=adder)
    return factor


def loosen_tolerance(problem: RiskProblem, part: float) -> None:
    """Let SLSQP stop at a gain of this part of the objective, where samples are noisier still."""
    driver = problem.prob.driver
    if isinstance(driver, om.ScipyOptimizeDriver) and driver.options["optimizer"] == "SLSQP":
        driver.options["tol"] = max(driver.options["tol"], part * abs(scaled_objective(problem)))


def sharpen_tolerance(problem: RiskProblem) -> None:
    """SLSQP has one tolerance for progress and feasibility, and a loose one gives neither."""
    driver = problem.prob.driver
    if isinstance(driver, om.ScipyOptimizeDriver) and driver.supports["gradients"]:
        driver.options["tol"] = min(driver.options["tol"], _USUAL_TOLERANCE)
