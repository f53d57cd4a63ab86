"""How far inside its limit a design must be, by what the last stage has shown."""

import math

import numpy as np
from scipy import special

from openmdao_cribdo.reliability.estimator import BOOTSTRAP, Forecast
from openmdao_cribdo.reliability.monte_carlo import SampleEstimate
from openmdao_cribdo.reliability.verdicts import Judgement


def back_off_after(
    judgement: Judgement, measure: str, seen: float, error: float, growth: float
) -> float:
    """Return the back-off for a stage with this ``error`` and ``growth`` times the runs.

    It is in units of the ``measure`` that the driver has its limit on, and has last ``seen``.
    """
    estimate, own = judgement.estimate.deciding, judgement.estimate.requirement
    errors = np.minimum([judgement.errors.holds, error], 0.25)
    value, lower, upper = estimate.interval(measure, errors[0])
    z_last, z_next = -special.ndtri(errors)
    shrink = 1.0 if estimate.runs.method == BOOTSTRAP else 1 / math.sqrt(growth)

    def back_off(bias: float, width: float) -> float:
        deviation = width / z_last
        return Forecast(
            bias, z_next * shrink * deviation, math.hypot(1, shrink) * deviation
        ).back_off

    if measure.endswith("pof"):  # Probabilities are corrected by factors.
        if not upper > own.high:
            return 0.0
        value = max(value, upper / 4)
        allowed = seen / value * math.exp(-back_off(0.0, math.log(upper / value)))
        return own.high * (1 - float(np.clip(allowed, 0.1, 1)))
    if not np.isfinite(own.high):  # A mean may be limited from its other side.
        found = back_off(seen - value, value - lower)
    else:
        found = back_off(value - seen, upper - value)
        is_positive = isinstance(estimate, SampleEstimate) and estimate.collector.lowest >= 0
        if measure == "mean" and is_positive and seen > 0 and 0 < found < np.inf:
            # The scatter of a positive quantity shrinks with it, and no back-off can be all of it.
            found *= seen / (seen + found)
    return max(found, 0.0) if np.isfinite(found) else 0.0
