"""Evaluate a block of samples in this process: one by one, or in batches if the model can."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.inner_problem import InnerProblem, ModelSpec

_CACHED_POINTS, _CACHED_PROBLEMS = 2**17, 40


@dataclass(frozen=True)
class Job:
    """Samples to evaluate at one design. Every value is flat, and in the model's units."""

    design: Mapping[str, Array]
    columns: Mapping[str, Array]  # Shape (samples, entries).
    perturb: Mapping[str, str]
    outputs: Mapping[str, int]  # The size of each, for one sample.
    wrt: tuple[str, ...] = ()
    keep_going: bool = False
    # Differentiate by the value that an input takes in the model, not by the design around which
    # it scatters. This is the one way to differentiate by an input that is only sampled.
    by_samples: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def size(self, name: str) -> int:
        """Return the number of entries of one of the model's inputs."""
        return self.design[name].size if name in self.design else self.columns[name].shape[1]

    def part(self, rows: slice | Array) -> Job:
        return replace(self, columns={name: c[rows] for name, c in self.columns.items()})

    def points(self) -> dict[str, Array]:
        """Return the values that the sampled inputs take, scatter and design combined."""
        combine = {"add": np.add, "multiply": np.multiply}
        return {
            name: combine[self.perturb[name]](self.design[name], c) if name in self.perturb else c
            for name, c in self.columns.items()
        }


@dataclass
class Result:
    """Outputs by sample, NaN where one failed; and derivatives, as (samples, of, wrt)."""

    values: dict[str, Array]
    derivatives: dict[tuple[str, str], Array]
    failures: dict[int, str] = field(default_factory=dict)
    runs: int = 0

    @classmethod
    def empty(cls, job: Job) -> Result:
        dtype = np.result_type(float, *job.design.values())
        values = {name: np.full((len(job), n), np.nan, dtype) for name, n in job.outputs.items()}
        derivatives = {
            (name, wrt): np.zeros((len(job), size, job.size(wrt)))
            for name, size in job.outputs.items()
            for wrt in job.wrt
        }
        return cls(values, derivatives)

    def place(self, start: int, part: Result) -> None:
        """Copy in the result of the samples from ``start`` on."""
        for name, values in part.values.items():
            self.values[name][start : start + len(values)] = values
        for pair, block in part.derivatives.items():
            self.derivatives[pair][start : start + len(block)] = block
        self.failures |= {start + index: reason for index, reason in part.failures.items()}
        self.runs += part.runs


