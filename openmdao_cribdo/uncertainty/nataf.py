"""The Nataf model: the correlation of normal variables that gives the inputs theirs."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from scipy import optimize, special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.copula import Pairs
from openmdao_cribdo.uncertainty.distribution import Distribution, Steps
from openmdao_cribdo.uncertainty.marginal import Marginal
from openmdao_cribdo.uncertainty.scipy_distribution import ScipyDistribution

_TERMS, _MOST_JUMP_PAIRS, _TOLERANCE = 200, 40_000, 1e-7


def normal_correlations(marginals: Sequence[Marginal], pairs: Pairs, of_ranks: bool) -> Pairs:
    """Return the correlations of standard normals that give the inputs these.

    They are Pearson's, or Spearman's if ``of_ranks``. Tied values share their mean rank.
    """
    entries = [(m, i, label) for m in marginals for i, label in enumerate(m.labels)]
    shape_of = cache(lambda distribution: _Shape(distribution, of_ranks))

    @cache
    def shape(index: int) -> _Shape:
        marginal, entry, label = entries[index]
        found = shape_of(marginal.distribution.entry(entry))
        if not 0 < found.std < np.inf:
            raise ValueError(
                f"{label!r} has variance {found.std**2:g}, so it has no Pearson correlation. "
                + ("Give a rank_correlation instead." if found.std else "Leave it uncorrelated.")
            )
        return found

    def has_closed_form(index: int) -> bool:
        own = entries[index][0].distribution
        is_normal = isinstance(own, ScipyDistribution) and own.family_name == "norm"
        return not own.is_discrete if of_ranks else is_normal

    solve, solved = cache(_solve), {}
    for (i, j), target in pairs.items():
        if has_closed_form(i) and has_closed_form(j):
            is_same = not of_ranks or abs(target) == 1
            solved[i, j] = target if is_same else float(2 * np.sin(np.pi * target / 6))
            continue
        solved[i, j], low, high = solve(shape(i), shape(j), target)
        if not low - _TOLERANCE <= target <= high + _TOLERANCE:
            digits = 4 if max(low - target, target - high) > 1e-4 else 8
            advice = " For inputs that rise together exactly, give a rank_correlation of 1."
            raise ValueError(
                f"{entries[i][2]!r} and {entries[j][2]!r} cannot have {'rank ' * of_ranks}"
                f"correlation {target:g}: their distributions allow only {low:.{digits}f} to "
                f"{high:.{digits}f}.{advice * (target == 1 and not of_ranks)}"
            )
    return solved


class _Shape:
    """A scalar input, or its rank, as a staircase over z with mean 0 and variance 1."""

    def __init__(self, distribution: Distribution, of_ranks: bool) -> None:
        self.steps = steps = Steps(distribution)
        if of_ranks:
            steps.values = np.cumsum(steps.mass) - steps.mass / 2
        mean, self.std = steps.moments()
        self.values = (steps.values - mean) / self.std if 0 < self.std < np.inf else steps.values

    @cached_property
    def jumps(self) -> tuple[Array, Array]:
        """The places and heights of the steps that matter."""
        edges, heights = self.steps.edges, np.diff(self.values)
        kept = heights * np.sqrt(special.ndtr(-np.abs(edges))) > 1e-10
        return edges[kept], heights[kept]

    @cached_property
    def series(self) -> Array:
        """The coefficients of the orthonormal Hermite polynomials, from the first degree on."""
        if self.steps.is_discrete:  # By parts, the integral is a sum over the jumps.
            z, heights = self.jumps
            weights = heights * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            return _hermite_sums(z, weights)[:-1] / np.sqrt(np.arange(1, _TERMS + 1))
        return _hermite_sums(Steps.GRID, self.values * self.steps.mass)[1:]


def _hermite_sums(z: Array, weights: Array) -> Array:
    sums, before, term = np.empty(_TERMS + 1), np.zeros_like(z), weights
    for degree in range(_TERMS + 1):
        sums[degree] = term.sum()
        before, term = term, (z * term - np.sqrt(degree) * before) / np.sqrt(degree + 1)
    return sums


def _solve(a: _Shape, b: _Shape, target: float) -> tuple[float, float, float]:
    """Return the normals' correlation, and the least and the greatest that the inputs can have."""
    low, high = _extreme(a, b, -1), _extreme(a, b, 1)
    if not low + _TOLERANCE < target < high - _TOLERANCE:
        return float(np.sign(target)), low, high
    are_discrete = a.steps.is_discrete and b.steps.is_discrete
    if are_discrete and len(a.jumps[0]) * len(b.jumps[0]) <= _MOST_JUMP_PAIRS:
        inner = _of_jumps(a, b)
    else:
        inner = _of_series(a, b, low, high)

    def misfit(rho: float) -> float:
        return (inner(rho) if abs(rho) < 1 else high if rho > 0 else low) - target

    return float(optimize.brentq(misfit, -1, 1, xtol=1e-14)), low, high


def _extreme(a: _Shape, b: _Shape, sign: int) -> float:
    """The correlation when both are functions of one normal, the second of its ``sign`` times."""
    if not a.steps.is_discrete and not b.steps.is_discrete:
        return float(a.values * a.steps.mass @ b.values[::sign])
    first, second = a.steps.edges, sign * b.steps.edges[::sign]
    ends = np.concatenate([[-np.inf], np.union1d(first, second), [np.inf]])
    mass = np.where(ends[:-1] < 0, np.diff(special.ndtr(ends)), -np.diff(special.ndtr(-ends)))
    x = a.values[np.searchsorted(first, ends[1:])]
    y = b.values[::sign][np.searchsorted(second, ends[1:])]
    return float(x * mass @ y / np.sqrt((x * mass @ x) * (y * mass @ y)))


def _of_series(a: _Shape, b: _Shape, low: float, high: float) -> Callable[[float], float]:
    """Mehler's formula, ``sum(a_k b_k rho^k)``. One high power stands for the terms left out."""
    products, degrees = a.series * b.series, np.arange(1, _TERMS + 1)
    rest = {True: high - products.sum(), False: low - products @ (-1.0) ** degrees}
    return lambda rho: products @ rho**degrees + rest[rho > 0] * abs(rho) ** (3 * _TERMS)


def _of_jumps(a: _Shape, b: _Shape) -> Callable[[float], float]:
    """The sum over pairs of jumps of the covariance of their two indicators, by Owen's T."""
    (s, first), (t, second) = a.jumps, b.jumps
    signs = np.outer(np.where(s > 0, -1, 1), np.where(t > 0, -1, 1))
    # Each indicator is turned to its smaller side, where the probabilities keep their digits.
    h, k = -np.maximum(np.abs(s), 1e-14)[:, None], -np.maximum(np.abs(t), 1e-14)
    p, q = special.ndtr(h), special.ndtr(k)

    def correlation(rho: float) -> float:
        r, root = signs * rho, np.sqrt((1 - rho) * (1 + rho))
        both = p / 2 - special.owens_t(h, (k / h - r) / root)
        both += q / 2 - special.owens_t(k, (h / k - r) / root)
        return float(first @ (signs * (np.clip(both, 0, np.minimum(p, q)) - p * q)) @ second)

    return correlation
