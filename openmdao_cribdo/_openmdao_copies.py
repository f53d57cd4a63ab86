"""The private names of OpenMDAO that it takes to make and run copies of a user's model.

Each function has a test of its own in tests/test_openmdao_copies.py.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core import problem as problem_module
from openmdao.core.component import Component
from openmdao.core.system import System
from openmdao.utils import hooks
from openmdao.utils.relevance import get_relevance

from openmdao_cribdo._typing import Array


@contextmanager
def unseen(folder: str) -> Iterator[Callable[[om.Problem], bool]]:
    """Make the Problems of this block invisible, and yield a test for being one of them.

    They get no hooks, so no commands or reports; they use up no names; they are serial; and they
    write to ``folder``. This is the state of the whole process: hold a lock.
    """
    # OpenMDAO's one switch for all reports, even those asked for by name, is that of its tests.
    switches = {"TESTFLO_RUNNING": "1", "OPENMDAO_WORKDIR": folder, "OPENMDAO_USE_MPI": "0"}
    environment = {name: os.environ.get(name) for name in switches}
    names, hooked = problem_module._problem_names, hooks.use_hooks
    taken = list(names)
    names[:] = [None] * len(taken)  # Default names count on, and given ones may repeat.
    hooks.use_hooks = False
    os.environ.update(switches)
    try:
        yield lambda problem: problem._name in names
    finally:
        names[:], hooks.use_hooks = taken, hooked
        for name, value in environment.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def inherited(system: System) -> tuple[dict[str, dict[str, Any]], str]:
    """Return the ``model_options`` and the derivative mode of a system's Problem."""
    meta = system._problem_meta
    return {path: dict(given) for path, given in meta["model_options"].items()}, meta["orig_mode"]


def drop_recorders(problem: om.Problem) -> None:
    """Close and detach every recorder of a Problem that is set up."""
    systems = list(problem.model.system_iter(include_self=True))
    solvers = [system.nonlinear_solver for system in systems]
    searches = [getattr(solver, "linesearch", None) for solver in solvers]
    for owner in filter(None, [problem, problem.driver, *systems, *solvers, *searches]):
        owner._rec_mgr.shutdown()
        owner._rec_mgr._recorders = []


def declared_optimization(root: om.Group) -> tuple[list[tuple[System, str]], ...]:
    """Return the design variables and the equality constraints, each as (system, name)."""
    systems = list(root.system_iter(include_self=True))
    variables = [(s, meta["name"]) for s in systems for meta in s._design_vars.values()]
    responses = [(s, meta) for s in systems for meta in s._responses.values()]
    return variables, [(s, meta["name"]) for s, meta in responses if _is_equality(meta)]


def _is_equality(meta: dict[str, Any]) -> bool:
    lower, upper = meta.get("lower"), meta.get("upper")
    pinched = lower is not None and upper is not None and np.any(np.equal(lower, upper))
    return meta.get("equals") is not None or bool(pinched)


def unsized_inputs(root: om.Group) -> list[str]:
    """Return the free inputs that have no shape yet, between ``setup`` and ``final_setup``."""
    nodes = root.get_conn_graph().nodes
    names = [
        root._resolver.abs2prom(absolute, "input")
        for absolute, source in root._conn_global_abs_in2out.items()
        if nodes["i", absolute]["attrs"].shape_by_conn
        and source.startswith("_auto_ivc.")
        and nodes["o", source]["attrs"].shape is None
    ]
    return list(dict.fromkeys(names))


def discrete_sources(root: om.Group) -> MutableMapping[str, Any]:
    """Return the live values of all discrete outputs, by their absolute names."""
    return root._discrete_outputs


def is_complex(root: om.Group) -> bool:
    """Whether the vectors can hold complex numbers."""
    return bool(root._outputs._alloc_complex)


def set_up_solver(solver: Any, system: System) -> None:
    """Ready a solver that was added after ``final_setup``."""
    solver._setup_solvers(system, 0)


def last_residual(system: System) -> tuple[float, float] | None:
    """Return the norms at the end and the start of the nonlinear solver's last solve, if any."""
    solver = system.nonlinear_solver
    if not system.iter_count:
        return None
    with system._scaled_context_all():
        return float(np.real(solver._iter_get_norm())), float(np.real(solver._norm0))


def expressions(component: om.ExecComp) -> list[tuple[set[str], set[str]]]:
    """Return the outputs and the other variables of each of an ExecComp's expressions."""
    return [(set(outputs), set(used) - set(outputs)) for outputs, used, _ in component._exprs_info]


def declared_pairs(component: Component) -> set[tuple[str, str]]:
    """Return (of, wrt) for each declared partial, by absolute names."""
    return set(component._subjacs_info)


def independent_pairs(component: Component) -> set[tuple[str, str]]:
    """Return the (of, wrt) that are declared with ``dependent=False``, unless all are at once."""
    return {
        pair
        for (of, wrt), meta in component._declared_partials_patterns.items()
        if not meta["dependent"] and {*np.ravel(of), *np.ravel(wrt)} != {"*"}
        for pair in component._matching_key_iter(of, wrt)
    } - declared_pairs(component)


def approximation(group: om.Group) -> dict[str, Any]:
    """Return the arguments of a group's ``approx_totals``."""
    return {"method": next(iter(group._approx_schemes), "fd"), **group._owns_approx_jac_meta}


def total_product(
    root: om.Group, mode: str, seeds: Mapping[str, Array], wanted: Iterable[str]
) -> dict[str, Array]:
    """Return the total Jacobian's product with flat seeds, from linear vectors that are zero.

    ``compute_jacvec_product`` does the same, but fails for variables of shape ``()``.
    """
    given, found = (root._dresiduals, root._doutputs)[:: 1 if mode == "fwd" else -1]
    for name, seed in seeds.items():
        given._abs_get_val(root.get_source(name))[:] = -seed
    root.run_solve_linear(mode)
    return {name: found._abs_get_val(root.get_source(name)).copy() for name in wanted}


def forget_relevance(root: om.Group) -> None:
    """Undo what a Problem's own design variables did to narrow its finite differences."""
    root._pre_components = root._post_components = None
    root._problem_meta["group_by_pre_opt_post"] = False
    root._problem_meta["relevance"] = get_relevance(root, {}, {})
    restart_approximations(root)


def restart_approximations(root: om.Group) -> None:
    """Have each subgroup with ``approx_totals`` choose anew which inputs to step."""
    for group in root.system_iter(typ=om.Group):
        if group._owns_approx_jac:
            group._first_call_to_linearize, group._jacobian = True, None
            group._clear_jac_caches()


@contextmanager
def only_between(root: om.Group, of: Sequence[str], wrt: Sequence[str]) -> Iterator[None]:
    """Linearise and solve only what lies between these variables, as ``compute_totals`` does."""
    meta, before = root._problem_meta, root._problem_meta["relevance"]
    meta["relevance"] = relevance = get_relevance(
        root, *root._get_totals_metadata(False, of, wrt)[:2]
    )
    try:
        with relevance.active(root.linear_solver.use_relevance()), relevance.all_seeds_active():
            yield
    finally:
        meta["relevance"] = before
