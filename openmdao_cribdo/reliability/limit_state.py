"""One model at one design, as a function of independent standard normals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

import numpy as np

from openmdao_cribdo._typing import Array

if TYPE_CHECKING:
    from openmdao_cribdo.reliability.fit.error import FitError


class LimitState(ABC):
    """A function with ``size`` entries of ``dimension`` independent standard normals.

    Large values are bad, and every entry of a failed run is +inf. Points come in batches of shape
    (n, dimension), which may be run in parallel.

    Attributes
    ----------
    has_gradients : whether `linearize` may be called.
    is_continuous : False if it is known to move in steps, as a function of discrete inputs does
    coarse : a cheaper function with the same entries, if there is one
    failed : the number of runs that have failed so far
    fit : the error of its fitted inputs, if it has any. Its points are the widened fit's.
    """

    dimension: int
    size: int
    has_gradients = False
    is_continuous = True
    coarse: LimitState | None = None
    failed = 0
    fit: FitError | None = None

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Return the entries at each point, with the shape (n, size)."""

    def linearize(self, points: Array, entries: Array) -> tuple[Array, Array]:
        """Return the values, and the gradients of these entries: (n, len(entries), dimension).

        A gradient that cannot be had at a point, as where the run failed, is NaN.
        """
        raise NotImplementedError

    def by_design(self, points: Array, entries: Array) -> tuple[Array, Array]:
        """Return the same with gradients by the design, for a driver that follows gradients."""
        raise NotImplementedError

    def inputs(self, points: Array) -> Array:
        """Return the uncertain inputs at these points in their own units, with the same shape."""
        return points

    def input_planes(self, point: Array, gradients: Array) -> tuple[Array, Array]:
        """Return planes in the inputs' own units that have these gradients at a point, and are zero
        there: their offsets, and their slopes. A sum of skewed loads is such a plane exactly."""
        known = self.__dict__.setdefault("_inverse_rates", {})
        if (key := point.tobytes()) not in known:
            steps = 1e-3 * np.eye(len(point))
            at, ahead, behind = (
                self.inputs(u) for u in (point[None], point + steps, point - steps)
            )
            rates = np.nan_to_num(ahead - behind) / 2e-3
            sizes = np.maximum(np.abs(rates).max(axis=0), 1e-300)
            try:
                inverse = np.linalg.inv(rates / sizes)
            except np.linalg.LinAlgError:  # A discrete input has no slope.
                inverse = np.linalg.pinv(rates / sizes)
            known[key] = at[0], inverse.T / sizes
        at, inverse = known[key]
        slopes = gradients @ inverse
        return -slopes @ at, slopes

    def extremes(self, inputs: Array) -> Array:
        """Return the unit vectors, (len(inputs), dimension), along which these inputs grow fastest.

        They are the axes unless the inputs are correlated.
        """
        return (np.arange(self.dimension) == inputs[:, None]).astype(float)

    def probing(self) -> AbstractContextManager[None]:
        """Span runs that may fail without an error: a probe goes where no sample ever may."""
        return nullcontext()


class Derived(LimitState):
    """Another's runs, with their points or their values mapped by a subclass."""

    def __init__(self, inner: LimitState) -> None:
        self.inner, self.dimension, self.size = inner, inner.dimension, inner.size
        self.is_continuous, self.fit = inner.is_continuous, inner.fit

    @property
    def has_gradients(self) -> bool:  # type: ignore[override]
        return self.inner.has_gradients

    @property
    def failed(self) -> int:  # type: ignore[override]
        return self.inner.failed

    def inputs(self, points: Array) -> Array:
        return self.inner.inputs(points)

    def extremes(self, inputs: Array) -> Array:
        return self.inner.extremes(inputs)

    def probing(self) -> AbstractContextManager[None]:
        return self.inner.probing()
