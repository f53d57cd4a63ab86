"""The gradient of a whole tail by the design, from the gradients that its pilot has taken."""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.reliability.surrogate.kriging import Kriging
from openmdao_cribdo.reliability.surrogate.predictor import Part

# So many of the pilot's points give gradients by the design, where it has none by the inputs.
_TILT_POINTS = 8
# A tilt that turns a limit's gradient by more than this is true of a tiny step only, and a driver
# runs away on it. The KS of a spar with 50 thicknesses has such a one.
_MOST = 0.25


def tail_tilts(
    estimator: ControlVariate,
    state: LimitState,
    parts: dict[Requirement, list[Part]],
    at_points: dict[tuple[bytes, int], Array],
    unit: Array,
) -> dict[Requirement, Array]:
    """Return how the gradient of each tail as a whole differs from that at its design point.

    The pilot's gradients by the design are kriged, and averaged as the measure weighs them.
    ``unit`` is the size of each variable.
    """
    pilot, prediction = estimator.pilot, estimator.prediction
    assert pilot is not None and prediction is not None
    single = {
        own: found[0] for own, found in parts.items() if len(found) == 1 and own in prediction.of
    }
    if not single:
        return {}
    has_own = estimator.tracker.search.runs.has_gradients and pilot.sloped > 1
    points = pilot.points[: pilot.sloped if has_own else pilot.sloped + _TILT_POINTS]
    entries = np.unique([part.entry for part in single.values()])
    with state.probing():
        slopes = state.by_design(points, entries)[1]
    found, krigings, count = {}, dict[bytes, Kriging](), max(2**15 // len(single), 256)
    for own, part in single.items():
        column, weights = np.searchsorted(entries, part.entry), prediction.of[own].weights
        changes = slopes[:, column] - at_points[part.point.tobytes(), part.entry]
        distances = norm(points - part.point, axis=1)
        rows = (distances > 0) & (distances < 1.3 * np.sqrt(points.shape[1]) + 2)
        if rows.any() and np.isfinite(changes[rows]).all():
            key = part.point.tobytes()
            if key not in krigings:
                krigings[key] = Kriging(np.vstack([part.point, points[rows]]), 0)
            ranks = (np.arange(count) + 0.5) / count * weights.sum()
            typical = prediction.pool.points[np.searchsorted(np.cumsum(weights), ranks)]
            weights = krigings[key].mean_weights(typical, np.full(count, 1 / count))[1:]
            tilt, at_point = weights @ changes[rows], at_points[key, part.entry] * unit
            way = at_point / (norm(at_point) or 1.0)
            across = tilt * unit - (tilt * unit @ way) * way
            if own.is_objective or not own.has_tail or norm(across) < _MOST * norm(at_point):
                found[own] = tilt
    return found
