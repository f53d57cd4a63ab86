"""Correlated standard normals ``z = L u``, from independent ones."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from openmdao_cribdo._typing import Array

Pairs = Mapping[tuple[int, int], float]
_SINGULAR = 1e-8


class NormalCopula:
    """L, kept as a block for each group of correlated entries. Other entries cost nothing.

    ``pairs`` has the correlations that are not zero. ``complaint`` begins the error if no
    variables have them. Every method acts on the last axis.
    """

    def __init__(self, pairs: Pairs, complaint: str) -> None:
        self.pairs = pairs
        self._blocks: list[tuple[Array, Array]] = []
        if not pairs:
            return
        first, second = np.array(list(pairs)).T
        size = max(first.max(), second.max()) + 1
        upper = sparse.csr_array((list(pairs.values()), (first, second)), shape=(size, size))
        group = csgraph.connected_components(upper, directed=False)[1]
        for label in np.unique(group[first]):
            members = np.flatnonzero(group == label)
            block = upper[members][:, members].toarray()
            self._blocks.append((members, _factor(block + block.T + np.eye(len(block)), complaint)))

    def correlated(self, points: Array) -> Array:
        """Return z for these u."""
        return self._times(points, [factor.T for _, factor in self._blocks])

    def independent(self, points: Array) -> Array:
        """Return u for these z. Where entries are equal, it is the nearest that there is."""
        return self._times(points, [np.linalg.pinv(factor).T for _, factor in self._blocks])

    def by_independent(self, gradients: Array) -> Array:
        """Return gradients by u, from those by z."""
        return self._times(gradients, [factor for _, factor in self._blocks])

    def by_correlated(self, gradients: Array) -> Array:
        """Return gradients by z, from those by u. Entries that are equal share theirs equally."""
        return self._times(gradients, [np.linalg.pinv(factor) for _, factor in self._blocks])

    def _times(self, rows: Array, matrices: list[Array]) -> Array:
        result = np.array(rows, dtype=float) if matrices else rows
        for (members, _), matrix in zip(self._blocks, matrices, strict=True):
            result[..., members] = rows[..., members] @ matrix
        return result


def _factor(matrix: Array, complaint: str) -> Array:
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -_SINGULAR:
        raise ValueError(
            f"{complaint}: the correlation matrix is not positive definite (it has the eigenvalue "
            f"{lowest:.3g}). Weaken the correlations, or give the pairs that were left at zero."
        )
    if lowest > _SINGULAR:
        return np.linalg.cholesky(matrix)
    # Cholesky's method with pivots stops at the rank. Unlike eigenvectors, whose signs are the
    # linear algebra library's choice, it gives the same samples on every machine.
    factor, left = np.zeros_like(matrix), np.ones(len(matrix))
    while left.max() > _SINGULAR:
        pivot = np.argmax(left > 0.5 * left.max())
        factor[:, pivot] = (matrix[pivot] - factor @ factor[pivot]) / np.sqrt(left[pivot])
        left -= factor[:, pivot] ** 2
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)
