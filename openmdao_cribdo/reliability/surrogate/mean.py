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
from openmdao_cribdo.reliability.estimator import Estimate, Forecast

if TYPE_CHECKING:
    from openmdao_cribdo.reliability.surrogate.prediction import Prediction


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
        return Interval(mean, mean - reaches[0], mean + reaches[1])
