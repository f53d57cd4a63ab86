"""Everything that this package needs from OpenMDAO beyond its public API.

Each function has a test of its own in tests/test_openmdao_*.py, a file for each part of this one,
so a release of OpenMDAO that moves one of these names fails there first.
"""

import inspect
import os
from collections.abc import (
    Callable,
    Collection,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    Sequence,
)
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import networkx as nx
import numpy as np
import openmdao.api as om
from openmdao.core import problem as problem_module
from openmdao.core.component import Component
from openmdao.core.driver import RecordingDebugging
from openmdao.core.system import System
from openmdao.recorders.case_recorder import CaseRecorder
from openmdao.utils import hooks
from openmdao.utils.relevance import get_relevance

from openmdao_cribdo._typing import Array


class DriverStep(NamedTuple):
    """The evaluation that a driver is making."""

    driver: str
    iteration: int


def root_of(system: System) -> om.Group:
    """Return the top of the model that a system is set up in."""
    return system._problem_meta["model_ref"]()


def driver_step(system: System) -> DriverStep | None:
    """Return the driver's current evaluation, or None when no driver is running the model."""
    stack = system._problem_meta["recording_iter"].stack
    if not stack or stack[0][0].startswith("_") or "._" in stack[0][0]:
        return None
    return DriverStep(*stack[0])


def total_derivative_seeds(system: System) -> tuple[set[str], set[str]] | None:
    """Return the sources (of, wrt) while totals are being computed, and None at other times."""
    root = root_of(system)
    if getattr(root, "_tot_jac", None) is None:
        return None
    wrt, of = root._relevance.get_full_seeds()
    return set(of), set(wrt)


def wiring(root: om.Group) -> nx.DiGraph:
    """Return the graph of inputs, components and outputs, whatever partials they declare."""
    return root._get_dataflow_graph()


def derivative_wiring(root: om.Group) -> nx.DiGraph:
    """Return the same graph with no path from an input to an output that has no partial by it."""
    return root._dataflow_graph


def is_indexed(root: om.Group, absolute_input: str) -> bool:
    """Whether an input takes its value through ``src_indices``, other than ``[:]``."""
    given = root.get_conn_graph().nodes["i", absolute_input]["attrs"].src_inds_list
    return any(
        not isinstance(each(), slice) or each() != slice(None, None, 1) for each in given or ()
    )


class BlockTransfers(om.Group):
    """A group that passes long arrays between its subsystems as blocks.

    OpenMDAO lists the index of every entry, in Python, and then copies entry by entry. For a
    million samples that takes longer than a cheap model's whole optimization.
    """

    SHORTEST_BLOCK = 2**10
    _conn_abs_in2out: dict[str, str]

    def _setup_transfers(self) -> None:
        every, inputs = self._conn_abs_in2out, self._var_abs2meta["input"]
        root, start = root_of(self), len(self.pathname) + bool(self.pathname)
        # For each such input: its source, and the subsystem that receives in each direction.
        self._blocks = {
            name: (source, {"fwd": name[start:].split(".")[0], "rev": source[start:].split(".")[0]})
            for name, source in every.items()
            if root.comm.size == 1
            and name in inputs
            and inputs[name]["size"] >= self.SHORTEST_BLOCK
            and name not in (root._scale_factors or ())
            and not is_indexed(root, name)
        }
        self._conn_abs_in2out = {name: every[name] for name in every if name not in self._blocks}
        try:
            super()._setup_transfers()
        finally:
            self._conn_abs_in2out = every

    def _transfer(self, vec_name: str, mode: str, sub: str | None = None) -> None:
        super()._transfer(vec_name, mode, sub)
        for name, (source, receivers) in self._blocks.items():
            if sub in (None, receivers[mode]):
                target = self._vectors["input"][vec_name]._abs_get_val(name)
                origin = self._vectors["output"][vec_name]._abs_get_val(source)
                if mode == "fwd":
                    target[:] = origin
                else:
                    origin += target


def flat_source(root: om.Group, name: str) -> Array:
    """Return a flat, writable view of the output that gives a variable its value."""
    return root._outputs._abs_get_val(root.get_source(name))


def overwrite_input(component: Component, name: str, value: Array) -> None:
    """Set an independent input and its source from inside ``compute``."""
    root = root_of(component)
    absolute = f"{component.pathname}.{name}"
    flat_source(root, absolute)[:] = np.ravel(value)
    root._inputs._abs_get_val(absolute)[:] = np.ravel(value)


def scalar_if_single(values: Any) -> Any:
    """Return a bound or a scale as OpenMDAO's reports expect it: a float, or a flat array."""
    flat = np.ravel(values).astype(float)
    return flat if len(flat) > 1 else float(flat[0])


