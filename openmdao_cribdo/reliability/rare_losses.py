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
# An edge with so much more behind it is a jump, whose tilt values cannot show. Off the axes it is
# taken to be as near as a limit on the sum of all the inputs would be.
_JUMP = 10


def rare_losses(
    runs: Evaluations, own: Requirement, probed: tuple[Array, Array], level: float, rise: float
) -> Iterator[tuple[Array, float, float]]:
    """Yield the nearest point of each place where a probe was this ``rise`` above the ``level``,
    about its probability, and its typical excess."""
    (points, values), sizes, huge = probed, own.quantity(probed[1]), level + rise
    left = np.flatnonzero(np.isfinite(sizes) & (sizes > huge))
    for _ in range(_MOST_FOLLOWED):
        if not len(left):
            return
        row = left[np.argmin(norm(points[left], axis=1) - np.log(sizes[left] - huge))]
        rays = RaySearch(runs, own.cut_sets[own.by_cut_set(values[row]).argmax()], level=huge)
        (edge,) = runs.together([rays.pruned(points[row])])
        # Beyond a plane, the mean of the probability lies one over the index farther out.
        (typical,) = runs.together([rays.at(edge.point * (1 + 1 / max(edge.index, 1) ** 2))])
        excess, index = max(typical, edge.value) - level, edge.index
        if excess > _JUMP * rise and np.count_nonzero(edge.point) > 1:
            index = np.abs(edge.point).sum() / np.sqrt(len(edge.point))
        yield edge.point, float(special.ndtr(-index)), excess
        left = left[(edge.predict(points[left]) < 0) & (left != row)]


def beyond_a_tail(search: Search, own: Requirement, level: float, p: float, mean: float) -> Array:
    """Return those that weigh beside a tail of probability ``p``, a ``mean`` above ``level``."""
    found = rare_losses(search.runs, own, search.probed, level, _HUGE * mean)
    heavy = [point for point, pof, excess in found if pof * excess > _WEIGHS * p * mean]
    return np.reshape(heavy, (-1, search.runs.function.dimension))
