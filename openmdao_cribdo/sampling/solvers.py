"""Make a wrapped model's solvers fail aloud, and its derivatives complete."""

from typing import Any

import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo import _openmdao

_LINEAR_ITERATIONS = 200


def harden(system: System, checked: bool = False, solved: bool = False) -> None:
    """Adjust the solvers of a model that is set up, but not finally.

    A nonlinear solver must raise when it fails, unless a Newton or Broyden solver above it checks
    the same residuals (``checked``). A cycle or a state needs a linear solver, or OpenMDAO gives
    wrong totals with no message; one is added unless there is one above it (``solved``).
    """
    nonlinear, linear = system.nonlinear_solver, system.linear_solver
    iterates = nonlinear is not None and not isinstance(nonlinear, om.NonlinearRunOnce)
    if iterates:
        if "restart_from_successful" in nonlinear.options:
            nonlinear.options["restart_from_successful"] = False
        if not checked and "err_on_non_converge" in nonlinear.options:
            nonlinear.options["err_on_non_converge"] = True
    checked = checked or isinstance(nonlinear, om.NewtonSolver | om.BroydenSolver)
    solved = solved or _openmdao.approximates(system)
    solved = solved or (linear is not None and type(linear) is not om.LinearRunOnce)
    if isinstance(system, om.ImplicitComponent):
        iterates = type(system).solve_linear is om.ImplicitComponent.solve_linear
    if iterates and not solved:
        system.linear_solver = om.DirectSolver(assemble_jac=not system.matrix_free)
        solved = True
    if isinstance(system, om.Group):
        for child in system.system_iter(recurse=False):
            harden(child, checked, solved)


def has_state(model: System) -> bool:
    """Whether the result of a run can depend on the outputs that it starts from."""
    return any(
        isinstance(system, om.ImplicitComponent)
        or not isinstance(system.nonlinear_solver, om.NonlinearRunOnce | None)
        for system in model.system_iter(include_self=True)
    )


def iterative_linear_solvers(system: System) -> list[Any]:
    """Return the outermost linear solvers that can stop short of the answer."""
    solver = system.linear_solver
    if solver is not None and type(solver) is not om.LinearRunOnce:
        return [solver] if "err_on_non_converge" in solver.options else []
    if not isinstance(system, om.Group):
        return []
    return [
        s for child in system.system_iter(recurse=False) for s in iterative_linear_solvers(child)
    ]


def insist(solver: Any) -> dict[str, Any]:
    """Make a linear solver converge or raise, and return the options that it had."""
    before = {name: solver.options[name] for name in ("maxiter", "err_on_non_converge")}
    solver.options.set(maxiter=max(before["maxiter"], _LINEAR_ITERATIONS), err_on_non_converge=True)
    return before
