"""Rare places at which a quantity is so huge that they weigh in its excess or in its mean."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.evaluations import Evaluations
from openmdao_cribdo.reliability.rays import RaySearch
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.search import Search

# A probe's excess is huge at this many times the tail's mean, and so many of them are followed. A
# place weighs if it holds this part of the excess. A loss of 1e8 at five deviations needs all.
_HUGE, _MOST_FOLLOWED, _WEIGHS = 300, 6, 0.02


def rare_losses(
    runs: Evaluations, own: Requirement, probed: tuple[Array, Array], huge: float
) -> Iterator[tuple[Array, float, float]]:
    """Yield the nearest point of each place beyond ``huge`` that a probe has met, about its
    probability, and a typical value there."""
    (points, values), sizes = probed, own.quantity(probed[1])
    left = np.flatnonzero(np.isfinite(sizes) & (sizes > huge))
    for _ in range(_MOST_FOLLOWED):
        if not len(left):
            return
        row = left[np.argmin(norm(points[left], axis=1) - np.log(sizes[left] - huge))]
        rays = RaySearch(runs, own.cut_sets[own.by_cut_set(values[row]).argmax()], level=huge)
        (edge,) = runs.together([rays.pruned(points[row])])
        # Beyond a plane, the mean of the probability lies one over the index farther out.
        (typical,) = runs.together([rays.at(edge.point * (1 + 1 / max(edge.index, 1) ** 2))])
        yield edge.point, float(special.ndtr(-edge.index)), max(typical, edge.value)
        left = left[(edge.predict(points[left]) < 0) & (left != row)]


def beyond_a_tail(search: Search, own: Requirement, level: float, p: float, mean: float) -> Array:
    """Return those that weigh beside a tail of probability ``p``, a ``mean`` above ``level``."""
    found = rare_losses(search.runs, own, search.probed, level + _HUGE * mean)
    heavy = [point for point, pof, value in found if pof * (value - level) > _WEIGHS * p * mean]
    return np.reshape(heavy, (-1, search.runs.function.dimension))
