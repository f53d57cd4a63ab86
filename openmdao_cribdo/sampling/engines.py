"""Where blocks of samples are run: local processes, any executor, or MPI ranks.

An engine yields (start, result) for each block. Blocks are whole batches, so a result does not
depend on the engine or on the number of workers.
"""

from __future__ import annotations

import math
import os
import signal
import threading
import time
import traceback
import uuid
import weakref
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import cloudpickle
import psutil

from openmdao_cribdo.sampling.runner import Job, Result, Runner

_IN_FLIGHT, _LARGEST_BLOCK, _RUNNERS_KEPT = 4096, 256, 8
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_worker = threading.local()


def _blocks(count: int, batch: int, workers: int) -> Iterator[slice]:
    """Split samples into blocks that shrink towards the end, so that workers finish together."""
    start = 0
    while start < count:
        share = min((count - start) / (4 * workers), _LARGEST_BLOCK)
        stop = start + batch * max(math.floor(share / batch), 1)
        yield slice(start, stop)
        start = stop


def _run_remotely(key: str, recipe: bytes, job: Job) -> Result:
    runners = _worker.__dict__.setdefault("runners", {})
    if key not in runners:
        if len(runners) >= _RUNNERS_KEPT:
            del runners[next(iter(runners))]
        runners[key] = Runner(*cloudpickle.loads(recipe))
    return runners[key].run(job)


class ExecutorEngine:
    """Runs blocks on an executor. Each worker thread or process sets the model up once."""

    def __init__(self, runner: Runner, executor: Executor | None, workers: int) -> None:
        self._executor, self._workers, self._batch = executor, workers, runner.batch
        self._key = uuid.uuid4().hex
        try:
            self._recipe = cloudpickle.dumps((runner.spec, runner.batch))
        except Exception as error:
            raise TypeError(
                f"model cannot be sent to a worker ({error}). It must not hold an open file, a "
                "lock or a Problem: create these inside the function that builds the model."
            ) from error

    def _open(self) -> Executor:
        assert self._executor is not None
        return self._executor

    def close(self) -> None:
        """Release what the engine owns. A user's executor stays theirs."""

    def run(self, job: Job) -> Iterator[tuple[int, Result]]:
        pending: deque[tuple[int, Future]] = deque()
        try:
            for rows in _blocks(len(job), self._batch, self._workers):
                future = self._open().submit(_run_remotely, self._key, self._recipe, job.part(rows))
                pending.append((rows.start, future))
                while len(pending) > _IN_FLIGHT or (pending and pending[0][1].done()):
                    start, future = pending.popleft()
                    yield start, future.result()
            while pending:
                start, future = pending.popleft()
                yield start, future.result()
        except BrokenExecutor as error:
            self.close()
            raise RuntimeError(
                "A worker died while it ran the model: it crashed or ran out of memory. "
                "Run with no workers to see the fault in this process."
            ) from error
        except KeyboardInterrupt:
            self.close()
            raise
        finally:
            self._abandon([future for _, future in pending])

    def _abandon(self, futures: list[Future]) -> None:
        for future in futures:
            future.cancel()


class PoolEngine(ExecutorEngine):
    """An executor of local processes that the engine starts and stops itself."""

    def __init__(self, runner: Runner, workers: int) -> None:
        super().__init__(runner, None, workers)

    def _open(self) -> Executor:
        if self._executor is None:
            import loky

            threads = str(max((os.cpu_count() or 1) // self._workers, 1))
            environment = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
            pool = loky.ProcessPoolExecutor(
                self._workers, initializer=_follow_parent, initargs=(os.getpid(),), env=environment
            )
            self._executor = pool
            self._stop = weakref.finalize(self, pool.shutdown, kill_workers=True)
        return super()._open()

    def close(self) -> None:
        if self._executor is not None:
            self._executor = None
            self._stop()

    def _abandon(self, futures: list[Future]) -> None:
        if not all(future.done() for future in futures):
            self.close()


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    process = psutil.Process(parent)

    def watch() -> None:
        try:
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class MPIEngine:
    """Deals blocks to the ranks of a communicator. Every rank gets every result, or the error."""

    def __init__(self, runner: Runner, comm: Any) -> None:
        self._runner, self._comm = runner, comm

    def close(self) -> None:
        """The communicator belongs to the caller."""

    def run(self, job: Job) -> Iterator[tuple[int, Result]]:
        size, batch = self._comm.size, self._runner.batch
        # Equal blocks in rounds: few enough that ranks rarely wait, and enough to show progress.
        block = batch * math.ceil(len(job) / (batch * size * 10))
        for first in range(0, len(job), block * size):
            start = first + block * self._comm.rank
            outcome: Result | str
            try:
                outcome = self._runner.run(job.part(slice(start, start + block)))
            except Exception:
                outcome = traceback.format_exc()
            outcomes = self._comm.allgather(outcome)
            for rank, outcome in enumerate(outcomes):
                if isinstance(outcome, str):
                    raise RuntimeError(f"The model failed on MPI rank {rank}:\n{outcome}")
            for rank, outcome in enumerate(outcomes):
                yield first + block * rank, outcome
