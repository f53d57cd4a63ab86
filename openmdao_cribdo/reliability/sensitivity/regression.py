"""The gradient of a quantity by its inputs, from scattered values: piecewise polynomials.

The fit is in the inputs' own units. In standard normals a bounded input flattens out towards its
end, and no fit there could tell how fast the quantity would go on if that end were moved.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2, vq

from openmdao_cribdo._typing import Array

# Errors, as parts of the values' scatter, at which a degree is high enough and one piece is. The
# column's PoF of 1e-3 is 2% off at the second.
_GOOD, _FAIR = 3e-4, 3e-3
# A richer fit must cut the error to this part, and needs so many values for each of its terms.
_GAIN, _PER_TERM = 0.8, 4
_MOST_TERMS, _RIDGE, _ROWS_HELD = 240, 1e-10, 2**12
# Several failure regions, or a kink, need a polynomial each.
_CELLS = (3, 9, 27)
# An input whose variance the others explain but for this part has no slope of its own.
_COLLINEAR = 1e-6


class Regression:
    """A weighted least-squares fit, of the kind that predicts best the values left out.

    Attributes
    ----------
    spread : the root mean square of those errors
    doubt : for each input, the error of the slope that goes with it; NaN if it cannot be told
    """

    def __init__(self, inputs: Array, values: Array, weights: Array) -> None:
        weights, size = weights / weights.sum(), inputs.shape[1]
        self._mean = weights @ inputs
        deviations = np.sqrt(weights @ (inputs - self._mean) ** 2)
        is_varied = deviations > 1e-12 * np.abs(self._mean)
        self._units = np.where(is_varied, deviations, np.inf)
        z = self._standard(inputs)
        good = _GOOD**2 * (weights @ (values - weights @ values) ** 2)
        self._centres, self._pieces = np.zeros((1, size)), [_best(z, values, weights, good)]
        squares, fewest = self._pieces[0].squares, _PER_TERM * (size + 1)
        for count in _CELLS:
            if squares <= good * (_FAIR / _GOOD) ** 2 or len(z) < 2 * count * fewest:
                break
            centres = _centres(z, count, fewest)
            cells = vq(z, centres)[0] == np.arange(len(centres))[:, None]
            pieces = [_best(z[c], values[c], weights[c], good * weights[c].sum()) for c in cells]
            if (found := sum(piece.squares for piece in pieces)) < _GAIN**2 * squares:
                self._centres, self._pieces, squares = centres, pieces, found
        self.spread = math.sqrt(squares)
        inflation = np.diag(np.linalg.inv((z.T * weights) @ z + _RIDGE * np.eye(size)))
        slack = np.sqrt(np.abs(inflation) / size) / self._units
        self.doubt = np.where(inflation * _COLLINEAR < 1, slack, np.nan)

    def __call__(self, inputs: Array) -> Array:
        return self._by_piece(inputs, np.empty(len(inputs)), _Polynomial.values)

    def gradients(self, inputs: Array) -> Array:
        return self._by_piece(inputs, np.empty(inputs.shape), _Polynomial.gradients) / self._units

    def _standard(self, inputs: Array) -> Array:
        return (inputs - self._mean) / self._units

    def _by_piece(self, inputs: Array, found: Array, method: Method) -> Array:
        for first in range(0, len(inputs), _ROWS_HELD):
            z = self._standard(inputs[first : first + _ROWS_HELD])
            cells = vq(z, self._centres, check_finite=False)[0]
            for cell in np.unique(cells):
                rows = np.flatnonzero(cells == cell)
                found[first + rows] = method(self._pieces[cell], z[rows])
        return found


class _Polynomial:
    """Each row of ``terms`` lists the columns that it multiplies. Column 0 is the constant."""

    def __init__(self, terms: Array, z: Array, values: Array, weights: Array) -> None:
        self._terms, shares = terms, weights / weights.sum()
        table, centre = self._products(z, terms), shares @ values
        inverse = np.linalg.inv((table.T * shares) @ table + _RIDGE * np.eye(len(terms)))
        hat = (table @ inverse) * shares[:, None]
        self._factors = (values - centre) @ hat
        self._factors[0] += centre
        free = np.maximum(1 - np.einsum("nt,nt->n", hat, table), _RIDGE)
        self.squares = float(weights @ ((values - table @ self._factors) / free) ** 2)

    def values(self, z: Array) -> Array:
        return self._products(z, self._terms) @ self._factors

    def gradients(self, z: Array) -> Array:
        count, found = len(self._terms), np.zeros((len(z), z.shape[1] + 1))
        for place, columns in enumerate(self._terms.T):
            spread = sparse.csr_array(
                (self._factors, (np.arange(count), columns)), (count, found.shape[1])
            )
            found += self._products(z, np.delete(self._terms, place, axis=1)) @ spread
        return found[:, 1:]

    @staticmethod
    def _products(z: Array, terms: Array) -> Array:
        rows, found = np.vstack([np.ones(len(z)), z.T]), np.ones((len(terms), len(z)))
        for columns in terms.T:
            found *= rows[columns]
        return found.T


def _best(z: Array, values: Array, weights: Array, good: float) -> _Polynomial:
    """Try a plane, and then each degree up to the fourth that the values are enough for."""
    size, most = z.shape[1], min(len(z) / _PER_TERM, _MOST_TERMS)
    columns = np.arange(size + 1)
    kinds = [
        np.array(list(combinations_with_replacement(columns, degree)))
        for degree in (2, 3, 4)
        if math.comb(size + degree, degree) <= most
    ]
    best = _Polynomial(columns[:, None], z, values, weights)
    for terms in kinds:
        if best.squares <= good:
            break
        trial = _Polynomial(terms, z, values, weights)
        best = trial if trial.squares < _GAIN**2 * best.squares else best
    return best


def _centres(z: Array, count: int, fewest: int) -> Array:
    """k-means from the first rows. A cell with too few is left to its neighbours."""
    with warnings.catch_warnings(action="ignore"):  # It warns of an empty cell.
        centres = kmeans2(z, z[:count], 8, minit="matrix")[0]
    return centres[np.bincount(vq(z, centres)[0], minlength=count) >= fewest]


Method = Callable[[_Polynomial, Array], Array]
