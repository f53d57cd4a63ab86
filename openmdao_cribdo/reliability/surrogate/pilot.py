"""The runs that a predictor is fitted to. None of them serves in a later verdict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.evaluations import Evaluations
from openmdao_cribdo.uncertainty.designs import standard_normal

# Kriging takes a tenth of a second on so many gradient entries, and on so many values.
_MOST_SLOPES, _MOST_VALUES = 600, 400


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
        """Carry the runs to a design close by, as the planes at the nearest points have moved.

        What a run adds to its plane grows as the slope does, which is exact for a load on an area.
        """
        nearest = cdist(self.points, before.points).argmin(axis=1)
        old, new = np.nan_to_num(before.slopes), np.nan_to_num(after.slopes)
        with np.errstate(all="ignore"):
            gains = np.sum(new * old, axis=2) / np.sum(old**2, axis=2)
        gains = np.where(np.abs(gains - 1) < 0.5, gains, 1.0)[nearest]
        turn = new[nearest] - gains[..., None] * old[nearest]
        rise = np.einsum("ned,nd->ne", turn, self.points - before.points[nearest])
        values = after.values[nearest] + gains * (self.values - before.values[nearest]) + rise
        slopes = gains[: self.sloped, :, None] * self.slopes + turn[: self.sloped]
        return Pilot(self.points, values, slopes)


def first_pilot(
    runs: Evaluations, anchors: Pilot, centres: Array, for_objective: bool, rng: np.random.Generator
) -> Pilot:
    """With gradients, a few more points than inputs show every entry's curvature."""
    count, size = centres.shape
    origin = np.zeros((1, size))
    room = _MOST_SLOPES // size - count
    # An objective takes the slope of its whole tail from them, which needs twice as many.
    wanted = max(size + 3, 2 * count + 2) * (1 + for_objective)
    sloped = min(wanted, room) * (runs.has_gradients and 2 * room > size)
    progress.stage("pilot runs", 2 * sloped or 2 * size + 10)
    if room < 0 or runs.step > 0.1:
        anchors = Pilot.of(anchors.points, anchors.values)
    if sloped > 0:
        points = _around(centres, sloped, rng)
        if not runs.has_run(origin[0]):  # It goes with this batch, and saves workers a round.
            runs.linearize(np.vstack([points, origin]), runs.tracked)
        pilot = anchors + Pilot.linearised(runs, points)
    else:
        # A coarse model brings the curvatures, and needs only to be scaled.
        inputs = 2 * min(size, 3 if runs.function.coarse else 29)
        points = _around(centres, inputs + 4 * count + 6, rng)
        pilot = anchors + Pilot.of(points, runs.values(points))
    is_centre = not centres.any(axis=1).all()
    return pilot if is_centre else pilot + Pilot.of(origin, np.array(runs.at(list(origin))))


def _around(centres: Array, count: int, rng: np.random.Generator) -> Array:
    """Return points that spread about the centres in turn, as the samples of their tails do.

    Those lie close to the limit state, and a little wider across it than a standard normal.
    """
    centres = centres[np.arange(count) % len(centres)]
    ways = centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-300)
    steps = 1.3 * standard_normal(count, centres.shape[1], "sobol", rng).clip(-2.3, 2.3)
    return centres + steps - 0.55 * np.sum(steps * ways, axis=1, keepdims=True) * ways
