"""Everything that this package needs from OpenMDAO beyond its public API.

Each function has a test of its own in tests/test_openmdao_*.py, a file for each part of this one,
so a release of OpenMDAO that moves one of these names fails there first. On a user's machine,
`_openmdao_check` tries an untested release once.
"""

import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import product
from string import digits
from typing import Any, NamedTuple
from unittest import mock

import networkx as nx
import numpy as np
import openmdao.api as om
from openmdao.core import problem as problem_module
from openmdao.core.component import Component
from openmdao.core.driver import Driver, RecordingDebugging
from openmdao.core.system import System
from openmdao.recorders.case_recorder import CaseRecorder
from openmdao.recorders.recording_manager import RecordingManager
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
    meta = system._problem_meta
    if not any(name == "_compute_totals" for name, _ in meta["recording_iter"].stack):
        return None
    wrt, of = meta["relevance"].get_full_seeds()
    return set(of), set(wrt)


def wiring(root: om.Group) -> nx.DiGraph:
    """Return the graph of inputs, components and outputs, whatever partials they declare."""
    graph = nx.DiGraph()
    for name in root.get_io_metadata("input", [], get_remote=True, return_rel_names=False):
        graph.add_edges_from([(root.get_source(name), name), (name, name.rpartition(".")[0])])
    for name in root.get_io_metadata("output", [], get_remote=True, return_rel_names=False):
        graph.add_edge(name.rpartition(".")[0], name)
    return graph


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
    million samples that makes a cheap model's optimization 2.3 to 2.7 times slower.
    """

    SHORTEST_BLOCK = 2**10  # Shorter arrays go faster in OpenMDAO's one copy for all variables.
    _conn_abs_in2out: dict[str, str]

    def __init__(self, **kwargs: Any) -> None:
        from openmdao_cribdo._openmdao_check import check_release  # That module tries this one.

        check_release()
        super().__init__(**kwargs)

    def _setup_transfers(self) -> None:
        every, root = self._conn_abs_in2out, root_of(self)
        start = len(self.pathname) + bool(self.pathname)
        found = self.get_io_metadata(
            metadata_keys=["size", "units", "ref", "ref0", "res_ref"], return_rel_names=False
        )

        def is_block(name: str, source: str) -> bool:
            if root.comm.size > 1 or found[name]["discrete"]:
                return False
            to, of = found[name], found[source]
            return bool(
                to["size"] >= self.SHORTEST_BLOCK
                and (to["units"] == of["units"] or None in (to["units"], of["units"]))
                and np.all(of["ref"] == 1)
                and np.all(of["ref0"] == 0)
                and (of["res_ref"] is None or np.all(of["res_ref"] == 1))
                and not is_indexed(root, name)
            )

        # For each such input: its source, and the subsystem that receives in each direction.
        self._blocks = {
            name: (source, {"fwd": name[start:].split(".")[0], "rev": source[start:].split(".")[0]})
            for name, source in every.items()
            if is_block(name, source)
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
                is_linear = vec_name == "linear"
                vectors = self.get_linear_vectors() if is_linear else self.get_nonlinear_vectors()
                target, origin = _flat(vectors[0], name), _flat(vectors[1], source)
                if mode == "fwd":
                    target[:] = origin
                else:
                    origin += target


def _flat(vector: Any, absolute: str) -> Array:
    return vector.asarray()[slice(*vector.get_range(absolute))]


def flat_source(root: om.Group, name: str) -> Array:
    """Return a flat, writable view of the output that gives a variable its value."""
    return _flat(root.get_nonlinear_vectors()[1], root.get_source(name))


def overwrite_input(component: Component, name: str, value: Array) -> None:
    """Set an independent input and its source from inside ``compute``."""
    root = root_of(component)
    absolute = f"{component.pathname}.{name}"
    flat_source(root, absolute)[:] = np.ravel(value)
    _flat(root.get_nonlinear_vectors()[0], absolute)[:] = np.ravel(value)


def scalar_if_single(values: Any) -> Any:
    """Return a bound or a scale as OpenMDAO's reports expect it: a float, or a flat array."""
    flat = np.ravel(values).astype(float)
    return flat if len(flat) > 1 else float(flat[0])


