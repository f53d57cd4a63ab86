"""The mean of a quantity from a few true runs, with a predictor as a control variate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.intervals import FEWEST, Interval, interval
from openmdao_cribdo.reliability import probes
from openmdao_cribdo.reliability.estimator import Estimate, Forecast
from openmdao_cribdo.reliability.evaluations import Evaluations
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.proposal import EXCESS_REACH
from openmdao_cribdo.reliability.rare_losses import rare_losses
from openmdao_cribdo.reliability.regions import BEYOND
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.search import FRUGAL

if TYPE_CHECKING:
    from openmdao_cribdo.reliability.surrogate.prediction import Prediction

# A probe that is off by so many standard deviations is followed, and what it shows counts this many
# times. A penalty of 1e4 beyond three deviations needs them, and one on a sum of loads the corners.
_MISSED, _DOUBT, _CORNERS = 3.0, 2.0, 32


class PredictedMean:
    """A predictor's values, with their probabilities. The names are those of `PredictedTail`."""

    def __init__(self, values: Array, mass: Array, errors: Array) -> None:
        self.values, self.weights, self.errors = values, mass / mass.sum(), errors
        self.mass, self.level = self.weights, float(self.weights @ values)
        self.scale = self.deviation = math.sqrt(self.weights @ (values - self.level) ** 2)
        self.spread = float(np.sqrt(np.mean(errors**2)))
        self.noise = float(np.linalg.norm(self.weights * (values - self.level)))
        self.is_flat = not self.scale > 0
        # A skewed output errs most where it is extreme, so those points get more than their share.
        worth = self.mass * (self.scale + np.abs(values - self.level))
        self.chances = 0.8 * worth / (worth.sum() or 1.0) + 0.2 / len(values)

    def forecast(self, count: Array | float, error: float) -> Forecast:
        luck = self.spread * np.sqrt(1 / count + 1 / len(self.errors))
        seen = -1.5 * special.ndtri(error) * self.spread / np.sqrt(count)
        reach = np.where(count < 3 * FEWEST, np.inf, np.hypot(seen, self.unseen(count, error)))
        return Forecast(0.0, reach, luck)

    def unseen(self, count: Array | float, error: float) -> Array:
        """The noise of the samples, and a run not made that is off by a standard deviation."""
        return np.hypot(math.log(error) * self.scale / count, special.ndtri(error) * self.noise)


@dataclass(kw_only=True)
class MeanEstimate(Estimate):
    """The predicted mean, plus that of the ``misses`` at picks with these likelihood ``ratios``."""

    predicted: PredictedMean
    prediction: Prediction
    misses: Array
    ratios: Array
    losses: tuple[float, float] = (0.0, 0.0)  # What rare places may take from it, and add.

    def interval(self, measure: str, error: float) -> Interval:
        if not np.isfinite(self.misses).all():
            return Interval(np.inf, -np.inf, np.inf)
        collector = Collector(None, None)
        collector.add(self.misses, self.ratios)
        miss, lower, upper = interval("mean", collector, 2 * error)
        if np.ptp(self.misses) == 0 and len(self.misses) >= FEWEST:
            lower = upper = miss
        unseen, mean = self.predicted.unseen(len(self.misses), error), self.predicted.level + miss
        reaches = math.hypot(miss - lower, unseen), math.hypot(upper - miss, unseen)
        below, above = np.add(reaches, self.losses).tolist()
        return Interval(mean, mean - below, mean + above)


def unseen_losses(
    own: Requirement, prediction: Prediction, rng: np.random.Generator
) -> tuple[float, float]:
    """Probe for places that a few runs would miss, and return what they may take and add."""
    state, scale = prediction.state, prediction.of[own].scale
    count = min(_CORNERS, 8 * (state.dimension - 1))
    corners = probes.corners(state.dimension, count, EXCESS_REACH - BEYOND, rng)
    is_few = state.dimension <= FRUGAL.most_extremes
    points = np.vstack([corners, *(probes.extremes(state, EXCESS_REACH, 64) if is_few else ())])
    runs, found = Evaluations(_Misses(own, prediction)), [0.0, 0.0]
    with state.probing():
        probed = points, runs.values(points)
        for side in np.flatnonzero(np.isfinite([own.low, own.high])).tolist():
            own_side = Requirement("mean", ((side,),))
            places = rare_losses(runs, own_side, probed, 0.0, _MISSED * scale)
            found[side] = _DOUBT * sum(pof * miss for _, pof, miss in places)
    return found[0], found[1]


class _Misses(LimitState):
    """By how much a quantity is below its prediction, and above. A failed run says nothing."""

    def __init__(self, own: Requirement, prediction: Prediction) -> None:
        self._own, self._prediction = own, prediction
        self.dimension, self.size = prediction.state.dimension, 2

    def values(self, points: Array) -> Array:
        true = self._own.quantity(self._prediction.state.values(points))
        misses = true - self._own.quantity(self._prediction.values(points))
        return np.outer(np.nan_to_num(misses, posinf=0), [-1, 1])
