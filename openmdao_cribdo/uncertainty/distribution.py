"""A distribution, defined by the rising function that makes it from a standard normal."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from openmdao_cribdo._typing import Array

if TYPE_CHECKING:
    from openmdao_cribdo.uncertainty.fitted import Fitted

DEEPEST = 37.0  # A normal's tail beyond this is about the smallest number that a double holds.
LARGEST = 1e300


class Distribution(ABC):
    """One random variable, or an array of them, with the usual methods of a frozen SciPy one.

    ``assumption`` is what a certificate must say of it, with ``{}`` for the input's name.
    It is ``by_moments`` if a new mean or standard deviation means another of its family.
    """

    shape: tuple[int, ...] = ()
    is_discrete: bool = False
    assumption: str | None = None
    data_count: int = 0  # The values that it smooths, if it is a kernel density.
    by_moments: bool = False

    @property
    def fit(self) -> "Fitted | None":
        """The fit to data that this distribution rests on."""
        return None

    @abstractmethod
    def from_normal(self, z: Array) -> Array:
        """Return the quantiles at the probabilities Phi(z). ``z`` ends with ``shape``."""

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Return the logarithm of the density, or of the mass if the distribution is discrete."""

    @abstractmethod
    def support(self) -> tuple[Any, Any]:
        """Return the least and the greatest value."""

    def entry(self, index: int) -> "Distribution":
        """Return the scalar distribution at a flat index."""
        return self

    def to_normal(self, x: ArrayLike, *, strictly: bool = False) -> Array:
        """Return z such that Phi(z) is the probability of a value up to x, or strictly below it."""
        x = self._broadcast(x)
        is_below = np.less if strictly else np.less_equal
        z, step = np.zeros(x.shape), DEEPEST / 2
        for _ in range(60):
            z, step = z + np.where(is_below(self.from_normal(z), x), step, -step), step / 2
        z = np.where(np.abs(z) < DEEPEST - 1e-9, z, np.copysign(np.inf, z))
        return np.where(np.isnan(x), np.nan, z)

    def ppf(self, q: ArrayLike) -> Any:
        return self._quantile(special.ndtri(self._broadcast(q)))

    def isf(self, q: ArrayLike) -> Any:
        return self._quantile(-special.ndtri(self._broadcast(q)))

    def cdf(self, x: ArrayLike) -> Any:
        return special.ndtr(self.to_normal(x))

    def sf(self, x: ArrayLike) -> Any:
        return special.ndtr(-self.to_normal(x))

    def pdf(self, x: ArrayLike) -> Any:
        return np.exp(self.log_density(self._broadcast(x)))

    pmf = pdf

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        rng = np.random.default_rng(random_state)
        return self.from_normal(rng.standard_normal(self.shape if size is None else size))[()]

    def median(self) -> Any:
        return self.ppf(0.5)

    def mean(self) -> Any:
        return self._moments[..., 0][()]

    def std(self) -> Any:
        return self._moments[..., 1][()]

    def var(self) -> Any:
        return self.std() ** 2

    @cached_property
    def _moments(self) -> Array:
        entries = [self.entry(index) for index in range(int(np.prod(self.shape)))]
        found = {entry: Steps(entry).moments() for entry in set(entries)}
        return np.reshape([found[entry] for entry in entries], (*self.shape, 2))

    def _broadcast(self, values: ArrayLike) -> Array:
        return np.asarray(values, dtype=float) + np.zeros(self.shape)

    def _quantile(self, z: Array) -> Any:
        lower, upper = self.support()
        inside = self.from_normal(np.where(np.isfinite(z), z, 0.0))
        return np.select([z == -np.inf, z == np.inf, np.isnan(z)], [lower, upper, z], inside)[()]


def truncated_standard_normal(z: Array, first: Array, last: Array) -> Array:
    """Return the quantiles at Phi(z) of a standard normal that is cut off at two bounds."""
    below, above = special.log_ndtr(z), special.log_ndtr(-z)
    left = np.logaddexp(above + special.log_ndtr(first), below + special.log_ndtr(last))
    right = np.logaddexp(above + special.log_ndtr(-first), below + special.log_ndtr(-last))
    cut = np.where(left < right, 1, -1) * special.ndtri_exp(np.minimum(left, right))
    return np.clip(cut, first, last)


class Steps:
    """A scalar distribution as a staircase over z, for integrals.

    It has ``values[k]`` with probability ``mass[k]``, and rises to the next at ``edges[k]``. The
    edges of a discrete one are its own jumps. Those of a continuous one are an even grid, and the
    sums are then the trapezoidal rule.
    """

    GRID = np.linspace(-25, 25, 10001)

    def __init__(self, distribution: Distribution) -> None:
        self.is_discrete = distribution.is_discrete
        self.values = distribution.from_normal(self.GRID)
        self.edges = (self.GRID[1:] + self.GRID[:-1]) / 2
        self.mass = np.exp(-(self.GRID**2) / 2)
        if self.is_discrete:
            self._find_jumps(distribution)
        self.mass /= self.mass.sum()

    def _find_jumps(self, distribution: Distribution) -> None:
        cells = np.flatnonzero(np.diff(self.values))
        halfway = (self.values[cells] + self.values[cells + 1]) / 2
        self.edges, step = self.edges[cells], (self.GRID[1] - self.GRID[0]) / 4
        for _ in range(36):
            self.edges += np.where(distribution.from_normal(self.edges) < halfway, step, -step)
            step /= 2
        self.values = self.values[[0, *cells + 1]]
        ends = np.concatenate([[-np.inf], self.edges, [np.inf]])
        below, above = np.diff(special.ndtr(ends)), -np.diff(special.ndtr(-ends))
        self.mass = np.where(ends[:-1] < 0, below, above)

    def moments(self) -> tuple[float, float]:
        """Return the mean and standard deviation. They are NaN and inf if the tails allow none."""
        middle = self.values[np.argmax(self.mass)]
        offsets = self.values - middle
        if not self._converges(np.abs(offsets) * self.mass):
            return np.nan, np.inf
        shift = float(self.mass @ offsets)
        with np.errstate(over="ignore"):
            squares = ((offsets - shift) * np.sqrt(self.mass)) ** 2
            std = float(np.sqrt(squares.sum())) if self._converges(squares) else np.inf
        return middle + shift, std

    def _converges(self, terms: Array) -> bool:
        far = terms[self.mass < 1e-120].sum()
        return bool(np.isfinite(far) and far <= 1e-4 * terms.sum())
