import inspect
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import openmdao.api as om
from openmdao.core.system import System
from openmdao.recorders.case_recorder import CaseRecorder

from openmdao_cribdo._openmdao import keep_recorder_path, root_of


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
        prob.setup(
            mode=prob._orig_mode,
            force_alloc_complex=prob._metadata["force_alloc_complex"],
            derivatives=prob._metadata["use_derivatives"],
        )


def carry_over_recording_and_approximation(old: System, new: System) -> None:
    """Give a system that a setup has made anew the recorders and ``approx_totals`` of the old."""
    for recorder in old._rec_mgr:
        if not any(type(recorder) is type(own) for own in new._rec_mgr):
            new.add_recorder(recorder)
            new.recording_options.update(dict(old.recording_options.items()))
    if isinstance(old, om.Group) and old._owns_approx_jac and not new._owns_approx_jac:
        new.approx_totals(next(iter(old._approx_schemes), "fd"), **old._owns_approx_jac_meta)
