"""Whether a feasible design is a first-order optimum, whatever the driver has said.

A linear program finds the step that the gradients promise most for. A sampled risk has small
kinks, at which they promise what the model does not keep, so a promising step is also tried.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np
import openmdao.api as om
from scipy.optimize import linprog

from openmdao_cribdo._typing import Array
from openmdao_cribdo.study.design_space import DesignSpace

# The longest step, as a part of each variable's size: short enough for 1/x to stay near linear.
_REACH = 0.05
# Gains, as parts of the objective. A smaller promise is what SLSQP's usual tolerance leaves at an
# optimum. A smaller gain is what the kinks of a few hundred samples give, and worth no restart.
_PROMISING, _GAIN = 1e-3, 3e-4
# The first step that is tried promises at most this, so that bounds of 1e9 lead to no wild design.
_BOLDEST = 0.05
# With no bounds, a stuck variable's range in sizes. SLSQP ignores slopes below 1e-3 in its units.
_UNBOUNDED = 1e3


class Finding(Enum):
    OPTIMAL = auto()  # The gradients promise nothing.
    KINKED = auto()  # They promise a gain, but the step brings none.
    IMPROVED = auto()  # The step brings a gain. The design is left there.
    FLAT = auto()


def examine(space: DesignSpace, origin: Array | None = None) -> Finding:
    """Look for a better design near the one that was last run. Unless there is one, go back.

    ``origin`` is where the driver began, if that was no result of its own. The model needs
    another run afterwards.
    """
    start, (low, high) = space.start, space.bounds
    values, slopes = space.last_values(), space.slopes()
    # A variable that may be zero has no size of its own.
    floor = np.where((low > 0) | (high < 0), 0.0, space.units)
    reach = _REACH * np.minimum(high - low, np.maximum(np.abs(start), floor))
    if not slopes[0].any():
        step = np.where(high - start >= start - low, reach, -reach)
        is_least = _tried(space, start + step / 4)[0] > values[0]
        space.move(start)
        return Finding.OPTIMAL if is_least else Finding.FLAT
    size = max(np.abs(slopes[0]) @ reach, abs(values[0])) or 1.0
    finding = _search(space, values, slopes, reach, size)
    if origin is not None and finding is not Finding.IMPROVED:
        is_stuck = np.abs(start - origin) <= reach
        if _gains_when_freed(space, values, slopes, np.where(is_stuck, reach, 0.0), reach, size):
            return Finding.IMPROVED
    if finding is not Finding.IMPROVED:
        space.move(start)
    return finding


def _gains_when_freed(
    space: DesignSpace, values: Array, slopes: Array, stuck: Array, reach: Array, size: float
) -> bool:
    """Whether variables that the driver never moved, whose reach is ``stuck``, should move."""
    low, high = space.bounds
    # A driver leaves a variable at 1 whose optimum is 1e4, since to it the slope is nothing.
    wide = np.where(np.isfinite(high - low), _REACH * (high - low), _UNBOUNDED * reach)
    further = np.where(stuck > 0, wide, reach)
    # Short of a tenfold reach, the first search has seen any slope that matters.
    is_wider = np.any(further > 10 * reach)
    if is_wider and _search(space, values, slopes, further, size) is Finding.IMPROVED:
        return True
    # Nor does it move one whose derivatives are missing, or one that starts on a crest.
    blind = np.where(slopes.any(axis=0), 0.0, stuck)
    for step in (blind, -blind) if blind.any() else ():
        tried = _tried(space, np.clip(space.start + step, low, high))
        if values[0] - tried[0] > _GAIN * size and np.all(tried[1:] <= np.maximum(values[1:], 0)):
            return True
    return False


def _search(space: DesignSpace, values: Array, slopes: Array, reach: Array, size: float) -> Finding:
    """Try the best step within reach, and shorter ones for as long as they promise a gain."""
    start, (low, high) = space.start, space.bounds
    box = np.array([np.clip(low - start, -reach, 0), np.clip(high - start, 0, reach)])
    scales = np.r_[size, np.abs(slopes[1:]) @ reach]
    scales[scales == 0] = 1.0
    unit = np.where(reach > 0, reach, 1.0)
    rows = slopes * unit / scales[:, None]
    if not np.isfinite(rows).all():
        return Finding.KINKED
    found = linprog(
        rows[0], rows[1:], np.maximum(-values[1:], 0) / scales[1:], bounds=(box / unit).T
    )
    if not found.success:
        return Finding.KINKED
    if -found.fun <= _PROMISING:
        return Finding.OPTIMAL
    # A violation costs twice what it gains, or much if the program did not expect it.
    prices = np.where(found.ineqlin.marginals < 0, -2 * found.ineqlin.marginals, 1.0)

    def gains(part: float) -> tuple[bool, bool]:
        """Return whether this part of the step gains, and whether its objective is worse."""
        tried = _tried(space, np.clip(start + part * found.x * unit, low, high))
        broken = np.maximum(tried[1:] - np.maximum(values[1:], 0), 0) / scales[1:]
        return (values[0] - tried[0]) / size - prices @ broken > _GAIN, tried[0] > values[0]

    part = first = min(1.0, _BOLDEST / -found.fun)
    while -found.fun * part > _GAIN:
        is_better, has_risen = gains(part)
        if is_better:
            return Finding.IMPROVED
        part /= 4
    # If even the shortest step goes uphill, the derivatives may have the wrong sign.
    return Finding.IMPROVED if has_risen and gains(-first / 4)[0] else Finding.KINKED


def _tried(space: DesignSpace, point: Array) -> Array:
    try:
        return space.values(point)
    except om.AnalysisError:
        return np.full(len(space.rows), np.nan)
