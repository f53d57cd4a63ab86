"""One uncertain input: its name and its distribution."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.distribution import Distribution
from openmdao_cribdo.uncertainty.scipy_distribution import ScipyDistribution

Values = Mapping[str, Array]  # by input, with a row for each sample
STEP = 1e-4  # in standard normals


class Marginal:
    """An uncertain input as a function of standard normal variables, one for each entry.

    A conditional one is also a function of the ``values`` of the inputs that it is ``given``, and
    has no ``distribution`` of its own.
    """

    given: tuple[str, ...] = ()

    def __init__(self, name: str, source: Any) -> None:
        self.name = name
        self.distribution = as_distribution(source, f"Input {name!r}")
        self.shape = self.distribution.shape
        self.is_discrete = self.distribution.is_discrete

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """The names of the scalar entries."""
        return [f"{self.name}[{i}]" for i in range(self.size)] if self.shape else [self.name]

    def mean(self) -> Array:
        return np.asarray(self.distribution.mean(), dtype=float)

    def std(self) -> Array:
        return np.asarray(self.distribution.std(), dtype=float)

    def at(self, values: Values) -> Distribution:
        """Return the distribution at these values of the other inputs."""
        return self.distribution

    def from_normal(self, z: Array, values: Values) -> Array:
        """Map standard normals of shape (m, size) to values of shape (m, *shape)."""
        z = z.reshape(len(z), *self.shape)
        x = self.at(values).from_normal(z)
        lost = np.isnan(x) & ~np.isnan(z)
        if lost.any():
            raise ValueError(
                f"The distribution of {self.name!r} gives no value for a tail probability of "
                f"{special.ndtr(-np.abs(z[lost]).min()):.2g}, and has no density that adds up to "
                "that tail. Correct its density, or cut the tail off with cr.truncated."
            )
        return x

    def slope(self, z: Array, values: Values) -> Array:
        """Return the derivative of `from_normal`, with the shape of ``z``."""
        above, below = self.from_normal(z + STEP, values), self.from_normal(z - STEP, values)
        return (above - below).reshape(z.shape) / (2 * STEP)


def as_distribution(source: Any, what: str) -> Distribution:
    """Return the distribution that a user gave. ``what`` begins an error."""
    if isinstance(source, Distribution):
        return source
    if hasattr(source, "given") and hasattr(source, "function"):
        raise TypeError(f"{what} cannot be conditional. Work on the marginal inside its function.")
    is_new_style = hasattr(source, "icdf") and not isinstance(source, type)
    if not is_new_style and (not hasattr(source, "ppf") or _needs_parameters(source)):
        raise TypeError(
            f"{what} needs a distribution with its parameters, such as "
            f"cr.normal(500, 100) or scipy.stats.beta(2, 5); got {source!r}."
        )
    distribution = ScipyDistribution(source)
    if not np.isfinite(distribution.median()).all():
        raise ValueError(
            f"{what} has invalid parameters (its median is {distribution.median()}). "
            "Check that its scale is positive and its bounds are in order."
        )
    return distribution


def _needs_parameters(source: Any) -> bool:
    """Whether this is a bare family such as ``scipy.stats.norm``, rather than one member."""
    is_family = hasattr(source, "freeze") and not hasattr(source, "dist")
    has_data = hasattr(source, "xk") or type(source).__name__ == "rv_histogram"
    is_scipys = type(source).__module__.startswith("scipy.")
    return is_family and not has_data and (is_scipys or source.numargs > 0)
