"""Telling whether a model talks to a program through files, which workers must not share."""

from __future__ import annotations

import functools
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import openmdao.api as om

from openmdao_cribdo.execution.engines.recipe import Recipe

_LAUNCHES = ("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn")
_CLOCK_SLACK = 2.0  # Seconds by which the time on a file may be early.


class SharesFiles(BaseException):
    """The run was given up, as it needs a folder of its own. A model must not catch this."""


def declared_outputs(problem: om.Problem) -> frozenset[str] | None:
    """Return the real paths of the files that its external codes write; None if it has none."""
    kinds = (om.ExternalCodeComp, om.ExternalCodeImplicitComp)
    codes = list(problem.model.system_iter(typ=kinds))
    files = (file for code in codes for file in code.options["external_output_files"])
    return frozenset(map(os.path.realpath, files)) if codes else None


def check_outputs_are_own(problem: om.Problem, recipe: Recipe) -> None:
    """Refuse an output file that is the same one for a worker as for the user's process."""
    own = declared_outputs(problem) or frozenset()
    if shared := own.intersection(recipe.external_outputs or ()):
        raise ValueError(
            f"{recipe.where}: every worker would write {min(shared)}, and read another sample's "
            "result. Name the external code's files by relative paths inside the working folder, "
            "of which each worker has a copy."
        )


def refuse_threads(where: str) -> ValueError:
    return ValueError(
        f"{where}: the model runs an external code, and the executor's workers are threads. They "
        "share one working folder, and would read each other's files. Use workers= or an "
        "executor of processes, which each get a folder of their own."
    )


class _Watch:
    """Looks for a file with a fixed relative name that goes to a program or comes from one."""

    def __init__(self) -> None:
        self._has_written = False
        self._launched: float | None = None

    def launch(self) -> None:
        if self._has_written:
            raise SharesFiles
        self._launched = self._launched or time.time()

    def open(self, file: Any, flags: int) -> None:
        if isinstance(file, int) or not _is_fixed(name := os.fsdecode(file)):
            return
        if flags & os.O_TRUNC:
            self._has_written = True
        is_read = not flags & (os.O_WRONLY | os.O_TRUNC) and os.path.isfile(name)
        if is_read and self._launched and os.path.getmtime(name) > self._launched - _CLOCK_SLACK:
            raise SharesFiles


def _is_fixed(name: str) -> bool:
    is_unique = str(os.getpid()) in name or re.search(r"(?=[a-f]*\d)[\da-f]{6}", name)
    return not os.path.isabs(name) and not is_unique


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watched(is_needed: bool = True) -> Iterator[None]:
    """Raise `SharesFiles` in a model that runs a program by other means than ExternalCodeComp.

    That is before it can take in another worker's file.
    """
    if is_needed:
        _listen()
    token = _watch.set(_Watch() if is_needed else None)
    try:
        yield
    finally:
        _watch.reset(token)


@functools.cache
def _listen() -> None:
    def hook(event: str, arguments: tuple) -> None:
        if event == "open" and (watch := _watch.get()):
            watch.open(arguments[0], arguments[2])
        elif event in _LAUNCHES and (watch := _watch.get()):
            watch.launch()

    sys.addaudithook(hook)
