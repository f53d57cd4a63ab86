"""The warning that a risk rests on a handful of samples."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.measures.risk import TITLES

FEWEST_IN_TAIL, ENOUGH_IN_TAIL = 10, 50
_held: ContextVar[list[RiskWarning] | None] = ContextVar("held", default=None)


@contextmanager
def held_back() -> Iterator[list[RiskWarning]]:
    """Gather these warnings instead of issuing them, for samples that may not be the last."""
    held: list[RiskWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn_if_thin(where: str, measure: str, p: float, in_tail: float, count: int) -> None:
    if in_tail < FEWEST_IN_TAIL - 1e-6:
        warning = RiskWarning(
            f"{where}: its {TITLES[measure]} rests on only {in_tail:.3g} of {count:,} samples. At "
            f"least {round(FEWEST_IN_TAIL / p):,} samples are needed for a rough value and "
            f"{round(ENOUGH_IN_TAIL / p):,} for a fair one; or use "
            "cr.optimize(prob, importance_sampling=True)."
        )
        if (held := _held.get()) is None:
            warnings.warn(warning, stacklevel=3)
        else:
            held.append(warning)
