"""The most likely point of one failure region."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.requirement import CutSet


@dataclass(frozen=True)
class DesignPoint:
    """The most likely point of one failure region. The function has been run there.

    Attributes
    ----------
    point, value, gradient
        Where it is, the cut set's least entry there, and its slope. On a kink the slope is the
        mix of the ``faces`` that points away from the origin. It is zero where there is none.
    faces : array of shape (k, dimension)
        The slopes of the smooth pieces that meet at the point; with no slope, their normals.
    index : float
        The reliability index: the distance from the origin to the tangent plane of the tail's
        boundary, negative if the origin is in the tail.
    converged : bool
        False for a point that is only the best one seen, as on a step or beside failed runs.
    """

    point: Array
    value: float
    gradient: Array
    faces: Array
    cut_set: CutSet
    index: float
    converged: bool

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @property
    def direction(self) -> Array:
        """The unit vector into the tail. Its squares are the importance factors."""
        along = self.gradient if self.slope else self.point
        return along / (np.linalg.norm(along) or 1.0)

    def index_at(self, level: float) -> float:
        """The reliability index of the tail that starts at this level, to first order."""
        along = float(self.direction @ self.point if self.converged else np.linalg.norm(self.point))
        return along + (level - self.value) / self.slope if self.slope else along

    def predict(self, points: Array) -> Array:
        """The value at these points to first order: +inf or -inf either side of a step."""
        if not self.slope:
            faces = self.faces if self.faces.any() else self.direction[None]
            return np.where(((points - self.point) @ faces.T > -0.3).all(axis=1), np.inf, -np.inf)
        return self.value + np.min(points @ self.faces.T - self.faces @ self.point, axis=1)

    @property
    def is_kink(self) -> bool:
        """Whether faces meet here at an angle that no smooth limit state has."""
        ways = self.faces / np.maximum(np.linalg.norm(self.faces, axis=1, keepdims=True), 1e-300)
        return bool(self.slope and (ways @ ways.T).min() < 0.7)


def count_regions(points: Iterable[DesignPoint]) -> int:
    """Return the number of failure regions. Points in nearly one direction count once."""
    ways: list[Array] = []
    for direction in (point.direction for point in points):
        if not ways or np.max(np.array(ways) @ direction) < 0.95:
            ways.append(direction)
    return len(ways)
