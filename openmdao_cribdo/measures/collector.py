"""Gather a long stream of samples in little memory: its upper tail, and sums for its mean."""

import math

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical


class Collector:
    """Keeps what the measures at tail probability ``p`` and at ``threshold`` depend on.

    Once more than ``room`` samples are held, those far below both tails are counted but not
    stored. The stream must be independent draws of one distribution.
    """

    def __init__(self, p: float | None, threshold: float | None, room: int = 2**22) -> None:
        self.p, self.threshold, self._room = p, threshold, room
        self.count, self.lowest, self.highest = 0, np.inf, -np.inf
        self._values: list[Array] = []
        self._ratios: list[Array] = []
        self._held, self._floor = 0, -np.inf
        self._first: Array | None = None
        self._shift, self._sums, self._reach = 0.0, np.zeros(5), np.zeros(2)

    def add(self, values: Array, ratios: Array | None = None) -> None:
        """Add samples, with their likelihood ratios if they are importance samples."""
        if np.isfinite(values).all():
            self._add_to_sums(values, np.ones(len(values)) if ratios is None else ratios)
        else:
            self._sums[:] = np.nan
        self.count += len(values)
        self.lowest, self.highest = min(self.lowest, values.min()), max(self.highest, values.max())
        self._values.append(values[values >= self._floor])
        self._held += len(self._values[-1])
        if ratios is not None:
            self._ratios.append(ratios)
        elif self._held > self._room:
            self._prune()

    def distribution(self) -> Empirical:
        self._values = [np.concatenate(self._values)]
        mass = np.concatenate(self._ratios) / self.count if self._ratios else None
        return Empirical(self._values[0], mass, self.count)

    def first(self) -> Array:
        """Return the first values of the stream, with none left out: all, if there was room."""
        return self.distribution().values if self._first is None else self._first

    def mean(self) -> tuple[float, float, float, float]:
        """Return the mean, its variance, and the most that one sample moved it down and up."""
        total, first, squares, cross, second = self._sums
        offset = first / total
        variance = max(second - 2 * offset * cross + offset**2 * squares, 0.0) / total**2
        down, up = self._reach / total
        return self._shift + offset, variance, down, up

    def _add_to_sums(self, values: Array, ratios: Array) -> None:
        if self.count == 0:
            self._shift = float(np.average(values, weights=ratios))
        pull = ratios * (values - self._shift)
        self._sums += [ratios.sum(), pull.sum(), ratios @ ratios, ratios @ pull, pull @ pull]
        self._reach = np.maximum(self._reach, [-pull.min(), pull.max()])

    def _prune(self) -> None:
        so_far = self.distribution()
        share = max(self.p or 0.0, 0.0 if self.threshold is None else so_far.bpof(self.threshold))
        keep = math.ceil(1.25 * share * self.count + 10 * math.sqrt(share * self.count) + 1000)
        if keep < self._held:
            self._first = self.first()[: self._room // 2].copy()
            self._values = [so_far.top(keep)[0]]
            self._floor, self._held = float(self._values[0][-1]), keep
            # Later ties with the floor are dropped as the earlier ones were; none is needed.
            self._floor = float(np.nextafter(self._floor, np.inf))
        self._room = max(self._room, 2 * self._held)
