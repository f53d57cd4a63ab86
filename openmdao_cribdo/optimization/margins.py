"""How far inside its limits a design must be for the next look to show that they hold."""

import math

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.evidence import BOOTSTRAP, SampleEvidence
from openmdao_cribdo.certification.verdicts import Judgement
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.study.tracked_risk import TrackedRisk

# Standard deviations of room for the noise of both looks; the next then passes nine times in ten.
_ROOM = 1.3


def constrained_output(risk: TrackedRisk) -> str:
    """Return the component's output that a margin applies to."""
    is_own = isinstance(risk.component, RiskComp) and not risk.constraints
    return risk.component.limited_output if is_own else risk.risk.measure


def margin_for(risk: TrackedRisk, judgement: Judgement, next_error: float, growth: float) -> Array:
    """Return the margin on each entry, for a next look with ``growth`` times the samples.

    The output's value on the problem's own samples is corrected by what the fresh ones showed.
    """
    evidence, definition, output = judgement.evidence, risk.risk, constrained_output(risk)
    assert evidence is not None
    errors = np.minimum([judgement.error, next_error], 0.25)
    estimate, lower, upper = evidence.intervals(output, 2 * errors[0])
    z_last, z_next = -special.ndtri(errors)
    shrink = 1.0 if evidence.method == BOOTSTRAP else 1 / math.sqrt(growth)
    spread = (z_next * shrink + _ROOM * math.hypot(1, shrink)) / z_last

    if output in ("pof", "bpof"):  # Probabilities are corrected by factors.
        fresh = np.maximum(estimate, upper / 4)
        allowed = risk.value(output) * risk.high / fresh * (fresh / upper) ** spread
        usable = np.isfinite(risk.high) & (upper > risk.high)
        allowed = np.clip(allowed, risk.high / 10, risk.high)
        return np.subtract(risk.high, allowed, out=np.zeros(len(upper)), where=usable)

    offset = estimate - definition.sign * risk.value(output)
    has_limit = risk.high if definition.sign > 0 else risk.low
    bad_side = offset + spread * (upper - estimate)
    good_side = spread * (estimate - lower) - offset  # A mean may be limited from its other side.
    if isinstance(evidence, SampleEvidence) and output == "mean" and definition.sign > 0:
        # The scatter of a positive quantity shrinks with it, and no margin can be all of it.
        own = risk.value(output)
        is_scaled = np.array([c.lowest >= 0 for c in evidence.collectors]) & (own > 0)
        bad_side = np.where(is_scaled, bad_side * own / (own + np.maximum(bad_side, 0)), bad_side)
    margin = np.where(np.isfinite(has_limit) | definition.is_probability, bad_side, good_side)
    return np.where(np.isfinite(margin) & risk.limited, np.maximum(margin, 0.0), 0.0)