def rescale(meta: dict[str, Any], adder: Array | float, scaler: Array | float) -> None:
    """Change a design variable's or a constraint's scaling for the run that has just begun.

    The driver keeps the scaled bounds that it has, so these must not change: keep them at zero.
    """
    adder, scaler = scalar_if_single(adder), scalar_if_single(scaler)
    meta.update(adder=adder, scaler=scaler, total_adder=adder, total_scaler=scaler)


def forget_optimization(model: System) -> None:
    """Remove the design variables, objectives and constraints that a model declares itself."""
    for system in model.system_iter(include_self=True):
        for declared in (system._design_vars, system._responses):
            declared.clear()
        for declared in (system._static_design_vars, system._static_responses):
            declared.clear()


def approximates(system: System) -> bool:
    """Whether ``approx_totals`` is on for a group."""
    return bool(system._owns_approx_jac)


def declared_partials(component: Component) -> list[dict[str, Any]]:
    """Return the metadata of a component's partials with respect to its inputs."""
    return [
        meta
        for (_, wrt), meta in component._subjacs_info.items()
        if component._resolver.is_abs(wrt, "input")
    ]


@contextmanager
def unrecorded(root: om.Group) -> Iterator[None]:
    """Keep whatever runs inside this block out of every recorder."""
    recording = root._problem_meta["recording_iter"]
    recording._norec_refcount += 1
    try:
        yield
    finally:
        recording._norec_refcount -= 1


def is_set_up(prob: om.Problem) -> bool:
    """Whether ``setup`` has been called."""
    return prob._metadata is not None and prob._metadata.get("model_ref") is not None


def is_finally_set_up(prob: om.Problem) -> bool:
    """Whether ``final_setup`` has run since the last ``setup``."""
    return is_set_up(prob) and prob._metadata["setup_status"].name == "POST_FINAL_SETUP"


def setup_arguments(prob: om.Problem) -> dict[str, Any]:
    """Return the arguments with which ``setup`` was last called."""
    return {
        "mode": prob._orig_mode,
        "force_alloc_complex": prob._metadata["force_alloc_complex"],
        "derivatives": prob._metadata["use_derivatives"],
    }


def driver_metadata(prob: om.Problem) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the driver's live design variables, objectives and constraints."""
    return prob.driver._designvars, prob.driver._objs, prob.driver._cons


def set_design(prob: om.Problem, point: Array, scaled: bool) -> None:
    """Set all the design variables from one vector, in the driver's order and units."""
    prob.driver._vectors["design_var"].set_data(np.array(point), driver_scaling=scaled)
    prob.driver._set_design_vars(driver_scaling=scaled)


def scipy_optimum(prob: om.Problem) -> Array | None:
    """Return the scaled point that SciPy's optimizer answered with, if the driver is SciPy's."""
    result = getattr(prob.driver, "_scipy_optimize_result", None)
    return None if result is None else np.asarray(result.x)


def scipy_message(prob: om.Problem) -> str | None:
    """Return the words with which SciPy's optimizer ended, if the driver is SciPy's."""
    result = getattr(prob.driver, "_scipy_optimize_result", None)
    return None if result is None else str(result.message)


def run_as_driver_case(prob: om.Problem, prefix: str | None) -> None:
    """Run the model once more, as a further case in the driver's recorders."""
    driver, recording = prob.driver, prob._recording_iter
    before, recording.prefix = recording.prefix, prefix
    driver.iter_count = max(driver.iter_count, 1)
    try:
        with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            prob.model.run_solve_nonlinear()
    finally:
        recording.prefix = before
    driver.iter_count += 1


def recorders(prob: om.Problem) -> list[Any]:
    """Return the recorders of the driver and of the problem, each once."""
    return list(dict.fromkeys([*prob.driver._rec_mgr, *prob._rec_mgr]))


def recorder_path(recorder: om.SqliteRecorder) -> str:
    """Return the file that a started recorder writes to."""
    return str(recorder._filepath)


def recorded_cases(recorder: om.SqliteRecorder) -> int:
    """Return the counter of the last case that a recorder has written."""
    return int(recorder._counter)


def keep_recorder_path(recorder: Any) -> None:
    """Stop a started recorder from resolving its file name again in a further setup."""
    if isinstance(recorder, om.SqliteRecorder) and recorder._database_initialized:
        recorder._use_outputs_dir = False


def release(solver: Any) -> Any:
    """Free a solver and those inside it from their system, so that another can take them."""
    if solver is not None:
        solver._system = None
        for inner in ("linear_solver", "linesearch", "precon"):
            release(getattr(solver, inner, None))
    return solver


# Driving the user's Problem, and setting it up again.


def driver_name(prob: om.Problem) -> str:
    """Return the name under which the problem's driver records, such as "ScipyOptimize_SLSQP"."""
    return str(prob.driver._get_name())


def enclosing_submodel(system: System) -> om.SubmodelComp | None:
    """During setup, return the SubmodelComp that holds a system. Nothing but the stack tells."""
    frame = inspect.currentframe() if "/" in system._problem_meta["pathname"] else None
    while frame is not None:
        caller = frame.f_locals.get("self")
        if isinstance(caller, om.SubmodelComp) and submodel_of(caller) is root_of(system):
            return caller
        frame = frame.f_back
    return None


