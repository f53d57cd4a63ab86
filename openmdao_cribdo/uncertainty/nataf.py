"""The Nataf model: the correlation of normal variables that gives the inputs theirs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.uncertainty.marginal import Marginal

_TERMS = 40


def normal_factor(marginals: Sequence[Marginal], correlation: Any) -> Array | None:
    """Return L such that the marginals of ``u @ L.T`` have this Pearson correlation."""
    if correlation is None:
        return None
    labels = [
        marginal.name if not marginal.shape else f"{marginal.name}[{entry}]"
        for marginal in marginals
        for entry in range(marginal.size)
    ]
    if isinstance(correlation, Mapping):
        target = _from_pairs(marginals, labels, correlation)
    else:
        target = _from_matrix(labels, correlation)
    pairs = np.argwhere(np.triu(target, 1))
    if len(pairs) == 0:
        return None
    _factor(target, "No set of variables has these correlations together")
    used, start = set(pairs.ravel()), 0
    series: dict[int, Array] = {}
    for marginal in marginals:
        if used.intersection(range(start, start + marginal.size)):
            series.update(enumerate(_hermite_series(marginal), start))
        start += marginal.size
    normal = np.eye(len(labels))
    for i, j in pairs:
        normal[i, j] = normal[j, i] = _solve(series[i] * series[j], target[i, j], labels, i, j)
    return _factor(normal, "These distributions cannot have these correlations in a Nataf model")


def _from_pairs(marginals: Sequence[Marginal], labels: list[str], pairs: Mapping) -> Array:
    entries = {label: [i] for i, label in enumerate(labels)}
    starts = np.cumsum([0, *(marginal.size for marginal in marginals)])
    entries |= {m.name: list(range(s, s + m.size)) for m, s in zip(marginals, starts, strict=False)}
    matrix = np.full((len(labels), len(labels)), np.nan)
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
        i, j = (entries[name][0] for name in pair)
        if not np.isnan(matrix[i, j]) and matrix[i, j] != value:
            raise ValueError(
                f"The correlation of {pair} is given as {matrix[i, j]} and as {value}. Keep one."
            )
        matrix[i, j] = matrix[j, i] = value
    np.fill_diagonal(matrix, 1.0)
    return np.nan_to_num(matrix)


def _from_matrix(labels: list[str], correlation: Any) -> Array:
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
    return matrix


def _hermite_series(marginal: Marginal) -> Array:
    """Return each standardised entry's coefficients in the orthonormal Hermite polynomials.

    By Mehler's formula two inputs then have correlation ``sum(a_k b_k rho^k)``. A fine midpoint
    rule, unlike Gauss-Hermite, stays accurate across the jumps of a discrete distribution.
    """
    source = marginal.distribution
    variance = source.variance() if hasattr(source, "variance") else source.var()
    if not np.all(np.isfinite(variance) & (variance > 0)):
        raise ValueError(
            f"{marginal.name!r} has variance {variance}, so it has no Pearson correlation. "
            "Leave it uncorrelated or use another distribution."
        )
    z = np.linspace(-8, 8, 8000)
    weights = np.exp(-(z**2) / 2)
    weights /= weights.sum()
    values = marginal.from_normal(np.repeat(z[:, None], marginal.size, axis=1)).reshape(len(z), -1)
    values = values - weights @ values
    orders = np.arange(1, _TERMS + 1)[:, None]
    basis = special.eval_hermitenorm(orders, z) / np.sqrt(special.factorial(orders))
    return ((basis * weights) @ values / np.sqrt(weights @ values**2)).T


def _solve(products: Array, target: float, labels: list[str], i: int, j: int) -> float:
    pearson = np.polynomial.Polynomial([0, *products])
    low, high = pearson(-1.0), pearson(1.0)
    if not low - 1e-9 <= target <= high + 1e-9:
        raise ValueError(
            f"{labels[i]!r} and {labels[j]!r} cannot have correlation {target:g}: their "
            f"distributions allow only {low:.4f} to {high:.4f}."
        )
    return float(optimize.brentq(pearson - np.clip(target, low, high), -1, 1, xtol=1e-14))


def _factor(matrix: Array, complaint: str) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-8:
        raise ValueError(
            f"{complaint}: the correlation matrix is not positive definite (it has the eigenvalue "
            f"{values[0]:.3g}). Weaken the correlations, or give the pairs that were left at zero."
        )
    if values[0] > 1e-8:
        return np.linalg.cholesky(matrix)
    return vectors[:, ::-1] * np.sqrt(np.where(values > 1e-8, values, 0.0))[::-1]
