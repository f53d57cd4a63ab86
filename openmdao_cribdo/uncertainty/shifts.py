"""How samples move with an input's mean or standard deviation, while the other is held."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice
from openmdao_cribdo.uncertainty.distributions import lognormal, weibull
from openmdao_cribdo.uncertainty.marginal import Marginal, Values

if TYPE_CHECKING:
    from openmdao_cribdo.uncertainty.joint import JointDistribution

Shifts = dict[str, dict[str, Array]]
_STEP = 1e-4  # of the input's scatter
_RESHAPED = {"lognorm": lognormal, "weibull_min": weibull}  # A normal or a Gumbel only stretches.


class _Stretched(Marginal):
    """An input that is shifted, and stretched about its mean."""

    def __init__(self, base: Marginal, mean: Array, std: Array) -> None:
        self.name, self.shape, self.given = base.name, base.shape, base.given
        self.is_discrete, self._base, self._shift, self._widening = (
            base.is_discrete,
            base,
            mean,
            std,
        )
        if not base.given:
            self.distribution = base.distribution  # for correlations, which no stretch changes

    def mean(self) -> Array:
        return self._base.mean() + self._shift

    def std(self) -> Array:
        return self._base.std() + self._widening

    def from_normal(self, z: Array, values: Values) -> Array:
        x = self._base.from_normal(z, values)
        if self._widening.any():
            x = x + (x - self._base.mean()) * self._widening / self._base.std()
        return x + self._shift


def moved(
    joint: JointDistribution, label: str, mean: ArrayLike, std: ArrayLike
) -> JointDistribution:
    """See `JointDistribution.moved`."""
    base, chosen = _entries(joint, label)
    shift, widening = chosen * np.asarray(mean), chosen * np.asarray(std)
    result = copy.copy(joint)
    own = None if base.given else base.distribution
    family = _RESHAPED.get(getattr(own, "family_name", "")) if own and own.by_moments else None
    if family is None:
        result.marginals = joint.marginals | {base.name: _Stretched(base, shift, widening)}
        return result
    reshaped = Marginal(base.name, family(base.mean() + shift, base.std() + widening))
    result.marginals = joint.marginals | {base.name: reshaped}
    entries = range(joint.dimension)[joint.slices[base.name]]
    if not joint.of_ranks and any(i in entries or j in entries for i, j in joint.pairs):
        result.copula = result.nataf_copula()
    return result


def value_shifts(joint: JointDistribution, points: Array, labels: Iterable[str] | None) -> Shifts:
    """See `JointDistribution.value_shifts`."""

    def flat(other: JointDistribution, _: Marginal) -> Array:
        return np.hstack([x.reshape(len(points), -1) for x in other.values_at(points).values()])

    return _differences(joint, labels, flat)


def normal_shifts(joint: JointDistribution, points: Array, labels: Iterable[str] | None) -> Shifts:
    """See `JointDistribution.normal_shifts`.

    An input that is given the moved one follows its value, and so keeps its own standard normal.
    """
    z, values = joint.copula.correlated(points), joint.values_at(points)

    def coordinates(other: JointDistribution, base: Marginal) -> Array:
        """The moved sample's original standard normals, to first order."""
        own, moved_z = joint.slices[base.name], np.array(other.copula.correlated(points))
        change = other.marginals[base.name].from_normal(z[:, own], values) - values[base.name]
        moved_z[:, own] += change.reshape(len(z), -1) * base.inverse_slope(z[:, own], values)
        return joint.copula.independent(moved_z)

    return _differences(joint, labels, coordinates)


def _differences(
    joint: JointDistribution,
    labels: Iterable[str] | None,
    of: Callable[[JointDistribution, Marginal], Array],
) -> Shifts:
    found: Shifts = {}
    for label in joint.marginals if labels is None else labels:
        base, chosen = _entries(joint, label)
        scatter = base.std()
        if not np.isfinite(scatter).all():  # Its quantiles give a step; "std" comes out as NaN.
            scatter = np.subtract(
                *base.distribution.ppf(np.multiply.outer([0.8, 0.2], np.ones(base.shape)))
            )
        step = _STEP * float(np.where(chosen & (scatter > 0), scatter, np.inf).min())
        step, found[label] = step if step < np.inf else _STEP, {}
        for moment in ("mean", "std"):
            with np.errstate(invalid="ignore", divide="ignore"):
                ends = [of(joint.moved(label, **{moment: h}), base) for h in (step, -step)]
            is_defined = moment == "mean" or np.isfinite(base.std()).all()
            found[label][moment] = (ends[0] - ends[1]) / (2 * step if is_defined else np.nan)
    return found


def _entries(joint: JointDistribution, label: str) -> tuple[Marginal, Array]:
    """Return the input that a name or an entry's label stands for, and which entries are meant."""
    if label in joint.marginals:
        return joint.marginals[label], np.ones(joint.marginals[label].shape, bool)
    check_choice("The input", label, joint.labels)
    base = joint.marginals[label.rpartition("[")[0]]
    return base, (np.array(base.labels) == label).reshape(base.shape)
