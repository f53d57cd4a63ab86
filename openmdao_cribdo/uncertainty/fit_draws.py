"""Draws of the true parameters of the fitted inputs, from their pivotal (fiducial) distributions.

With pivots ``(a, b)``, a draw has ``scale = fitted scale / b`` and ``location = fitted location -
a * scale``. A standard value ``w`` under the draw is then ``(w - a) / b`` under the fit. Every draw
keeps the normal copula, and the functions of the conditional inputs.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.copula import NormalCopula
from openmdao_cribdo.uncertainty.distribution import Distribution, truncated_standard_normal
from openmdao_cribdo.uncertainty.fitted import Fitted
from openmdao_cribdo.uncertainty.truncation import Truncated


class FitDraws:
    """Maps between the standard normals of each draw and those of the fitted joint distribution.

    ``pivots`` has ``(a, b)`` for each fitted input, and ``axes`` a row that marks its entry. In
    every method ``points`` has the shape (..., dimension), and ``k`` is the number of a draw, or
    an array of them that broadcasts with ``points[..., 0]``.
    """

    def __init__(
        self,
        count: int,
        pivots: Mapping[str, tuple[Array, Array]],
        distributions: Mapping[str, Distribution],
        axes: Array,
        copula: NormalCopula,
    ) -> None:
        self.pivots, self._count, self._distributions = pivots, count, distributions
        self._to_own, self._from_own = copula.by_independent(axes), copula.independent(axes)

    def __len__(self) -> int:
        return self._count

    def to_fitted(self, points: Array, k: ArrayLike) -> Array:
        """Return the fit's points that have the values which these points have under draw k."""
        return points + np.tensordot(self._steps(points, k, False)[0], self._from_own, (0, 0))

    def from_fitted(self, points: Array, k: ArrayLike) -> tuple[Array, Array]:
        """Return the inverse of `to_fitted`, and the logarithm of its Jacobian's determinant."""
        steps, log_determinant = self._steps(points, k, True)
        return points + np.tensordot(steps, self._from_own, (0, 0)), log_determinant

    def log_ratios(self, points: Array, k: ArrayLike) -> Array:
        """Return log(density under draw k / density under the fit), at the fit's points.

        It forms no mapped points, so its cost for each draw does not grow with the dimension.
        """
        steps, total = self._steps(points, k, True)
        halves = np.tensordot(self._from_own @ self._from_own.T / 2, steps, 1)
        for step, half, direction in zip(steps, halves, self._from_own, strict=True):
            total -= step * (points @ direction + half)
        return total

    def _steps(self, points: Array, k: ArrayLike, is_inverse: bool) -> tuple[Array, Array]:
        """Return the change in each fitted input's own standard normal, and the log determinant."""
        total = np.zeros(np.broadcast_shapes(points.shape[:-1], np.shape(k)))
        steps = np.empty((len(self.pivots), *total.shape))
        for i, (name, pivots) in enumerate(self.pivots.items()):
            z, (a, b) = points @ self._to_own[i], (pivot[np.asarray(k)] for pivot in pivots)
            new, log_slope = _other(self._distributions[name], z, a, b, is_inverse)
            steps[i] = new - z
            total += log_slope
        return steps, total


def _other(
    own: Distribution, z: Array, a: Array, b: Array, is_inverse: bool
) -> tuple[Array, Array]:
    """Return the standard normal under the fit, or else under the draw, and its log slope."""
    if isinstance(own, Fitted):
        w = own.standard.from_normal(own.sign * z)
        new_w, factor = (a + b * w, b) if is_inverse else ((w - a) / b, 1 / b)
        new = own.standard.to_normal(new_w)
        slopes = own.standard.log_slope(own.sign * z, w) - own.standard.log_slope(new, new_w)
        return own.sign * new, np.log(factor) + slopes
    assert isinstance(own, Truncated)
    drawn = [_other(own.parent, c, a, b, True)[0] if np.isfinite(c) else c for c in own.cuts]
    old_cuts, (first, last) = (own.cuts, drawn) if is_inverse else (drawn, own.cuts)
    old = truncated_standard_normal(z, *old_cuts)
    whole, log_slope = _other(own.parent, old, a, b, is_inverse)
    whole, mass = np.clip(whole, first, last), _log_between(first, last)
    below, above = _log_between(first, whole) - mass, _log_between(whole, last) - mass
    new = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
    new = np.where(np.isfinite(new), new, z)  # A value that has rounded to the bound stays there.
    return new, log_slope + (old**2 - whole**2 + new**2 - z**2) / 2 + _log_between(*old_cuts) - mass


def _log_between(first: Array, last: Array) -> Array:
    """The log of a standard normal's probability between two values, from the nearer tail."""
    low = special.log_ndtr(np.where(first > 0, -last, first))
    high = special.log_ndtr(np.where(first > 0, -first, last))
    with np.errstate(divide="ignore"):
        return high + np.log(-np.expm1(low - high))
