"""Make a wrapped model's solvers fail aloud, and its derivatives complete."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo.sampling.failures import Unsolved, solver_that_raised

_LINEAR_ITERATIONS = 200
_ROUNDING = 10  # How far the residual of one solution varies from run to run.
# A residual is round-off if a change this small in the variables makes as much of one. Some
# hundreds of units in the last place leave room for the sums inside a component.
_LAST_DIGITS, _TRIALS = 1e-13, 3
_REDUCTION = 1e-6  # Variables that have run away have coarse last digits, but reduce no residual.


def iterates(system: System) -> bool:
    """Whether a system has a nonlinear solver that can stop short of the answer."""
    return not isinstance(system.nonlinear_solver, om.NonlinearRunOnce | None)


def uses_jacobian(system: System) -> bool:
    return isinstance(system.nonlinear_solver, om.NewtonSolver | om.BroydenSolver)


def children(system: System) -> list[System]:
    return list(system.system_iter(recurse=False)) if isinstance(system, om.Group) else []


def answerable(system: System) -> Iterator[System]:
    """Yield the systems whose solvers must converge.

    Those below a Newton or Broyden solver need not: it checks the same residuals.
    """
    if iterates(system) and "err_on_non_converge" in system.nonlinear_solver.options:
        yield system
    if not uses_jacobian(system):
        for child in children(system):
            yield from answerable(child)


def harden(model: System, reverse_only: bool = False, is_final: bool = False) -> None:
    """Make a nonlinear solver raise when it fails, and add any linear solver that is missing.

    A cycle or a state needs one, or OpenMDAO gives wrong totals with no message.
    """
    forget_history(model)
    for system in answerable(model):
        system.nonlinear_solver.options["err_on_non_converge"] = True
    for system in _unsolved(model):
        if system.matrix_free and reverse_only:  # A DirectSolver would take forward products.
            system.linear_solver = om.ScipyKrylov(atol=1e-13, iprint=-1)
        else:
            system.linear_solver = om.DirectSolver(assemble_jac=not system.matrix_free)
        if is_final:
            _openmdao.set_up_solver(system.linear_solver, system)


def forget_history(model: System) -> None:
    """Stop solvers from starting at the solution of another sample."""
    for system in model.system_iter(include_self=True):
        if iterates(system) and "restart_from_successful" in system.nonlinear_solver.options:
            system.nonlinear_solver.options["restart_from_successful"] = False


def _unsolved(system: System) -> list[System]:
    linear = system.linear_solver
    if _openmdao.approximates(system) or type(linear) not in (om.LinearRunOnce, type(None)):
        return []
    if isinstance(system, om.ImplicitComponent):
        return [system] * (type(system).solve_linear is om.ImplicitComponent.solve_linear)
    if iterates(system):
        return [system]
    return [found for child in children(system) for found in _unsolved(child)]


def has_state(model: System) -> bool:
    """Whether the result of a run can depend on the outputs that it starts from."""
    return any(
        isinstance(system, om.ImplicitComponent) or iterates(system)
        for system in model.system_iter(include_self=True)
    )


def reached_residuals(model: System) -> dict[str, float]:
    """Return a residual that is as good as the last run's, for each solver that converged."""
    last = {system.pathname: _last_solve(system) for system in answerable(model)}
    return {s: min(_ROUNDING * norm, most) for s, (norm, most) in last.items() if 0 < norm <= most}


def has_converged(system: System, enough: float) -> bool:
    """Whether a solver's last solve met its tolerances, or ended at a residual below ``enough``."""
    norm, most = _last_solve(system)
    return norm <= max(most, enough)


def _last_solve(system: System) -> tuple[float, float]:
    """Return the residual at which a solver ended, and the most that its tolerances allowed."""
    norm, first = _openmdao.last_residual(system) or (0.0, 0.0)
    options = system.nonlinear_solver.options
    return norm, max(options["atol"], options["rtol"] * first)


def solve(model: System, run: Callable[[], None], residuals: Mapping[str, float]) -> None:
    """Call ``run``, with solvers content at these residuals, by their paths.

    Where one stalls at round-off, call it again from there, so that the rest of the model runs.
    """
    outputs = model.get_nonlinear_vectors()[1].asarray()
    start, stalls = outputs.copy(), dict[str, int]()
    while True:
        try:
            if not residuals:
                return run()
            with content_with(model, residuals):
                return run()
        except om.AnalysisError as error:
            solver, systems = solver_that_raised(error), list(answerable(model))
            system = next((s for s in systems if s.nonlinear_solver is solver), None)
            if system is None:
                raise
            path, (norm, most) = system.pathname, _last_solve(system)
            stalls[path] = stalls.get(path, 0) + 1
            first = (_openmdao.last_residual(system) or (0.0, 0.0))[1]
            is_near = np.linalg.norm(outputs - start) <= np.linalg.norm(start)
            is_tame = np.isfinite(norm) and (norm <= _REDUCTION * first or is_near)
            if stalls[path] > _TRIALS or not is_tame or not _is_round_off(system, most):
                text = f"{error} Its residual is {norm:.3g}, and its tolerance {most:.3g}."
                raise Unsolved(text) from error
            earlier = {s.pathname for s in systems[: systems.index(system)]}
            reached = {p: r for p, r in reached_residuals(model).items() if p in earlier}
            residuals = {**reached, **residuals, path: _ROUNDING * norm}


def _is_round_off(system: System, tolerance: float) -> bool:
    """Whether the residuals meet the tolerance, but for those that the last digits explain."""
    *variables, residuals = (vector.asarray() for vector in system.get_nonlinear_vectors())
    saved, rng, found = [data.copy() for data in variables], np.random.default_rng(0), []
    for change in [_LAST_DIGITS] * _TRIALS + [0.0]:
        for data, value in zip(variables, saved, strict=True):
            data[:] = value * (1 + rng.uniform(-change, change, value.shape))
        system.run_apply_nonlinear()
        found.append(residuals.real.copy())
    residuals[np.abs(found[-1]) <= np.ptp(found, axis=0)] = 0.0
    return _last_solve(system)[0] <= tolerance


@contextmanager
def content_with(model: System, residuals: Mapping[str, float]) -> Iterator[None]:
    """From a start at the solution, rounding can put a relative tolerance out of reach."""
    systems = [system for system in answerable(model) if system.pathname in residuals]
    before = {system: system.nonlinear_solver.options["atol"] for system in systems}
    for system, tolerance in before.items():
        system.nonlinear_solver.options["atol"] = max(tolerance, residuals[system.pathname])
    try:
        yield
    finally:
        for system, tolerance in before.items():
            system.nonlinear_solver.options["atol"] = tolerance


def iterative_linear_solvers(system: System) -> list[Any]:
    """Return the outermost linear solvers that can stop short of the answer."""
    solver = system.linear_solver
    if solver is not None and type(solver) is not om.LinearRunOnce:
        return [solver] if "err_on_non_converge" in solver.options else []
    return [found for child in children(system) for found in iterative_linear_solvers(child)]


def insist(solver: Any) -> dict[str, Any]:
    """Make a linear solver converge or raise, and return the options that it had."""
    before = {name: solver.options[name] for name in ("maxiter", "err_on_non_converge")}
    solver.options.set(maxiter=max(before["maxiter"], _LINEAR_ITERATIONS), err_on_non_converge=True)
    return before
