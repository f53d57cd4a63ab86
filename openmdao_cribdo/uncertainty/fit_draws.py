"""Draws of the true parameters of the fitted inputs, from their pivotal (fiducial) distributions.

With pivots ``(a, b)``, a draw has ``scale = fitted scale / b`` and ``location = fitted location -
a * scale``. A standard value ``w`` under the draw is then ``(w - a) / b`` under the fit. Every draw
keeps the normal copula, and the functions of the conditional inputs.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.distribution import Distribution, truncated_standard_normal
from openmdao_cribdo.uncertainty.fitted import Fitted
from openmdao_cribdo.uncertainty.truncation import Truncated

_NUMBERS_HELD = 2**15


class FitDraws:
    """Maps between the standard normals of each draw and those of the fitted joint distribution.

    ``pivots`` has ``(a, b)`` for each fitted input. Inputs that were fitted to the same data err
    together, so they all take those of the first. ``to_own`` has a row that gives each input's own
    standard normal, and ``from_own`` the way in which a point moves when that alone does.

    In every method ``points`` has the shape (..., dimension), and ``k`` is the number of a draw, or
    an array of them that broadcasts with ``points[..., 0]``.
    """

    def __init__(
        self,
        count: int,
        pivots: Mapping[str, tuple[Array, Array]],
        distributions: Mapping[str, Distribution],
        to_own: Array,
        from_own: Array,
    ) -> None:
        self._count, self._distributions = count, distributions
        self.to_own, self.from_own = to_own, from_own
        self.fits = {name: cast(Fitted, distributions[name].fit) for name in pivots}
        first = dict[object, tuple[Array, Array]]()
        self.pivots = {
            name: first.setdefault((fit.family, np.sort(fit.data).tobytes()), pivots[name])
            for name, fit in self.fits.items()
        }

    @classmethod
    def side_by_side(cls, parts: Sequence[FitDraws]) -> FitDraws:
        """Join those of independent distributions, whose points are in consecutive columns."""
        pivots, distributions = dict[str, tuple[Array, Array]](), dict[str, Distribution]()
        for part in parts:
            for name, own in part.pivots.items():
                label = name if name not in pivots else f"{name} ({len(pivots) + 1})"
                pivots[label], distributions[label] = own, part._distributions[name]  # noqa: SLF001
        to_own = linalg.block_diag(*(part.to_own for part in parts))
        from_own = linalg.block_diag(*(part.from_own for part in parts))
        return cls(len(parts[0]), pivots, distributions, to_own, from_own)

    def __len__(self) -> int:
        return self._count

    def widened(self, factors: Array) -> FitDraws:
        """Return the one draw in which each input has its fitted location, and so wide a scale."""
        pivots = [(np.zeros(1), np.array([1 / factor])) for factor in factors]
        named = dict(zip(self.pivots, pivots, strict=True))
        return FitDraws(1, named, self._distributions, self.to_own, self.from_own)

    def to_fitted(self, points: Array, k: ArrayLike) -> Array:
        """Return the fit's points that have the values which these points have under draw k."""
        steps = self._steps(points @ self.to_own.T, k, False)[0]
        return points + np.tensordot(steps, self.from_own, (0, 0))

    def chained(self, points: Array, gradients: Array, k: int, is_inverse: bool = False) -> Array:
        """Return gradients (n, entries, dimension) by these points of draw k, from those by the
        fit's; or else the other way."""
        slopes = np.expm1(self._steps(points @ self.to_own.T, k, is_inverse)[1]).T
        return gradients + (gradients @ self.from_own.T * slopes[:, None]) @ self.to_own

    def coordinates(self, points: Array) -> Array:
        """Return all that `log_ratios_at` needs of the fit's points: two numbers for each input."""
        return points @ np.vstack([self.to_own, self.from_own]).T

    def log_ratios(self, points: Array, k: ArrayLike) -> Array:
        """Return log(density under draw k / density under the fit), at the fit's points."""
        return self.log_ratios_at(self.coordinates(points), k)

    def log_ratios_at(self, coordinates: Array, k: ArrayLike) -> Array:
        steps, log_slopes = self._steps(coordinates, k, True)
        total, halves = log_slopes.sum(axis=0), self.from_own @ self.from_own.T / 2
        for i, step in enumerate(steps):
            moved = sum(halves[i, j] * steps[j] for j in np.flatnonzero(halves[i]))
            total -= step * (coordinates[..., len(steps) + i] + moved)
        return total

    def log_ratio_rows(self, coordinates: Array, which: Array) -> Iterator[Array]:
        """Yield `log_ratios_at` with a column for each of these draws, a few rows at a time."""
        size = max(_NUMBERS_HELD // len(which), 1)
        chunks = (slice(first, first + size) for first in range(0, len(coordinates), size))
        is_whole = all(self._distributions[name] is fit for name, fit in self.fits.items())
        if is_whole and np.array_equal(self.to_own, self.from_own):
            return (self._uncorrelated(coordinates[rows], which) for rows in chunks)
        return (self.log_ratios_at(coordinates[rows, None], which) for rows in chunks)

    def _uncorrelated(self, coordinates: Array, which: Array) -> Array:
        total = np.zeros((len(coordinates), len(which)))
        for i, (name, fit) in enumerate(self.fits.items()):
            w, form = fit.standard.from_normal(fit.sign * coordinates[:, [i]]), fit.standard
            a, b = (pivot[which] for pivot in self.pivots[name])
            total += form.log_density(a + b * w) - form.log_density(w) + np.log(b)
        return total

    def _steps(self, own: Array, k: ArrayLike, is_inverse: bool) -> tuple[Array, Array]:
        """Return the change in each fitted input's ``own`` standard normal, and its log slope."""
        shape = len(self.pivots), *np.broadcast_shapes(own.shape[:-1], np.shape(k))
        steps, log_slopes = np.empty(shape), np.empty(shape)
        for i, (name, pivots) in enumerate(self.pivots.items()):
            z, (a, b) = own[..., i], (pivot[np.asarray(k)] for pivot in pivots)
            new, log_slopes[i] = _other(self._distributions[name], z, a, b, is_inverse)
            steps[i] = new - z
        return steps, log_slopes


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
