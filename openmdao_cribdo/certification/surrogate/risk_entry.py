"""One entry of a risk, as the surrogate has to know it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from openmdao_cribdo.certification.tracked_risk import TrackedRisk


class RiskEntry(NamedTuple):
    """One entry of a risk. ``level`` is its threshold or limit, and ``p`` the tail that it sets.

    With ``floats`` the tail that matters is the one beyond the threshold, whatever its size.
    """

    name: str
    entry: int
    level: float | None
    p: float | None
    is_limited: bool
    is_probability: bool
    floats: bool


def entry_of(risk: TrackedRisk, entry: int) -> RiskEntry:
    definition, is_limited = risk.risk, bool(risk.limited[entry])
    p, floats = definition.tail_probability, False
    if definition.is_probability:
        p = float(min(risk.high[entry], 1.0)) if np.isfinite(risk.high[entry]) else None
        is_used = definition.measure in risk.used_outputs and not risk.constraints
        floats = p is None or is_used
    if p is not None and p <= 0:
        raise ValueError(
            f"surrogate cannot serve {risk.name!r}: its tail has no probability. Give it an alpha "
            "below 1, or a limit above 0."
        )
    level = risk.levels[entry]
    return RiskEntry(risk.name, entry, level, p, is_limited, definition.is_probability, floats)
