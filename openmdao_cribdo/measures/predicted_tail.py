"""The tail of a predictor on many weighted samples, and where to run the true model in it.

Large values are bad. A *moment* of order 0 is P[g > level], and one of order 1 is E[(g - level)+].
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical

# The shares of the runs that go near the level, to remote points of it, to every depth below it,
# and to any sample.
_SHARES = np.array([0.58, 0.17, 0.15, 0.1])


def terms(values: Array, level: float, order: int) -> Array:
    """Return what each value adds to a moment, for each unit of its probability."""
    return np.maximum(values - level, 0.0) if order else (values > level).astype(float)


def hazard(p: float) -> float:
    """A standard normal's density over ``p`` where that tail starts: also the tail's mean."""
    return float(np.exp(-(special.ndtri(p) ** 2) / 2) / np.sqrt(2 * np.pi) / p)


class PredictedTail(Empirical):
    """A predictor's finite values, with their probabilities, about the tail of probability ``p``.

    ``remote`` marks the points that are far from where the predictor was made.

    Attributes
    ----------
    level : float
        Where that tail starts.
    fold : float
        The change of level that changes the tail's probability by a factor of e.
    deviation : float
        The standard deviation of a normal variable with the same ``fold``.
    mean_excess : float
        How far beyond its start the tail lies on average.
    """

    mass: Array

    def __init__(self, values: Array, mass: Array, p: float, remote: Array | bool = False) -> None:
        super().__init__(values, mass)
        self._remote = remote
        self.p, self.level = p, self.quantile(p)
        lower, upper = min(p * np.exp(0.5), (1 + p) / 2), p * np.exp(-0.5)
        self.fold = (self.quantile(upper) - self.quantile(lower)) / np.log(lower / upper)
        self.deviation = self.fold * hazard(p)
        self.mean_excess = self.excess(self.level) / p
        ranked, masses = self.top(len(values))
        self._below = self.level - ranked
        self._sums = [np.append(0.0, np.cumsum(masses * (-self._below) ** k)) for k in (0, 1)]

    def moment(self, levels: ArrayLike, order: int) -> Array:
        depth = self.level - np.asarray(levels)
        above = np.searchsorted(self._below, depth)
        probability = self._sums[0][above]
        return self._sums[1][above] + depth * probability if order else probability

    def noise(self, level: float, order: int) -> float:
        """The standard error of a moment on random samples; on a net it is less."""
        return float(np.std(self.mass * terms(self.values, level, order)) * len(self.mass) ** 0.5)

    def unit(self, order: int) -> float:
        """What a typical point of the tail adds to a moment."""
        return self.mean_excess if order else 1.0

    def chances(self, spread: float) -> Array:
        """Return the probability of picking each point for a true run.

        ``spread`` is the predictor's typical error. A point is worth its probability times the
        root of the chance that it is in the tail, as in Neyman's allocation. In case the
        predictor is worse than it seems, the other runs go where it knows least, and where it
        expects no failure.
        """
        doubt = np.hypot(spread, self.fold / 2)
        near = self.mass * np.sqrt(special.ndtr((self.values - self.level) / doubt))
        deep = self.mass / np.maximum(self._rarities, self.p)
        remote = self._remote & (np.abs(self.values - self.level) < 0.7 * self.deviation)
        kinds = np.array([near, remote if remote.any() else near, deep, np.ones(len(deep))])
        return _SHARES / kinds.sum(axis=1) @ kinds

    def stands_for(self, visits: Array, levels: ArrayLike) -> Array:
        """Return the probability that one run stands for, on average, where these are predicted.

        ``visits`` is the expected number of runs at each sample.
        """
        strata = self._stratum(self._rarities)
        mass, runs = np.bincount(strata, self.mass), np.bincount(strata, visits)
        filled = np.flatnonzero(runs)
        logs = np.log(np.maximum(mass[filled] / runs[filled], 1e-300))
        return np.exp(np.interp(self._stratum(self.moment(levels, 0)), filled, logs))

    @cached_property
    def _rarities(self) -> Array:
        """The probability above each sample."""
        return self.moment(self.values, 0)

    def _stratum(self, rarities: Array) -> Array:
        """Number these probabilities in steps of half a factor of e."""
        folds = np.log(np.maximum(rarities, 1e-300) / self.p)
        return np.maximum(np.rint(2 * folds) + 10, 0).astype(int)
