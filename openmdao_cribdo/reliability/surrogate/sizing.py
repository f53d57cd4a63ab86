"""How many true runs each requirement needs: no more than its own verdict does."""

from __future__ import annotations

import math

import numpy as np

from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.surrogate.predicted_tail import PredictedTail
from openmdao_cribdo.reliability.surrogate.prediction import Predicted

_COUNTS = np.unique(np.geomspace(10, 3000, 90).round())
# The width, in logarithms of the tail's probability, that an interval aims at when no price says
# otherwise; and the narrowest that is bought for a design that seems to be on its limit.
USUAL_PRECISION, _FINEST = 0.15, 0.04


def economical(predicted: Predicted, precision: float, error: float) -> float:
    """Return the runs for a back-off of this precision, or of a wider one if that is dear.

    An exact predictor takes about 11 / precision runs. The weights put the least cost there.
    """
    widths = predicted.forecast(_COUNTS, error).back_off / (precision * predicted.scale)
    return float(_COUNTS[np.argmin(_COUNTS + 5.5 / precision * widths**2)])


def slack(requirement: Requirement, predicted: Predicted) -> float:
    """Return how far inside its limits the level is predicted to be; it is negative beyond."""
    own = requirement
    if not isinstance(predicted, PredictedTail) or own.level is None:
        return min(own.high - predicted.level, predicted.level - own.low)
    room = own.level - predicted.level
    # Beyond its start a tail may thin out more slowly, as that of a series of unlike entries does.
    if room > 0 and not own.is_excess and (pof := predicted.pof(predicted.start + room)) > 0:
        room = min(room, predicted.scale * math.log(predicted.p / pof))
    if own.is_probability:
        return room + predicted.scale * math.log(max(own.high, 1e-300) / predicted.p)
    return min(room, predicted.level - own.low)


def needed(requirement: Requirement, predicted: Predicted, error: float) -> float:
    """Return the runs that should decide a requirement, or else estimate it well enough."""
    usual = economical(predicted, USUAL_PRECISION, error)
    room = slack(requirement, predicted) if requirement.is_limited else -np.inf
    if room == -np.inf or requirement.is_objective:
        return usual if room == -np.inf else max(usual, _decisive(predicted, room, error))
    if room > 0:
        return min(_decisive(predicted, room, error), economical(predicted, _FINEST, error))
    # A lower bound falls faster than an upper one rises, and it has half the error.
    return min(_decisive(predicted, min(-0.6 * room, 0.4 * predicted.scale), error), 1.1 * usual)


def _decisive(predicted: Predicted, room: float, error: float) -> float:
    passes = predicted.forecast(_COUNTS, error).back_off <= room
    return float(_COUNTS[passes.argmax() if passes.any() else -1])
