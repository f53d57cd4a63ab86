"""The runs that a predictor is fitted to. None of them serves in a later verdict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.evaluations import Evaluations
from openmdao_cribdo.uncertainty.designs import standard_normal

# Kriging takes a tenth of a second on so many gradient entries, and on so many values.
MOST_SLOPES, _MOST_VALUES = 600, 400


@dataclass(frozen=True)
class Pilot:
    """Values (points, size), and the gradients (points, size, dimension) at the first few points.

    A gradient that was not taken is NaN.
    """

    points: Array
    values: Array
    slopes: Array

    @classmethod
    def of(cls, points: Array, values: Array) -> Pilot:
        return cls(points, values, np.empty((0, values.shape[1], points.shape[1])))

    @classmethod
    def linearised(cls, runs: Evaluations, points: Array) -> Pilot:
        values, found = runs.linearize(points, runs.tracked)
        slopes = np.full((len(points), values.shape[1], points.shape[1]), np.nan)
        slopes[:, runs.tracked] = found
        return cls(points, values, slopes)

    @property
    def sloped(self) -> int:
        return len(self.slopes)

    def __add__(self, later: Pilot) -> Pilot:
        """Join two. Failed runs teach a predictor nothing, and the oldest values make room."""
        points, values = (
            np.vstack([a[: self.sloped], b[: later.sloped], a[self.sloped :], b[later.sloped :]])
            for a, b in ((self.points, later.points), (self.values, later.values))
        )
        slopes, kept = np.vstack([self.slopes, later.slopes]), np.isfinite(values).all(axis=1)
        kept[len(slopes) : -_MOST_VALUES] = False
        return Pilot(points[kept], values[kept], slopes[kept[: len(slopes)]])

    def moved(self, before: Pilot, after: Pilot) -> Pilot:
        """Carry the runs to a design close by, as the planes at the nearest points have moved."""
        nearest = cdist(self.points, before.points).argmin(axis=1)
        turn = np.nan_to_num(after.slopes - before.slopes)[nearest]
        rise = np.einsum("ned,nd->ne", turn, self.points - before.points[nearest])
        values = self.values + (after.values - before.values)[nearest] + rise
        return Pilot(self.points, values, self.slopes + turn[: self.sloped])


def around(centres: Array, count: int, rng: np.random.Generator) -> Array:
    """Return points that spread about the centres in turn, as the samples of their tails do.

    Those lie close to the limit state, and a little wider across it than a standard normal.
    """
    centres = centres[np.arange(count) % len(centres)]
    ways = centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-300)
    steps = 1.3 * standard_normal(count, centres.shape[1], "sobol", rng).clip(-2.3, 2.3)
    return centres + steps - 0.55 * np.sum(steps * ways, axis=1, keepdims=True) * ways
