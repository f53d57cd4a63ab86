"""Cholesky factorization of an affine sum of sparse matrices that share a narrow band."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, tril

from openmdao_cribdo._typing import Array

_factorizations = 0


def factorization_count() -> int:
    """Return how many sparse factorizations this process has done. It is never reset."""
    return _factorizations


class BandedFactor:
    """The factor L of A = L L^T, in LAPACK's lower band storage."""

    def __init__(self, band: Array) -> None:
        global _factorizations
        _factorizations += 1
        self._band, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info:
            raise np.linalg.LinAlgError("The matrix is singular to working precision.")

    def solve(self, right: Array) -> Array:
        """Return A^-1 right."""
        return lapack.dpbtrs(self._band, right, lower=1)[0]

    def whiten(self, right: Array) -> Array:
        """Return L^-1 right. A column r becomes one of squared length r^T A^-1 r."""
        return lapack.dtbtrs(self._band, right, uplo="L")[0]


class BandedSum:
    """The symmetric matrix sum_q mu_q A_q, laid out once and factorized for any mu."""

    def __init__(self, terms: Sequence[csr_array]) -> None:
        pattern = tril(sum(abs(term) for term in terms), format="coo")
        rows, columns = pattern.row.astype(np.intp), pattern.col.astype(np.intp)
        width = int((rows - columns).max()) + 1
        self._shape = (pattern.shape[0], width)
        self._positions = columns * width + rows - columns
        self._entries = np.array([term[rows, columns] for term in terms])

    def factorize(self, mu: Array) -> BandedFactor:
        """Return the Cholesky factor at ``mu``."""
        band = np.zeros(self._shape)
        band.ravel()[self._positions] = mu @ self._entries
        return BandedFactor(band.T)
