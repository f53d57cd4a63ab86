"""How far inside its limits a design must be for the next look to show that they hold."""

import math

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.evidence import BOOTSTRAP
from openmdao_cribdo.certification.subjects import Subject
from openmdao_cribdo.certification.verdicts import Judgement, intervals_of

# Standard deviations of room for the noise of both looks; the next then passes nine times in ten.
_ROOM = 1.3


def margin_for(
    subject: Subject, judgement: Judgement, errors: tuple[float, float], growth: float
) -> Array:
    """Return the margin on each entry of the output that the driver constrains.

    ``errors`` are those of the last look and the next, which has ``growth`` times the samples.
    The output's value on the problem's own samples is corrected by what the fresh ones showed.
    """
    evidence, risk = judgement.evidence, subject.risk
    assert evidence is not None
    output = risk.measure if subject.constraint else subject.component._limited
    estimate, lower, upper = intervals_of(output, evidence, errors[0], seed=0)
    z_last, z_next = -special.ndtri(np.array(errors) / 2)
    shrink = 1.0 if evidence.method == BOOTSTRAP else 1 / math.sqrt(growth)
    spread = (z_next * shrink + _ROOM * math.hypot(1, shrink)) / z_last

    if output in ("pof", "bpof"):  # Probabilities are corrected by factors.
        fresh = np.maximum(estimate, upper / 4)
        allowed = subject.value(output) * subject.high / fresh * (fresh / upper) ** spread
        usable = np.isfinite(subject.high) & (upper > subject.high)
        allowed = np.clip(allowed, subject.high / 10, subject.high)
        return np.subtract(subject.high, allowed, out=np.zeros(len(upper)), where=usable)

    offset = estimate - risk.sign * subject.value(output)
    has_limit = subject.high if risk.sign > 0 else subject.low
    bad_side = offset + spread * (upper - estimate)
    good_side = spread * (estimate - lower) - offset  # A mean may be limited from its other side.
    margin = np.where(np.isfinite(has_limit) | risk.is_probability, bad_side, good_side)
    return np.where(np.isfinite(margin) & subject.limited, np.maximum(margin, 0.0), 0.0)
