"""One thread's or rank's way to run a block: in place, or in a worker process if it must."""

from __future__ import annotations

import threading
import time
import weakref

from openmdao_cribdo.execution.engines import external_codes
from openmdao_cribdo.execution.engines.blocks import Deliver, Done
from openmdao_cribdo.execution.engines.recipe import Recipe, packed, this_process, unpacked
from openmdao_cribdo.execution.engines.worker import Worker
from openmdao_cribdo.execution.job import Job
from openmdao_cribdo.execution.model import Runner


class Host:
    """``model`` is a runner, or one that is packed. ``is_thread`` of the user's own executor."""

    def __init__(self, recipe: Recipe, model: Runner | bytes, is_thread: bool = False) -> None:
        self._recipe, self._model, self._is_thread = recipe, model, is_thread
        self._runner = None if isinstance(model, bytes) else model
        self._needs_folder = recipe.needs_folder
        self._name = f"{this_process()}:{threading.get_ident()}"
        self._lock, self._is_closed = threading.Lock(), False
        self.worker: Worker | None = None

    def run(self, job: Job, this_pass: str, isolate: bool = False) -> Done:
        if not (isolate or self._recipe.timeout or self._needs_folder):
            try:
                return self._run_in_place(job)
            except external_codes.SharesFiles:
                self._needs_folder = True
        if self._needs_folder and self._is_thread:
            raise external_codes.refuse_threads(self._recipe.where)
        worker = self._started()
        start = time.perf_counter() - worker.waited
        result = worker.run(job, this_pass)
        return Done(result, time.perf_counter() - worker.waited - start, self._name)

    def dismiss(self) -> None:
        """Tell any worker process to end, for good, and do not wait. Any thread may call this."""
        with self._lock:
            self._is_closed = True
            if self.worker is not None:
                self.worker.dismiss()

    def close(self) -> None:
        self.dismiss()
        if self.worker is not None:
            self.worker.close()

    def _run_in_place(self, job: Job) -> Done:
        if self._runner is None:
            assert isinstance(self._model, bytes)
            self._runner = unpacked(self._model)
            self._runner.prepare(job)
        start = time.perf_counter()
        with external_codes.watched(self._recipe.is_shared):
            result = self._runner.run(job)
        return Done(result, time.perf_counter() - start, self._name)

    def _started(self) -> Worker:
        with self._lock:
            if self._is_closed:
                raise RuntimeError(f"{self._recipe.where}: its workers have been stopped.")
            if self.worker is None:
                model = self._model if isinstance(self._model, bytes) else packed(self._model)
                self.worker = Worker(self._recipe, model, self._needs_folder)
                # At exit they would go one by one. Their guards see to it.
                weakref.finalize(self, self.worker.close).atexit = False
            return self.worker


class SerialEngine:
    """Runs batch after batch in this process."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def run(self, job: Job, deliver: Deliver) -> None:
        count, batch = len(job), self._runner.batch
        for start in range(0, count, batch):
            rows = slice(start, min(start + batch, count))
            result = self._runner.run(job.part(rows))
            deliver(rows, result)
            if result.failures and not job.keep_going:
                break

    def close(self) -> None:
        """There is nothing to stop."""
