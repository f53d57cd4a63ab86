"""Gradient-enhanced kriging of many outputs on one set of points.

All outputs share the kernel matrices, so a thousand cost little more than one. Each takes the
length and the nugget that predict it best when the points are left out one at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from openmdao_cribdo._typing import Array

# In standard deviations, for three inputs: from a kink or a ripple (RP53) to a polynomial.
_LENGTHS = (1.2, 2.5, 6.0, 16.0)
# From an exact output, through solver noise, to one of which the points say nothing.
_NUGGETS = (1e-11, 1e-7, 1e-4, 1e-2, 3.0)
_CACHED = 2**15  # Kernels of so many numbers stay in the processor's cache.


class Fit(NamedTuple):
    """For each output its length, its coefficients, and its errors at the points left out."""

    lengths: Array
    coefficients: Array
    errors: Array
    score: Array

    def better(self, other: Fit, gain: float = 1.0) -> tuple[Fit, Array]:
        """Take the other's outputs where it cuts their error to this part, and say which."""
        wins = other.score < gain * self.score
        return Fit(*(np.where(wins, new, old) for old, new in zip(self, other, strict=True))), wins


class Kriging:
    """A Gaussian kernel on these points. The first ``sloped`` of them have gradients too."""

    def __init__(self, points: Array, sloped: int) -> None:
        self._points, self._sloped, (count, size) = points, sloped, points.shape
        self._rows = count + np.arange(sloped * size).reshape(sloped, size)
        stretch = np.sqrt(max(size / 3, 1.0))
        self._spectra = {n * stretch: np.linalg.eigh(self._matrix(n * stretch)) for n in _LENGTHS}

    def fit(self, values: Array, slopes: Array, weights: Array) -> Fit:
        """Fit values (points, outputs) and slopes (sloped, outputs, dimension).

        ``weights`` say how much each point's error matters to each output.
        """
        best, count = None, len(self._points)
        weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
        blocks = np.column_stack([np.arange(self._sloped), self._rows])
        for length, (spectrum, basis) in self._spectra.items():
            data = np.vstack([values, length * slopes.swapaxes(1, 2).reshape(-1, values.shape[1])])
            projected = basis.T @ data
            for nugget in _NUGGETS:
                scaled = basis / (np.maximum(spectrum, 0) + nugget)
                found = scaled @ projected
                errors = found[:count] / np.sum(scaled[:count] * basis[:count], axis=1)[:, None]
                if self._sloped:  # A point is left out together with its gradient.
                    precisions = scaled[blocks] @ basis[blocks].swapaxes(1, 2)
                    errors[: self._sloped] = np.linalg.solve(precisions, found[blocks])[:, 0]
                score = np.sqrt(np.sum(weights * errors**2, axis=0))
                fit = Fit(np.full(len(score), length), found, errors, score)
                best = fit if best is None else best.better(fit)[0]
        assert best is not None
        return best

    def predict(self, fit: Fit, points: Array) -> Array:
        found, size = np.zeros((len(points), len(fit.lengths))), _CACHED // len(self._points)
        for length in np.unique(fit.lengths[is_used := fit.coefficients.any(axis=0)]):
            own = np.flatnonzero(is_used & (fit.lengths == length))
            of_values, of_slopes = np.split(fit.coefficients[:, own], [len(self._points)])
            for first in range(0, len(points), size):
                some = points[first : first + size]
                kernel = cdist(some, self._points, "sqeuclidean")
                kernel *= -0.5 / length**2
                total = np.exp(kernel, out=kernel) @ of_values + of_values.sum(axis=0)
                if self._sloped:
                    steps = some[:, None] - self._points[: self._sloped]
                    steps *= kernel[:, : self._sloped, None]
                    total += steps.reshape(len(some), -1) @ (of_slopes / length)
                found[first : first + size, own] = total
        return found

    def mean_weights(self, points: Array, masses: Array) -> Array:
        """Return what each of its points counts in the weighted sum of a smooth output at these."""
        length = list(self._spectra)[-2]
        spectrum, basis = self._spectra[length]
        wanted = masses @ (
            np.exp(cdist(points, self._points, "sqeuclidean") / (-2 * length**2)) + 1
        )
        return basis @ (basis.T @ wanted / (np.maximum(spectrum, 0) + _NUGGETS[1]))

    def _matrix(self, length: float) -> Array:
        """The covariances of the values, then of the gradients times the length."""
        points, sloped, size = self._points / length, self._sloped, self._points.shape[1]
        kernel = np.exp(cdist(points, points, "sqeuclidean") / -2)
        if not sloped:
            return kernel + 1
        steps = points[:, None] - points[:sloped]
        cross = (kernel[:, :sloped, None] * steps).reshape(len(points), -1)
        outer = np.eye(size) - steps[:sloped, :, :, None] * steps[:sloped, :, None, :]
        both = (kernel[:sloped, :sloped, None, None] * outer).swapaxes(1, 2)
        return np.block([[kernel + 1, cross], [cross.T, both.reshape(sloped * size, -1)]])
