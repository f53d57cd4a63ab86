"""Cutting a job into blocks, by the time that runs take and the workers that there are.

Blocks are whole batches, so a result depends neither on the engine nor on the number of workers.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import NamedTuple, Protocol

from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.watch import FileUse, SharedPath

# Long enough to hide the cost of a message, and too short to hold up a result.
_SECONDS, _MOST_BATCHES = 0.1, 1024

Deliver = Callable[[slice, Result, FileUse], None]


class Engine(Protocol):
    def run(self, job: Job, deliver: Deliver) -> None:
        """Deliver the result of each block of rows as it finishes, one at a time, in any order.

        Unless the job says to keep going, rows after the first failed one may be left out.
        """

    def close(self) -> None:
        """Stop any processes. They start again when they are needed."""


class Done(NamedTuple):
    """The result of a block, the files that it used, its time, and the worker that ran it."""

    result: Result
    files: FileUse
    seconds: float
    worker: str


class Pace:
    """What an engine has learnt from its blocks. With a store, each is a ``single`` batch."""

    def __init__(self, batch: int, single: bool, is_shared: bool) -> None:
        self.batch, self.single, self._is_shared = batch, single, is_shared
        self._writers: dict[str, str] = {}  # By path.
        self.workers: set[str] = set()
        self._seconds: dict[bool, float] = {}  # For each sample: with derivatives, and without.

    def note(self, job: Job, count: int, done: Done) -> None:
        for path in sorted(done.files.shared) if self._is_shared else ():
            if self._writers.setdefault(path, done.worker) != done.worker:
                raise SharedPath.at(path)
        self.workers.add(done.worker)
        each = done.seconds / count
        before = self._seconds.get(bool(job.wrt), each)
        self._seconds[bool(job.wrt)] = max(each, 0.8 * before + 0.2 * each, 1e-9)

    def size(self, job: Job, left: int, workers: int) -> int:
        """Return the samples for the next block. They shrink, so that workers finish together."""
        if self.single or bool(job.wrt) not in self._seconds:
            return self.batch
        samples = min(_SECONDS / self._seconds[bool(job.wrt)], left / (4 * max(workers, 1)))
        return self.batch * min(max(int(samples / self.batch), 1), _MOST_BATCHES)


class Blocks:
    """Hands out the rows of one job in order, and passes their results on."""

    def __init__(self, job: Job, pace: Pace, deliver: Deliver) -> None:
        self._job, self._pace, self._deliver = job, pace, deliver
        self._lock = threading.Lock()
        self._next = 0
        self.end = len(job)  # No row from here on is needed.

    def take(self, workers: int) -> slice | None:
        with self._lock:
            start = self._next
            if start >= self.end:
                return None
            size = self._pace.size(self._job, self.end - start, workers)
            self._next = min(start + size, self.end)
            return slice(start, self._next)

    def give(self, rows: slice, done: Done) -> None:
        with self._lock:
            self._pace.note(self._job, rows.stop - rows.start, done)
            if done.result.failures and not self._job.keep_going:
                self.end = min(self.end, rows.start)
            self._deliver(rows, done.result, done.files)


def collected(engine: Engine, job: Job, tell: Callable[[int, FileUse], object]) -> Result:
    """Run a job on an engine, and return its whole result."""
    result = Result.empty(job)

    def deliver(rows: slice, part: Result, files: FileUse) -> None:
        result.place(rows.start, part)
        tell(rows.stop - rows.start, files)

    engine.run(job, deliver)
    return result
