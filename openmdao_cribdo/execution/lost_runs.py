"""The failures of runs whose workers were lost."""

from typing import Any, Self

import openmdao.api as om

from openmdao_cribdo.execution.job import Failure


class WorkerDied(om.AnalysisError, RuntimeError):
    """A sample crashed the process that ran it."""


class TimedOut(Failure):
    seconds: float

    def __new__(cls, seconds: float) -> Self:
        self = str.__new__(cls, f"the run was stopped after timeout={seconds!r} s")
        self.kind, self.seconds = "timeout", seconds
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return TimedOut, (self.seconds,)


def crashed(how: str) -> Failure:
    return Failure("crash", f"A worker died: the model ended its process {how}")


def is_crash(reason: str) -> bool:
    return isinstance(reason, Failure) and reason.kind == "crash"


def timeout_in(reason: str) -> float | None:
    """Return the limit at which a failed sample was stopped, if that is how it failed."""
    return reason.seconds if isinstance(reason, TimedOut) else None
