"""From an estimate and its limits to a verdict."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.reliability.estimator import Estimate

# A value with no scatter meets its limit to this part of it, as an optimizer's result does.
_TOLERANCE = 1e-6
_MOST_NEEDED = 1e15


class Errors(NamedTuple):
    """The probabilities with which one requirement may wrongly hold, and be wrongly violated."""

    holds: float
    violated: float

    @classmethod
    def shared(cls, error: float, limits: int, is_joint: bool) -> Errors:
        """Split an error among the limits by Bonferroni's inequality, where that is needed.

        If any limit is broken, "all hold" takes a mistake in that limit's own test. So bounds that
        need not hold together may each have the whole error (Berger, Technometrics 24, 1982).
        """
        each = error / max(limits, 1)
        return cls(each if is_joint else error, each / 2)


class Judgement(NamedTuple):
    """``verdict`` is None with no limit. ``needed`` runs would decide one that is inconclusive."""

    estimate: Estimate
    interval: Interval
    errors: Errors
    verdict: str | None
    needed: int | None = None

    @property
    def may_hold(self) -> bool:
        """Whether the estimate itself is within the limits."""
        own, deciding = self.estimate.requirement, self.estimate.deciding
        found = self.interval if deciding is self.estimate else deciding.interval(own.measure, 0.25)
        return own.low <= found.estimate <= own.high


def judge(estimate: Estimate, errors: Errors) -> Judgement:
    """Hold an estimate against its limits. Only an end that faces one can make it hold."""
    own = estimate.requirement
    found = estimate.interval(own.measure, errors.violated)
    if not own.is_limited:
        return Judgement(estimate, found, errors, None)
    facing = estimate.interval(own.measure, errors.holds)
    value, lower, upper = found
    lower = facing.lower if np.isfinite(own.low) else lower
    upper = facing.upper if np.isfinite(own.high) else upper
    inside = float(np.clip(value, own.low, own.high))
    if own.is_certain and lower == upper and abs(value - inside) <= _TOLERANCE * abs(inside):
        value = lower = upper = inside
    shown = Interval(value, lower, upper)
    if estimate.doubt:
        return Judgement(estimate, shown, errors, "inconclusive")
    if own.low <= lower and upper <= own.high:
        return Judgement(estimate, shown, errors, "holds")
    if found.lower > own.high or found.upper < own.low:
        return Judgement(estimate, shown, errors, "violated")
    needed = estimate.count_to_decide(shown, errors.holds)
    if needed is not None:
        needed = min(max(needed, estimate.runs.size + 1.0), _MOST_NEEDED)
        unit = 10 ** max(int(math.log10(needed)) - 1, 0)
        needed = math.ceil(needed / unit) * unit
    return Judgement(estimate, shown, errors, "inconclusive", needed)
