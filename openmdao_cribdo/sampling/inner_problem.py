"""A user's model in a Problem of its own, run from the same starting state every time."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling import own_driver, solvers
from openmdao_cribdo.sampling.model_spec import ModelSpec


class State(NamedTuple):
    """All of a model that a run can depend on, and the residuals that its solvers had reached."""

    vectors: list[Array]
    discrete: dict[str, Any]
    residuals: dict[str, float]


@dataclass
class Tally:
    """The points at which some copies of a model have been run, and linearised."""

    runs: int = 0
    shared_runs: int = 0
    linearizations: int = 0

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Count the runs of this block as made once for many samples."""
        before = self.runs
        try:
            yield
        finally:
            self.shared_runs += self.runs - before
            self.runs = before


class InnerProblem:
    """The model, for one point or, if it is vectorised, for ``size`` points at once."""

    def __init__(self, spec: ModelSpec, size: int | None, complex_step: bool = False) -> None:
        self.copy = spec.copy(size, complex_step)
        self.problem, self.size, self.runs_driver = self.copy.problem, size, spec.run_driver
        self.tally, self.points = Tally(), size or 1
        self.passes = 0  # Of this copy alone: while it stays the same, so does the copy's state.
        self._arguments = spec.arguments
        self.root = root = self.problem.model
        if complex_step:
            self._check_complex_step()
            self.problem.set_complex_step_mode(True)
        if self.runs_driver:
            solvers.forget_history(root)
            own_driver.quieten(self.problem)
        self.has_state = self.runs_driver or solvers.has_state(root)
        self._discrete = _openmdao.discrete_sources(root)
        self._linear = [vector.asarray() for vector in self._linear_vectors()]
        self._views: dict[str, Array] = {}
        self._vectors = self._stale_vectors()
        self.start = State([], {}, {})
        self.start = self.state()

    def _check_complex_step(self) -> None:
        if self.runs_driver:
            raise RuntimeError("An optimizer cannot be complex-stepped. Use method='fd'.")
        if not _openmdao.is_complex(self.root):
            raise RuntimeError(
                "Complex step needs setup(force_alloc_complex=True) in the function that builds "
                "the model's Problem."
            )

    @contextmanager
    def complex_mode(self, wanted: bool) -> Iterator[None]:
        """Make the runs of this block complex, if that is wanted."""
        try:
            if wanted:
                self._switch(True)
            yield
        finally:
            if wanted:
                self._switch(False)

    def _switch(self, is_complex: bool) -> None:
        self.problem.set_complex_step_mode(is_complex)
        self._views, self._vectors = {}, self._stale_vectors()

    def _linear_vectors(self) -> tuple[Any, ...]:
        has_derivatives = _openmdao.setup_arguments(self.problem)["derivatives"]
        return self.root.get_linear_vectors() if has_derivatives else ()

    def _stale_vectors(self) -> list[Array]:
        # With no solver, each input is set before it is read, and only outputs can be stale.
        vectors = self.root.get_nonlinear_vectors()
        return [vector.asarray() for vector in (vectors if self.has_state else vectors[1:2])]

    def state(self) -> State:
        """Return the present state, for later runs to start from."""
        discrete = {name: _private(value) for name, value in self._discrete.items()}
        vectors = [data.copy() for data in self._vectors]
        return State(vectors, discrete, self.start.residuals | solvers.reached_residuals(self.root))

    def view(self, name: str) -> Array:
        """Return the flat array that holds a variable's value, at its source."""
        if name not in self._views:
            self._views[name] = _openmdao.flat_source(self.root, name)
        return self._views[name]

    def default(self, name: str) -> Array:
        """Return the flat value that a variable had when the model was handed over."""
        outputs = self.start.vectors[1 if self.has_state else 0]
        return outputs[
            slice(*self.root.get_nonlinear_vectors()[1].get_range(self.root.get_source(name)))
        ]

    def is_discrete(self, name: str) -> bool:
        may_be = bool(self.start.discrete) and name not in self._arguments
        return may_be and self.root.get_source(name) in self.start.discrete

    def run(
        self, values: Mapping[str, Array], discrete: Mapping[str, Any], start: State | None = None
    ) -> None:
        """Run at these values, each one row or a row for each point.

        Nothing is left of the last run for a result to depend on. From a given ``start``, a
        solver need do no better than it did there.
        """
        self._load(values, discrete, start or self.start)
        try:
            if self.runs_driver:
                self._count()
                with solvers.content_with(self.root, start.residuals if start else {}):
                    own_driver.run_own_driver(self.problem, (start or self.start).residuals)
            elif self.has_state:
                solvers.solve(self.root, self._pass, start.residuals if start else {})
            else:
                self._pass()
        except BaseException:
            self.clear_linear()
            raise

    def _load(self, values: Mapping[str, Array], discrete: Mapping[str, Any], start: State) -> None:
        for data, initial in zip(self._vectors, start.vectors, strict=True):
            data[:] = initial
        for source, value in start.discrete.items():
            self._discrete[source] = _private(value)
        for name, value in discrete.items():
            self._discrete[self.root.get_source(name)] = _private(value)
        for name, value in values.items():
            if name in self._arguments:  # The copy was built with it.
                continue
            if name not in self._views and self.is_discrete(name):
                source = self.root.get_source(name)
                self._discrete[source] = _like(self.start.discrete[source], value.real)
            else:
                self.view(name).reshape(-1, value.shape[-1])[:] = value

    def _count(self) -> None:
        self.passes += 1
        self.tally.runs += self.points

    def _pass(self) -> None:
        self._count()
        self.root.run_solve_nonlinear()

    def clear_linear(self) -> None:
        """Zero the linear vectors, where a failed run may have left NaN."""
        for data in self._linear:
            data[:] = 0.0


def _private(value: Any) -> Any:
    """Return a discrete value that a run may change in place, with no effect on the next."""
    if isinstance(value, list | dict | set | np.ndarray):
        with suppress(TypeError, copy.Error):  # It holds something like an open file.
            return copy.deepcopy(value)
    return value


def _like(default: Any, sample: Array) -> Any:
    """Return a sample of a discrete input in the type of its default."""
    typed = sample.reshape(np.shape(default)).astype(np.asarray(default).dtype)
    return typed if isinstance(default, np.ndarray) else type(default)(typed.tolist())
