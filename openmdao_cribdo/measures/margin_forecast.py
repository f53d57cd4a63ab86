"""Foresee a look at a predicted tail: how many true runs it needs, and how wide a margin."""

import math

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.control_variate import reach
from openmdao_cribdo.measures.predicted_tail import PredictedTail, terms

# A look is sized so that these weigh the same: a margin of this many standard deviations of the
# output, squared, and this many runs.
_MARGIN, _RUNS = 0.035, 70
_COUNTS = np.unique(np.geomspace(16, 4000, 70).astype(int))


class MarginForecast:
    """What to expect of a predictor that makes errors like these, for a moment of this order.

    Attributes
    ----------
    chances : array
        The probability of picking each sample for a run.
    bias : float
        By how much the errors raise the quantile (order 0) or the superquantile (order 1).
    """

    def __init__(self, predicted: PredictedTail, errors: Array, order: int) -> None:
        self.predicted, self.order = predicted, order
        self.spread = float(np.sqrt(np.mean(errors**2)))
        self.chances = predicted.chances(self.spread)
        self._offset = self.spread / math.sqrt(len(errors))
        level, whole = predicted.level, predicted.p * predicted.unit(order)
        close = np.flatnonzero(predicted.values > level - errors.max(initial=0.0))
        guess = predicted.values[close]
        wrong = guess + np.random.default_rng(0).choice(errors, len(close))
        each = predicted.mass[close] * (terms(wrong, level, order) - terms(guess, level, order))
        # All that follows is for one run, as a fraction of the moment.
        sides = [np.maximum(sign * each / whole, 0.0) for sign in (1, -1)]
        self._totals = [float(side.sum()) for side in sides]
        self._variances = [float(side**2 @ (1 / self.chances[close])) for side in sides]
        worst = float(predicted.moment(level - errors.max(), order)) / whole - 1
        self._unseen = max(float(predicted.stands_for(self.chances, level)) / predicted.p, worst)
        self.sampling_noise = predicted.noise(level, order) / whole
        change = self._totals[0] - self._totals[1]
        self.bias = predicted.fold * math.log1p(max(change, -0.9))
        if order:
            self.bias = predicted.mean_excess * change

    def margin(self, count: float, error: float, room: float) -> float:
        """How far inside its limit the measure must be, for a look of ``count`` runs to pass.

        ``room`` is the number of standard deviations to allow for the luck of the look.
        """
        (_, up), (down, _) = (
            reach(total, variance / count, self._unseen / count, error)
            for total, variance in zip(self._totals, self._variances, strict=True)
        )
        width = math.hypot(up, down, special.ndtri(error) * self.sampling_noise)
        scale = self.predicted.mean_excess if self.order else self.predicted.fold
        luck = math.sqrt(sum(self._variances) / count)
        # However good the predictor, one run may fall between its boundary and the true one.
        luck = luck if self.order else max(luck, 0.8 * self._unseen / count)
        width += room * math.hypot(luck, self._offset / scale)
        if self.order:
            return scale * width
        # A probability falls to 1 - width of its limit. Much of a great width falls along with it.
        return scale * (-math.log1p(-width) if width < 0.5 else math.log(2) + 2 * (width - 0.5))

    def economical_count(self, error: float, room: float) -> int:
        """The size of look beyond which a smaller margin is not worth the runs."""
        margins = np.array([self.margin(count, error, room) for count in _COUNTS])
        costs = (margins / (_MARGIN * self.predicted.deviation)) ** 2 + _COUNTS / _RUNS
        return max(int(_COUNTS[costs.argmin()]), self.fewest(error))

    def count_for(self, slack: float, error: float, room: float) -> int | None:
        """The smallest look that should pass with the measure this far inside its limit."""
        counts = _COUNTS[self.fewest(error) <= _COUNTS]
        return next((int(n) for n in counts if self.margin(n, error, room) <= slack), None)

    def fewest(self, error: float) -> int:
        """Below this, the allowance for an unseen disagreement is half of the tail itself."""
        return min(math.ceil(-2 * math.log(error) * self._unseen), int(_COUNTS[-1]))
