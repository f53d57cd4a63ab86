"""Everything that this package needs from OpenMDAO beyond its public API.

Each function has a test of its own in tests/test_openmdao_internals.py, so a release of OpenMDAO
that moves one of these names fails there first.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.driver import RecordingDebugging
from openmdao.core.system import System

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
    """Whether an input takes its value through ``src_indices``."""
    return bool(root.get_conn_graph().nodes["i", absolute_input]["attrs"].src_inds_list)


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
