"""What a search looks for, and what it finds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array

CutSet = tuple[int, ...]


@dataclass(frozen=True)
class Goal:
    """The tail of one risk: where all the entries of any one cut set exceed their thresholds.

    ``((3,),)`` is entry 3 alone, ``((0,), (1,))`` a series system and ``((0, 1),)`` a parallel
    one. ``thresholds`` is a number, or has one for each entry of the function. With a ``radius``
    the tail starts instead at the largest margin on the sphere of that radius.
    """

    cut_sets: Sequence[CutSet]
    thresholds: Array | float = 0.0
    radius: float | None = None

    def margins(self, values: Array, cut_set: CutSet) -> Array:
        """Return ``g - threshold`` for the entries of a cut set, from values (..., size)."""
        return (values - self.thresholds)[..., list(cut_set)]

    def by_cut_set(self, values: Array) -> Array:
        """Return the smallest margin in each cut set, with shape (..., cut sets)."""
        margins = values - self.thresholds
        return np.stack([margins[..., list(c)].min(axis=-1) for c in self.cut_sets], axis=-1)

    def margin(self, values: Array) -> Array:
        """Return the margin of the whole system, which fails above zero."""
        return self.by_cut_set(values).max(axis=-1)


@dataclass(frozen=True)
class DesignPoint:
    """The most likely point of one failure region. The function has been run there.

    Attributes
    ----------
    point, value, gradient
        Where it is, the cut set's margin there, and the slope of that. On a kink the slope is the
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
        """The reliability index of the tail that starts at this margin, to first order."""
        along = float(self.direction @ self.point if self.converged else np.linalg.norm(self.point))
        return along + (level - self.value) / self.slope if self.slope else along

    def predict(self, points: Array) -> Array:
        """The margin at these points to first order: +inf or -inf either side of a step."""
        if not self.slope:
            faces = self.faces if self.faces.any() else self.direction[None]
            return np.where(((points - self.point) @ faces.T > -0.3).all(axis=1), np.inf, -np.inf)
        return self.value + np.min(points @ self.faces.T - self.faces @ self.point, axis=1)