class Runner:
    """Holds the inner Problems of one process or thread."""

    def __init__(self, spec: ModelSpec, batch: int) -> None:
        self.spec = spec
        self.batch = batch if spec.vec_size_option else 1
        self._problems: dict[tuple[int | None, bool], InnerProblem] = {}

    def adopt(self, inner: InnerProblem) -> None:
        """Use a Problem that is set up already."""
        self._problems[inner.size, False] = inner

    def run(self, job: Job, advance: Callable[[int], object] = lambda count: None) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""
        result, points = Result.empty(job), job.points()
        is_complex = any(map(np.iscomplexobj, job.design.values()))
        for start in range(0, len(job), self.batch):
            stop = min(start + self.batch, len(job))
            self._run_rows(job, points, start, stop, is_complex, result)
            advance(stop - start)
            if result.failures and not job.keep_going:
                break
        for (_, wrt), block in result.derivatives.items():
            if job.perturb.get(wrt) == "multiply" and not job.by_samples:
                block *= job.columns[wrt][:, None, :]
        return result

    def _problem(self, count: int, is_complex: bool) -> InnerProblem:
        key = (max(count, 2) if self.spec.vec_size_option else None, is_complex)
        if key not in self._problems:
            while len(self._problems) >= _CACHED_PROBLEMS or (
                sum(size or 0 for size, _ in self._problems) > _CACHED_POINTS
            ):
                del self._problems[next(iter(self._problems))]
            self._problems[key] = InnerProblem(self.spec, *key)
        return self._problems[key]

    def _run_rows(
        self, job: Job, points: dict, start: int, stop: int, is_complex: bool, result: Result
    ) -> None:
        count = stop - start
        rows: slice | Array = slice(start, stop)
        # A tail's size changes with the design. Round it up, or each would need its own Problem.
        spare = -count % 2 ** max(count.bit_length() - 4, 0) if job.wrt else 0
        if spare:
            rows = np.minimum(np.arange(start, stop + spare), stop - 1)
        inner = self._problem(count + spare, is_complex)
        values = {**job.design, **{name: column[rows] for name, column in points.items()}}
        result.runs += count + spare
        try:
            inner.run(values)
        except Exception:
            faults = dict.fromkeys(range(count), traceback.format_exc())
        else:
            faults = self._collect(inner, job, start, count, result)
        if faults and count > 1 and (len(faults) == count or job.wrt):
            # One sample can spoil its batch, by an exception or through a solver. Find it.
            for half in ((start, start + count // 2), (start + count // 2, stop)):
                if job.keep_going or not result.failures:
                    self._run_rows(job, points, *half, is_complex, result)
            return
        for row, reason in faults.items():
            result.failures[start + row] = reason
            for block in result.values.values():
                block[start + row] = np.nan
        if job.wrt and not faults:
            step = inner.difference_step(job.wrt)
            if step is None:
                self._differentiate(inner, job, start, count, result)
            else:
                self._difference(inner, job, values, step, slice(start, stop), result)

    def _collect(
        self, inner: InnerProblem, job: Job, start: int, count: int, result: Result
    ) -> dict[int, str]:
        faults = {}
        for name, entries in job.outputs.items():
            block = inner.view(name).reshape(-1, entries)[:count]
            result.values[name][start : start + count] = block
            finite = np.isfinite(block)
            if not finite.all():
                for row in np.flatnonzero(~finite.all(axis=1)):
                    faults[int(row)] = f"output {name!r} is {block[row][~finite[row]][0]}"
        return faults

    def _differentiate(
        self, inner: InnerProblem, job: Job, start: int, count: int, result: Result
    ) -> None:
        """Forward products give every point of a batch at once. One point may go in reverse."""
        of, wrt = dict(job.outputs), {name: job.size(name) for name in job.wrt}
        reverse = inner.size is None and sum(of.values()) < sum(wrt.values())
        entries = [(n, i) for n, size in (of if reverse else wrt).items() for i in range(size)]
        seeds = []
        for name, entry in entries:
            seed = np.zeros(inner.view(name).size)
            seed[entry :: (of if reverse else wrt)[name]] = 1.0
            seeds.append({name: seed})
        products = inner.products(list(of), job.wrt, "rev" if reverse else "fwd", seeds)
        for (name, entry), product in zip(entries, products, strict=True):
            for other, values in product.items():
                if reverse:
                    result.derivatives[name, other][start, entry] = np.ravel(values)
                else:
                    block = np.reshape(values, (-1, of[other]))[:count]
                    result.derivatives[other, name][start : start + count, :, entry] = block

    def _difference(
        self, inner: InnerProblem, job: Job, values: dict, step: float, rows: slice, result: Result
    ) -> None:
        """Central differences, for the one case in which OpenMDAO has no derivatives to give."""
        count = rows.stop - rows.start
        for wrt in job.wrt:
            size = job.size(wrt)
            for entry in range(size):
                shift = step * np.eye(1, size, entry)
                for sign in (1, -1):
                    inner.run({**values, wrt: values[wrt] + sign * shift})
                    result.runs += count
                    for of, entries in job.outputs.items():
                        found = inner.view(of).reshape(-1, entries)[:count]
                        result.derivatives[of, wrt][rows, :, entry] += sign * found / (2 * step)