def options_of(meta: Mapping[str, Any]) -> dict[str, Any]:
    """Return the bounds and scaling of a design variable or a response, for `set_options`."""
    has_ref = meta["ref"] is not None or meta["ref0"] is not None
    names = ["ref", "ref0"] if has_ref else ["scaler", "adder"]
    if meta.get("type") != "obj":
        names += ["lower", "upper"] if meta.get("equals") is None else ["equals"]
    return {name: meta[name] for name in names}


def set_options(system: System, meta: Mapping[str, Any], **options: Any) -> None:
    """Change a design variable or a response that a system or one inside it has declared.

    This is ``set_constraint_options`` and its kin, but a bound that is not given stays, and it
    also reaches what was declared in a ``setup`` method. A driver that is running keeps the
    scaled bounds that it has.
    """
    owner, name = next(
        (inner, name)
        for inner in system.system_iter(include_self=True)
        for declared in (inner._design_vars, inner._responses)
        for name, other in declared.items()
        if other is meta
    )
    if options.keys() & {"lower", "upper"}:
        options = {"lower": meta["lower"], "upper": meta["upper"]} | options
    options = {key: v if v is None else scalar_if_single(v) for key, v in options.items()}
    setters = {"con": owner.set_constraint_options, "obj": owner.set_objective_options}
    problem = system._problem_meta
    before, problem["static_mode"] = problem["static_mode"], False
    try:
        setters.get(meta.get("type", ""), owner.set_design_var_options)(name, **options)
    finally:
        problem["static_mode"] = before


@contextmanager
def with_options(system: System, meta: Mapping[str, Any], **options: Any) -> Iterator[None]:
    """Keep these `set_options` for the length of the block, and then all as it was."""
    before = options_of(meta)
    if options:
        set_options(system, meta, **options)
    try:
        yield
    finally:
        set_options(system, meta, **before)


def forget_optimization(model: System) -> None:
    """Remove the design variables, objectives and constraints that a model declares itself."""
    for system in model.system_iter(include_self=True):
        static = system._static_design_vars, system._static_responses
        for declared in (system._design_vars, system._responses, *static):
            declared.clear()


def approximates(system: System) -> bool:
    """Whether ``approx_totals`` is on for a group."""
    return bool(system._owns_approx_jac)


def declared_partials(component: Component) -> list[dict[str, Any]]:
    """Return the metadata of a component's partials with respect to its inputs."""
    inputs = component.get_io_metadata("input", [], return_rel_names=False)
    return [meta for (_, wrt), meta in component._subjacs_info.items() if wrt in inputs]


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
    meta = prob.model._problem_meta  # This may be left from another Problem that had the model.
    return meta is not None and meta["model_options"] is prob.model_options


def is_finally_set_up(prob: om.Problem) -> bool:
    """Whether ``final_setup`` has run since the last ``setup``."""
    return is_set_up(prob) and prob.model._problem_meta["setup_status"].name == "POST_FINAL_SETUP"


def setup_arguments(prob: om.Problem) -> dict[str, Any]:
    """Return the arguments with which ``setup`` was last called."""
    return {
        "mode": prob.model._problem_meta["orig_mode"],
        "force_alloc_complex": prob.model._problem_meta["force_alloc_complex"],
        "derivatives": prob.model._problem_meta["use_derivatives"],
    }


def driver_metadata(prob: om.Problem) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the driver's live design variables, objectives and constraints."""
    responses = prob.driver._responses.items()
    of_kind = {kind: {n: m for n, m in responses if m["type"] == kind} for kind in ("obj", "con")}
    return prob.driver._designvars, of_kind["obj"], of_kind["con"]


