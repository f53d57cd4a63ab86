"""The one way by which runs are made: from the store, in this process, or on an engine."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from openmdao.core.system import System

from openmdao_cribdo import _openmdao, progress
from openmdao_cribdo.execution.engines.blocks import Engine, Pace, collected
from openmdao_cribdo.execution.engines.executor import ExecutorEngine
from openmdao_cribdo.execution.engines.host import SerialEngine
from openmdao_cribdo.execution.engines.mpi import MPIEngine
from openmdao_cribdo.execution.engines.recipe import Recipe
from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.model import Interface, Model, Runner
from openmdao_cribdo.execution.options import is_parallel, split_over, store_path
from openmdao_cribdo.execution.store.database import files_of
from openmdao_cribdo.execution.store.run_store import RunStore


class Dispatcher:
    """Makes every run of one model. One that ``stays_here`` has no workers, store or progress."""

    def __init__(
        self, system: System, runner: Runner, label: str, interface: Interface, stays_here: bool
    ) -> None:
        options, path, self._stays_here = system.options, store_path(system), stays_here
        self._system, self._runner, self._label = system, runner, label
        self._timeout = options["timeout"] and float(options["timeout"])
        self._model: Model | None = None
        self._store: RunStore | None = None
        self._environment: dict[str, str] = {}
        # One worker is of use only to outlast a crash.
        is_guarded = self._timeout or (options["workers"] and options["on_failure"] == "fail")
        is_elsewhere = is_parallel(system) or is_guarded
        if stays_here or (not is_elsewhere and path is None):
            return
        self._model = model = Model(runner, interface.probe.problem)
        self._here = SerialEngine(model)
        self._engine = self._other_engine(model, path) if is_elsewhere else self._here
        if path is not None:
            counts = options["on_failure"] == "fail"
            self._store = RunStore(path, interface, model, self._engine, self._timeout, counts)

    def _other_engine(self, model: Model, store: Path | None) -> Engine:
        system = self._system
        options, runner, comm = system.options, self._runner, split_over(system)
        recipe = Recipe(
            where=system.msginfo,
            batch=runner.batch,
            timeout=self._timeout,
            folder=os.getcwd(),
            is_shared=is_parallel(system),
            external_outputs=model.declared_outputs,
            unmirrored=frozenset(map(str, files_of(store) if store else ())),
        )
        pace = Pace(runner.batch, single=store is not None, is_shared=recipe.is_shared)
        if comm is not None:
            return MPIEngine(recipe, model, pace, comm)
        return ExecutorEngine(recipe, model, pace, options)

    @property
    def is_plain(self) -> bool:
        """Whether runs are simply made in this process, as a subsystem would make them."""
        return self._model is None

    def release_store(self) -> None:
        """Leave the store as one file that others may open. The next run takes it back."""
        if self._store is not None:
            self._store.close()

    def close(self) -> None:
        """Release the store and stop any worker processes. They start again when needed."""
        self.release_store()
        if self._model is not None:
            self._engine.close()

    def run(self, job: Job, nominal: bool = False) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""
        if self._stays_here:
            return self._runner.run(job)
        label = f"{self._label} derivatives" if job.wrt else self._label
        # A store that does not say what its runs depend on gives none to a verdict. So within
        # optimize or certify it serves the driver alone.
        may_judge = progress.is_in_call() and not _openmdao.driver_step(self._system)
        with progress.runs(label, len(job)) as advance:
            if self._model is None:
                return self._runner.run(job, advance)
            self._catch_up(self._model)
            try:
                if isinstance(self._engine, MPIEngine):
                    lead = partial(self._run, job, self._engine, advance, may_judge)
                    return self._engine.together(job, lead)
                engine = self._here if nominal and not self._timeout else self._engine
                return self._run(job, engine, advance, may_judge)
            finally:
                if self._store is None or isinstance(self._engine, MPIEngine):
                    self._model.note_runs()  # A store does so itself, on the rank that keeps it.

    def _catch_up(self, model: Model) -> None:
        """Workers keep the model and the environment with which they started."""
        environment, is_stale = self._environment, model.was_edited()
        if is_stale:
            model.renew()
        if self._engine is not self._here:
            self._environment = dict(os.environ)
        if is_stale or environment != self._environment:
            self._engine.close()

    def _run(
        self, job: Job, engine: Engine, advance: Callable[..., None], may_judge: bool
    ) -> Result:
        if self._store is not None:
            return self._store.run(job, engine, advance, may_judge)
        return collected(engine, job, lambda count, files: advance(count))
