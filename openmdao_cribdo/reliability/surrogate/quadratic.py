"""A quadratic about one point, from differences of gradients, that does not turn up again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.function import NormalFunction

# Up to this many inputs every curvature is measured. Beyond, it takes twice _SKETCH gradients.
_FEW_INPUTS, _SKETCH = 14, 6
_STEP = 0.6
# The curvature is felt this much further from the point than a typical sample lies.
_REACH = 2.5
# The exponents beyond which it goes on straight. A fall that is far too deep does harm, because a
# correction can only cancel most of it.
_STEEPEST_RISE, _STEEPEST_FALL = 5.0, 1.5


@dataclass(frozen=True)
class Curvature:
    """A Hessian H, over the length of the gradient: exact along a few directions, else diagonal.

    ``basis`` has orthonormal rows, and ``products`` has H times each.
    """

    basis: Array
    products: Array
    diagonal: Array

    def form(self, steps: Array) -> Array:
        """Return s' H s for each row s."""
        along = steps @ self.basis.T
        rest = steps - along @ self.basis
        return np.sum(along * ((steps + rest) @ self.products.T), axis=1) + rest**2 @ self.diagonal


@dataclass(frozen=True)
class Quadratic:
    """One entry of a function near ``point``. It is a plane if it has no ``curvature``.

    A plain quadratic turns up again far from its point, and invents a failure region there. This
    one agrees with it to second order, but bends along its slope as an exponential, which is
    monotone, and across its slope only within reach of the point.
    """

    point: Array
    value: float
    gradient: Array
    curvature: Curvature | None = None

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @property
    def is_curved(self) -> bool:
        """A slope that turns right round within a step is on a ripple or a kink, not a curve."""
        return self.curvature is not None and np.abs(self.curvature.products).max() < 2 / _STEP

    def plane(self, points: Array) -> Array:
        return self.value + points @ self.gradient - self.point @ self.gradient

    def __call__(self, points: Array) -> Array:
        height, across, growth = self._split(points)
        height = height + across
        if abs(growth) > 1e-9:
            exponent = np.minimum(growth * height, _STEEPEST_RISE if growth > 0 else _STEEPEST_FALL)
            height = (np.exp(exponent) * (1 + growth * height - exponent) - 1) / growth
        return self.value + self.slope * height

    def parabola(self, points: Array) -> Array:
        """The plain quadratic, which is exact for some models. It is level beyond its vertex."""
        height, across, growth = self._split(points)
        if abs(growth) > 1e-9:
            height = (np.maximum(1 + growth * height, 0.0) ** 2 - 1) / (2 * growth)
        return self.value + self.slope * (height + across)

    def _split(self, points: Array) -> tuple[Array, Array | float, float]:
        """Return the way along the slope, the bend across it, and the curvature along it."""
        uphill = self.gradient / (self.slope or 1.0)
        height = points @ uphill - self.point @ uphill
        if self.curvature is None or not self.is_curved:
            return height, 0.0, 0.0
        steps, reach = points - self.point, np.sqrt(len(uphill)) + _REACH
        within = reach**2 / np.maximum(np.einsum("ij,ij->i", steps, steps), reach**2)
        growth = float(self.curvature.form(uphill[None])[0])
        return height, within * (self.curvature.form(steps) - growth * height**2) / 2, growth


def curvatures(
    function: NormalFunction,
    point: Array,
    entries: Array,
    gradients: Array,
    rng: np.random.Generator,
) -> list[Curvature]:
    """Measure the curvature of these entries, whose ``gradients`` at the point are known."""
    dimension = function.dimension
    slopes = np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)[:, None]

    def changes(steps: Array) -> Array:
        """Return (entries, steps, inputs). Where the model fails, it is taken to be flat."""
        found = (function.linearize(point + steps, entries)[1] - gradients) / slopes
        return np.where(np.isfinite(found), found, 0.0).swapaxes(0, 1)

    if dimension <= _FEW_INPUTS:
        basis = np.eye(dimension)
        return [Curvature(basis, h / _STEP, np.zeros(dimension)) for h in changes(_STEP * basis)]

    steps = rng.choice([-1.0, 1.0], (_SKETCH, dimension))
    sketch = changes(steps)
    strongest = np.linalg.svd(sketch.reshape(-1, dimension), full_matrices=False)[2]
    uphill = (gradients / slopes).sum(axis=0)
    basis = np.linalg.qr(np.vstack([uphill, strongest[: _SKETCH - 1]]).T)[0].T
    return [
        Curvature(basis, products, _diagonal(steps, seen, basis, products))
        for seen, products in zip(sketch, changes(_STEP * basis) / _STEP, strict=True)
    ]


def _diagonal(steps: Array, changes: Array, basis: Array, products: Array) -> Array:
    """Fit a diagonal to the changes of gradient, less their part along the first few directions.

    It is zero unless it explains half of them, for some number of those directions.
    """
    best, least = np.zeros(steps.shape[1]), 0.5
    for count in range(len(basis) + 1):
        along = steps @ basis[:count].T
        rest, left = steps - along @ basis[:count], changes - along @ products[:count]
        diagonal = np.sum(rest * left, axis=0) / np.maximum(np.sum(rest**2, axis=0), 0.1)
        unexplained = np.sum((left - rest * diagonal) ** 2) / max(np.sum(left**2), 1e-300)
        if unexplained < least:
            best, least = diagonal, unexplained
    return best
