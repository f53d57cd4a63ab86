"""Run the optimizer that closes a model's equations, and check that it has closed them."""

from collections.abc import Mapping

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.sampling import solvers
from openmdao_cribdo.sampling.failures import Unsolved

# In the driver's scaling, and in that of a solver's residuals.
_CONSTRAINT_TOLERANCE, _RESIDUAL_TOLERANCE = 1e-4, 1e-6


def quieten(problem: om.Problem) -> None:
    """Stop the driver from printing its result for each sample."""
    for name in ("disp", "print_results"):
        if name in problem.driver.options:
            problem.driver.options[name] = False


def run_own_driver(problem: om.Problem, residuals: Mapping[str, float]) -> None:
    """Leave the model at its driver's optimum, or raise.

    Solvers may fail on the way there, as they may in the user's own run, but not at the end.
    ``residuals`` are those that they reached before.
    """
    result = problem.run_driver()
    if not result.success:
        why = (
            _openmdao.scipy_message(problem) or f"{result.exit_status} in {result.iter_count} steps"
        )
        raise Unsolved(f"the model's driver failed to converge: {why}", "driver")
    optimum = _openmdao.scipy_optimum(problem)
    here = [np.ravel(value) for value in problem.driver.get_design_var_values().values()]
    if optimum is not None and not np.allclose(np.concatenate(here), optimum, 1e-12, 1e-12):
        _openmdao.set_design(problem, optimum, scaled=True)  # COBYLA stops at its last trial.
        problem.model.run_solve_nonlinear()
    for system in solvers.answerable(problem.model):
        enough = max(residuals.get(system.pathname, 0), _RESIDUAL_TOLERANCE)
        if not solvers.has_converged(system, enough):
            raise Unsolved(
                f"the solver of {system.pathname!r} failed to converge at the driver's optimum"
            )
    _check_constraints(problem)


def _check_constraints(problem: om.Problem) -> None:
    values = problem.driver.get_constraint_values(driver_scaling=False)
    options = problem.driver.options
    asked = options["tol"] if "tol" in options else None  # noqa: SIM401
    for name, meta in _openmdao.driver_metadata(problem)[2].items():
        value, equals = np.ravel(values[name]), meta["equals"]
        lower, upper = (meta[side] if equals is None else equals for side in ("lower", "upper"))
        beyond = np.abs(value - np.clip(value, _or(lower, -np.inf), _or(upper, np.inf)))
        scaled = beyond * np.abs(_or(meta["total_scaler"], 1.0))
        if not np.all(scaled <= np.maximum(_CONSTRAINT_TOLERANCE, asked or 0)):
            raise Unsolved(
                f"the model's driver ended infeasible: {name!r} is off by {beyond.max():.3g}",
                "driver",
            )


def _or(value: float | None, default: float) -> np.ndarray:
    return np.ravel(default if value is None else value)