def set_design(prob: om.Problem, point: Array, scaled: bool) -> None:
    """Set all the design variables from one vector, in the driver's order and units."""
    start = 0
    for meta in prob.driver._designvars.values():
        value, start = np.array(point[start : start + meta["size"]]), start + meta["size"]
        for kind in ("total", "unit")[not scaled :]:
            scaler, adder = meta.get(f"{kind}_scaler"), meta.get(f"{kind}_adder")
            value = value / (1.0 if scaler is None else scaler) - (0.0 if adder is None else adder)
        whole = np.array(prob.get_val(meta["source"], get_remote=True))
        where = slice(None) if meta["indices"] is None else meta["indices"].shaped_array(flat=True)
        whole.reshape(-1)[where] = value
        prob.set_val(meta["source"], whole)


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
    driver, recording = prob.driver, prob.model._problem_meta["recording_iter"]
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


def recorders_on(owner: Any) -> list[Any]:
    """Return the recorders of one problem, driver, system or solver."""
    return list(owner._rec_mgr)


def recolor(driver: Driver) -> None:
    """Have a driver compute its colouring anew, if it was given that of another Jacobian."""
    if driver._coloring_info.static is not None:
        driver._coloring_info.static, driver._coloring_info.dynamic = None, True


def recorder_path(recorder: om.SqliteRecorder) -> str:
    """Return the file that a started recorder writes to."""
    return str(recorder.connection.execute("PRAGMA database_list").fetchone()[2])


def recorded_cases(recorder: om.SqliteRecorder) -> int:
    """Return the counter of the last case that a recorder has written."""
    if recorder.connection is None:  # Another rank writes.
        return 0
    last = "SELECT record_type, rowid FROM global_iterations ORDER BY id DESC LIMIT 1"
    for kind, row in recorder.connection.execute(last).fetchall():
        table = "problem_cases" if kind == "problem" else f"{kind}_iterations"
        (counter,) = recorder.connection.execute(f"SELECT counter FROM {table} WHERE id = {row}")
        return int(counter[0])
    return 0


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
def _watching(owner: Any, callback: Callable[[], None]) -> Iterator[None]:
    own, owner._rec_mgr = owner._rec_mgr, RecordingManager()
    for recorder in (*own, _Watcher(callback)):
        owner._rec_mgr.append(recorder)
    try:
        yield
    finally:
        owner._rec_mgr = own


@contextmanager
def watching_driver(
    prob: om.Problem, callback: Callable[[BaseException | None], None]
) -> Iterator[None]:
    """Call back after each evaluation of this block's drivers, with what it raised, if anything.

    A driver may swallow the error. The model's recorders are called while it is still on its way.
    """
    ambient, raised = sys.exception(), None

    def note() -> None:
        nonlocal raised
        raised = None if sys.exception() is ambient else sys.exception()

    with _watching(prob.model, note), _watching(prob.driver, lambda: callback(raised)):
        yield


def halt(driver: om.pyOptSparseDriver, error: BaseException) -> None:
    """Have a running pyOptSparseDriver evaluate nothing more, and raise this when it has ended."""
    driver._exc_info = driver._exc_info or (type(error), error, error.__traceback__)
    driver._user_termination_flag = True


def halted_by(driver: om.pyOptSparseDriver) -> BaseException | None:
    """Return the error that a running pyOptSparseDriver has swallowed, Ctrl-C included."""
    if driver._exc_info:
        return driver._exc_info[1]
    is_ctrl_c = driver._user_termination_flag and driver.options["user_terminate_signal"] is None
    return KeyboardInterrupt() if is_ctrl_c else None


@contextmanager
def first_on_ctrl_c(driver: om.pyOptSparseDriver, handler: Callable) -> Iterator[None]:
    """Have a pyOptSparseDriver's handler call this one first. Afterwards it may run again."""
    if driver.options["user_terminate_signal"] is None:
        driver._signal_cache = handler
    try:
        yield
    finally:
        driver._signal_cache, driver._user_termination_flag, driver._exc_info = None, False, None


def is_evaluating(root: om.Group) -> bool:
    """Whether a model is being run or differentiated."""
    return bool(root._problem_meta["recording_iter"].stack)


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
    # This is OpenMDAO's one switch against emptying the folder. It writes each report only once.
    with mock.patch.dict(os.environ, OPENMDAO_CLI_LIST_PRE_POST_MODE="true"):
        prob.setup(**setup_arguments(prob))


