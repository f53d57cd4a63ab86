"""The reasons given for a run whose worker was lost, and how to tell them from other failures."""

import re

import openmdao.api as om

_CRASHED = "A worker died: the model ended its process"
_TIMED_OUT = "the run was stopped after timeout="


class WorkerDied(om.AnalysisError, RuntimeError):
    """A sample crashed the process that ran it."""


def crashed(how: str) -> str:
    return f"{_CRASHED} {how}"


def is_crash(reason: str) -> bool:
    return reason.startswith(_CRASHED)


def timed_out(seconds: float) -> str:
    return f"{_TIMED_OUT}{seconds!r} s"


def timeout_in(reason: str) -> float | None:
    """Return the limit at which a failed sample was stopped, if that is how it failed."""
    found = re.match(rf"{_TIMED_OUT}(\S+) s", reason)
    return float(found[1]) if found else None
