"""The error of the fits behind one model, as draws of the true parameters.

Runs about the fitted values say little of a draw with more scatter. So every run is made under the
*widened fit*, which gives each fitted input the upper confidence bound of its scale. With one input
that is close to the classical tolerance bound, for either tail and at any design. The same runs are
then reweighted for each draw.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.limit_state import Derived, LimitState
from openmdao_cribdo.uncertainty.fit_draws import FitDraws
from openmdao_cribdo.uncertainty.joint import JointDistribution

# So many draws lie beyond the bound, at the least. Allowing for their finite number then costs
# 0.4% of the area of a rod with eight coupons.
_BEYOND, _MOST_DRAWS = 200, 2**17
# The chance that independent draws would put the bound too low. Sobol points do much better.
_UNLUCKY = 0.1
_STATES_KEPT = 4


class FitError:
    """``error`` is the probability with which the data may make any limit hold wrongly.

    The data are the same at each stage, and so are the draws: the stages share this error.
    It ``is_driven`` if a driver is to make the limits hold.
    """

    def __init__(self, joints: Sequence[JointDistribution], error: float, is_driven: bool) -> None:
        self.joints, self.error, self.is_driven = joints, error, is_driven
        self.count = min(2 ** math.ceil(math.log2(_BEYOND / min(error, 0.1))), _MOST_DRAWS)
        self.draws = self._drawn(1)
        self.data = {name: len(fit.data) for name, fit in self.draws.fits.items()}
        # The error of the location adds a part 1 / n to the variance.
        self.factors = np.array(
            [
                math.sqrt(1 + 1 / self.data[name]) / np.quantile(ratios, min(error, 0.25))
                for name, (_, ratios) in self.draws.pivots.items()
            ]
        )
        self.wide = self.draws.widened(self.factors)
        self._states: list[Widened] = []

    @cached_property
    def with_twice_the_data(self) -> FitDraws:
        return self._drawn(2)

    def allowed(self, error: float) -> int:
        """Return how many of the draws may be beyond a bound that has this error."""
        return int(stats.binom.ppf(_UNLUCKY, self.count, error))

    def widened(self, state: LimitState) -> LimitState:
        """Return a limit state of the fit as one of the widened fit."""
        found = next((s for s in self._states if s.inner is state), None) or Widened(state, self)
        others = [each for each in self._states if each is not found]
        self._states = [*others[1 - _STATES_KEPT :], found]
        return found

    def coordinates(self, points: Array) -> Array:
        """Return what `ratios` needs of points of the widened fit. The last is its log density."""
        own = self.draws.coordinates(self.wide.to_fitted(points, 0))
        return np.column_stack([own, self.wide.log_ratios_at(own, 0)])

    def ratios(self, coordinates: Array, draws: FitDraws, which: Array) -> Iterator[Array]:
        """Yield the density under these draws over the widened fit's, for a few rows at a time."""
        wide = coordinates[:, -1:]
        for logs in draws.log_ratio_rows(coordinates, which):
            yield np.exp(logs - wide[: len(logs)])
            wide = wide[len(logs) :]

    def _drawn(self, data_factor: float) -> FitDraws:
        rng = np.random.default_rng(0)
        if len(self.joints) == 1:
            return self.joints[0].draws(self.count, rng, data_factor, "sobol")
        # Separate sets of Sobol points are not independent of each other, row by row.
        parts = [joint.draws(self.count, rng, data_factor) for joint in self.joints]
        return FitDraws.side_by_side(parts)


class Widened(Derived):
    """The ``inner`` limit state, as a function of the standard normals of the widened fit."""

    fit: FitError

    def __init__(self, inner: LimitState, fit: FitError) -> None:
        super().__init__(inner)
        self.fit, self._wide = fit, fit.wide
        self.coarse = inner.coarse and Widened(inner.coarse, fit)

    def values(self, points: Array) -> Array:
        return self.inner.values(self._wide.to_fitted(points, 0))

    def linearize(self, points: Array, entries: Array) -> tuple[Array, Array]:
        values, gradients = self.inner.linearize(self._wide.to_fitted(points, 0), entries)
        return values, self._wide.chained(points, gradients, 0)

    def by_design(self, points: Array, entries: Array) -> tuple[Array, Array]:
        return self.inner.by_design(self._wide.to_fitted(points, 0), entries)

    def inputs(self, points: Array) -> Array:
        return self.inner.inputs(self._wide.to_fitted(points, 0))
