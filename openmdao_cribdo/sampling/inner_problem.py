"""A user's model in a Problem of its own, run from the same starting state every time."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import openmdao.api as om
from openmdao.core.system import System
from openmdao.utils.mpi import MPI, FakeComm

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling import solvers

_SETUP_LOCK = threading.RLock()  # OpenMDAO's setup uses module-level state.


@dataclass(frozen=True)
class ModelSpec:
    """How to make the model. ``folder`` is where any files that OpenMDAO writes for it go."""

    factory: Callable[..., System]
    vec_size_option: str | None
    folder: str

    def build(self, size: int | None) -> System:
        option = self.vec_size_option
        try:
            model = self.factory() if option is None else self.factory(**{option: size})
        except (KeyError, TypeError) as error:
            if option is None or option not in str(error):
                raise
            raise ValueError(
                f"vec_size_option is {option!r}, but the model takes no such keyword: {error}"
            ) from error
        if not isinstance(model, System):
            raise TypeError(f"model must return a Component or a Group, but it gave {model!r}.")
        if model.pathname is not None:
            raise ValueError(
                f"model returned {model.msginfo}, which is part of a Problem already. It must "
                "make a new system each time: pass the class, or a function that builds one."
            )
        return model


class InnerProblem:
    """The model, for one point or, if it is vectorised, for ``size`` points at once."""

    def __init__(self, spec: ModelSpec, size: int | None, complex_step: bool = False) -> None:
        with _SETUP_LOCK:
            self.problem = problem = om.Problem(
                name=f"model_{uuid.uuid4().hex[:12]}",
                comm=MPI.COMM_SELF if MPI else FakeComm(),
                reports=False,
                group_by_pre_opt_post=False,
                work_dir=spec.folder,
            )
            problem.model.add_subsystem("model", spec.build(size), promotes=["*"])
            problem.setup(mode="rev", force_alloc_complex=complex_step, check=False)
            _openmdao.forget_optimization(problem.model)
            solvers.harden(problem.model)
            problem.set_solver_print(level=-1)
            problem.final_setup()
        if complex_step:
            problem.set_complex_step_mode(True)
        self.size = size
        inputs, outputs, _ = problem.model.get_nonlinear_vectors()
        # With no solver, each input is set before it is read, and only outputs can be stale.
        stale = [inputs, outputs] if solvers.has_state(problem.model) else [outputs]
        self._start = [(vector.asarray(), vector.asarray(copy=True)) for vector in stale]
        self._linear = [vector.asarray() for vector in problem.model.get_linear_vectors()]
        self._iterative = solvers.iterative_linear_solvers(problem.model)
        groups = problem.model.system_iter(typ=om.Group)
        self._approximating = [group for group in groups if _openmdao.approximates(group)]
        self._views: dict[str, Array] = {}

    def view(self, name: str) -> Array:
        """Return the flat array that holds a variable's value, at its source."""
        if name not in self._views:
            self._views[name] = _openmdao.flat_source(self.problem.model, name)
        return self._views[name]

    def run(self, values: Mapping[str, Array]) -> None:
        """Run at these values, each one row or a row for each point.

        Nothing is left of the last run for a result to depend on.
        """
        for data, start in self._start:
            data[:] = start
        for name, value in values.items():
            self.view(name).reshape(-1, value.shape[-1])[:] = value
        try:
            self.problem.model.run_solve_nonlinear()
        except Exception:
            self._clear_linear()
            raise

    def difference_step(self, wrt: Sequence[str]) -> float | None:
        """Return a step if these inputs need finite differences of the whole model.

        A group with ``approx_totals`` gives zero derivatives by its own IndepVarComps.
        """
        sources = [self.problem.model.get_source(name) for name in wrt]
        for group in self._approximating:
            if any(source.startswith(group.pathname + ".") for source in sources):
                return _openmdao.difference_step(group)
        return None

    def products(
        self, of: Sequence[str], wrt: Sequence[str], mode: str, seeds: Sequence[dict[str, Any]]
    ) -> list[dict[str, Array]]:
        """Linearise at the last run, and return the Jacobian's product with each seed."""
        before = [solvers.insist(solver) for solver in self._iterative]
        try:
            self.problem.model.run_linearize()
            products = []
            for seed in seeds:
                self._clear_linear()
                seeded = list(seed)
                names = (of, seeded) if mode == "fwd" else (seeded, wrt)
                products.append(self.problem.compute_jacvec_product(*names, mode, seed))
            return products
        finally:
            self._clear_linear()
            for solver, options in zip(self._iterative, before, strict=True):
                solver.options.set(**options)

    def _clear_linear(self) -> None:
        for data in self._linear:
            data[:] = 0.0
