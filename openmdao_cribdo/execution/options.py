"""The options that say where a model is run, for how long, and where its runs are kept."""

from __future__ import annotations

import math
import numbers
import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo.errors import check_count


def declare_dispatch_options(options: om.OptionsDictionary) -> None:
    """Declare them on a system that samples a model."""

    def declare(name: str, desc: str, **more: Any) -> None:
        options.declare(name, None, desc=desc, **more)

    declare("workers", "The number of local processes", check_valid=check_workers)
    declare("executor", "A concurrent.futures executor", recordable=False, check_valid=_executor)
    declare("comm", "An MPI communicator to split the samples over", recordable=False)
    declare("timeout", "Seconds after which a run is a failed sample", check_valid=check_timeout)
    declare("store", "A file that keeps every finished run", recordable=False, check_valid=_store)


def check_workers(name: str, value: Any) -> None:
    if value is not None:
        check_count(name, value)


def _executor(name: str, value: Any) -> None:
    if value is not None and not isinstance(value, Executor):
        raise TypeError(
            f"{name} must be a concurrent.futures.Executor, got {type(value).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def check_timeout(name: str, value: Any) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 0 < value < math.inf):
        raise ValueError(
            f"{name} must be a positive number of seconds, or None for no limit; got {value!r}."
        )


def _store(name: str, value: Any) -> None:
    if value is not None and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise TypeError(f"{name} must be the path of a file, such as 'runs.db'; got {value!r}.")


def store_path(system: System) -> Path | None:
    """Return the store's place, which a later change of the working folder does not move."""
    if system.options["store"] is None:
        return None
    path = Path(system.options["store"]).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{system.msginfo}: store is {path}, a folder or a device. Name a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"{system.msginfo}: store is {path}, but its folder does not exist. Create it first."
        )
    return path


def split_over(system: System) -> Any:
    """Return the communicator whose ranks share the samples, if there is one."""
    options = system.options
    chosen = [name for name in ("workers", "executor", "comm") if options[name] is not None]
    if len(chosen) > 1:
        raise ValueError(f"{system.msginfo}: {' and '.join(chosen)} are both set. Keep one.")
    comm = options["comm"] if chosen else system.comm
    return comm if comm is not None and comm.size > 1 else None


def is_parallel(system: System) -> bool:
    """Whether several workers are to run the model at once."""
    options = system.options
    split = split_over(system) is not None
    return split or int(options["workers"] or 1) > 1 or options["executor"] is not None


def wants_small_batches(system: System) -> bool:
    """Whether batches are shared out, stored or timed, and so should not be too large."""
    options = system.options
    return is_parallel(system) or options["store"] is not None or options["timeout"] is not None
