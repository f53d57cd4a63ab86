"""The Nataf model: the correlation of normal variables that gives the inputs theirs."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.copula import Pairs
from openmdao_cribdo.uncertainty.marginal import Marginal

_TERMS = 40


def normal_correlations(marginals: Sequence[Marginal], pairs: Pairs) -> Pairs:
    """Return the correlations of standard normals that give the inputs these Pearson ones."""
    labels = [label for marginal in marginals for label in marginal.labels]
    used, start = {i for pair in pairs for i in pair}, 0
    series: dict[int, Array] = {}
    for marginal in marginals:
        if used.intersection(range(start, start + marginal.size)):
            series.update(enumerate(_hermite_series(marginal), start))
        start += marginal.size
    return {(i, j): _solve(series[i] * series[j], r, labels, i, j) for (i, j), r in pairs.items()}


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
