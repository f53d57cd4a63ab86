"""Distributions given by the mean and standard deviation of the variable itself.

Each function returns a frozen SciPy distribution. Array parameters give an array-valued input.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.validation import as_levels


def normal(mean: ArrayLike, std: ArrayLike) -> Any:
    """The normal distribution."""
    return stats.norm(*_moments("normal", mean, std))


def lognormal(mean: ArrayLike, std: ArrayLike) -> Any:
    """The lognormal distribution. ``mean`` and ``std`` are not those of the logarithm."""
    mean, std = _moments("lognormal", mean, std, positive=True)
    variance = np.log1p((std / mean) ** 2)
    return _by_moments(stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2)))


def gumbel(mean: ArrayLike, std: ArrayLike) -> Any:
    """The Gumbel distribution of maxima."""
    mean, std = _moments("gumbel", mean, std)
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean: ArrayLike, std: ArrayLike) -> Any:
    """The two-parameter Weibull distribution, with its lower bound at zero."""
    mean, std = _moments("weibull", mean, std, positive=True)
    shape = _weibull_shape(std / mean)
    return _by_moments(stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape)))


def uniform(lower: ArrayLike, upper: ArrayLike) -> Any:
    """The uniform distribution between two bounds."""
    low, high = as_levels("uniform's lower", lower), as_levels("uniform's upper", upper)
    _check_order("uniform", low, high)
    return stats.uniform(low, high - low)


def truncated_normal(mean: ArrayLike, std: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Any:
    """A normal distribution cut off at two bounds, either of which may be infinite.

    ``mean`` and ``std`` are those of the normal before the cut. The bounds are in the
    variable's units.
    """
    mean, std = _moments("truncated_normal", mean, std)
    low, high = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
    _check_order("truncated_normal", low, high)
    return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)


def _by_moments(frozen: Any) -> Any:
    """Mark a family whose shape changes with its moments, as its sensitivities must know."""
    frozen.by_moments = True
    return frozen


def _moments(
    name: str, mean: ArrayLike, std: ArrayLike, *, positive: bool = False
) -> tuple[Array, Array]:
    centre, spread = as_levels(f"{name}'s mean", mean), as_levels(f"{name}'s std", std)
    if np.any(spread <= 0):
        raise ValueError(
            f"{name}'s std (standard deviation) must be positive, got {std!r}. "
            "An input with no scatter belongs in the model, not among the uncertain inputs."
        )
    if positive and np.any(centre <= 0):
        raise ValueError(
            f"{name}'s mean must be positive, got {mean!r}. It is the mean of the variable itself."
        )
    _check_shapes(name, centre, spread)
    return centre, spread


def _check_order(name: str, lower: Array, upper: Array) -> None:
    _check_shapes(name, lower, upper)
    if not np.all(lower < upper):
        raise ValueError(f"{name}'s lower must be below its upper, got {lower} and {upper}.")


def _check_shapes(name: str, first: Array, second: Array) -> None:
    try:
        np.broadcast_shapes(first.shape, second.shape)
    except ValueError:
        raise ValueError(
            f"{name}'s parameters have shapes {first.shape} and {second.shape}. "
            "Give arrays of one shape, or a number for either."
        ) from None


def _weibull_shape(variation: Array) -> Array:
    def log_moment_ratio(log_shape: Any) -> Any:
        inverse = np.exp(-log_shape)
        return special.gammaln(1 + 2 * inverse) - 2 * special.gammaln(1 + inverse)

    if (wrong := np.extract((variation < 1e-5) | (variation > 1e5), variation)).size:
        raise ValueError(f"weibull's std / mean must lie in [1e-5, 1e5], got {wrong[0]:g}.")
    wanted = np.log1p(variation**2)
    if not variation.ndim:  # Stored runs are found by their samples, to the last bit of this root.
        return np.exp(optimize.brentq(lambda t: log_moment_ratio(t) - wanted, -4, 13, xtol=1e-14))
    log_shape = -np.log(wanted) / 2
    for _ in range(5):  # Newton's method, on a curve that is nearly straight in logarithms
        inverse, ratio = np.exp(-log_shape), log_moment_ratio(log_shape)
        slope = 2 * inverse * (special.digamma(1 + inverse) - special.digamma(1 + 2 * inverse))
        log_shape -= np.log(ratio / wanted) * ratio / slope
    return np.exp(log_shape)
