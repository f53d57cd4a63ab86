"""How to make a copy of a user's model, in any process."""

from __future__ import annotations

import shutil
import tempfile
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.core.system import System
from openmdao.utils.mpi import MPI

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling import solvers
from openmdao_cribdo.sampling.declared import Declared, resolved

_SETUP_LOCK = threading.RLock()  # OpenMDAO's setup uses module-level state.
Shape = tuple[int, ...]
POINTS = -1  # In a shape, the number of points of a vectorised model.


class Argument(NamedTuple):
    """The value with which a model is built, for one of its keywords."""

    value: Array
    units: str | None


class NoKeywordError(ValueError):
    """The model cannot be given a number of points."""


class NoOptimizerError(ValueError):
    """The model has no driver to run."""


class UnsizedInputsError(ValueError):
    """The model has inputs that take their shapes from outside."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(f"The model's input {names[0]!r} has shape_by_conn, and nothing sizes it.")
        self.names = names


class Copy(NamedTuple):
    """A model in a finally set up Problem that nothing else uses."""

    problem: om.Problem
    top: System  # The system that the user gave, or the model of the Problem that they gave.
    is_problem: bool
    mode: str  # The direction of derivatives that the user chose, or "auto".
    variables: list[Declared]  # The design variables that it declared.
    constraints: list[Declared]


@dataclass(frozen=True)
class ModelSpec:
    """A function that makes the model, and what the model would get from the outer Problem.

    Any files that OpenMDAO writes for a copy go to a folder whose name starts with ``folder``.
    """

    factory: Callable[..., System | om.Problem]
    vec_size_option: str | None
    run_driver: bool = False
    path: str = "model"
    model_options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    mode: str = "auto"
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    arguments: Mapping[str, Argument] = field(default_factory=dict)
    # Of the inputs that are exposed unasked. Other values of the arguments must leave them so.
    exposed_defaults: Mapping[str, Array] = field(default_factory=dict)
    folder: str = field(
        default_factory=lambda: str(Path(tempfile.gettempdir(), f"cribdo_{uuid.uuid4().hex[:12]}"))
    )

    @classmethod
    def of(cls, system: System) -> ModelSpec:
        """Describe the model of a system that is being set up."""
        options = system.options
        chosen = options["model"], options["vec_size_option"], options["run_driver"]
        return cls(*chosen, system.pathname, *_openmdao.inherited(system))

    def with_arguments(self, values: Mapping[str, Array]) -> ModelSpec:
        given = {
            name: Argument(np.reshape(values.get(name, value), value.shape), units)
            for name, (value, units) in self.arguments.items()
        }
        return replace(self, arguments=given)

    def build(self, size: int | None) -> Any:
        """Call the user's function."""
        option = self.vec_size_option
        given: dict[str, Any] = {} if option is None else {option: size}
        for name, (value, _) in self.arguments.items():
            given[name] = value.copy() if value.ndim else float(value)
        try:
            model = self.factory(**given)
        except (KeyError, TypeError) as error:
            for name in (name for name in self.arguments if repr(name) in str(error)):
                raise TypeError(
                    f"arguments names {name!r}, but model({name}={given[name]!r}) fails: {error}. "
                    f"Give it a function that takes {name} and builds the model with that value."
                ) from error
            if option is None or option not in str(error):
                raise
            raise NoKeywordError(
                f"vec_size_option is {option!r}, but the model takes no such keyword: {error}"
            ) from error
        if not isinstance(model, System | om.Problem):
            raise TypeError(
                f"model must return a Component, a Group or a Problem, but it gave {model!r}."
            )
        if isinstance(model, System) and model.pathname is not None:
            raise ValueError(
                f"model returned {model.msginfo}, which is part of a Problem already. It must "
                "make a new system each time: pass the class, or a function that builds one. "
                "If the function builds that Problem, return the Problem itself."
            )
        return model

    def copy(self, size: int | None, complex_step: bool = False) -> Copy:
        """Make a copy that OpenMDAO's commands and reports do not see, and that leaves no files."""
        folder = f"{self.folder}_{uuid.uuid4().hex[:8]}"
        try:
            # A model that silences warnings as it is built, as Aviary does, must not silence ours.
            with _SETUP_LOCK, warnings.catch_warnings(), _openmdao.unseen(folder) as is_new:
                given = self.build(size)
                check_new(given, is_new)
                copy = self._set_up(given, size, complex_step)
        except BaseException as error:
            shutil.rmtree(folder, ignore_errors=True)
            if MPI and "FakeComm" in str(error):
                error.add_note("Under MPI, make the model's Problem with comm=MPI.COMM_SELF.")
            raise
        weakref.finalize(copy.problem, shutil.rmtree, folder, ignore_errors=True)
        return copy

    def _set_up(self, given: System | om.Problem, size: int | None, complex_step: bool) -> Copy:
        problem = given if isinstance(given, om.Problem) else self._in_its_place(given)
        root, mode = problem.model, self.mode
        top = root if problem is given else given
        if not _openmdao.is_set_up(problem):
            _openmdao.drop_coloring(top)  # OpenMDAO refuses it on a group that is not the top.
        if self.run_driver and not problem.driver.supports["optimization"]:
            raise NoOptimizerError(
                "run_driver=True needs a model that returns a Problem with an optimizer as its "
                "driver. Set the driver in the function that builds it, or leave run_driver out."
            )
        if _openmdao.is_set_up(problem):
            mode = _openmdao.setup_arguments(problem)["mode"]
            root.comm = MPI.COMM_SELF if MPI else root.comm  # Under MPI, a driver needs a real one.
        else:
            problem.comm = MPI.COMM_SELF if MPI else problem.comm
            problem.setup(
                mode=mode if self.run_driver else "auto", force_alloc_complex=complex_step
            )
        is_final = _openmdao.is_finally_set_up(problem)
        declared = _openmdao.declared_variables(root), _openmdao.declared_constraints(root)
        _openmdao.drop_recorders(problem)
        if not self.run_driver:
            _openmdao.forget_optimization(root)
            problem.driver = Driver()
            solvers.harden(root, reverse_only=mode == "rev", is_final=is_final)
        problem.set_solver_print(level=-1)
        _openmdao.drop_coloring(root)
        self._finish(problem, size)
        _openmdao.drop_coloring(root)
        if not self.run_driver:
            _openmdao.forget_relevance(root)
        return Copy(problem, top, problem is given, mode, *(resolved(root, d) for d in declared))

    def _in_its_place(self, system: System) -> om.Problem:
        """Put a system at the path of the group that stands for it, for ``model_options``."""
        problem = om.Problem(_openmdao.BlockTransfers())
        problem.model_options.update(self.model_options)
        if not self.path and isinstance(system, om.Group) and type(system) is not om.ParallelGroup:
            problem.model = system
            return problem
        parent, (*above, name) = problem.model, (self.path or "model").split(".")
        for level in above:
            parent = parent.add_subsystem(level, om.Group(), promotes=["*"])
        parent.add_subsystem(name, system, promotes=["*"])
        return problem

    def _finish(self, problem: om.Problem, size: int | None) -> None:
        for name, shape in self.shapes.items():
            problem.set_val(name, np.ones([size or 1 if n == POINTS else n for n in shape]))
        unsized = _openmdao.unsized_inputs(problem.model)
        try:
            problem.final_setup()
        except Exception as error:
            if unsized and not self.shapes and "shape" in str(error):
                raise UnsizedInputsError(unsized) from error
            raise


def check_new(given: System | om.Problem, is_new: Callable[[om.Problem], bool]) -> None:
    if isinstance(given, om.Problem) and not is_new(given):
        raise ValueError(
            "model returned a Problem that existed before the call. Every copy and every worker "
            "needs its own: move the lines that build it into the function."
        )


def remove_folders(prefix: str) -> None:
    """Remove what the copies of a model have written, those of workers that were killed too."""
    for folder in Path(prefix).parent.glob(f"{Path(prefix).name}_*"):
        shutil.rmtree(folder, ignore_errors=True)
