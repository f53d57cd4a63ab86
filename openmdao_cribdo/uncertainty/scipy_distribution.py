"""SciPy's frozen and new-style distributions, made to work at any depth of their tails."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special, stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.distribution import (
    DEEPEST,
    LARGEST,
    Distribution,
    truncated_standard_normal,
)
from openmdao_cribdo.uncertainty.scipy_source import Column, parameters, stock_name, unwrapped
from openmdao_cribdo.uncertainty.tail_tables import ContinuousTail, DiscreteTail

BODY = 4.0  # Within this many standard normals every inverse of SciPy's has digits to spare.
# Common families that need no test: of their inverses and moments, or of their moments alone.
_EXACT = ("norm", "lognorm", "gumbel_r", "weibull_min", "uniform", "expon")
_PLAIN = (*_EXACT, "gamma", "beta")
_NARROW = 100  # The width up to which a discrete body is summed value by value.
_SLOW = ("ksone", "kstwo", "norminvgauss")  # Their own inverses search for a root too.
_TEST_DEPTHS = np.concatenate([np.arange(BODY, 10, 0.5), np.arange(10, DEEPEST + 1, 3)])
_GAVE_OUT = (ArithmeticError, ValueError, RuntimeError, AttributeError, TypeError)


class ScipyDistribution(Distribution):
    """SciPy's own inverse where that is quick and agrees with the density, and else a table."""

    def __init__(self, source: Any) -> None:
        self.source = source = unwrapped(source)
        self._is_new_style = hasattr(source, "icdf")
        self._lower, self._upper = (
            (source.icdf, source.iccdf) if self._is_new_style else (source.ppf, source.isf)
        )
        self._family = family = getattr(source, "dist", source)
        self.family_name = stock_name(source)
        self.by_moments = getattr(source, "by_moments", False) is True
        kinds = [kind.__name__ for kind in type(family).__mro__]
        self.is_discrete = "rv_discrete" in kinds or "DiscreteDistribution" in kinds
        # A family has an inverse of its own if it overrides the method that SciPy documents.
        owners = [kind for kind in type(family).__mro__ if "_ppf" in vars(kind)]
        is_generic = bool(owners) and owners[0] in stats.rv_continuous.__mro__
        self._body = 0.0 if is_generic or self.family_name in _SLOW else BODY
        with _quietly():
            try:
                self._median = np.asarray(self._lower(0.5), dtype=float)
            except TypeError:  # A few transformed new-style distributions take arrays only.
                self._median = np.asarray(self._lower(np.full(2, 0.5))[0], dtype=float)
        self.shape = self._median.shape
        if self.is_discrete and not self.shape and self._width() < _NARROW:
            self._body = 0.0  # A table is as exact as SciPy's inverse, and much faster.
        self._reaches = dict.fromkeys((-1, 1) if self.family_name in _EXACT else (), DEEPEST)
        self._tails: dict[int, Callable[[Array], Array]] = {}
        self._entries: dict[Any, ScipyDistribution] = {}

    def median(self) -> Any:
        return self._median[()]

    def support(self) -> tuple[Any, Any]:
        if self.family_name == "vonmises":  # Its density repeats; its quantiles are of one turn.
            half_turn = np.pi * parameters(self.source).get("scale", 1.0)
            return self._median - half_turn, self._median + half_turn
        return self.source.support() if hasattr(self.source, "support") else (-np.inf, np.inf)

    def log_density(self, x: Array) -> Array:
        with _quietly():
            return self.source.logpmf(x) if self.is_discrete else self.source.logpdf(x)

    def entry(self, index: int) -> "ScipyDistribution":
        if not self.shape:
            return self
        if not hasattr(self.source, "dist") or self.family_name == "poisson_binom":
            if index not in self._entries:
                self._entries[index] = ScipyDistribution(Column(self.source, self.shape, index))
                self._entries[index].is_discrete = self.is_discrete
            return self._entries[index]
        given = parameters(self.source)
        own = tuple(np.broadcast_to(value, self.shape).flat[index] for value in given.values())
        if own not in self._entries:
            self._entries[own] = ScipyDistribution(
                self._family(**dict(zip(given, own, strict=True)))
            )
        return self._entries[own]

    def mean(self) -> Any:
        """SciPy's mean, unless the quantiles show it to be wrong."""
        return self._mean

    def std(self) -> Any:
        return self.source.std() if self.family_name in _PLAIN else super().std()

    @cached_property
    def _mean(self) -> Any:
        if self.family_name in _PLAIN:
            return self.source.mean()
        if not self._body and not self.is_discrete:  # SciPy would integrate its slow inverse.
            return super().mean()
        with _quietly():
            claimed = np.asarray(self.source.mean(), dtype=float)
        # Sums over the low and the high end of each cell enclose the mean of a rising function.
        z = np.linspace(-8, 8, 257)
        values = self.from_normal(np.multiply.outer(z, np.ones(self.shape))) - self._median
        mass = np.diff(special.ndtr(z))
        low, high = np.tensordot(mass, values[:-1], 1), np.tensordot(mass, values[1:], 1)
        slack = 1e-14 * np.abs(self._median)
        fits = (low - slack <= claimed - self._median) & (claimed - self._median <= high + slack)
        if fits.all():
            return claimed[()]
        summed = super().mean()
        return np.where(fits | np.isnan(summed), claimed, summed)[()]

    def from_normal(self, z: Array) -> Array:
        if self.family_name == "norm":
            return self._median + self._given["scale"] * z
        if self.family_name == "lognorm":
            low, scale, sigma = (self._given[key] for key in ("loc", "scale", "s"))
            return low + scale * np.exp(np.minimum(sigma * z, np.log(LARGEST / np.fmax(scale, 1))))
        if self.family_name == "uniform":
            beyond = special.ndtr(-np.abs(z))
            return np.where(z > 0, 1 - beyond, beyond) * self._given["scale"] + self._given["loc"]
        if self.family_name == "truncnorm":
            loc, scale, first, last = (self._given[key] for key in ("loc", "scale", "a", "b"))
            return loc + scale * truncated_standard_normal(z, first, last)
        return self._by_parts(np.clip(z, -DEEPEST, DEEPEST))

    def _by_parts(self, z: Array) -> Array:
        low, high = (
            self._reach(side) if np.any(side * z > self._body) else self._body for side in (-1, 1)
        )
        body = self._inverse(np.clip(z, -low, high)) if self._body else self._median + 0 * z
        values = np.array(body, dtype=float).reshape(-1, self._median.size)
        depths = np.reshape(z, values.shape)
        for side, reach in ((-1, low), (1, high)):
            far = side * depths > reach
            for index in np.flatnonzero(far.any(axis=0)).tolist():
                rows = far[:, index]
                log_beyond = special.log_ndtr(-side * depths[rows, index])
                with _quietly():
                    values[rows, index] = self.entry(index).tail(side)(log_beyond)
        return np.clip(values, -LARGEST, LARGEST).reshape(np.shape(z))

    @cached_property
    def _given(self) -> dict[str, Array]:
        given = {"loc": 0.0, "scale": 1.0} | parameters(self.source)
        return {name: np.asarray(value, dtype=float) for name, value in given.items()}

    def _inverse(self, z: Array) -> Array:
        """Each half goes through its own tail probability, so neither end rounds to a bound."""
        beyond = special.ndtr(-np.abs(z))
        with _quietly():
            if self.shape:
                high = z > 0
                upper, lower = np.where(high, beyond, 0.5), np.where(high, 0.5, beyond)
                return np.where(high, self._upper(upper), self._lower(lower))
            values = np.empty(np.shape(z))
            for half, inverse in ((z > 0, self._upper), (z <= 0, self._lower)):
                if half.any():
                    values[half] = inverse(np.asarray(beyond)[half])
        return values

    def _width(self) -> float:
        return float(np.ptp(self._inverse(np.array([-0.7, 0.7]))))

    def _reach(self, side: int) -> float:
        """Return how far out on this side SciPy's inverse is used."""
        if side not in self._reaches:
            self._reaches[side] = self._body
            if self._body and not self.is_discrete:
                with _quietly(), suppress(*_GAVE_OUT):
                    # The deeper tests are spared where the first fail, as they can take long.
                    if all(self._agrees(side, z) for z in np.split(_TEST_DEPTHS, [10])):
                        self._reaches[side] = DEEPEST
        return self._reaches[side]

    def _agrees(self, side: int, depths: Array) -> bool:
        """Whether the inverse has the slope that the density asks for, until it meets an end."""
        z = side * np.multiply.outer(depths, np.ones(self.shape))
        step = 0.01 / np.abs(z)
        below, x, above = self._inverse(np.stack([z - step, z, z + step]))
        misfit = np.log((above - below) / (2 * step)) + self.log_density(x) - stats.norm.logpdf(z)
        end = self.support()[side > 0]
        at_end = np.isfinite(end) & (np.abs(x - end) <= 1e-10 * np.abs(end) + 1e-290)
        return bool(np.all((np.abs(misfit) < 1e-3) | at_end))

    def tail(self, side: int) -> Callable[[Array], Array]:
        """Return a scalar's value beyond its body, as a function of the log of the tail's mass."""
        if side not in self._tails:
            start = float(self._inverse(np.array([side * self._body]))[0])
            build = self._discrete_tail if self.is_discrete else self._continuous_tail
            self._tails[side] = build(side, start, float(self.support()[side > 0]))
        return self._tails[side]

    def _discrete_tail(self, side: int, start: float, end: float) -> Callable[[Array], Array]:
        table = self._summed_masses(side, start, end)
        beyond = self._beyond(side, start - 0.5 * (side < 0))
        is_whole = hasattr(self._family, "xk") or np.isclose(table.mass, beyond, 1e-3, 1e-12)
        return table if is_whole else partial(self._own_tail, side, end)

    def _beyond(self, side: int, x: Array | float) -> Array:
        name = "cdf" if side < 0 else "ccdf" if self._is_new_style else "sf"
        return getattr(self.source, name)(x)

    def _summed_masses(self, side: int, start: float, end: float) -> DiscreteTail:
        given = parameters(self.source) if hasattr(self.source, "dist") else {}
        shift = given.pop("loc", 0.0)
        if hasattr(self._family, "xk"):
            values, mass = self._family.xk[::side] + shift, self._family.pk[::side]
            kept = side * values >= side * start
            return DiscreteTail(values[kept], np.log(mass[kept][1:]), side)
        if shift:  # SciPy finds no mass where taking the shift off again leaves a rounding error.
            plain = self._family(**given)
            return DiscreteTail.of_integers(lambda x: plain.logpmf(np.round(x - shift)), start, end)
        return DiscreteTail.of_integers(self.log_density, start, end)

    def _continuous_tail(self, side: int, start: float, end: float) -> Callable[[Array], Array]:
        hints = np.empty(0)
        if self._body:
            with suppress(*_GAVE_OUT):
                hints = self._inverse(side * np.arange(BODY + 0.125, 8, 0.125))
        with suppress(*_GAVE_OUT):
            log_mass = special.log_ndtr(-self._body)
            table = ContinuousTail(self.log_density, start, end, log_mass, self._width(), hints)
            if table.is_whole:
                return table
        return partial(self._own_tail, side, end)

    def _own_tail(self, side: int, end: float, log_beyond: Array) -> Array:
        """The inverse after all, as there is no density that adds up. NaN where it is wrong."""
        values = self._inverse(-side * special.ndtri_exp(log_beyond))
        is_right = np.isfinite(values)
        if hasattr(self.source, "cdf") and not self.is_discrete:
            misfit = np.log(self._beyond(side, values)) - log_beyond
            is_right &= (np.abs(misfit) < 0.05) | np.isclose(values, end, 1e-10, 0)
        return np.where(is_right, values, np.nan)


@contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
