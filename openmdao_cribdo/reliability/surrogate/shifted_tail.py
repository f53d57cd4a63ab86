"""A predicted tail as a function of the true model's values at its few design points."""

import numpy as np
from scipy import special, stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.predicted_tail import PredictedTail, hazard
from openmdao_cribdo.reliability.surrogate.predictor import Predictor

# The slope of a quantile is averaged over the tails within this factor of its own.
_BAND = 1.6
# In standard deviations beyond its own tail: where a probability that is to go straight does so.
_STRAIGHT = 0.5


class ShiftedTail:
    """Each part of a predictor rises and falls with the true value at its own point.

    With one part, the measure is that value plus a constant. With several, each has the share of
    the derivative that it has of the tail, so a driver can trade one way to fail against another.
    ``level`` is the quantile or superquantile, by the tail's order, where the predictor was made.
    """

    def __init__(
        self, predictor: Predictor, points: Array, predicted: PredictedTail, level: float
    ) -> None:
        self.predictor, self.level, self._mass = predictor, level, predicted.mass
        self._values = predictor.values
        definition = predictor.definition
        self.deviation = hazard(definition.p) * (
            predicted.mean_excess if definition.order else predicted.fold
        )
        if len(self._values) > 1:
            self._parts = predictor.parts(points)
            self._parts += predicted.values - predictor.combine(self._parts)
            self._shifts = np.zeros(len(self._values))
            self._last = self._smooth_measure(self._shifts)
            self._start = self._last[0]

    def measure(self, values: Array) -> tuple[float, Array]:
        """Return the level, and its derivative, from each part's entry at its region's point."""
        shifts = values - self._values
        if len(shifts) == 1:
            return self.level + float(shifts[0]), np.ones(1)
        if not np.array_equal(shifts, self._shifts):
            self._shifts, self._last = shifts, self._smooth_measure(shifts)
        value, slopes = self._last
        return self.level + value - self._start, slopes

    def probability(
        self, level: float, threshold: float, straight: bool = False
    ) -> tuple[float, float]:
        """Return the PoF or bPoF, by the tail's order, and its derivative by the level.

        It is exact where the level meets the threshold, and changes like a normal tail from there.
        With ``straight`` it soon goes on along its tangent, so that it is never flat at 1.
        """
        p, beyond = self.predictor.definition.p, (level - threshold) / self.deviation
        curved = min(beyond, _STRAIGHT) if straight else beyond
        z = special.ndtri(p) + curved
        slope = float(stats.norm.pdf(z))
        rest = slope * (beyond - curved) if curved < beyond else 0.0
        return float(special.ndtr(z)) + rest, slope / self.deviation

    def _smooth_measure(self, shifts: Array) -> tuple[float, Array]:
        parts, definition = self._parts + shifts[:, None], self.predictor.definition
        quantity = Empirical(self.predictor.combine(parts), self._mass)
        if definition.order:
            value, slopes = (
                quantity.superquantile(definition.p),
                quantity.d_superquantile(definition.p),
            )
        else:
            wide, narrow = min(definition.p * _BAND, (1 + definition.p) / 2), definition.p / _BAND
            a, b = wide / (wide - narrow), narrow / (wide - narrow)
            value = a * quantity.superquantile(wide) - b * quantity.superquantile(narrow)
            slopes = a * quantity.d_superquantile(wide) - b * quantity.d_superquantile(narrow)
        used = np.flatnonzero(slopes)
        deciding = np.argmax(parts[:, used] == quantity.values[used], axis=0)
        return value, np.bincount(deciding, slopes[used], len(shifts))
