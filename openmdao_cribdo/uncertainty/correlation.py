"""Correlations as users give them, by pairs of names or as a matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.uncertainty.copula import Pairs


def correlated_pairs(correlation: Any, labels: list[str], slices: Mapping[str, slice]) -> Pairs:
    """Return the correlations that are not zero, by the indices i < j of two scalar entries."""
    if correlation is None:
        return {}
    if isinstance(correlation, Mapping):
        return _from_pairs(correlation, labels, slices)
    return _from_matrix(correlation, labels)


def _from_pairs(pairs: Mapping, labels: list[str], slices: Mapping[str, slice]) -> Pairs:
    entries = {label: range(i, i + 1) for i, label in enumerate(labels)}
    entries |= {name: range(own.start, own.stop) for name, own in slices.items()}
    found: dict[tuple[int, int], float] = {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"A correlation's key must be two different names, got {pair!r}.")
        for name in pair:
            if name not in entries:
                raise ValueError(
                    f"The correlation names {name!r}, which is no uncertain input. "
                    + suggestion(name, entries)
                )
            if len(entries[name]) > 1:
                raise ValueError(
                    f"The correlation names the array {name!r}. Name one entry, as '{name}[0]', "
                    "or give the whole matrix."
                )
        if not -1 <= value <= 1:
            raise ValueError(f"The correlation of {pair} must lie in [-1, 1], got {value!r}.")
        i, j = sorted(entries[name][0] for name in pair)
        if i == j:
            raise ValueError(f"The correlation of {pair} names one entry twice. Leave it out.")
        if found.setdefault((i, j), float(value)) != value:
            raise ValueError(
                f"The correlation of {pair} is given as {found[i, j]} and as {value}. Keep one."
            )
    return {pair: value for pair, value in sorted(found.items()) if value}


def _from_matrix(correlation: Any, labels: list[str]) -> Pairs:
    if hasattr(correlation, "loc") and set(correlation.columns) == set(labels):
        correlation = correlation.loc[labels, labels]  # A DataFrame's order is its own.
    matrix = np.asarray(correlation, dtype=float)
    if matrix.shape != (len(labels), len(labels)):
        raise ValueError(
            f"The correlation matrix has shape {matrix.shape}. It needs a row and a column for "
            f"each of the {len(labels)} entries of the uncertain inputs, in their order."
        )
    faults = ~(np.abs(matrix) <= 1 + 1e-12) | ~np.isclose(matrix, matrix.T, rtol=0, atol=1e-10)
    faults |= np.diag(~np.isclose(np.diag(matrix), 1, rtol=0, atol=1e-10))
    if faults.any():
        i, j = np.argwhere(faults)[0]
        raise ValueError(
            "A correlation matrix is symmetric, with ones on the diagonal and entries in [-1, 1]; "
            f"got {matrix[i, j]:g} for ({labels[i]}, {labels[j]})."
        )
    upper = np.triu(np.clip(matrix, -1, 1), 1)
    return {(i, j): float(upper[i, j]) for i, j in np.argwhere(upper).tolist()}
