"""Derivatives of a copy of the model at the points that it has just run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling import solvers
from openmdao_cribdo.sampling.approximations import Approximations, Stencil
from openmdao_cribdo.sampling.inner_problem import InnerProblem, State

Sizes = Mapping[str, int]  # The entries of each variable, for one point.
Blocks = Mapping[tuple[str, str], Array]  # By (of, wrt), with the shape (points, of, wrt).
Entries = Mapping[str, Sequence[int]]  # For some outputs, the only entries that are wanted.
_AGREEMENT = 1e-4


class Run(NamedTuple):
    """The arguments of `InnerProblem.run`."""

    values: Mapping[str, Array]
    discrete: Mapping[str, Any]
    start: State | None = None


def has_own_products(model: System) -> bool:
    """Whether the user wrote linear operators, which may work in one direction only."""
    return any(
        system.matrix_free
        or isinstance(system.linear_solver, om.LinearUserDefined)
        or (
            isinstance(system, om.ImplicitComponent)
            and type(system).solve_linear is not om.ImplicitComponent.solve_linear
        )
        for system in model.system_iter(include_self=True)
    )


class Linearisation:
    """Takes the model's own totals in a direction that it supports, or differences it."""

    def __init__(self, inner: InnerProblem) -> None:
        self._inner, self._approximations = inner, Approximations(inner)
        self._iterative = solvers.iterative_linear_solvers(inner.root)
        self._own_products = has_own_products(inner.root)
        self.takes_differences = (
            self._approximations.are_differences or not self._approximations.has_partials
        )
        self._modes: dict[tuple, tuple[str, ...]] = {}
        self._narrowed_to: tuple | None = None

    def fill(self, blocks: Blocks, of: Sizes, wrt: Sizes, run: Run, entries: Entries) -> None:
        """Write the derivatives at the run that has just been made."""
        inner, stencil = self._inner, self._approximations.stencil(list(wrt))
        if stencil is not None:
            return self._difference(blocks, of, wrt, run, stencil)
        before = self._approximations.computes()
        with self._linearised(of, wrt):
            after = self._approximations.computes()
            steps = max((b - a for a, b in zip(before, after, strict=True)), default=0)
            inner.tally.runs += steps * inner.points
            inner.tally.linearizations += self._approximations.has_partials * inner.points
            modes, trial = self._supported(of, wrt), None
            if modes is None:
                modes, trial = self._try_both(of, wrt)
            if trial is None:
                return self._products(blocks, of, wrt, modes, entries)
        with inner.tally.shared():
            self._modes[*of, None, *wrt] = (self._referee(trial, run),)
            inner.run(*run)
            return self.fill(blocks, of, wrt, run, entries)

    @contextmanager
    def _linearised(self, of: Sizes, wrt: Sizes) -> Iterator[None]:
        root = self._inner.root
        before = [solvers.insist(solver) for solver in self._iterative]
        try:
            with ExitStack() as stack:
                if self._approximations.can_narrow:
                    if self._narrowed_to != (*of, None, *wrt):
                        self._narrowed_to = (*of, None, *wrt)
                        _openmdao.restart_approximations(root)
                    stack.enter_context(_openmdao.only_between(root, of, wrt))
                root.run_linearize()
                yield
        except SystemExit as error:
            raise RuntimeError(f"The model's derivatives called sys.exit({error.code}).") from error
        finally:
            self._inner.clear_linear()
            for solver, options in zip(self._iterative, before, strict=True):
                solver.options.set(**options)

    def _product(self, mode: str, seed: dict[str, Array], others: Sizes) -> dict[str, Array]:
        self._inner.clear_linear()
        return _openmdao.total_product(self._inner.root, mode, seed, others)

    def _products(
        self, blocks: Blocks, of: Sizes, wrt: Sizes, modes: tuple[str, ...], entries: Entries
    ) -> None:
        """A product gives one entry at every point of a batch, since the points are independent.

        In reverse, an input that the points share would get their sum: they then go one by one.
        """
        inner, count = self._inner, len(next(iter(blocks.values())))
        shared = inner.size is not None and any(inner.view(n).size == s for n, s in wrt.items())
        wanted = {name: entries.get(name, range(size)) for name, size in of.items()}
        in_reverse = sum(map(len, wanted.values())) * (count if shared else 1)
        cheaper = "rev" if in_reverse < sum(wrt.values()) else "fwd"
        mode = cheaper if cheaper in modes else modes[0]
        seeded, others = (wrt, of) if mode == "fwd" else (of, wrt)
        one_by_one = mode == "rev" and shared
        for rows in [slice(i, i + 1) for i in range(count)] if one_by_one else [slice(count)]:
            for name, size in seeded.items():
                for entry in range(size) if mode == "fwd" else wanted[name]:
                    seed = np.zeros(inner.view(name).size)
                    seed.reshape(-1, size)[rows, entry] = 1.0
                    for other, product in self._product(mode, {name: seed}, others).items():
                        found = product.reshape(-1, others[other])
                        found = found[rows] if len(found) > 1 else found
                        if mode == "fwd":
                            blocks[other, name][rows, :, entry] = found
                        else:
                            blocks[name, other][rows, entry] = found

    def _supported(self, of: Sizes, wrt: Sizes) -> tuple[str, ...] | None:
        """Return the directions that give the true derivatives, or None if that is not known."""
        mode = self._inner.copy.mode
        if _openmdao.setup_arguments(self._inner.problem)["mode"] == "fwd":
            return ("fwd",)
        if not self._own_products:
            return ("fwd", "rev")
        return (mode,) if mode != "auto" else self._modes.get((*of, None, *wrt))

    def _try_both(self, of: Sizes, wrt: Sizes) -> tuple[tuple[str, ...], _Trial | None]:
        """Compare the two directions on one random product. A missing one gives zeros, silently."""
        rng, view = np.random.default_rng(0), self._inner.view
        step, weight = (
            {n: rng.uniform(0.5, 1.5, view(n).size) * _scale(view(n)) ** power for n in names}
            for names, power in ((wrt, 1), (of, -1))
        )
        slopes: dict[str, float] = {}
        for mode, seed, others, dual in (("fwd", step, of, weight), ("rev", weight, wrt, step)):
            try:
                product = self._product(mode, seed, others)
            except Exception:
                if mode == "rev" and not slopes:
                    raise
            else:
                slopes[mode] = sum(product[n] @ dual[n] for n in dual)
        size = max(map(abs, slopes.values()))
        if np.ptp(list(slopes.values())) > _AGREEMENT * size + 1e-12:
            return (), _Trial(step, weight, slopes)
        if size > 0:  # Two zeros show nothing about the next point.
            self._modes[*of, None, *wrt] = tuple(slopes)
        return tuple(slopes), None

    def _referee(self, trial: _Trial, run: Run) -> str:
        """Return the direction that agrees best with a finite difference."""
        inner, length = self._inner, 1e-6

        def weighted() -> float:
            return sum(float(inner.view(n) @ weight) for n, weight in trial.weight.items())

        here = weighted()
        moved = {name: inner.view(name) + length * step for name, step in trial.step.items()}
        inner.run({**run.values, **moved}, run.discrete, run.start)
        slope = (weighted() - here) / length
        return min(trial.slopes, key=lambda mode: abs(trial.slopes[mode] - slope))

    def _difference(
        self, blocks: Blocks, of: Sizes, wrt: Sizes, run: Run, stencil: Stencil
    ) -> None:
        """Step one entry at a time, at all points at once. A step that fails gives NaN."""
        inner, count = self._inner, len(next(iter(blocks.values())))
        here = {name: inner.view(name).reshape(-1, size).copy() for name, size in of.items()}
        signs = {"central": (1, -1), "backward": (0, -1)}.get(stencil.form, (1, 0))
        for name, size in wrt.items():
            value = np.reshape(run.values[name], (-1, size))
            steps = stencil.steps(value, inner.default(name)[:size])
            for entry in range(size):
                shift = steps * np.eye(1, size, entry) * (1j if stencil.form == "cs" else 1)
                ends = [self._at(of, run, name, value + s * shift) if s else here for s in signs]
                for output in of:
                    rise = ends[0][output] - ends[1][output]
                    rise = rise.imag if stencil.form == "cs" else rise
                    slope = rise / (steps[:, [entry]] * (signs[0] - signs[1]))
                    blocks[output, name][:, :, entry] = slope[:count]

    def _at(self, of: Sizes, run: Run, name: str, value: Array) -> dict[str, Array]:
        inner = self._inner
        with inner.complex_mode(np.iscomplexobj(value)):
            try:
                inner.run({**run.values, name: value}, run.discrete, run.start)
                spoilt: complex = 0.0
            except (Exception, SystemExit):
                spoilt = complex(np.nan, np.nan) if np.iscomplexobj(value) else np.nan
            return {n: inner.view(n).reshape(-1, size) + spoilt for n, size in of.items()}


class _Trial(NamedTuple):
    """One directional derivative, as each direction of products gives it."""

    step: dict[str, Array]
    weight: dict[str, Array]
    slopes: dict[str, float]


def _scale(value: Array) -> Array:
    return np.where(value == 0, 1.0, np.abs(value))
