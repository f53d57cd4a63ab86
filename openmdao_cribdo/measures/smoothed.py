"""Smooth risk measures: the exact measures of ``g + width * noise``.

The noise has the biweight density 15/16 (1 - u^2)^2 on [-1, 1]. Its support is bounded, so a
sample further than ``width`` below the tail has no effect on a value or a derivative.
"""

import numpy as np
from scipy.optimize import brentq

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import tail_size


def _density(u: Array) -> Array:
    return 15 / 16 * (1 - np.clip(u, -1, 1) ** 2) ** 2


def _step(u: Array) -> Array:
    """P[u + noise > 0]."""
    v = np.clip(u, -1, 1)
    return (1 + v) ** 3 * (8 - 9 * v + 3 * v**2) / 16


def _bump(u: Array) -> Array:
    """E[(u + noise)+] - u P[u + noise > 0]: the derivative of the smooth hinge by its width."""
    return 5 / 32 * (1 - np.clip(u, -1, 1) ** 2) ** 3


def smoothed(exact: Empirical, smoothing: float | str | None, p: float) -> "Empirical | Smoothed":
    """Apply a ``smoothing`` option. ``p`` is the tail that an automatic width is fitted to.

    The automatic width is ``1.5 k^(-1/5)`` times the spread of the tail, for a tail of ``k``
    samples. It is a function of the samples alone, and its own derivative is carried along.
    """
    if smoothing is None:
        return exact
    if not isinstance(smoothing, str):
        return Smoothed(exact, smoothing)
    count = max(p * exact.population, 100.0)
    factor, fit = 1.5 * count**-0.2, min(count / exact.population, 1.0)
    if exact.mass is not None and (
        p * exact.population < 1 or tail_size(exact, p) > 4 * p * exact.population
    ):
        fit = p  # Importance samples: the tail holds far more of them than its share.
    # Failed samples stand at infinity. They belong to the tail, but not to its spread.
    failed = exact.values == np.inf
    finite = exact
    if failed.any() and not failed.all():
        lowest = exact.values.min()
        finite = Empirical(np.where(failed, lowest, exact.values), exact.mass, exact.population)
    width = factor * (finite.superquantile(fit / 2) - finite.superquantile(fit))
    if not 0 < width < np.inf:
        return exact
    d_width = factor * (finite.d_superquantile(fit / 2) - finite.d_superquantile(fit))
    return Smoothed(exact, width, np.where(failed, 0.0, d_width))


class Smoothed:
    """The methods of ``Empirical``, for the distribution with noise added."""

    def __init__(self, exact: Empirical, width: float, d_width: Array | None = None) -> None:
        self.exact = exact
        self.width = width
        self._d_width = d_width

    def pof(self, threshold: float) -> float:
        _, u, mass = self._near(threshold)
        return min(float(mass @ _step(u)), 1.0)

    def excess(self, level: float) -> float:
        _, u, mass = self._near(level)
        return self.width * float(mass @ (u * _step(u) + _bump(u)))

    def quantile(self, p: float) -> float:
        centre = self.exact.quantile(p)
        if not np.isfinite(centre):
            return centre
        if not 0 < p < 1:
            return centre + (self.width if p == 0 else -self.width)
        index, _, mass = self._near(centre - self.width)
        u = (self.exact.values[index] - centre) / self.width

        def surplus(shift: float) -> float:
            return float(mass @ _step(u - shift)) - p * (1 + 1e-10)

        if surplus(-1) <= 0 or surplus(1) >= 0:
            return centre + (self.width if surplus(1) >= 0 else -self.width)
        return centre + self.width * brentq(surplus, -1, 1, xtol=1e-15)

    def superquantile(self, p: float) -> float:
        level = self.quantile(p)
        return level if p == 0 else level + self.excess(level) / p

    def buffer_start(self, threshold: float) -> float:
        lowest = float(self.exact.values.min()) - self.width
        if self.pof(threshold) == 0:
            return threshold - self.width

        def surplus(level: float) -> float:
            return self.excess(level) - (threshold - level) * self.pof(level)

        step = max(threshold - self.exact.buffer_start(threshold), self.width)
        while surplus(threshold - step) > 0:
            if threshold - step <= lowest:
                return -np.inf
            step *= 2
        return float(brentq(surplus, threshold - step, threshold, xtol=1e-14 * step))

    def bpof(self, threshold: float) -> float:
        if self.pof(threshold) == 0:
            return 0.0
        start = self.buffer_start(threshold)
        return 1.0 if start == -np.inf else min(self.excess(start) / (threshold - start), 1.0)

    def d_pof(self, threshold: float) -> Array:
        index, u, mass = self._near(threshold)
        slope = mass * _density(u) / self.width
        return self._total(index, slope, -float(slope @ np.clip(u, -1, 1)))

    def d_excess(self, level: float) -> Array:
        index, u, mass = self._near(level)
        return self._total(index, mass * _step(u), float(mass @ _bump(u)))

    def d_quantile(self, p: float) -> Array:
        level = self.quantile(p)
        if not np.isfinite(level):
            return np.zeros(len(self.exact.values))
        _, u, mass = self._near(level)
        density = float(mass @ _density(u)) / self.width
        if density > 0:
            return self.d_pof(level) / density
        side = (level - self.exact.quantile(p)) / self.width
        return self._total(np.arange(len(self.exact.values)), self.exact.d_quantile(p), side)

    def d_superquantile(self, p: float) -> Array:
        return self.d_quantile(p) if p == 0 else self.d_excess(self.quantile(p)) / p

    def d_bpof(self, threshold: float) -> Array:
        if self.bpof(threshold) in (0.0, 1.0):
            return np.zeros(len(self.exact.values))
        start = self.buffer_start(threshold)
        return self.d_excess(start) / (threshold - start)

    def _near(self, level: float) -> tuple[Array, Array, Array]:
        """Return index, distance in widths, and mass of the samples that can exceed ``level``."""
        index = np.flatnonzero(self.exact.values > level - self.width)
        return index, (self.exact.values[index] - level) / self.width, self.exact.mass_at(index)

    def _total(self, index: Array, by_value: Array, by_width: float) -> Array:
        gradient = np.zeros(len(self.exact.values))
        gradient[index] = by_value
        return gradient if self._d_width is None else gradient + by_width * self._d_width
