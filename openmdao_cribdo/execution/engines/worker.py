"""A process that runs the model, so that a crash or a hang costs one sample and nothing else."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle
import psutil

from openmdao_cribdo.execution.engines import guard
from openmdao_cribdo.execution.engines.mirror import PREFIX
from openmdao_cribdo.execution.engines.recipe import THREAD_LIMITS, Recipe
from openmdao_cribdo.execution.job import Failure, Job, Result
from openmdao_cribdo.execution.shipment import Shipment
from openmdao_cribdo.execution.watch import FileUse, NeedsFolder

_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGHUP", "SIGINT")
_OF_MPI_RANKS = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "MPI_LOCAL")


class _Lost(Exception):
    """The process has ended. If ``from_outside``, that may be none of the model's doing."""

    def __init__(self, reason: Failure, from_outside: bool) -> None:
        super().__init__(reason)
        self.reason, self.from_outside = reason, from_outside


class Worker:
    """Starts its process when it is needed, and another when that one is lost."""

    def __init__(self, recipe: Recipe, model: Callable[[], Shipment]) -> None:
        self._recipe, self._model = recipe, functools.cache(model)
        self.has_folder = recipe.is_shared and recipe.external_outputs is not None
        self._process: _Process | None = None
        self._lock, self._is_closed = threading.Lock(), False
        self._files = FileUse()
        self.waited = 0.0  # Seconds spent on setting up, which say nothing of the runs.

    def run(self, job: Job, this_pass: str) -> tuple[Result, FileUse]:
        """Run a block. Its folder is brought up to date whenever ``this_pass`` changes."""
        # Each answer costs a message, so go batch by batch only if the job can outlast a loss.
        step = self._recipe.batch if job.keep_going or self._recipe.timeout else len(job)
        self._files = FileUse()
        return self._run(job, step, this_pass, may_retry=True), self._files

    def dismiss(self) -> None:
        """Tell the process to end, for good. Any thread may call this."""
        with self._lock:
            self._is_closed = True
            if self._process is not None:
                self._process.dismiss()

    def close(self) -> None:
        """End the process, and wait until it has left nothing behind."""
        self.dismiss()
        if self._process is not None:
            self._process.wait()

    def _run(self, job: Job, step: int, this_pass: str, may_retry: bool) -> Result:
        result, start, process = Result.empty(job), 0, None
        while start < len(job) and (job.keep_going or not result.failures):
            try:
                if process is None or process.is_stopped:
                    process = self._begin(job.part(slice(start, None)), step, this_pass)
                part, files = process.receive(self._limit(job))
                self._files.add(files)
            except NeedsFolder:
                # It has seen to files of its own, and awaits the job anew.
                process, self.has_folder = None, True
                continue
            except _Lost as lost:
                suspects, process = job.part(slice(start, start + step)), None
                part = self._blame(suspects, lost, this_pass, may_retry)
            result.place(start, part)
            start += step
        if self._process is not None:
            self._process.is_busy = False
        return result

    def _blame(self, suspects: Job, lost: _Lost, this_pass: str, may_retry: bool) -> Result:
        count, batch = len(suspects), self._recipe.batch
        if count > 1:
            step = batch if count > batch else math.ceil(count / 2)
            return self._run(suspects, step, this_pass, may_retry)
        if lost.from_outside and may_retry:
            return self._run(suspects, 1, this_pass, may_retry=False)
        result = Result.empty(suspects)
        result.failures, result.runs = {0: lost.reason}, 1
        return result

    def _limit(self, job: Job) -> float | None:
        """Derivatives may be central differences, and have the time for those."""
        timeout = self._recipe.timeout
        return timeout and timeout * (1 + 2 * sum(map(job.size, job.wrt)))

    def _begin(self, job: Job, step: int, this_pass: str) -> _Process:
        """Return a process that has the job and is set up for it."""
        start, model = time.perf_counter(), self._model()
        for _ in range(2):  # One that was idle may have been killed meanwhile.
            with self._lock:
                if self._is_closed:
                    raise RuntimeError(f"{self._recipe.where}: its workers have been stopped.")
                if self._process is None or self._process.is_stopped:
                    if self._process is not None:
                        self._process.wait()
                    self._process = _Process(self._recipe)
                process = self._process
                is_new, process.is_new, process.is_busy = process.is_new, False, True
            try:
                if is_new:
                    process.send((self._recipe, model, self.has_folder, sys.argv))
                process.send((job, step, this_pass))
                process.receive(None)
            except _Lost as lost:
                reason = str(lost)
            else:
                self.waited += time.perf_counter() - start
                return process
        raise RuntimeError(f"{self._recipe.where}: a worker could not be set up: {reason}.")


class _Process:
    """One life of a worker, under its guard."""

    def __init__(self, recipe: Recipe) -> None:
        self.is_new, self.is_busy, self.is_stopped = True, False, False
        self._timeout = recipe.timeout
        folder = os.path.join(tempfile.gettempdir(), PREFIX + uuid.uuid4().hex)
        output = None if sys.platform == "win32" else os.dup(1)
        try:
            self._guard: Any = subprocess.Popen(
                guard.command("guard", os.getpid(), folder, output),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=_environment(recipe),
                pass_fds=() if output is None else (output,),
                start_new_session=True,  # Ctrl-C is for the user's process to handle.
            )
        finally:
            if output is not None:
                os.close(output)

    def send(self, message: object) -> None:
        data = cloudpickle.dumps(message)
        with contextlib.suppress(OSError, ValueError):  # The next receive tells of the loss.
            self._guard.stdin.write(data)
            self._guard.stdin.flush()

    def receive(self, seconds: float | None) -> Any:
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self.stop) if seconds else None
        try:
            if timer:
                timer.start()
            answer = pickle.load(self._guard.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise self._loss() from None
        except BaseException:
            self.stop()
            raise
        finally:
            if timer and timer.ident:
                timer.cancel()
                timer.join()
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def _loss(self) -> _Lost:
        was_stopped, self.is_stopped = self.is_stopped, True
        status = self.wait()
        if was_stopped and self._timeout:
            text = f"the run was stopped after timeout={self._timeout!r} s"
            return _Lost(Failure("timeout", text, self._timeout), from_outside=False)
        number = -status if status < 0 else status - guard.BY_SIGNAL
        name = next((known.name for known in signal.Signals if known == number), None)
        how = f"by {name}" if name else f"with status {status:{'#x' if status > 255 else 'd'}}"
        reason = Failure("crash", f"A worker died: the model ended its process {how}")
        return _Lost(reason, from_outside=name in _FROM_OUTSIDE)

    def stop(self) -> None:
        self.is_stopped = True
        if sys.platform != "win32":
            self._guard.terminate()
        elif self._guard.poll() is None:  # There the guard would get no chance to clear up.
            guard.kill_descendants(psutil.Process(self._guard.pid))

    def dismiss(self) -> None:
        """Let an idle process exit in its own way, for the sake of the model's exit handlers."""
        if self.is_busy:
            self.stop()
        else:
            self._guard.stdin.close()

    def wait(self) -> int:
        for _ in range(3):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._guard.wait(timeout=5)
                break
            self.stop()
        for pipe in (self._guard.stdin, self._guard.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
        return self._guard.wait()


def _environment(recipe: Recipe) -> dict[str, str]:
    """The worker of an MPI rank is no rank itself."""
    inherited = {name: v for name, v in os.environ.items() if not name.startswith(_OF_MPI_RANKS)}
    threads = dict.fromkeys(THREAD_LIMITS, str(recipe.threads)) if recipe.threads else {}
    return threads | inherited | {"OPENMDAO_USE_MPI": "0"}
