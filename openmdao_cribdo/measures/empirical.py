"""The exact risk measures of a discrete distribution, and their derivatives.

Large values are bad here, and a level is given by its tail probability ``p = 1 - alpha``.
A ``d_`` method returns the derivative of its measure with respect to each sample.
"""

import math
from functools import cached_property

import numpy as np

from openmdao_cribdo._typing import Array

_ROUNDING = 4 * float(np.finfo(float).eps)


def tail_count(count: int, p: float) -> float:
    """Return ``count * p``, whole where only the rounding of ``1 - alpha`` makes it otherwise."""
    exact = count * p
    whole = round(exact)
    return float(whole) if whole > 0 and abs(exact - whole) <= _ROUNDING * count else exact


class Empirical:
    """A distribution on finitely many values.

    Parameters
    ----------
    values : array of shape (m,)
    mass : array of shape (m,), optional
        Each value's probability. It is never rescaled, and is summed from the largest value
        down, so likelihood ratios and sets that hold only a tail are treated correctly.
    population : int, optional
        The number of draws that ``values`` come from; each has mass ``1 / population`` by default.
    """

    def __init__(
        self, values: Array, mass: Array | None = None, population: int | None = None
    ) -> None:
        self.values = values
        self.mass = mass
        self.population = population or len(values)
        self._splits: dict[float, tuple[float, Array, Array | float]] = {}

    def pof(self, threshold: float) -> float:
        """P[g > t]."""
        failed = self.values > threshold
        if self.mass is None:
            return int(np.count_nonzero(failed)) / self.population
        return min(float(self.mass[failed].sum()), 1.0)

    def quantile(self, p: float) -> float:
        """Q = the smallest level with P[g > level] <= p."""
        return self._split(p)[0]

    def superquantile(self, p: float) -> float:
        """Q + E[(g - Q)+] / p: the mean of the worst fraction ``p``."""
        level, above, mass = self._split(p)
        if self.mass is None:
            p = tail_count(self.population, p) / self.population
        if p == 0 or level == np.inf:
            return level
        if level == -np.inf:
            filled = np.broadcast_to(mass, above.shape).sum() >= p - _ROUNDING
            return float(np.sum(mass * above)) / p if filled else level
        return level + float(np.sum(mass * (above - level))) / p

    def excess(self, level: float) -> float:
        """E[(g - level)+]."""
        above = np.flatnonzero(self.values > level)
        mass = self.mass_at(above)
        return float(mass[mass > 0] @ (self.values[above[mass > 0]] - level))

    def bpof(self, threshold: float) -> float:
        """The minimum over lambda < t of E[(g - lambda)+] / (t - lambda), and at most 1."""
        return self._bpof_at(self.buffer_start(threshold), threshold)

    def buffer_start(self, threshold: float) -> float:
        """The lambda that attains bPoF: where the mean of the values above falls to ``t``."""
        count = 4 * int(np.count_nonzero(self.values > threshold)) + 16
        while True:
            values, mass = self.top(count)
            if values[0] <= threshold:
                return float(values[0])
            finite = np.isfinite(values)
            if values[0] == np.inf:
                return float(values[finite][-1]) if finite.any() else np.inf
            crossed = np.cumsum(mass * (values - threshold)) <= 0
            if crossed.any():
                return float(values[min(crossed.argmax(), finite.sum() - 1)])
            if count >= len(self.values):
                return float(values[-1])
            count *= 4

    def _bpof_at(self, start: float, threshold: float) -> float:
        if start >= threshold:
            return 1.0 if self.pof(threshold) > 0 else 0.0
        if start == -np.inf:
            return 0.0
        return min(self.excess(start) / (threshold - start), 1.0)

    def d_pof(self, threshold: float) -> Array:
        return np.zeros(len(self.values))

    def d_quantile(self, p: float) -> Array:
        level = self.quantile(p)
        return self._share(np.zeros(len(self.values)), level, 1.0)

    def d_superquantile(self, p: float) -> Array:
        if p == 0:
            return self.d_quantile(p)
        return self._tail_mass(self.quantile(p), p, 1 / p)

    def d_excess(self, level: float) -> Array:
        gradient = np.zeros(len(self.values))
        above = np.flatnonzero(self.values > level)
        gradient[above] = self.mass_at(above)
        return gradient

    def d_bpof(self, threshold: float) -> Array:
        start = self.buffer_start(threshold)
        bpof = self._bpof_at(start, threshold)
        if bpof in (0.0, 1.0):
            return np.zeros(len(self.values))
        return self._tail_mass(start, bpof, 1 / (threshold - start))

    def mass_at(self, index: Array) -> Array:
        """Return the probabilities of the samples with these indices."""
        return np.full(len(index), 1 / self.population) if self.mass is None else self.mass[index]

    def top(self, count: int) -> tuple[Array, Array]:
        """Return the ``count`` largest values that can occur, descending, and their masses."""
        if self.mass is not None:
            values, mass = self._descending
            return values[:count], mass[:count]
        first = max(len(self.values) - count, 0)
        values = np.sort(np.partition(self.values, first)[first:])[::-1]
        return values, np.full(len(values), 1 / self.population)

    @cached_property
    def _descending(self) -> tuple[Array, Array]:
        assert self.mass is not None
        possible = np.flatnonzero(self.mass)
        order = possible[np.argsort(self.values[possible])[::-1]]
        return self.values[order], self.mass[order]

    def _split(self, p: float) -> tuple[float, Array, Array | float]:
        """Return the quantile, and the values and masses of the samples ranked above it."""
        if p not in self._splits:
            self._splits[p] = self._select(p)
        return self._splits[p]

    def _select(self, p: float) -> tuple[float, Array, Array | float]:
        if self.mass is None:
            at = max(len(self.values) - 1 - math.floor(tail_count(self.population, p)), 0)
            ranked = np.partition(self.values, at)
            return float(ranked[at]), ranked[at + 1 :], 1 / self.population
        values, mass = self._descending
        reach = p + _ROUNDING + 1e-10 * p if p > 0 else 0.0
        rank = min(int(np.searchsorted(np.cumsum(mass), reach, side="right")), len(values) - 1)
        return float(values[rank]), values[:rank], mass[:rank]

    def _tail_mass(self, level: float, total: float, factor: float) -> Array:
        """Each sample's mass in the tail of probability ``total`` that starts at ``level``."""
        gradient = np.zeros(len(self.values))
        above = np.flatnonzero(self.values > level)
        mass = self.mass_at(above)
        gradient[above] = factor * mass
        rest = total - mass.sum()
        return self._share(gradient, level, factor * rest if abs(rest) > 1e-12 * total else 0.0)

    def _share(self, gradient: Array, level: float, amount: float) -> Array:
        """Divide ``amount`` among the samples tied at ``level``, so that order does not matter."""
        tied = np.flatnonzero(self.values == level)
        mass = self.mass_at(tied)
        gradient[tied] = amount * mass / mass.sum()
        return gradient
