"""The tail that an estimate has found, as a short table that a certificate can carry."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures import intervals
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.reliability.estimator import Estimate
from openmdao_cribdo.reliability.monte_carlo import SampleEstimate
from openmdao_cribdo.reliability.screened import ScreenedEstimate
from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedEstimate

# The curve has so many levels, and spans probabilities from so many times the one judged down to
# as small a part of it.
_LEVELS, _SPAN, _MOST_RUNS = 21, 20, 200


def exceedance(estimate: Estimate, value: float, error: float) -> dict[str, Array]:
    """Return "levels" about the tail, with the "pof" beyond each, its "lower" and "upper" bounds
    and the "mean" of what lies there. ``value`` is the measure's, and ``error`` that of each bound.

    Under the surrogate it also has the first fresh runs, as "true" and "predicted" values.
    """
    own, found = estimate.requirement, dict[str, Any]()
    judged = [p for p in (own.p, value * own.is_probability) if p] or [1 / _SPAN]
    likeliest = min(_SPAN * max(judged), (1 + max(judged)) / 2)
    tails = np.geomspace(likeliest, (own.p or judged[0]) / _SPAN, _LEVELS)
    if not own.has_tail:
        return {}
    if isinstance(estimate, SampleEstimate):
        g = estimate.collector.distribution()
        levels, beyond = _tails_of(g, tails)
        rows = [
            (*intervals.pof(each, t, 2 * error), each.excess(t))
            for t, each in zip(levels, beyond, strict=True)
        ]
    elif isinstance(estimate, CorrectedEstimate):
        tail = estimate.tail
        levels = _finite([tail.predicted.quantile(p) for p in tails])
        rows = [(*tail.pof(t, error), max(tail.moment(t, 1), 0.0)) for t in levels]
        found = {"true": tail.true[:_MOST_RUNS], "predicted": tail.guess[:_MOST_RUNS]}
    elif isinstance(estimate, ScreenedEstimate) and not estimate.planes.is_constant:
        planes = estimate.planes
        levels = _finite(
            [np.max(planes.means - special.ndtri(p) * planes.deviations) for p in tails]
        )
        at = [replace(planes, requirement=replace(own, measure="pof", threshold=t)) for t in levels]
        rows = [(*each.interval("pof"), np.nan) for each in at]
    else:
        return {}
    if len(levels) < 2:
        return {}
    pof, lower, upper, excess = np.array(rows).T
    mean = levels + excess / np.where(pof > 0, pof, np.nan)
    return {"levels": levels, "pof": pof, "lower": lower, "upper": upper, "mean": mean} | found


def _tails_of(g: Empirical, tails: Array) -> tuple[Array, list[Empirical]]:
    """Return the levels, and for each as little of the distribution as its bounds need."""
    if g.mass is not None:
        levels = _finite([g.quantile(p) for p in tails])
        return levels, [g] * len(levels)
    top = g.top(int(tails[0] * g.population) + 1)[0]
    levels = _finite(top[np.minimum(tails * g.population, len(top) - 1).astype(int)].tolist())
    counts = len(top) - np.searchsorted(top[::-1], levels, side="right")
    return levels, [Empirical(top[: count + 1], None, g.population) for count in counts]


def _finite(levels: list[float]) -> Array:
    return np.unique([level for level in levels if np.isfinite(level)])
