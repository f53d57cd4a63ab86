"""One interface to SciPy's frozen and new-style distributions."""

from typing import Any

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array

_STEP = 1e-4


class Marginal:
    """An uncertain input as a function of standard normal variables, one for each entry."""

    def __init__(self, name: str, distribution: Any) -> None:
        self.name = name
        self.distribution = distribution
        if hasattr(distribution, "icdf") and not isinstance(distribution, type):
            self._lower, self._upper = distribution.icdf, distribution.iccdf
        elif hasattr(distribution, "ppf") and not _needs_parameters(distribution):
            self._lower, self._upper = distribution.ppf, distribution.isf
        else:
            raise TypeError(
                f"Input {name!r} needs a distribution with its parameters, such as "
                f"cr.normal(500, 100) or scipy.stats.beta(2, 5); got {distribution!r}."
            )
        median = np.asarray(self._lower(0.5), dtype=float)
        if not np.isfinite(median).all():
            raise ValueError(
                f"The distribution of {name!r} has invalid parameters (its median is {median}). "
                "Check that its scale is positive and its bounds are in order."
            )
        self.shape: tuple[int, ...] = median.shape
        self.size: int = median.size
        self._family = getattr(getattr(distribution, "dist", None), "name", None)
        self.is_discrete = _is_discrete(distribution)

    @property
    def labels(self) -> list[str]:
        """The names of the scalar entries."""
        return [f"{self.name}[{i}]" for i in range(self.size)] if self.shape else [self.name]

    def mean(self) -> Array:
        return np.asarray(self.distribution.mean(), dtype=float)

    def from_normal(self, z: Array) -> Array:
        """Map standard normals of shape (m, size) to values of shape (m, *shape).

        Each half goes through its own tail probability, so neither end rounds to a bound.
        """
        z = z.reshape(len(z), *self.shape)
        if self._family == "norm":
            return self.distribution.mean() + self.distribution.std() * z
        if self._family == "lognorm":
            low = self.distribution.support()[0]
            middle, high = self._lower(0.5) - low, self._upper(special.ndtr(-1.0)) - low
            return low + middle * np.exp(np.log(high / middle) * z)
        beyond = special.ndtr(-np.abs(z))
        if self.shape:
            return np.where(z > 0, self._upper(beyond), self._lower(beyond))
        values, high = np.empty(len(z)), z > 0
        for half, inverse in ((high, self._upper), (~high, self._lower)):
            if half.any():
                values[half] = inverse(beyond[half])
        return values

    def slope(self, z: Array) -> Array:
        """Return the derivative of `from_normal`, with the shape of ``z``."""
        above, below = self.from_normal(z + _STEP), self.from_normal(z - _STEP)
        return (above - below).reshape(z.shape) / (2 * _STEP)


def _is_discrete(distribution: Any) -> bool:
    kinds = [kind.__name__ for kind in type(getattr(distribution, "dist", distribution)).__mro__]
    return "rv_discrete" in kinds or "DiscreteDistribution" in kinds


def _needs_parameters(distribution: Any) -> bool:
    """Whether this is a bare family such as ``scipy.stats.norm``, rather than one member."""
    is_family = hasattr(distribution, "freeze") and not hasattr(distribution, "dist")
    has_data = hasattr(distribution, "xk") or type(distribution).__name__ == "rv_histogram"
    is_scipys = type(distribution).__module__.startswith("scipy.")
    return is_family and not has_data and (is_scipys or distribution.numargs > 0)
