"""Where the runs of a model are made: in this process, or on one of the engines."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import openmdao.api as om
from openmdao.core.system import System
from tqdm.auto import tqdm

from openmdao_cribdo.errors import check_count
from openmdao_cribdo.sampling.engines import ExecutorEngine, MPIEngine, PoolEngine
from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.runner import Job, Result, Runner

PROGRESS_DELAY = 2.0


def declare_dispatch_options(options: om.OptionsDictionary) -> None:
    """Declare the options that say where a model is run."""
    options.declare("workers", None, desc="The number of local processes", check_valid=_workers)
    options.declare(
        "executor",
        None,
        desc="A concurrent.futures executor",
        recordable=False,
        check_valid=_executor,
    )
    options.declare(
        "comm", None, desc="An MPI communicator to split the samples over", recordable=False
    )


def _workers(name: str, value: Any) -> None:
    if value is not None:
        check_count(name, value)


def _executor(name: str, value: Any) -> None:
    if value is not None and not isinstance(value, Executor):
        raise TypeError(
            f"{name} must be a concurrent.futures.Executor, got {type(value).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def _split_over(system: System) -> Any:
    """Return the communicator whose ranks share the samples, if there is one."""
    options = system.options
    chosen = [name for name in ("workers", "executor", "comm") if options[name] is not None]
    if len(chosen) > 1:
        raise ValueError(f"{system.msginfo}: {' and '.join(chosen)} are both set. Keep one.")
    comm = options["comm"] if chosen else system.comm
    return comm if comm is not None and comm.size > 1 else None


def is_parallel(system: System) -> bool:
    """Whether a system's options ask for more than this process."""
    options = system.options
    split = _split_over(system) is not None
    return split or int(options["workers"] or 1) > 1 or options["executor"] is not None


class Dispatcher:
    """Makes every run of one model."""

    def __init__(self, system: System, runner: Runner, label: str, interface: Interface) -> None:
        self._runner, self._label = runner, label
        comm, workers = _split_over(system), int(system.options["workers"] or 1)
        self._quiet = comm is not None and comm.rank > 0
        self._engine: ExecutorEngine | MPIEngine | None = None
        if comm is not None:
            self._engine = MPIEngine(runner, comm)
        elif workers > 1:
            self._engine = PoolEngine(runner, workers)
        elif system.options["executor"] is not None:
            executor = system.options["executor"]
            self._engine = ExecutorEngine(runner, executor, 2 * (os.cpu_count() or 1))

    @property
    def is_plain(self) -> bool:
        """Whether runs are simply made in this process, as a subsystem would make them."""
        return self._engine is None

    def close(self) -> None:
        """Stop any worker processes. They start again when they are needed."""
        if self._engine is not None:
            self._engine.close()

    def run(self, job: Job, nominal: bool = False) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""
        if nominal:
            return self._runner.run(job)
        with tqdm(
            total=len(job),
            desc=f"{self._label} derivatives" if job.wrt else self._label,
            unit="run",
            leave=False,
            delay=PROGRESS_DELAY,
            disable=self._quiet or None,
        ) as bar:
            if self._engine is None:
                return self._runner.run(job, bar.update)
            result = Result.empty(job)
            with closing(self._engine.run(job)) as parts:  # type: ignore[type-var]
                for start, part in parts:
                    result.place(start, part)
                    bar.update(len(next(iter(part.values.values()))))
                    if result.failures and not job.keep_going:
                        break
            return result
