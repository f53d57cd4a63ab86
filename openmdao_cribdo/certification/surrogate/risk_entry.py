"""One entry of a risk, as the surrogate has to know it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from openmdao_cribdo.study.tracked_risk import TrackedRisk


class RiskEntry(NamedTuple):
    """One entry of a risk. ``level`` is its threshold or limit, and ``p`` the tail that it sets."""

    name: str
    entry: int
    level: float | None
    p: float | None
    is_limited: bool
    is_probability: bool

    @property
    def floats(self) -> bool:
        """Whether the tail that matters is the one beyond the threshold, whatever its size."""
        return self.p is None


def entry_of(risk: TrackedRisk, entry: int) -> RiskEntry:
    definition, is_limited = risk.risk, bool(risk.limited[entry])
    p = definition.tail_probability
    if definition.is_probability:
        p = float(min(risk.high[entry], 1.0)) if np.isfinite(risk.high[entry]) else None
    if p is not None and p <= 0:
        raise ValueError(
            f"surrogate cannot serve {risk.name!r}: its tail has no probability. Give it an alpha "
            "below 1, or a limit above 0."
        )
    level = risk.levels[entry]
    return RiskEntry(risk.name, entry, level, p, is_limited, definition.is_probability)
