"""Solve a model's equalities for some of its inputs in each sample, as an aircraft is trimmed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Failure, Job
from openmdao_cribdo.sampling import broyden
from openmdao_cribdo.sampling.copies import Slot
from openmdao_cribdo.sampling.failures import reason_for
from openmdao_cribdo.sampling.inner_problem import State
from openmdao_cribdo.sampling.linearisation import Blocks, Entries, Run, Sizes
from openmdao_cribdo.sampling.trim_equations import Part, TrimEquations

_TOLERANCE = 1e-8  # Well below the 1e-6 to which drivers converge, and by which checks step.
_START_TOLERANCE = 1e-3  # The samples only start from the nominal solution.
_STEP = 1e-4  # For a model with no derivatives, which may be a program that prints few digits.
_NEAR = 0.1  # Of a size. A longer way from the last design's solution may lead to another root.
_NUDGE = 0.1  # Of a typical size. At a start of zero, a Jacobian is often singular.


class Anchor(NamedTuple):
    """A nominal solution, its Jacobian, and its slopes by some inputs."""

    x: Array
    jacobian: Array
    point: Mapping[str, Array]
    slopes: Mapping[str, Array]
    state: State | None = None

    def predict(self, values: Mapping[str, Array], rows: int) -> Array:
        moves = (
            ((values[name].real - self.point[name])[..., None, :] * slope).sum(axis=-1)
            for name, slope in self.slopes.items()
        )
        return sum(moves, np.tile(self.x, (rows, 1)))


class Trimming:
    """The iteration for one batch of ``rows`` points on one copy.

    ``fill_held`` is like `Linearisation.fill`. The job's settings say whether the model gives no
    Jacobian, which is then differenced here, and whether a solution beyond the bounds is one too.
    """

    def __init__(
        self, slot: Slot, job: Job, fill_held: Callable[..., None], run: Run, rows: int
    ) -> None:
        inner, equations = slot.inner, slot.equations(job)
        self._inner, self._equations = inner, equations
        self._takes_differences = slot.linearisation.takes_differences
        self._fill_held, self._run, self._rows = fill_held, run, rows
        self._is_blind, self._is_nominal = (
            "trim_is_blind" in job.settings,
            "is_nominal" in job.settings,
        )
        box = equations.box
        free = box._replace(lower=box.lower - np.inf, upper=box.upper + np.inf)
        self._box = free if "trim_may_leave" in job.settings else box
        self._is_complex = any(map(np.iscomplexobj, run.values.values()))
        self._whole = {
            name: np.broadcast_to(run.values.get(name, inner.default(name)[:size]), (rows, size))
            for name, size, _ in equations.variables
        }
        self._last: tuple[Array, int, Array] | None = None
        self._error: BaseException | None = None

    def solve(self, anchor: Anchor | None) -> tuple[Run, dict[int, Failure]]:
        """Leave the copy at the solution. Return the run that gives it, and the rows with none.

        The ``anchor`` of samples is at their design, and that of a nominal point at an earlier one.
        """
        if anchor is not None and self._is_nominal:
            x, residuals, found = self._continued(anchor) or self._roots(None, _TOLERANCE)
        else:
            x, residuals, found = self._roots(anchor, _TOLERANCE)
        if self._is_complex and found.all():
            imaginary = self._residuals(x).imag[:, :, None]
            x = x - 1j * (broyden.inverses(self._jacobians(x)) @ imaginary)[:, :, 0]
        if found.any():
            found &= np.isfinite(self._residuals(x)).all(axis=1)
        faults = {int(i): self._failure(x[i].real, residuals[i]) for i in np.flatnonzero(~found)}
        return self._at(x), faults

    def _continued(self, anchor: Anchor) -> broyden.Roots | None:
        reach = _NEAR * np.maximum(np.abs(anchor.x), self._box.typical)
        if not np.all(np.abs(anchor.predict(self._run.values, 1) - anchor.x) <= reach):
            return None
        roots = self._roots(anchor, _TOLERANCE)
        return roots if roots.found.all() and np.all(np.abs(roots.x - anchor.x) <= reach) else None

    def anchor(self, sampled: Sizes) -> Anchor | None:
        """Solve the one row, and linearise it by these inputs too, if the model has derivatives."""
        x, _, found = self._roots(None, _START_TOLERANCE)
        if not found[0]:
            return None
        residuals, state = self._residuals(x)[0], self._inner.state()
        if self._is_blind:
            anchor = Anchor(x[0], self._jacobians(x)[0], {}, {})
        else:
            anchor = self.fill({}, {}, {} if self._takes_differences else sampled, self._at(x), {})
        (inverse,) = broyden.inverses(anchor.jacobian[None])
        if not np.isfinite(inverse).all():
            return None
        return anchor._replace(x=self._box.clip(x[0] - inverse @ residuals), state=state)

    def fill(self, blocks: Blocks, of: Sizes, wrt: Sizes, run: Run, entries: Entries) -> Anchor:
        """Write the derivatives at a run that is in trim, and return its first row as an anchor.

        By the implicit function theorem, dy/dp = y_p - y_x inv(r_x) r_p.
        """
        equations, held = self._equations, self._held(of, wrt, run, entries)
        inverse = broyden.inverses(jacobian := _jacobian(equations, held))
        solved = {part.name: part.entries for part in equations.variables}
        follows = {p: -inverse @ _residual_rows(equations, held, p) for p in wrt}
        for y, p in product(of, wrt):
            by_x = _gathered(equations.variables, {name: held[y, name] for name in solved})
            blocks[y, p][:] = held[y, p] + by_x @ follows[p]
            if p in solved:
                blocks[y, p][:, :, solved[p]] = 0.0
        slopes = {p: np.nan_to_num(follows[p][0], posinf=0, neginf=0) for p in wrt}
        point = {name: value.copy() for name, value in run.values.items()}
        return Anchor(_gathered(equations.variables, point)[0], jacobian[0], point, slopes)

    def _held(self, of: Sizes, wrt: Sizes, run: Run, entries: Entries) -> Blocks:
        of, wrt, entries = self._equations.widened(of, wrt, entries)
        blocks = {(y, x): np.zeros((self._rows, of[y], wrt[x])) for y in of for x in wrt}
        self._fill_held(blocks, of, wrt, run, entries)
        return blocks

    def _roots(self, anchor: Anchor | None, tolerance: float) -> broyden.Roots:
        # With no nominal solution to start from, the bounds choose among several roots.
        box = self._equations.box if anchor is None else self._box
        if anchor is None:
            x = box.clip(_gathered(self._equations.variables, self._whole).real)
            other = box.clip(x + _NUDGE * box.typical * np.where(x < box.upper, 1, -1))
        else:
            x, other = box.clip(anchor.predict(self._run.values, self._rows)), anchor.x
        guess = None if anchor is None else anchor.jacobian

        def solved(start: Array, box: broyden.Box) -> broyden.Roots:
            def residuals(at: Array) -> Array:
                return self._residuals(at).real.copy()

            return broyden.solve(residuals, self._jacobians, start, guess, box, tolerance)

        roots = solved(x, box)
        is_lost = ~np.isfinite(roots.residuals.sum(axis=1))
        if (again := ~roots.found & ((anchor is None) | is_lost)).any():
            new = solved(np.where(again[:, None], other, roots.x), self._box)
            for first, second in zip(roots, new, strict=True):
                first[again] = second[again]
        return roots

    def _at(self, x: Array) -> Run:
        return self._run._replace(values={**self._run.values, **self._placed(self._whole, x)})

    def _placed(self, whole: Mapping[str, Array], x: Array) -> dict[str, Array]:
        """Return the variables, with the unknowns in place of their own entries."""
        placed = {name: value.astype(np.result_type(value, x)) for name, value in whole.items()}
        start = 0
        for name, _, entries in self._equations.variables:
            placed[name][:, entries] = x[:, start : start + len(entries)]
            start += len(entries)
        return placed

    def _residuals(self, x: Array) -> Array:
        """Bring the copy to x, unless it is there."""
        inner, last = self._inner, self._last
        if last is None or last[1] != inner.passes or not np.array_equal(last[0], x):
            found = self._evaluated(self._at(x))
            last = self._last = (x.copy(), inner.passes, found)
        return last[2]

    def _evaluated(self, run: Run) -> Array:
        equations = self._equations
        try:
            self._inner.run(*run)
        except (Exception, SystemExit) as error:
            if self._rows > 1:  # Only the runner can find the row that is at fault.
                raise
            self._error = error
            return np.full((1, len(equations.targets)), np.nan)
        views = {p.name: self._inner.view(p.name).reshape(-1, p.size) for p in equations.equalities}
        return _gathered(equations.equalities, views)[: self._rows] - equations.targets

    def _jacobians(self, x: Array) -> Array:
        if not self._is_blind and not self._is_complex:
            self._residuals(x)
            return _jacobian(self._equations, self._held({}, {}, self._at(x), {}))
        if self._is_complex:
            real = {name: value.real for name, value in self._run.values.items()}
            whole = {name: value.real for name, value in self._whole.items()}
            steps = (self._placed(whole, x + 1e-40j * unit) for unit in np.eye(x.shape[1]))
            rises = [self._evaluated(self._run._replace(values=real | step)) for step in steps]
            return np.stack(rises, axis=2).imag * 1e40
        box, here = self._equations.box, self._residuals(x)
        sizes = _STEP * np.where(x == 0, box.typical, np.maximum(np.abs(x), _STEP * box.typical))
        sizes = np.where(x + sizes > box.upper, -sizes, sizes)
        rises = [self._evaluated(self._at(x + sizes * unit)) - here for unit in np.eye(x.shape[1])]
        return np.stack(rises, axis=2) / sizes[:, None]

    def _failure(self, x: Array, residuals: Array) -> Failure:
        if self._error is not None and not np.isfinite(residuals).all():
            return reason_for(self._error)
        return Failure("trim", self._equations.unsolved(x, residuals))


def _gathered(parts: list[Part], arrays: Mapping[str, Array]) -> Array:
    return np.concatenate([arrays[part.name][..., part.entries] for part in parts], axis=-1)


def _residual_rows(equations: TrimEquations, blocks: Blocks, wrt: str) -> Array:
    return np.hstack([blocks[part.name, wrt][:, part.entries] for part in equations.equalities])


def _jacobian(equations: TrimEquations, blocks: Blocks) -> Array:
    by = {part.name: _residual_rows(equations, blocks, part.name) for part in equations.variables}
    return _gathered(equations.variables, by)
