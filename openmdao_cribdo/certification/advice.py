"""How many samples would decide a verdict that is inconclusive."""

import math

import numpy as np
from scipy import stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.evidence import FRESH, Evidence, SampleEvidence
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.intervals import FEWEST
from openmdao_cribdo.study.tracked_risk import TrackedRisk

_MOST = 1e15


def is_tied(collector: Collector, measure: str) -> bool:
    """Whether a measure needs the size of values that, however many are drawn, do not vary."""
    if measure in ("pof", "quantile"):
        return False
    if collector.lowest == collector.highest:
        return True
    return (
        measure == "superquantile"
        and collector.distribution().top(FEWEST)[0][-1] == collector.highest
    )


def samples_needed(
    risk: TrackedRisk, evidence: Evidence, intervals: Array, error: float
) -> int | None:
    """The count at which each interval would just clear its limit, if the estimate stayed put.

    It is None where no count would do.
    """
    (estimate, lower, upper), count, counts = intervals, evidence.count, [evidence.count + 1.0]
    measure = risk.risk.measure
    for i in np.flatnonzero((upper > risk.high) | (lower < risk.low)):
        collector = evidence.collectors[i] if isinstance(evidence, SampleEvidence) else None
        if collector is not None and is_tied(collector, measure):
            return None
        if collector is not None and evidence.method == FRESH and measure in ("pof", "quantile"):
            p = risk.high[i] if measure == "pof" else risk.p
            level = collector.threshold
            if p and level is not None and collector.highest <= level:
                # No sample has failed, and this many in a row would not by chance.
                counts.append(stats.geom.isf(error, p))
                continue
        limit = risk.high[i] if upper[i] > risk.high[i] else risk.low[i]
        reach = upper[i] - estimate[i] if estimate[i] <= limit else estimate[i] - lower[i]
        if not np.isfinite(reach):
            counts.append(1.1 * max(100 / (risk.p or 1 / count), 2 * count))
        else:
            ratio = reach / max(abs(limit - estimate[i]), 1e-12 * reach)
            # With no failure seen the interval shrinks as 1 / n, and otherwise as its root.
            none_seen = risk.risk.is_probability and estimate[i] == 0
            counts.append(1.1 * count * (ratio if none_seen else ratio**2))
    needed = min(max(counts), _MOST)
    unit = 10 ** max(int(math.log10(needed)) - 1, 0)
    return math.ceil(needed / unit) * unit
