"""Intervals for measured data, where no more samples can be drawn."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import Interval, interval

_RESAMPLES, _FEWEST_RESAMPLES, _WORK = 1000, 100, 2e7


def collect(values: Array, mass: Array | None, p: float | None, t: float | None) -> Collector:
    """Return a collector that holds a whole data set."""
    collected = Collector(p, t, room=len(values))
    if mass is None:
        collected.add(values)
    else:  # A row of zero weight is no observation.
        collected.add(values[mass > 0], mass[mass > 0] * np.count_nonzero(mass))
    return collected


def bootstrap_interval(measure: str, collected: Collector, error: float, seed: int) -> Interval:
    """The percentile bootstrap, widened to the analytic interval where that is wider.

    Resampling never goes beyond the worst row, so alone it would call a thin tail safe.
    """
    analytic, whole = interval(measure, collected, error), collected.distribution()
    argument = collected.threshold if measure.endswith("pof") else collected.p
    count = whole.population
    # Rows far below the tail matter by their number only, so they are resampled as one.
    share = analytic.estimate if measure.endswith("pof") else (argument or 0.0)
    lumps = whole.mass is None and measure != "mean"
    values, mass = whole.top(int(2 * share * count) + 200 if lumps else count)
    chances = np.append(np.full(len(values), 1 / count), (count - len(values)) / count)
    rng, found = np.random.default_rng(seed), []
    for _ in range(int(np.clip(_WORK / len(values), _FEWEST_RESAMPLES, _RESAMPLES))):
        drawn = rng.multinomial(count, chances)[:-1] * mass
        drawn = drawn if lumps else drawn / drawn.sum()
        if measure == "mean":
            found.append(drawn @ values)
        else:
            found.append(getattr(Empirical(values, drawn), measure)(argument))
    lower, upper = np.quantile(found, [error / 2, 1 - error / 2], method="nearest")
    return Interval(
        analytic.estimate, min(float(lower), analytic.lower), max(float(upper), analytic.upper)
    )
