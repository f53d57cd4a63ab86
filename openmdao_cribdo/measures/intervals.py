"""Confidence intervals from independent samples, plain or weighted by likelihood ratios.

``error`` is the probability with which an interval may miss; half goes to each side.

A counted PoF and its quantile have exact intervals. The other measures are sums of a few
non-negative terms, which are skewed; they get the gamma interval of Fay and Feuer (Statistics in
Medicine 16, 1997), whose upper end allows for one more term as large as the largest seen.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.empirical import Empirical

# An upper bound on an excess rests on at least this many samples above its level. Ties do not
# count: any number of zeros says nothing of how large a rare positive value is.
FEWEST = 20


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


def interval(measure: str, collected: Collector, error: float) -> Interval:
    """Return the interval of a measure at the collector's tail probability or threshold."""
    if measure == "mean":
        return _mean(collected, error)
    method = {"pof": pof, "quantile": quantile, "superquantile": superquantile, "bpof": bpof}
    argument = collected.threshold if measure.endswith("pof") else collected.p
    assert argument is not None
    return method[measure](collected.distribution(), argument, error)


def pof(g: Empirical, threshold: float, error: float) -> Interval:
    """Clopper and Pearson's interval for a count; the gamma interval for weights."""
    estimate = g.pof(threshold)
    failed = g.values > threshold
    counted = _count_bounds(int(np.count_nonzero(failed)), g.population, error)
    if g.mass is None:
        return Interval(estimate, *counted)
    # With few failures their weights say little. Those of the next samples bound them. These may
    # be many, if they tie; the count at the largest weight then says more.
    wider = failed if failed.sum() >= FEWEST else g.values >= g.top(FEWEST)[0][-1]
    upper = _sum_bounds(g.mass[wider], g.population, error)[1]
    if wider.sum() > max(failed.sum(), FEWEST):
        upper = min(upper, counted[1] * g.population * float(g.mass.max()))
    return Interval(estimate, _sum_bounds(g.mass[failed], g.population, error)[0], min(upper, 1.0))


def quantile(g: Empirical, p: float, error: float) -> Interval:
    """The two order statistics at which the interval of the PoF reaches ``p``."""
    if g.mass is None:
        ranks = stats.binom.ppf([error / 2, 1 - error / 2], g.population, p)
        high, low = int(ranks[0]) - 1, int(ranks[1])
        values = g.top(low + 1)[0]  # Any that a collector has dropped tie with the last.
    else:
        values, mass = g.top(len(g.values))
        largest = np.maximum.accumulate(mass)
        sums = np.cumsum(mass), np.cumsum(mass**2)
        lower, upper = gamma_bounds(*sums, largest, error / 2, g.population)
        high = int(np.argmax(np.append(upper > p, True))) - 1
        high = high if high >= FEWEST else -1
        low = int(np.argmax(np.append(lower > p, True)))
    estimate = g.quantile(p)
    return Interval(
        estimate,
        min(float(values[low]), estimate) if low < len(values) else -np.inf,
        max(float(values[min(high, len(values) - 1)]), estimate) if high >= 0 else np.inf,
    )


def superquantile(g: Empirical, p: float, error: float) -> Interval:
    """Q + E[(g - Q)+] / p, with the interval of the expected excess.

    Any level in place of Q gives an upper bound, so the upper end needs no allowance for Q.
    """
    estimate, level = g.superquantile(p), g.quantile(p)
    if p == 0 or not np.isfinite(estimate):
        return Interval(estimate, quantile(g, p, error).lower, np.inf)
    lower = level + _excess_bounds(g, level, error)[0] / p
    if np.count_nonzero(g.values > level) < FEWEST:
        lower = min(lower, quantile(g, p, error).lower)
        # A tail that is clipped lies above the next lower value, if there is one.
        is_clipped = np.count_nonzero(g.values >= level) >= FEWEST
        is_clipped = is_clipped and np.count_nonzero(g.values == level) > 1
        level = float(g.values[g.values < level].max(initial=-np.inf)) if is_clipped else -np.inf
    upper = level + _excess_bounds(g, level, error)[1] / p if level > -np.inf else np.inf
    return Interval(estimate, min(lower, estimate), max(upper, estimate))


