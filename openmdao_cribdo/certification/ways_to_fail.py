"""Design points as a certificate gives them: in the inputs' own names and units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from openmdao_cribdo.reliability.goal import DesignPoint
from openmdao_cribdo.uncertainty.joint import JointDistribution

_NUMBERS_STORED = 100_000


def details(
    uncertainty: JointDistribution,
    by_entry: Sequence[Sequence[DesignPoint]],
    shape: tuple[int, ...],
) -> dict[str, Any]:
    """Return a risk's reliability index, design points and importance factors, if it has any."""
    points = sorted((point for own in by_entry for point in own), key=lambda point: point.index)
    if not points:
        return {}
    indices = np.array([min((p.index for p in own), default=np.nan) for own in by_entry])
    logs = special.log_ndtr([-point.index for point in points])
    directions = np.array([point.direction for point in points])
    shown = points[: max(_NUMBERS_STORED // uncertainty.dimension, 1)]
    values = uncertainty.values_at(np.array([point.point for point in shown]))
    return {
        "reliability_index": indices.reshape(shape) if shape else float(indices[0]),
        "design_points": [
            {name: own[i] if own.ndim > 1 else own[i].item() for name, own in values.items()}
            for i in range(len(shown))
        ],
        "importance": uncertainty.importance(directions, np.exp(logs - logs.max())),
    }


def assumption(count: int, path: str) -> str:
    """Return the clause that follows "assuming that" in a certificate's first line."""
    if count == 1:
        return f"the 1 failure region found for {path!r} is all there is"
    if count:
        return f"the {count:,} failure regions found for {path!r} are all there are"
    return f"the search, which found no failure region for {path!r}, has missed none"
