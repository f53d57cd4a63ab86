"""Up a narrow ridge on a sphere, across which steps to tangent planes only zigzag.

This is a quasi-Newton ascent whose steps are shortened until they rise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.optimize import LbfgsInvHessProduct

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.evaluations import Task

# As Der Kiureghian and De Stefano's two oscillators need them.
_MOST_STEPS, _MOST_CUTS, _LONGEST_STEP = 25, 3, 1.0


def ascend(start: DesignPoint, radius: float, tolerance: float) -> Task[DesignPoint]:
    """Return the highest point reached from ``start``, which is on the sphere and has a slope."""
    here, moves, changes = start, list[Array](), list[Array]()
    # On the sphere, a plane of this slope bends by slope / radius.
    unit = radius / start.slope
    for _ in range(_MOST_STEPS):
        if norm(radius * here.direction - here.point) < 2 * tolerance:
            return replace(here, converged=True)
        step = rise = unit * _across(here.gradient, here.point)
        if moves:
            scale = moves[-1] @ changes[-1] / (changes[-1] @ changes[-1])
            inverse = LbfgsInvHessProduct(np.array(moves), scale * np.array(changes))
            step = _across(scale * inverse.matvec(rise), here.point)
        step = step * min(1.0, _LONGEST_STEP / (norm(step) or 1.0))
        for cut in range(_MOST_CUTS + 1):
            point = here.point + step / 3**cut
            point *= radius / norm(point)
            values, slopes = yield point, start.cut_set
            own = values[list(start.cut_set)]
            slope = slopes[own.argmin()]
            if here.value < own.min() < np.inf and np.isfinite(slope).all() and slope.any():
                break
        else:
            break
        move, change = point - here.point, rise - unit * _across(slope, point)
        if move @ change > 0:
            moves.append(move)
            changes.append(change)
        value = float(own.min())
        here = replace(here, point=point, value=value, gradient=slope, faces=slope[None])
    return here


def _across(vector: Array, point: Array) -> Array:
    return vector - (vector @ point) / (point @ point) * point
