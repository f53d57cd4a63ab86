"""Remember runs, so that a point which both a search and a driver need is paid for once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from hashlib import blake2b

import numpy as np

from openmdao_cribdo.execution.job import Job, Result

_MOST_RUNS, _LARGEST_JOB = 2048, 512
# In forward mode each input costs a linear solve. So many are worth saving a run.
_FEW_ENTRIES = 12


class RunMemory:
    """The latest runs of one model, each as the result of a job with one row.

    A search differentiates by the uncertain inputs, and a driver by the design. Once both have
    done so with no further runs, as finite differences would make, each gradient is by both.
    """

    def __init__(self) -> None:
        self._runs: dict[Hashable, Result] = {}
        self._free: dict[str, None] = {}

    def run(self, job: Job, discrete: Hashable, run: Callable[[Job], Result]) -> Result:
        """Return what ``run`` would for the job, and call it only for what is not known."""
        if len(job) > _LARGEST_JOB or any(map(np.iscomplexobj, job.design.values())):
            return run(job)
        keys = _keys(job, discrete)
        missing = {key: row for row, key in enumerate(keys) if not self._knows(key, job)}
        if missing:
            part = job.part(np.array(list(missing.values())))
            part = replace(part, wrt=self._widened(job), by_samples=True)
            found = run(part)
            if found.failures and not job.keep_going:  # The job has stopped at its first failure.
                rows = list(missing.values())
                return replace(found, failures={rows[i]: why for i, why in found.failures.items()})
            if found.runs < 2 * len(part):
                self._free.update(dict.fromkeys(job.wrt))
            for row, key in enumerate(missing):
                self._runs.pop(key, None)
                self._runs[key] = _row(found, row)
        result = self._recall(job, keys)
        for key in list(self._runs)[:-_MOST_RUNS]:
            del self._runs[key]
        return result

    def _knows(self, key: Hashable, job: Job) -> bool:
        known = self._runs.get(key)
        return known is not None and set(job.wrt) <= {wrt for _, wrt in known.derivatives}

    def _widened(self, job: Job) -> tuple[str, ...]:
        if not job.wrt or not self._free.keys() >= set(job.wrt):
            return job.wrt
        entries = sum(map(job.size, self._free))
        is_cheap = entries <= _FEW_ENTRIES or sum(job.outputs.values()) <= _FEW_ENTRIES
        return tuple(self._free) if is_cheap else job.wrt

    def _recall(self, job: Job, keys: list[Hashable]) -> Result:
        result = Result.empty(job)
        for row, known in enumerate(map(self._runs.__getitem__, keys)):
            wanted = {pair: known.derivatives[pair] for pair in result.derivatives}
            result.place(row, replace(known, derivatives=wanted))
        for (_, wrt), block in result.derivatives.items():
            if job.perturb.get(wrt) == "multiply" and not job.by_samples:
                block *= job.columns[wrt][:, None, :]
        return result


def _keys(job: Job, discrete: Hashable) -> list[Hashable]:
    design = b"".join(np.ascontiguousarray(job.design[n]).tobytes() for n in sorted(job.design))
    shared = (blake2b(design).digest(), discrete, frozenset(job.outputs))
    rows = np.hstack([job.columns[name] for name in sorted(job.columns)]) + 0.0
    return [(shared, blake2b(row.tobytes()).digest()) for row in rows]


def _row(result: Result, row: int) -> Result:
    return Result(
        {name: values[[row]] for name, values in result.values.items()},
        {pair: block[[row]] for pair, block in result.derivatives.items()},
        {0: result.failures[row]} if row in result.failures else {},
    )
