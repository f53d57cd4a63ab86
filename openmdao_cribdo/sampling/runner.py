"""Evaluate a block of samples in this process: one by one, or in batches if the model can."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Failure, Job, Result, value_key
from openmdao_cribdo.sampling.failures import reason_for
from openmdao_cribdo.sampling.inner_problem import InnerProblem, State, Tally
from openmdao_cribdo.sampling.linearisation import Linearisation, Run
from openmdao_cribdo.sampling.model_spec import ModelSpec

_CACHED_POINTS, _CACHED_PROBLEMS = 2**17, 40


Key = tuple[int | None, bool]  # The points of a copy, and whether it is complex.


class _Slot:
    """An inner Problem, and what has been worked out for it."""

    def __init__(self, inner: InnerProblem, tally: Tally) -> None:
        self.inner, inner.tally = inner, tally
        self.solved: tuple[Hashable, State | None] | None = None

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.inner)

    def nominal_solution(self, job: Job) -> State | None:
        """Return the solution at the job's design and nominal point, if the model finds it."""
        values = {**job.design, **replace(job, columns=job.nominal).points()}
        key = value_key([values, job.discrete_inputs])
        if self.solved is None or self.solved[0] != key:
            try:
                with self.inner.tally.shared():
                    self.inner.run(values, job.discrete_inputs, self.inner.start)
                self.solved = (key, self.inner.state())
            except (Exception, SystemExit):
                self.solved = (key, None)
        return self.solved[1]


class _Last(NamedTuple):
    """The batch with which the last job ended, as long as its copy has made no other pass."""

    inner: InnerProblem
    passes: int
    key: Hashable
    run: Run
    cost: int


