"""Blocks on a ``concurrent.futures`` executor: the user's, or threads that each tend a worker."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import sys
import threading
import uuid
import weakref
from collections import deque
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import NamedTuple

import openmdao.api as om

from openmdao_cribdo.execution.engines.blocks import Blocks, Deliver, Done, Pace
from openmdao_cribdo.execution.engines.host import Host
from openmdao_cribdo.execution.engines.recipe import Recipe
from openmdao_cribdo.execution.job import Job
from openmdao_cribdo.execution.model import Model
from openmdao_cribdo.execution.shipment import Shipment, this_process

# An executor does not say how many workers it has. This many blocks find out.
_FIRST_BLOCKS = 256
_MODELS_KEPT = 8
_LARGEST_VALUE = 2**20  # Bytes of a module's attribute. An executor is sent them with every block.
_PATIENCE = 10.0  # Seconds without an answer, after which Dask is asked if it has any worker.

logger = logging.getLogger("openmdao_cribdo")


class _Order(NamedTuple):
    """What goes to a worker with each block."""

    key: str  # Of the engine, until it is closed.
    recipe: Recipe
    model: Shipment
    sender: str | None  # The user's process, if the executor is theirs.
    isolate: bool


class ExecutorEngine:
    """Runs blocks on an executor, or else on ``workers`` processes of its own.

    Each worker sets the model up once. A user's executor stays theirs.
    """

    def __init__(
        self, recipe: Recipe, model: Model, pace: Pace, options: om.OptionsDictionary
    ) -> None:
        self._recipe, self._model, self._pace = recipe, model, pace
        self._executor: Executor | None = options["executor"]
        self._workers = int(options["workers"] or 1) if self._executor is None else 0
        self._is_dask = type(self._executor).__module__.startswith("distributed.")
        # Keep crashes from Dask's workers: it tries a block that killed one on three more.
        self._isolate = bool(self._workers) or (self._is_dask and options["on_failure"] == "fail")
        self._key: str | None = None
        self._pack()  # A model that cannot be sent is refused at once.

    def _pack(self) -> Shipment:
        return self._model.packed(math.inf if self._workers else _LARGEST_VALUE)

    def run(self, job: Job, deliver: Deliver) -> None:
        blocks, this_pass = Blocks(job, self._pace, deliver), uuid.uuid4().hex
        pending: dict[Future, tuple[slice, _Order]] = {}
        finished: SimpleQueue[Future] = SimpleQueue()
        has_crashed = False  # In a job that this ends.

        def submit(rows: slice) -> None:
            future, order = self._submit(job.part(rows), this_pass)
            pending[future] = rows, order
            future.add_done_callback(finished.put)

        try:
            while True:
                workers = self._workers or len(self._pace.workers)
                while len(pending) < self._window() and (rows := blocks.take(workers)):
                    submit(rows)
                if not any(rows.start < blocks.end for rows, _ in pending.values()):
                    return
                future = self._next(finished)
                if future not in pending:
                    continue
                rows, order = pending.pop(future)
                try:
                    done = future.result()
                except Exception as error:
                    self._recover(error, order)
                    submit(rows)
                    # These could kill more workers, and Dask may leave one unanswered.
                    for other, (rows, order) in list(pending.items()):
                        if not order.isolate and other.cancel():
                            del pending[other]
                            submit(rows)
                else:
                    blocks.give(rows, done)
                    if not job.keep_going:
                        has_crashed |= any(f.kind == "crash" for f in done.result.failures.values())
        finally:
            for future in pending:
                future.cancel()
            if pending or has_crashed:
                self.close()

    def close(self) -> None:
        if self._key is None:
            return
        key, self._key = self._key, None
        self._release()
        if self._workers and self._executor is not None:
            self._executor.shutdown(cancel_futures=True)
            self._executor = None
        elif self._executor:
            # No task can be aimed at a worker. One that gets none keeps its process until it ends.
            with contextlib.suppress(Exception):
                for number in range(4 * len(self._pace.workers)):
                    self._executor.submit(_release, key, number)

    def _next(self, finished: SimpleQueue[Future]) -> Future:
        """Wait for a block. Dask waits for workers for ever, and in silence."""
        client = getattr(self._executor, "_client", None) if self._is_dask else None
        has_told = client is None
        while True:
            with contextlib.suppress(Empty):
                return finished.get(timeout=_PATIENCE)
            if not has_told and not client.nthreads():  # type: ignore[union-attr]
                has_told = True
                logger.warning(
                    f"{self._recipe.where}: the Dask cluster has no worker, and the study waits "
                    "for one. If its jobs have ended, start others; cluster.adapt() does so."
                )

    def _window(self) -> int:
        """Return how many blocks to keep submitted. A surplus lets new workers show themselves."""
        if self._workers:
            return self._workers * (1 if self._pace.single else 2)
        return 3 * len(self._pace.workers) + 8 if self._pace.workers else _FIRST_BLOCKS

    def _submit(self, job: Job, this_pass: str) -> tuple[Future, _Order]:
        if self._key is None:
            self._shipment = self._pack()
            self._key, self._recipe = uuid.uuid4().hex, replace(self._recipe, folder=os.getcwd())
            self._release = weakref.finalize(self, _release, self._key)
        if self._executor is None:
            self._executor = ThreadPoolExecutor(self._workers)
        recipe, sender = self._recipe, None if self._workers else this_process()
        if self._workers > 1:
            recipe = replace(recipe, threads=max(allowed_cores() // self._workers, 1))
        order = _Order(self._key, recipe, self._shipment, sender, self._isolate)
        try:
            return self._executor.submit(_run_block, order, job, this_pass), order
        except BrokenExecutor as error:
            self._recover(error, order)
            return self._submit(job, this_pass)

    def _recover(self, error: Exception, order: _Order) -> None:
        """Arrange that a block whose worker died can run again, where a crash does no harm."""
        where = self._recipe.where
        if isinstance(error, BrokenExecutor) and order.sender:
            if not self._workers:
                self._executor, self._isolate = None, True
                self._workers = min(max(len(self._pace.workers), 2), allowed_cores())
                logger.warning(
                    f"{where}: a worker died, and its executor takes no more work. The runs go "
                    f"on in {self._workers} local processes."
                )
        elif type(error).__name__ == "KilledWorker" and not order.isolate:  # Dask has given up.
            if not self._isolate:
                logger.warning(f"{where}: workers died. Each now runs the model in a subprocess.")
            self._isolate = True
        elif isinstance(error, CancelledError):
            raise RuntimeError(
                f"{where}: the executor has cancelled its runs, as it does when it or its cluster "
                "is shut down. Start it again; a store keeps the runs that had finished."
            ) from error
        else:
            raise error


def allowed_cores() -> int:
    """Return the cores that this process may use. A scheduler gives a job only some of a node's."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


# In a worker's process: the host of each thread, for each engine.
_hosts: dict[str, dict[int, Host]] = {}
_released: deque[str] = deque(maxlen=256)
_lock = threading.RLock()


def _run_block(order: _Order, job: Job, this_pass: str) -> Done:
    with _lock:
        if order.key in _released:
            raise RuntimeError(f"{order.recipe.where}: its workers have been stopped.")
        hosts = _hosts[order.key] = _hosts.pop(order.key, {})
        is_thread = order.sender == this_process()
        if order.sender and not is_thread and len(_hosts) > _MODELS_KEPT:
            del _hosts[next(iter(_hosts))]  # Its engine may have gone without a word.
        if threading.get_ident() not in hosts:
            hosts[threading.get_ident()] = Host(order.recipe, order.model)
        host = hosts[threading.get_ident()]
    return host.run(job, this_pass, order.isolate and not is_thread)


def _release(key: str, number: int = 0) -> None:
    """End an engine's hosts in this process. ``number`` keeps Dask from merging such tasks."""
    with _lock:
        if key not in _released:
            _released.append(key)
        hosts = _hosts.pop(key, {}).values()
    for host in hosts:
        host.worker.dismiss()
    for host in hosts:
        host.worker.close()
