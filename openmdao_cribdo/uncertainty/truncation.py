"""Any distribution, cut off at two bounds."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.distribution import Distribution, truncated_standard_normal
from openmdao_cribdo.uncertainty.fitted import Fitted
from openmdao_cribdo.uncertainty.marginal import as_distribution


def truncated(
    marginal: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> Distribution:
    """The distribution of ``marginal``, given that it lies between two bounds.

    The bounds are in the variable's units, and a discrete variable may equal them. One that is
    None or infinite leaves its side open.
    """
    low = np.asarray(-np.inf if lower is None else lower, dtype=float)
    high = np.asarray(np.inf if upper is None else upper, dtype=float)
    parent = as_distribution(marginal, "truncated's marginal")
    try:
        np.broadcast_shapes(parent.shape, low.shape, high.shape)
    except ValueError:
        raise ValueError(
            f"truncated's marginal has shape {parent.shape}, and its bounds {low.shape} and "
            f"{high.shape}. Give arrays of one shape, or a number for any of them."
        ) from None
    if not np.all(low < high):
        raise ValueError(f"truncated's lower must be below its upper, got {low} and {high}.")
    return Truncated(parent, low, high)


class Truncated(Distribution):
    """The parent's own standard normal is truncated, so the bounds may lie far out in its tail."""

    def __init__(
        self, parent: Distribution, lower: Array, upper: Array, cuts: Array | None = None
    ) -> None:
        """``cuts`` are the bounds in the parent's standard normal, if they are known already."""
        self.parent, self.lower, self.upper = parent, lower, upper
        self.shape = np.broadcast_shapes(parent.shape, lower.shape, upper.shape)
        self.is_discrete, self.assumption = parent.is_discrete, parent.assumption
        self.data_count = parent.data_count
        # For each entry, the parent's flat index. A parent of a smaller shape serves several.
        self._index = np.broadcast_to(
            np.arange(np.prod(parent.shape, dtype=int)).reshape(parent.shape), self.shape
        )
        if parent.shape not in ((), self.shape[len(self.shape) - len(parent.shape) :]):
            raise ValueError(
                f"truncated's marginal has shape {parent.shape}. Give it the shape of its bounds, "
                f"{self.shape}."
            )
        if cuts is None:
            first = parent.to_normal(self._broadcast(lower), strictly=True)
            cuts = np.array([first, parent.to_normal(self._broadcast(upper))])
        self._first, self._last = self.cuts = cuts
        self._entries: dict[tuple[Distribution, float, float], Truncated] = {}
        self._mass = _between(self._first, self._last)
        if not np.all(self._last > self._first + 1e-12):
            raise ValueError(
                f"truncated's marginal has no probability between {lower} and {upper}; its median "
                f"is {parent.median()}. Give the bounds in the variable's units."
            )

    @property
    def fit(self) -> Fitted | None:
        return self.parent.fit

    def from_normal(self, z: Array) -> Array:
        own = truncated_standard_normal(z, self._first, self._last)
        if self.is_discrete:  # At the very edge, rounding could give the value outside it.
            own = np.clip(own, self._first + 1e-11, self._last - 1e-11)
        return np.clip(self.parent.from_normal(own), self.lower, self.upper)

    def to_normal(self, x: ArrayLike, *, strictly: bool = False) -> Array:
        own = self.parent.to_normal(self._broadcast(x), strictly=strictly)
        own = np.clip(own, self._first, self._last)
        below, above = _between(self._first, own), _between(own, self._last)
        return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above) / self._mass)

    def log_density(self, x: Array) -> Array:
        inside = (self.lower <= x) & (x <= self.upper)
        return np.where(inside, self.parent.log_density(x) - np.log(self._mass), -np.inf)

    def support(self) -> tuple[Any, Any]:
        lower, upper = self.parent.support()
        return np.maximum(lower, self.lower)[()], np.minimum(upper, self.upper)[()]

    def entry(self, index: int) -> Distribution:
        if not self.shape:
            return self
        lower, upper = (
            np.broadcast_to(b, self.shape).flat[index] for b in (self.lower, self.upper)
        )
        key = (self.parent.entry(self._index.flat[index]), lower, upper)
        if key not in self._entries:
            cuts = np.array([self._first.flat[index], self._last.flat[index]])
            self._entries[key] = Truncated(key[0], np.array(lower), np.array(upper), cuts)
        return self._entries[key]


def _between(first: Array, last: Array) -> Array:
    """The probability of a standard normal between two values, from the nearer tail."""
    right = special.ndtr(-first) - special.ndtr(-last)
    return np.where(first > 0, right, special.ndtr(last) - special.ndtr(first))