class Runner:
    """Holds the inner Problems of one process or thread.

    If it ``resumes``, a gradient at the points that it has just run does not run them again.
    """

    def __init__(self, spec: ModelSpec, batch: int, resumes: bool = False) -> None:
        self.spec, self._resumes = spec, resumes
        self.batch = batch if spec.vec_size_option else 1
        self._slots: dict[Key, _Slot] = {}
        self._tally = Tally()
        self._fewest = 1  # Points in a vectorised copy. Some models cannot be made for just one.
        self._last: _Last | None = None

    def adopt(self, inner: InnerProblem) -> None:
        """Use a Problem that is set up already."""
        self._slots[inner.size, False] = _Slot(inner, self._tally)

    def prepare(self, job: Job) -> om.Problem:
        """Set up the copy that the job's first batch needs, and return it."""
        count = min(len(job), self.batch)
        return self._slot(self._key(count + _spare(job, count), _is_complex(job))).inner.problem

    def run(self, job: Job, advance: Callable[[int], object] = lambda count: None) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""
        result, points, is_complex = Result.empty(job), job.points(), _is_complex(job)
        tally = self._tally
        tally.runs = tally.shared_runs = tally.linearizations = 0
        for start in range(0, len(job), self.batch):
            stop = min(start + self.batch, len(job))
            self._run_rows(job, points, slice(start, stop), is_complex, result)
            advance(stop - start)
            if result.failures and not job.keep_going:
                break
        for (_, wrt), block in result.derivatives.items():
            if job.perturb.get(wrt) == "multiply" and not job.by_samples:
                block *= job.columns[wrt][:, None, :]
        result.runs, result.shared_runs = tally.runs, tally.shared_runs
        result.linearizations = tally.linearizations
        return result

    def _key(self, count: int, is_complex: bool) -> Key:
        return max(count, self._fewest) if self.spec.vec_size_option else None, is_complex

    def _slot(self, key: Key) -> _Slot:
        if key not in self._slots:
            while len(self._slots) >= _CACHED_PROBLEMS or (
                sum(size or 0 for size, _ in self._slots) > _CACHED_POINTS
            ):
                del self._slots[next(iter(self._slots))]
            try:
                self._slots[key] = _Slot(InnerProblem(self.spec, *key), self._tally)
            except Exception:
                if key[0] != 1:
                    raise
                self._fewest = 2
                return self._slot((2, key[1]))
        return self._slots[key]

    def _renewed(self, old: _Slot, is_complex: bool) -> _Slot | None:
        """Replace a copy that earlier runs may have spoiled, or that is too small for its model."""
        size = old.inner.size and max(old.inner.size, 2)
        try:
            new = _Slot(InnerProblem(self.spec, size, is_complex), self._tally)
        except Exception:  # The user's function may have only one model to give.
            return None
        if size == old.inner.size and old.solved and old.solved[1]:
            new.solved = old.solved
        self._slots.pop((old.inner.size, is_complex), None)
        self._slots[size, is_complex] = new
        return new

    def _run_rows(
        self, job: Job, points: dict, rows: slice, is_complex: bool, result: Result
    ) -> None:
        start, stop = rows.start, rows.stop
        count, spare = stop - start, _spare(job, stop - start)
        taken = np.minimum(np.arange(start, stop + spare), stop - 1) if spare else rows
        values = {**job.design, **{name: column[taken] for name, column in points.items()}}
        key = self._key(count + spare, is_complex)
        slot = self._slot(key)
        run, faults = self._solve(slot, job, values, rows, result)
        if faults and count > 1 and (len(faults) == count or job.wrt or slot.inner.has_state):
            # One sample can spoil its batch, by an exception or through a solver. Find it.
            before = len(result.failures)
            for half in (slice(start, start + count // 2), slice(start + count // 2, stop)):
                if job.keep_going or not result.failures:
                    self._run_rows(job, points, half, is_complex, result)
            if len(result.failures) == before:
                self._slots.pop(key, None)
            return
        if faults and count == 1 and (new := self._renewed(slot, is_complex)):
            slot, (run, faults) = new, self._solve(new, job, values, rows, result)
            self._fewest = self._fewest if faults else 2
        for row, reason in faults.items():
            result.failures[start + row] = reason
            for block in result.values.values():
                block[start + row] = np.nan
        if job.wrt and not faults:
            self._differentiate(slot, job, run, rows, result)

    def _solve(
        self, slot: _Slot, job: Job, values: dict[str, Array], rows: slice, result: Result
    ) -> tuple[Run, dict[int, Failure]]:
        """Run a batch, put its outputs in the result, and return the reason for each failure."""
        inner, tally, last = slot.inner, self._tally, self._last
        is_there = job.wrt and last and last.inner is inner and last.passes == inner.passes
        if last and is_there and last.key == _point_key(job, values):
            tally.runs += last.cost
            tally.shared_runs -= last.cost
            return last.run._replace(values=values), _read(inner, job, rows, result)
        run, before = Run(values, job.discrete_inputs), tally.runs
        faults = _attempt(inner, run, job, rows, result)
        if faults and inner.has_state and job.nominal and rows.stop == rows.start + 1:
            run = run._replace(start=slot.nominal_solution(job))
            if run.start is not None:
                faults = _attempt(inner, run, job, rows, result)
        if self._resumes and rows.stop == len(job) and not faults:
            self._last = _Last(
                inner, inner.passes, _point_key(job, values), run, tally.runs - before
            )
        return run, faults

    def _differentiate(self, slot: _Slot, job: Job, run: Run, rows: slice, result: Result) -> None:
        """Partials that a component accumulates overflow in the end, so a new copy has a try."""
        wrt = {name: job.size(name) for name in job.wrt if not slot.inner.is_discrete(name)}
        if not wrt:
            return
        blocks = {pair: block[rows] for pair, block in result.derivatives.items()}
        entries = job.settings.get("entries", {})
        try:
            slot.linearisation.fill(blocks, job.outputs, wrt, run, entries)
            is_finite = all(np.isfinite(block.sum()) for block in blocks.values())
            new = None if is_finite else self._renewed(slot, _is_complex(job))
        except Exception:
            if (new := self._renewed(slot, _is_complex(job))) is None:
                raise
            self._fewest = 2
        if new is not None:
            run = run._replace(start=run.start and new.nominal_solution(job))
            new.inner.run(*run)
            new.linearisation.fill(blocks, job.outputs, wrt, run, entries)


def _is_complex(job: Job) -> bool:
    return any(map(np.iscomplexobj, job.design.values()))


def _spare(job: Job, count: int) -> int:
    """A tail's size changes with the design. Round it up, or each would need its own Problem."""
    return -count % 2 ** max(count.bit_length() - 4, 0) if job.wrt else 0


def _point_key(job: Job, values: dict[str, Array]) -> Hashable:
    numbers = frozenset((name, value.tobytes()) for name, value in values.items())
    return numbers, value_key(job.discrete_inputs) if job.discrete_inputs else None


def _attempt(
    inner: InnerProblem, run: Run, job: Job, rows: slice, result: Result
) -> dict[int, Failure]:
    try:
        inner.run(*run)
    except (Exception, SystemExit) as error:
        return dict.fromkeys(range(rows.stop - rows.start), reason_for(error))
    return _read(inner, job, rows, result)


def _read(inner: InnerProblem, job: Job, rows: slice, result: Result) -> dict[int, Failure]:
    count, faults = rows.stop - rows.start, {}
    for name, entries in job.outputs.items():
        result.values[name][rows] = block = inner.view(name).reshape(-1, entries)[:count]
        finite = np.isfinite(block)
        if not finite.all():
            for row in np.flatnonzero(~finite.all(axis=1)):
                text = f"output {name!r} is {block[row][~finite[row]][0]}"
                faults[int(row)] = Failure("not finite", text)
    return faults
