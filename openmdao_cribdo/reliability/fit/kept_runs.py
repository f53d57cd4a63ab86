"""Keep enough of a long stream of runs to reweight it."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.reliability.fit.error import FitError

# The worst runs that are all kept, and about how many are of the others.
_WORST, _OTHERS = 2**15, 2**14


class KeptRuns(Collector):
    """Also keeps the worst of ``total`` independent runs, and every so many of the others.

    Each of the latter stands for those that were left out, by a larger likelihood ratio.
    """

    def __init__(
        self, fit: FitError, total: int, p: float | None, threshold: float | None, room: int
    ) -> None:
        super().__init__(p, threshold, room)
        self._fit, self._total = fit, total
        self._kept: list[tuple[Array, Array, Array]] = []

    def keep(self, points: Array, values: Array, ratios: Array | None) -> None:
        has_tail = self.p is not None or self.threshold is not None
        worst = _WORST * len(values) // self._total * has_tail
        stride = max(self._total // (_OTHERS if has_tail else _OTHERS + _WORST), 1)
        factors = np.where(np.arange(len(values)) % stride, 0.0, stride)
        factors[np.argsort(values)[max(len(values) - worst, 0) :]] = 1.0
        factors[np.isinf(values)] = 1.0
        rows = np.flatnonzero(factors)
        ratios = factors[rows] * (1.0 if ratios is None else ratios[rows])
        self._kept.append((self._fit.coordinates(points[rows]), values[rows], ratios))

    def runs(self) -> tuple[Array, Array, Array]:
        """Return the coordinates, values and probabilities of those kept."""
        coordinates, values, ratios = map(np.concatenate, zip(*self._kept, strict=True))
        return coordinates, values, ratios / self.count

    def reweighted(self, ratios: Array) -> Collector:
        """Return the runs as importance samples, with these further ratios for those kept."""
        found, (_, values, mass) = Collector(self.p, self.threshold), self.runs()
        found.add(values, mass * self.count * ratios)
        found.count = self.count
        return found