def carry_over_recording_and_approximation(old: System, new: System) -> None:
    """Give a system that a setup has made anew the recorders and ``approx_totals`` of the old."""
    for recorder in old._rec_mgr:
        if not any(type(recorder) is type(own) for own in new._rec_mgr):
            new.add_recorder(recorder)
            new.recording_options.update(dict(old.recording_options.items()))
    if isinstance(old, om.Group) and approximates(old) and not approximates(new):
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
        yield lambda problem: _name_of(problem) in names
    finally:
        names[:], hooks.use_hooks = taken, hooked
        for name, value in environment.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _name_of(problem: om.Problem) -> str:
    return str(problem.msginfo.partition(" ")[2])


def with_its_keywords(build: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """Within `unseen`, return what ``build`` makes, and its own ``name`` and ``reports``."""
    unasked = "as_the_environment_says"  # No report has this name, so none is activated.
    with mock.patch.dict(os.environ, TESTFLO_RUNNING="0", OPENMDAO_REPORTS=f"{unasked},"):
        warnings.filterwarnings("ignore", f".*{unasked}")
        made, plain = build(), om.Problem()
    given: dict[str, Any] = {}
    if isinstance(made, om.Problem):
        if _name_of(made).rstrip(digits) != _name_of(plain).rstrip(digits):
            given["name"] = _name_of(made)
        if made._reports != plain._reports:
            given["reports"] = made._reports
            om.clear_reports(made)
            om.clear_reports(made.driver)
    return made, given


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
    found = root.get_io_metadata("input", ["shape_by_conn"], return_rel_names=False)
    names = [
        meta["prom_name"]
        for absolute, meta in found.items()
        if meta.get("shape_by_conn")
        and (source := root.get_source(absolute)).startswith("_auto_ivc.")
        and nodes["o", source]["attrs"].shape is None
    ]
    return list(dict.fromkeys(names))


def discrete_sources(root: om.Group) -> MutableMapping[str, Any]:
    """Return the live values of all discrete outputs, by their absolute names."""
    return root._discrete_outputs


def is_complex(root: om.Group) -> bool:
    """Whether the vectors can hold complex numbers."""
    outputs = root.get_nonlinear_vectors()[1]
    outputs.set_complex_step_mode(True)
    try:
        return np.iscomplexobj(outputs.asarray())
    finally:
        outputs.set_complex_step_mode(root.under_complex_step)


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

    def matches(patterns: Any, kinds: tuple[str, ...]) -> list[str]:
        return [
            f"{component.pathname}.{name}"
            for name in component.get_io_metadata(kinds, [])
            if any(name == given or fnmatchcase(name, given) for given in np.ravel(patterns))
        ]

    by = ("input",) if component.is_explicit() else ("input", "output")
    return {
        pair
        for (of, wrt), meta in component._declared_partials_patterns.items()
        if not meta["dependent"] and {*np.ravel(of), *np.ravel(wrt)} != {"*"}
        for pair in product(matches(of, ("output",)), matches(wrt, by))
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
    _, outputs, residuals = root.get_linear_vectors()
    given, found = (residuals, outputs) if mode == "fwd" else (outputs, residuals)
    for name, seed in seeds.items():
        _flat(given, root.get_source(name))[:] = -seed
    root.run_solve_linear(mode)
    return {name: _flat(found, root.get_source(name)).copy() for name in wanted}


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
            group._first_call_to_linearize = True
            group._clear_jac_caches()


@contextmanager
def only_between(root: om.Group, of: Iterable[str], wrt: Iterable[str]) -> Iterator[None]:
    """Linearise and solve only what lies between these variables, as ``compute_totals`` does."""
    meta, before = root._problem_meta, root._problem_meta["relevance"]
    ends = (
        {s: {"source": s, "parallel_deriv_color": None} for s in map(root.get_source, names)}
        for names in (of, wrt)
    )
    meta["relevance"] = relevance = get_relevance(root, *ends)
    try:
        with relevance.active(root.linear_solver.use_relevance()), relevance.all_seeds_active():
            yield
    finally:
        meta["relevance"] = before
