"""Evaluate a block of samples in this process: one by one, or in batches if the model can."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Failure, Job, Result, value_key
from openmdao_cribdo.sampling import arguments, trim
from openmdao_cribdo.sampling.copies import Copies, Slot
from openmdao_cribdo.sampling.failures import reason_for
from openmdao_cribdo.sampling.inner_problem import InnerProblem
from openmdao_cribdo.sampling.linearisation import Blocks, Entries, Run, Sizes
from openmdao_cribdo.sampling.model_spec import ModelSpec

_ANCHORS = 4  # A driver's last designs, each for the samples and for the nominal point.
Faults = dict[int, Failure]


class _Last(NamedTuple):
    """The batch with which the last job ended, as long as its copy has made no other pass."""

    inner: InnerProblem
    passes: int
    key: Hashable
    run: Run
    cost: int


class Runner:
    """Holds the inner Problems of one process or thread.

    If it ``resumes``, a gradient at the points that it has just run does not run them again, and
    the trim of a nominal point starts from the last one that it has differentiated.
    ``probe`` is a copy that is set up already.
    """

    def __init__(
        self, spec: ModelSpec, batch: int, resumes: bool = False, probe: InnerProblem | None = None
    ) -> None:
        self.spec, self._resumes = spec, resumes
        self.batch = batch if spec.vec_size_option and not spec.arguments else 1
        self._copies = Copies(spec, probe)
        self._tally = self._copies.tally
        self._last: _Last | None = None
        self._anchors: dict[Hashable, trim.Anchor | None] = {}
        self._anchor: trim.Anchor | None = None
        self._last_nominal: trim.Anchor | None = None

    def prepare(self, job: Job) -> om.Problem:
        """Set up the copy that the job's first batch needs, and return it."""
        count = min(len(job), self.batch)
        return self._copies.get(count + _spare(job, count), _is_complex(job), {}).inner.problem

    def run(self, job: Job, advance: Callable[[int], object] = lambda count: None) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""
        result, points, is_complex = Result.empty(job), job.points(), _is_complex(job)
        tally = self._tally
        tally.runs = tally.shared_runs = tally.linearizations = 0
        # A driver's nominal point would be solved twice if it started from its own solution.
        has_anchor = "trim" in job.settings and "is_nominal" not in job.settings
        self._anchor = self._anchor_for(job) if has_anchor else self._last_nominal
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

    def _anchor_for(self, job: Job) -> trim.Anchor | None:
        """Return the trimmed solution at the job's design and nominal point, if there is one."""
        design = {name: value.real.copy() for name, value in job.design.items()}
        values = {**design, **replace(job, design=design, columns=job.nominal).points()}
        key = _point_key(job, values)
        if key not in self._anchors:
            slot, found = self._copies.get(1, False, {}), None
            sampled = {x: job.size(x) for x in job.nominal if not slot.inner.is_discrete(x)}
            with self._tally.shared(), suppress(Exception):
                found = self._trimming(slot, job, Run(values, job.discrete_inputs), 1).anchor(
                    sampled
                )
            self._anchors = dict([*self._anchors.items(), (key, found)][-_ANCHORS:])
        return self._anchors[key]

    def _trimming(self, slot: Slot, job: Job, run: Run, rows: int) -> trim.Trimming:
        return trim.Trimming(slot, job, partial(self._fill_held, slot, job), run, rows)

    def _run_rows(
        self, job: Job, points: dict, rows: slice, is_complex: bool, result: Result
    ) -> None:
        start, stop = rows.start, rows.stop
        count, spare = stop - start, _spare(job, stop - start)
        taken = np.minimum(np.arange(start, stop + spare), stop - 1) if spare else rows
        values = {**job.design, **{name: column[taken] for name, column in points.items()}}
        try:
            slot = self._copies.get(count + spare, is_complex, values)
        except (Exception, SystemExit) as error:
            if not self.spec.arguments or is_complex:
                raise
            result.failures[start] = reason_for(error)
            return
        run, faults = self._solve(slot, job, values, rows, result)
        if faults and count > 1 and (len(faults) == count or job.wrt or slot.inner.has_state):
            # One sample can spoil its batch, by an exception or through a solver. Find it.
            before = len(result.failures)
            for half in (slice(start, start + count // 2), slice(start + count // 2, stop)):
                if job.keep_going or not result.failures:
                    self._run_rows(job, points, half, is_complex, result)
            if len(result.failures) == before:
                self._copies.drop(slot)
            return
        if faults and count == 1 and (new := self._copies.renewed(slot)):
            slot, (run, faults) = new, self._solve(new, job, values, rows, result)
            self._copies.fewest = self._copies.fewest if faults else 2
        for row, reason in faults.items():
            result.failures[start + row] = reason
            for block in result.values.values():
                block[start + row] = np.nan
        if job.wrt and not faults:
            self._differentiate(slot, job, run, rows, result)

    def _solve(
        self, slot: Slot, job: Job, values: dict[str, Array], rows: slice, result: Result
    ) -> tuple[Run, Faults]:
        """Run a batch, put its outputs in the result, and return the reason for each failure."""
        inner, tally, last = slot.inner, self._tally, self._last
        is_there = job.wrt and last and last.inner is inner and last.passes == inner.passes
        if last and is_there and last.key == _point_key(job, values):
            tally.runs += last.cost
            tally.shared_runs -= last.cost
            return last.run, _read(inner, job, rows, result)
        # A copy of another size has other vectors, and one for other arguments other defaults.
        is_like = inner.has_state and not (inner.size or self.spec.arguments)
        start, before = self._anchor.state if self._anchor and is_like else None, tally.runs
        run, faults = self._attempt(
            slot, Run(values, job.discrete_inputs, start), job, rows, result
        )
        is_alone = rows.stop == rows.start + 1
        if faults and is_alone and inner.has_state and job.nominal and faults[0].kind != "trim":
            other = None if start else slot.nominal_solution(job)
            if start or other:
                again = Run(values, job.discrete_inputs, other)
                run, faults = self._attempt(slot, again, job, rows, result)
        if self._resumes and rows.stop == len(job) and not faults:
            kept = run._replace(values={name: value.copy() for name, value in run.values.items()})
            self._last = _Last(
                inner, inner.passes, _point_key(job, values), kept, tally.runs - before
            )
        return run, faults

    def _attempt(
        self, slot: Slot, run: Run, job: Job, rows: slice, result: Result
    ) -> tuple[Run, Faults]:
        count = rows.stop - rows.start
        try:
            if "trim" not in job.settings:
                slot.inner.run(*run)
                return run, _read(slot.inner, job, rows, result)
            run, faults = self._trimming(slot, job, run, count + _spare(job, count)).solve(
                self._anchor
            )
        except (Exception, SystemExit) as error:
            return run, dict.fromkeys(range(count), reason_for(error))
        unsolved = {row: reason for row, reason in faults.items() if row < count}
        return run, _read(slot.inner, job, rows, result) | unsolved

    def _differentiate(self, slot: Slot, job: Job, run: Run, rows: slice, result: Result) -> None:
        """Partials that a component accumulates overflow in the end, so a new copy has a try."""
        blocks = {pair: block[rows] for pair, block in result.derivatives.items()}
        try:
            self._fill(blocks, slot, job, run)
            is_finite = all(np.isfinite(block.sum()) for block in blocks.values())
            new = None if is_finite else self._copies.renewed(slot)
        except Exception:
            if (new := self._copies.renewed(slot)) is None:
                raise
            self._copies.fewest = 2
        if new is not None:
            run = run._replace(start=run.start and new.nominal_solution(job))
            new.inner.run(*run)
            self._fill(blocks, new, job, run)

    def _fill(self, blocks: Blocks, slot: Slot, job: Job, run: Run) -> None:
        readouts = job.settings.get("readouts", ())
        of: Sizes = {name: size for name, size in job.outputs.items() if name not in readouts}
        blocks = {pair: block for pair, block in blocks.items() if pair[0] in of}
        wrt = {name: job.size(name) for name in job.wrt if not slot.inner.is_discrete(name)}
        entries = job.settings.get("entries", {})
        if "trim" not in job.settings:
            return self._fill_held(slot, job, blocks, of, wrt, run, entries)
        rows = len(next(iter(blocks.values())))
        found = self._trimming(slot, job, run, rows).fill(blocks, of, wrt, run, entries)
        if self._resumes and "is_nominal" in job.settings:
            self._last_nominal = found

    def _fill_held(
        self,
        slot: Slot,
        job: Job,
        blocks: Blocks,
        of: Sizes,
        wrt: Sizes,
        run: Run,
        entries: Entries,
    ) -> None:
        """Differentiate by inputs and arguments, with any trimmed variables held."""
        keywords = {name: size for name, size in wrt.items() if name in self.spec.arguments}
        here = _outputs(slot.inner, of) if keywords else {}
        if inputs := {name: size for name, size in wrt.items() if name not in keywords}:
            slot.linearisation.fill(blocks, of, inputs, run, entries)

        def outputs_at(values: Mapping[str, Array]) -> dict[str, Array]:
            try:
                other = self._copies.get(1, False, values)
                other.inner.run(values, run.discrete, run.start and other.nominal_solution(job))
                return _outputs(other.inner, of)
            except (Exception, SystemExit):
                return {name: np.full(size, np.nan) for name, size in of.items()}

        arguments.difference(blocks, here, keywords, self.spec, run.values, outputs_at)


def _outputs(inner: InnerProblem, sizes: Sizes) -> dict[str, Array]:
    return {name: inner.view(name)[:size].copy() for name, size in sizes.items()}


def _is_complex(job: Job) -> bool:
    return any(map(np.iscomplexobj, job.design.values()))


def _spare(job: Job, count: int) -> int:
    """A tail's size changes with the design. Round it up, or each would need its own Problem."""
    return -count % 2 ** max(count.bit_length() - 4, 0) if job.wrt else 0


def _point_key(job: Job, values: dict[str, Array]) -> Hashable:
    numbers = frozenset((name, value.tobytes()) for name, value in values.items())
    others = [job.discrete_inputs, *map(job.settings.get, ("trim", "trim_may_leave"))]
    return numbers, value_key(others) if any(others) else None


def _read(inner: InnerProblem, job: Job, rows: slice, result: Result) -> Faults:
    count, faults = rows.stop - rows.start, {}
    for name, entries in job.outputs.items():
        result.values[name][rows] = block = inner.view(name).reshape(-1, entries)[:count]
        finite = np.isfinite(block)
        if not finite.all() and name not in job.settings.get("readouts", ()):
            for row in np.flatnonzero(~finite.all(axis=1)):
                text = f"output {name!r} is {block[row][~finite[row]][0]}"
                faults[int(row)] = Failure("not finite", text)
    return faults