def submodel_of(holder: om.SubmodelComp) -> om.Group:
    return holder._subprob.model


def optimizes_itself(holder: om.SubmodelComp) -> bool:
    return bool(holder._subprob.driver.supports["optimization"])


def constrained_inside(holder: om.SubmodelComp) -> list[str]:
    """Return the outputs in a SubmodelComp's model that the problem around it constrains."""
    outer = {meta["source"] for meta in root_of(holder).get_constraints(get_sizes=False).values()}
    return [
        submodel_of(holder).get_source(inner)
        for inner, own in holder._submodel_outputs.items()
        if f"{holder.pathname}.{own}" in outer
    ]


class _Watcher(CaseRecorder):
    """A recorder that stores nothing."""

    def __init__(self, callback: Callable[[], None]) -> None:
        super().__init__(record_viewer_data=False)
        self._callback = callback

    def record_iteration(self, *args: Any, **kwargs: Any) -> None:
        self._callback()

    def _ignore(self, *args: Any, **kwargs: Any) -> None:
        pass

    record_derivatives = record_metadata_system = record_metadata_solver = _ignore


@contextmanager
def watching_driver(prob: om.Problem, callback: Callable[[], None]) -> Iterator[None]:
    """Call back after each evaluation of the drivers that are run in this block."""
    watcher = _Watcher(callback)
    prob.driver.add_recorder(watcher)
    try:
        yield
    finally:
        prob.driver._rec_mgr._recorders.remove(watcher)


def declared_too_late(system: System) -> list[str]:
    """Return the design variables and responses that a system got after setup, to no effect."""
    late = system._static_design_vars.keys() - system._design_vars.keys()
    return sorted(late | (system._static_responses.keys() - system._responses.keys()))


def undeclare(system: System, names: Collection[str]) -> None:
    """Keep these design variables and responses from the driver, until the next setup."""
    for name in names:
        system._design_vars.pop(name, None)
        system._responses.pop(name, None)


def set_up_again(prob: om.Problem) -> None:
    """Call ``setup`` as it was last called, and leave the reports and recorder files in place."""
    for system in prob.model.system_iter(include_self=True):
        for holder in (system, system._nonlinear_solver, prob, prob.driver):
            for recorder in getattr(holder, "_rec_mgr", ()):
                keep_recorder_path(recorder)
    # This is OpenMDAO's one switch against emptying the folder. It writes each report only once.
    with mock.patch.dict(os.environ, OPENMDAO_CLI_LIST_PRE_POST_MODE="true"):
        prob.setup(**setup_arguments(prob))


def carry_over_recording_and_approximation(old: System, new: System) -> None:
    """Give a system that a setup has made anew the recorders and ``approx_totals`` of the old."""
    for recorder in old._rec_mgr:
        if not any(type(recorder) is type(own) for own in new._rec_mgr):
            new.add_recorder(recorder)
            new.recording_options.update(dict(old.recording_options.items()))
    if isinstance(old, om.Group) and old._owns_approx_jac and not new._owns_approx_jac:
        new.approx_totals(**approximation(old))


# Making and running copies of the user's model.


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


def declared_variables(root: om.Group) -> list[tuple[System, dict[str, Any]]]:
    """Return what each ``add_design_var`` was given, with the system that it was called on."""
    systems = root.system_iter(include_self=True)
    return [(system, dict(meta)) for system in systems for meta in system._design_vars.values()]


def declared_constraints(root: om.Group) -> list[tuple[System, dict[str, Any]]]:
    """Return what each ``add_constraint`` was given, with the system that it was called on."""
    systems = root.system_iter(include_self=True)
    return [(s, dict(m)) for s in systems for m in s._responses.values() if m["type"] == "con"]


def drop_coloring(model: System) -> None:
    """Have a model take every partial that it declares, whatever was zero at some one point.

    Call this before ``final_setup`` where that is possible, and again after it.
    """
    for system in model.system_iter(include_self=True):
        info = system._coloring_info
        if isinstance(system, om.SubmodelComp):
            drop_coloring(submodel_of(system))
        elif info.use_coloring():
            if isinstance(system, om.Group) and not approximates(system):
                system.approx_totals(info.method, info.get("step"), info.get("form"))
            info.deactivate()
            info.dynamic = False
            for scheme in system._approx_schemes.values():
                scheme._reset()
        if isinstance(system, om.JaxExplicitComponent | om.JaxImplicitComponent):
            system._do_sparsity = False


def forget_scopes(system: System) -> None:
    """Have the groups of a system's model find anew which variables take part in linear solves.

    OpenMDAO keeps the names from before a new setup, and takes any other derivative for zero.
    """
    for group in root_of(system).system_iter(include_self=True, typ=om.Group):
        group._scope_cache.clear()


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
