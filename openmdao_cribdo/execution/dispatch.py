"""The one way by which runs are made: from the store, in this process, or on an engine."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from openmdao.core.system import System

from openmdao_cribdo import progress
from openmdao_cribdo.execution.engines import external_codes
from openmdao_cribdo.execution.engines.blocks import Engine, Pace, collected
from openmdao_cribdo.execution.engines.executor import ExecutorEngine
from openmdao_cribdo.execution.engines.host import SerialEngine
from openmdao_cribdo.execution.engines.mpi import MPIEngine
from openmdao_cribdo.execution.engines.recipe import Recipe, packed
from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.model import Interface, Runner
from openmdao_cribdo.execution.options import is_parallel, split_over, store_path
from openmdao_cribdo.execution.store.database import files_of
from openmdao_cribdo.execution.store.run_store import RunStore


class Dispatcher:
    """Makes every run of one model."""

    def __init__(self, system: System, runner: Runner, label: str, interface: Interface) -> None:
        options, path = system.options, store_path(system)
        self._runner, self._label, self._here = runner, label, SerialEngine(runner)
        self._timeout = options["timeout"] and float(options["timeout"])
        self._engine = self._choose_engine(system, interface, path) or self._here
        self._store = None
        if path is not None:
            counts = options["on_failure"] == "fail"
            self._store = RunStore(
                path, interface, self._engine, runner.batch, self._timeout, counts
            )

    def _choose_engine(
        self, system: System, interface: Interface, store: Path | None
    ) -> Engine | None:
        options, runner, comm = system.options, self._runner, split_over(system)
        # One worker is of use only to outlast a crash.
        is_guarded = self._timeout or (options["workers"] and options["on_failure"] == "fail")
        if not is_parallel(system) and not is_guarded:
            return None
        recipe = Recipe(
            where=system.msginfo,
            batch=runner.batch,
            timeout=self._timeout,
            folder=os.getcwd(),
            is_shared=is_parallel(system),
            external_outputs=external_codes.declared_outputs(interface.probe.problem),
            unmirrored=frozenset(map(str, files_of(store) if store else ())),
        )
        pace, executor = Pace(runner.batch, single=store is not None), options["executor"]
        if comm is not None:
            return MPIEngine(recipe, runner, pace, comm)
        if recipe.needs_folder and isinstance(executor, ThreadPoolExecutor):
            raise external_codes.refuse_threads(recipe.where)
        workers = int(options["workers"] or 1) if executor is None else 0
        engine = ExecutorEngine(recipe, packed(runner), pace, executor, workers)
        if options["on_failure"] == "fail":
            engine.expect_crashes()
        return engine

    @property
    def is_plain(self) -> bool:
        """Whether runs are simply made in this process, as a subsystem would make them."""
        return self._engine is self._here and self._store is None

    def release_store(self) -> None:
        """Leave the store as one file that others may open. The next run takes it back."""
        if self._store is not None:
            self._store.close()

    def close(self) -> None:
        """Release the store and stop any worker processes. They start again when needed."""
        self.release_store()
        self._engine.close()

    def run(self, job: Job, nominal: bool = False) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""
        label = f"{self._label} derivatives" if job.wrt else self._label
        with progress.runs(label, len(job)) as advance:
            if isinstance(self._engine, MPIEngine):
                return self._engine.together(job, lambda: self._run(job, self._engine, advance))
            return self._run(
                job, self._here if nominal and not self._timeout else self._engine, advance
            )

    def _run(self, job: Job, engine: Engine, advance: Callable[..., None]) -> Result:
        if self._store is not None:
            return self._store.run(job, engine, advance)
        if engine is self._here:
            return self._runner.run(job, advance)
        return collected(engine, job, advance)