def bpof(g: Empirical, threshold: float, error: float) -> Interval:
    """E[(g - lam)+] / (t - lam), with the interval of the expected excess.

    Any lam gives an upper bound, so the upper end takes one that has enough samples above it.
    """
    estimate, start = g.bpof(threshold), g.buffer_start(threshold)
    plain, top = pof(g, threshold, error), g.top(FEWEST)[0]
    lower, upper = plain.lower, 1.0
    if top[0] < np.inf and start < threshold and estimate > 0:
        lower = max(lower, _excess_bounds(g, start, error)[0] / (threshold - start))
    below = g.values[g.values < top[-1]]
    start = min(start, float(below.max(initial=-np.inf)))
    if top[0] < np.inf and -np.inf < start < threshold:
        # With no failure seen, the tail could hide a probability as large as the PoF's bound.
        upper = max(_excess_bounds(g, start, error)[1] / (threshold - start), plain.upper)
        upper = max(upper, math.e * plain.upper) if plain.estimate == 0 else upper
    return Interval(estimate, min(lower, estimate), min(max(upper, estimate), 1.0))


def tail_size(g: Empirical, p: float) -> float:
    """The effective number of samples in the tail of probability ``p``: (sum w)^2 / sum w^2."""
    if g.mass is None:
        return p * g.population
    mass = g.mass[g.values >= g.quantile(p)]
    return float(mass.sum() ** 2 / (mass @ mass))


def _count_bounds(k: int, n: int, error: float) -> tuple[float, float]:
    lower = special.betaincinv(k, n - k + 1, error / 2) if k else 0.0
    upper = special.betainccinv(k + 1, n - k, error / 2) if k < n else 1.0
    return float(lower), float(upper)


def _mean(collected: Collector, error: float) -> Interval:
    """The normal interval, with each end moved by further samples like the furthest on its side.

    That is one, or one for each twentieth of the variance that the furthest makes up: a sample
    that a single value dominates has most likely missed larger ones.
    """
    estimate, variance, down, up = collected.mean()
    if collected.count < FEWEST or collected.lowest == collected.highest:
        return Interval(estimate, -np.inf, np.inf)
    z = stats.t.isf(error / 2, collected.count - 1)

    def reach(pull: float) -> float:
        more = max(FEWEST * pull**2 / max(variance, pull**2, 1e-300), 1.0)
        return float(more * pull + z * math.sqrt(variance + more * pull**2))

    return Interval(estimate, estimate - reach(down), estimate + reach(up))


def _excess_bounds(g: Empirical, level: float, error: float) -> tuple[float, float]:
    above = np.flatnonzero(g.values > level)
    return _sum_bounds(g.mass_at(above) * (g.values[above] - level), g.population, error)


def _sum_bounds(terms: Array, count: int, error: float) -> tuple[float, float]:
    largest = float(terms.max(initial=0.0))
    if largest == 0:
        return 0.0, 0.0
    scaled = terms / largest
    lower, upper = gamma_bounds(scaled.sum(), scaled @ scaled, 1.0, error / 2, count)
    return largest * float(lower), largest * float(upper)


def gamma_bounds(
    total: ArrayLike, squares: ArrayLike, largest: ArrayLike, error: float, count: float = np.inf
) -> tuple[Array, Array]:
    """Bound the expectation of a sum of ``count`` independent terms, most of which are zero.

    Each end is wrong with a probability of ``error``. The upper allows for one more, ``largest``.
    """
    largest = np.maximum(largest, 1e-300)
    mean, second = np.divide(total, largest), np.divide(squares, largest) / largest
    variance = np.maximum(second - mean**2 / count, np.maximum(1e-12 * second, 1e-300))
    shape = np.maximum(mean**2 / variance, 1e-100)
    lower = special.gammaincinv(shape, error) / shape * mean
    shape = (mean + 1) ** 2 / (variance + 1)
    return largest * lower, largest * special.gammainccinv(shape, error) / shape * (mean + 1)
