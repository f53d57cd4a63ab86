"""Evaluate a block of samples in this process: one by one, or in batches if the model can."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Job, Result, value_key
from openmdao_cribdo.sampling.failures import reason_for
from openmdao_cribdo.sampling.inner_problem import InnerProblem, State
from openmdao_cribdo.sampling.linearisation import Linearisation, Run
from openmdao_cribdo.sampling.model_spec import ModelSpec

_CACHED_POINTS, _CACHED_PROBLEMS = 2**17, 40


class _Slot:
    """An inner Problem, and what has been worked out for it."""

    def __init__(self, inner: InnerProblem) -> None:
        self.inner = inner
        self._solved: tuple[Hashable, State | None] | None = None

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.inner)

    def nominal_solution(self, job: Job, result: Result) -> State | None:
        """Return the solution at the job's design and nominal point, if the model finds it."""
        values = {**job.design, **replace(job, columns=job.nominal).points()}
        key = value_key([values, job.discrete])
        if self._solved is None or self._solved[0] != key:
            result.shared_runs += 1
            try:
                self.inner.run(values, job.discrete, self.inner.start)
                self._solved = (key, self.inner.state())
            except (Exception, SystemExit):
                self._solved = (key, None)
        return self._solved[1]


class Runner:
    """Holds the inner Problems of one process or thread."""

    def __init__(self, spec: ModelSpec, batch: int) -> None:
        self.spec = spec
        self.batch = batch if spec.vec_size_option else 1
        self._slots: dict[tuple[int | None, bool], _Slot] = {}

    def adopt(self, inner: InnerProblem) -> None:
        """Use a Problem that is set up already."""
        self._slots[inner.size, False] = _Slot(inner)

    def prepare(self, job: Job) -> om.Problem:
        """Set up the copy that the job's first batch needs, and return it."""
        count = min(len(job), self.batch)
        return self._slot(count + _spare(job, count), _is_complex(job)).inner.problem

    def run(self, job: Job, advance: Callable[[int], object] = lambda count: None) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""
        result, points, is_complex = Result.empty(job), job.points(), _is_complex(job)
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

    def _slot(self, count: int, is_complex: bool) -> _Slot:
        key = (max(count, 2) if self.spec.vec_size_option else None, is_complex)
        if key not in self._slots:
            while len(self._slots) >= _CACHED_PROBLEMS or (
                sum(size or 0 for size, _ in self._slots) > _CACHED_POINTS
            ):
                del self._slots[next(iter(self._slots))]
            self._slots[key] = _Slot(InnerProblem(self.spec, *key))
        return self._slots[key]

    def _run_rows(
        self, job: Job, points: dict, start: int, stop: int, is_complex: bool, result: Result
    ) -> None:
        count, spare = stop - start, _spare(job, stop - start)
        rows: slice | Array = slice(start, stop)
        if spare:
            rows = np.minimum(np.arange(start, stop + spare), stop - 1)
        slot = self._slot(count + spare, is_complex)
        values = {**job.design, **{name: column[rows] for name, column in points.items()}}
        run = Run(values, job.discrete)
        result.runs += count + spare
        faults = _attempt(slot.inner, run, job, slice(start, stop), result)
        if faults and count > 1 and (len(faults) == count or job.wrt or slot.inner.has_state):
            # One sample can spoil its batch, by an exception or through a solver. Find it.
            for half in ((start, start + count // 2), (start + count // 2, stop)):
                if job.keep_going or not result.failures:
                    self._run_rows(job, points, *half, is_complex, result)
            return
        if faults and slot.inner.has_state and job.nominal:
            run = Run(values, job.discrete, slot.nominal_solution(job, result))
            if run.start is not None:
                result.runs += 1
                faults = _attempt(slot.inner, run, job, slice(start, stop), result)
        for row, reason in faults.items():
            result.failures[start + row] = reason
            for block in result.values.values():
                block[start + row] = np.nan
        if job.wrt and not faults:
            wrt = {name: job.size(name) for name in job.wrt if not slot.inner.is_discrete(name)}
            blocks = {pair: block[start:stop] for pair, block in result.derivatives.items()}
            if wrt:
                cost = slot.linearisation.fill(blocks, job.outputs, wrt, run)
                result.runs += cost.own * (count + spare)
                result.shared_runs += cost.shared * (count + spare)


def _is_complex(job: Job) -> bool:
    return any(map(np.iscomplexobj, job.design.values()))


def _spare(job: Job, count: int) -> int:
    """A tail's size changes with the design. Round it up, or each would need its own Problem."""
    return -count % 2 ** max(count.bit_length() - 4, 0) if job.wrt else 0


def _attempt(
    inner: InnerProblem, run: Run, job: Job, rows: slice, result: Result
) -> dict[int, str]:
    """Run a batch, put its outputs in the result, and return the reason for each failure."""
    count = rows.stop - rows.start
    try:
        inner.run(*run)
    except (Exception, SystemExit) as error:
        return dict.fromkeys(range(count), reason_for(error))
    faults = {}
    for name, entries in job.outputs.items():
        result.values[name][rows] = block = inner.view(name).reshape(-1, entries)[:count]
        finite = np.isfinite(block)
        if not finite.all():
            for row in np.flatnonzero(~finite.all(axis=1)):
                faults[int(row)] = f"output {name!r} is {block[row][~finite[row]][0]}"
    return faults
