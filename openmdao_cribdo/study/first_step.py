"""Give SLSQP's first step a useful length.

SLSQP starts with the identity for its Hessian, and lengthens its steps by at most five times in an
iteration. Every round starts it anew, so the column, whose variables are about 20 and whose
objective is 1, would spend three iterations of each on learning its scale.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.study.best_design import scaled_objective
from openmdao_cribdo.study.design_space import DesignSpace
from openmdao_cribdo.study.problem import RiskProblem

# The Lagrangian of a weight under a stress of 1 / x**2 has this curvature, in units of f / x**2.
_CURVATURE = 3.0


@contextmanager
def first_step_lengthened(problem: RiskProblem) -> Iterator[None]:
    """Scale all design variables by one factor, which keeps the user's scaling among them."""
    prob, driver = problem.prob, problem.prob.driver
    is_slsqp = isinstance(driver, om.ScipyOptimizeDriver) and driver.options["optimizer"] == "SLSQP"
    with ExitStack() as stack:
        if is_slsqp and DesignSpace.exists(problem) and (factor := _factor(problem)) < 1:
            for meta in DesignSpace(problem).variables.values():
                scaler, adder = meta["total_scaler"], meta["total_adder"]
                scaler = factor * (1.0 if scaler is None else scaler)
                stack.enter_context(
                    _openmdao.with_options(prob.model, meta, scaler=scaler, adder=adder)
                )
        yield


def _factor(problem: RiskProblem) -> float:
    space = DesignSpace(problem)
    problem.evaluate()
    sizes = np.minimum(np.abs(space.start), space.bounds[1] - space.bounds[0])
    length = float(np.linalg.norm(sizes / space.units))
    (meta,) = _openmdao.driver_metadata(problem.prob)[1].values()
    slope = np.linalg.norm(space.slopes(1) * space.units * (meta["total_scaler"] or 1.0))
    size = max(abs(scaled_objective(problem)), float(slope) * length)
    return float(np.sqrt(_CURVATURE * size) / length) if size > 0 and length > 0 else 1.0
