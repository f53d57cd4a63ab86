"""What a sampling system keeps when ``optimize`` has to set the problem up again."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from openmdao.core.system import System

from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.uncertainty.sample_set import SampleSet


class Handover(NamedTuple):
    """An evaluator brings its counts and its worker processes with it."""

    evaluator: Evaluator
    samples: SampleSet | None = None


_current: ContextVar[Mapping[str, Handover] | None] = ContextVar("handover", default=None)


@contextmanager
def handing_over(systems: Mapping[str, Handover]) -> Iterator[None]:
    """Offer these to the systems that are set up in this block.

    It goes by path because a parent's ``setup`` may make its subsystems anew.
    """
    token = _current.set(systems)
    try:
        yield
    finally:
        _current.reset(token)


def handed_over(system: System) -> Handover | None:
    return (_current.get() or {}).get(system.pathname)
