"""Places far beyond a tail at which the quantity is so huge that they weigh in its excess."""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.rays import RaySearch
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.search import Search

# A probe's excess is huge at this many times the tail's mean, and so many of them are followed. A
# place weighs if it may hold this part of the excess. A loss of 1e8 at five deviations needs all.
_HUGE, _MOST_FOLLOWED, _WEIGHS = 300, 6, 0.02


def rare_losses(search: Search, own: Requirement, level: float, p: float, mean: float) -> Array:
    """Return the nearest point of each that a probe has met.

    The tail as it is known has the probability ``p``, and lies a ``mean`` above ``level``.
    """
    runs, (points, values) = search.runs, search.probed
    excess, found = own.quantity(values) - level, points[:0]
    left = np.flatnonzero(np.isfinite(excess) & (excess > _HUGE * mean))
    for _ in range(_MOST_FOLLOWED):
        if not len(left):
            break
        row = left[np.argmin(norm(points[left], axis=1) - np.log(excess[left]))]
        cut_set = own.cut_sets[own.by_cut_set(values[row]).argmax()]
        rays = RaySearch(runs, cut_set, level=level + _HUGE * mean)
        (edge,) = runs.together([rays.pruned(points[row])])
        if special.ndtr(-edge.index) * excess[row] > _WEIGHS * p * mean:
            found = np.vstack([found, edge.point])
        left = left[(edge.predict(points[left]) < 0) & (left != row)]
    return found
