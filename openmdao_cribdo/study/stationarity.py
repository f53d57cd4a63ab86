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

# The longest step, as a part of each variable's size; and gains, as parts of the objective's.
_REACH, _PROMISING, _GAIN = 0.05, 1e-3, 3e-4


class Finding(Enum):
    OPTIMAL = auto()  # The gradients promise nothing.
    KINKED = auto()  # They promise a gain, but the step brings none.
    IMPROVED = auto()  # The step brings a gain. The model is left there.
    FLAT = auto()


def examine(space: DesignSpace) -> Finding:
    """Look for a better design near the current one. Unless there is one, stay."""
    start, (low, high) = space.start, space.bounds
    values, slopes = space.values(start), space.slopes()
    reach = _REACH * np.minimum(high - low, np.maximum(np.abs(start), _units(space)))
    box = np.array([np.clip(low - start, -reach, 0), np.clip(high - start, 0, reach)])
    if not slopes[0].any():
        step = np.where(box[1] >= -box[0], box[1], box[0])
        is_least = _tried(space, start + step / 4)[0] > values[0]
        space.values(start)
        return Finding.OPTIMAL if is_least else Finding.FLAT
    scales = np.abs(slopes) @ reach
    scales[0] = max(scales[0], abs(values[0]))
    scales[scales == 0] = 1.0
    unit = np.where(reach > 0, reach, 1.0)
    rows = slopes * unit / scales[:, None]
    found = linprog(
        rows[0], rows[1:], np.maximum(-values[1:], 0) / scales[1:], bounds=(box / unit).T
    )
    if not found.success:
        return Finding.KINKED
    if -found.fun <= _PROMISING:
        return Finding.OPTIMAL
    # A violation costs twice what it gains, or much if the program did not expect it.
    prices = np.where(found.ineqlin.marginals < 0, -2 * found.ineqlin.marginals, 1.0)
    for part in (1.0, 0.25):
        tried = _tried(space, start + part * found.x * unit)
        broken = np.maximum(tried[1:] - np.maximum(values[1:], 0), 0) / scales[1:]
        if (values[0] - tried[0]) / scales[0] - prices @ broken > _GAIN:
            return Finding.IMPROVED
    space.values(start)
    return Finding.KINKED


def _tried(space: DesignSpace, point: Array) -> Array:
    try:
        return space.values(point)
    except om.AnalysisError:
        return np.full(len(space.rows), np.nan)


def _units(space: DesignSpace) -> Array:
    """Return what the driver takes for one of each variable."""
    scalers = [(m["total_scaler"], m["size"]) for m in space.variables.values()]
    return 1 / np.abs(
        np.concatenate([np.broadcast_to(1.0 if s is None else s, n) for s, n in scalers])
    )
