"""One thread's or rank's way to run a block: in place, or in a worker process if it must."""

from __future__ import annotations

import os
import threading
import time
import weakref

from openmdao_cribdo.execution.engines.blocks import Deliver, Done
from openmdao_cribdo.execution.engines.recipe import Recipe
from openmdao_cribdo.execution.engines.worker import Worker
from openmdao_cribdo.execution.job import Job
from openmdao_cribdo.execution.model import Model, Runner
from openmdao_cribdo.execution.shipment import Shipment, this_process
from openmdao_cribdo.execution.watch import NeedsFolder, Watch


class Host:
    def __init__(self, recipe: Recipe, model: Model | Shipment) -> None:
        self._recipe, self._model = recipe, model
        self._runner: Runner | None = None
        self._watch = Watch(os.getcwd() if recipe.is_shared else None)
        self._name = f"{this_process()}:{threading.get_ident()}"
        self.worker = Worker(recipe, model.packed if isinstance(model, Model) else lambda: model)
        # At exit they would go one by one. Their guards see to it.
        weakref.finalize(self, self.worker.close).atexit = False

    def run(self, job: Job, this_pass: str, isolate: bool = False) -> Done:
        worker = self.worker
        if not (isolate or self._recipe.timeout or worker.has_folder):
            try:
                return self._run_in_place(job)
            except NeedsFolder:
                worker.has_folder, self._runner = True, None
        start = time.perf_counter() - worker.waited
        result, files = worker.run(job, this_pass)
        return Done(result, files, time.perf_counter() - worker.waited - start, self._name)

    def _run_in_place(self, job: Job) -> Done:
        if isinstance(self._model, Model):
            self._runner = self._model.runner
        elif self._runner is None:
            self._runner = self._model.unpack()
        else:
            self._model.align()
        with self._watch:
            self._runner.prepare(job)
            start = time.perf_counter()
            result = self._runner.run(job)
        return Done(result, self._watch.take(), time.perf_counter() - start, self._name)


class SerialEngine:
    """Runs batch after batch in this process."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def run(self, job: Job, deliver: Deliver) -> None:
        runner, watch = self._model.runner, Watch()
        count, batch = len(job), runner.batch
        for start in range(0, count, batch):
            rows = slice(start, min(start + batch, count))
            with watch:
                result = runner.run(job.part(rows))
            deliver(rows, result, watch.take())
            if result.failures and not job.keep_going:
                break

    def close(self) -> None:
        """There is nothing to stop."""
