"""How samples move with an input's mean or standard deviation, while the other is held."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.distributions import lognormal, weibull
from openmdao_cribdo.uncertainty.joint import JointDistribution
from openmdao_cribdo.uncertainty.marginal import Marginal, Values

MOMENTS = ("mean", "std")
_STEP = 1e-4  # of the input's scatter
_RESHAPED = {"lognorm": lognormal, "weibull_min": weibull}  # A normal or a Gumbel only stretches.


class _Stretched(Marginal):
    """An input that is shifted, and stretched about its mean."""

    def __init__(self, base: Marginal, shift: Array, widening: Array) -> None:
        self.name, self.shape, self.given = base.name, base.shape, base.given
        self._base, self._shift, self._widening = base, shift, widening

    def from_normal(self, z: Array, values: Values) -> Array:
        x = self._base.from_normal(z, values)
        if self._widening.any():
            x = x + (x - self._base.mean()) * self._widening / self._base.std()
        return x + self._shift


def moved(
    joint: JointDistribution, name: str, mean: ArrayLike = 0.0, std: ArrayLike = 0.0
) -> JointDistribution:
    """Return the map from standard normals, with these amounts added to an input's moments.

    A family that was given by its moments, or fitted, gets the new ones. Any other input is
    shifted, and stretched about its mean. The stated correlations hold, and conditional inputs
    follow.
    """
    base, result = joint.marginals[name], copy.copy(joint)
    own = None if base.given else base.distribution
    family = _RESHAPED.get(getattr(own, "family_name", "")) if own and own.by_moments else None
    if family is None:
        stretched = _Stretched(base, np.asarray(mean), np.asarray(std))
        result.marginals = joint.marginals | {name: stretched}
        return result
    reshaped = Marginal(name, family(base.mean() + mean, base.std() + std))
    result.marginals = joint.marginals | {name: reshaped}
    entries = range(joint.dimension)[joint.slices[name]]
    if not joint.of_ranks and any(i in entries or j in entries for i, j in joint.pairs):
        result.copula = result.nataf_copula()
    return result


def value_shifts(
    joint: JointDistribution, points: Array, name: str, entry: int | None = None
) -> list[Array]:
    """Return the derivatives of all the values by each of an input's `MOMENTS`, under `moved`.

    Each has the shape of ``points``. All the input's entries move, unless one is given.
    """
    base = joint.marginals[name]
    chosen = np.reshape([entry in (None, i) for i in range(base.size)], base.shape)
    scatter, has_std = base.std(), np.isfinite(base.std()).all()
    if not has_std:  # Its quantiles give a step, and the derivative by its std is NaN.
        tails = np.multiply.outer([0.8, 0.2], np.ones(base.shape))
        scatter = np.subtract(*base.distribution.ppf(tails))
    step = _STEP * min(scatter[chosen & (scatter > 0)], default=1.0)

    def by(moment: str) -> Array:
        up, down = (moved(joint, name, **{moment: h * chosen}) for h in (step, -step))
        with np.errstate(invalid="ignore", divide="ignore"):
            return (up.table_at(points) - down.table_at(points)) / (2 * step)

    return [by("mean"), by("std") if has_std else np.full(points.shape, np.nan)]
