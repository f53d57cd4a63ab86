"""Drive an entry that is the largest of several smooth faces, as a `max` in the model makes it.

A run shows only the face that is on top, and a driver zigzags over the kinks for hundreds of
iterations. So each face that has been seen is kept as a plane, as in a bundle method.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.corrected.model import sizes
from openmdao_cribdo.rbdo.corrected.zigzag import are_alike
from openmdao_cribdo.rbdo.design_problem import Model
from openmdao_cribdo.reliability.evaluations import Evaluations
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.surrogate.predictor import Part
from openmdao_cribdo.reliability.surrogate.tracker import Tracker

# The cosine between the slopes of a gust and the column's loads is below this. The root and the tip
# under one KS share their loads, and are better driven on true points.
_APART = 0.3


class Face(NamedTuple):
    """A part at a design, and its gradient by that design."""

    part: Part
    slope: Array
    design: Array

    def is_like(self, other: Face) -> bool:
        slopes = np.array([self.slope, other.slope]) * sizes(self.design)
        return self.part.entry == other.part.entry and bool(are_alike(*slopes))

    def is_apart(self, other: Face) -> bool:
        """Whether it rises with other inputs, and with other variables."""
        one, two = self.part.gradient, other.part.gradient
        return bool(one @ two < _APART * norm(one) * norm(two)) and not self.is_like(other)


def differ(earlier: list[Face], seen: list[Face]) -> bool:
    """Whether probes at one design have shown an entry to fail in another way altogether."""
    if not earlier or not np.array_equal(earlier[0].design, seen[0].design):
        return False
    by_entry: dict[int, list[Face]] = {}
    for face in earlier:
        by_entry.setdefault(face.part.entry, []).append(face)
    return any(all(map(new.is_apart, by_entry.get(new.part.entry, [new]))) for new in seen)


class Faces:
    """The faces of one requirement, whose tail lies at this ``radius``."""

    def __init__(self, model: Model, radius: float, faces: Sequence[Face] = ()) -> None:
        self._model, self._radius, self._faces = model, radius, list(faces)

    def add(self, state: LimitState, design: Array, entry: int, point: Array | None) -> None:
        """Keep the face that is on top at a point, or else at the origin, of this design."""
        entries = np.array([entry])
        point = np.zeros(state.dimension) if point is None else point
        with state.probing():
            values, gradients = Evaluations(state).linearize([point], entries)
            slope = state.by_design(point[None], entries)[1][0, 0]
        gradient = gradients[0, 0]
        top = self._radius * gradient / (norm(gradient) or 1.0)
        value = values[0, entry] + gradient @ (top - point)
        if np.isfinite([value, *slope]).all():
            self._faces.append(
                Face(Part(entry, top, value, gradient, gradient[None]), slope, design)
            )

    def revisit(self, tracker: Tracker) -> None:
        """Run each face's point at the present design, and search from any that is a region now.

        A face that is hidden there is carried along its plane, but stays below the one on top.
        """
        state, runs, design = tracker.state, tracker.search.runs, self._model.design()
        assert state is not None
        if all(np.array_equal(design, face.design) for face in self._faces):
            return
        points = np.array([face.part.point for face in self._faces])
        entries, columns = np.unique([face.part.entry for face in self._faces], return_inverse=True)
        with state.probing():
            values, gradients = runs.linearize(points, entries)
            slopes = state.by_design(points, entries)[1]
            tracker.search.follow(points, values)
        for i, (old, column) in enumerate(zip(self._faces, columns, strict=True)):
            part, gradient = old.part, gradients[i, column]
            top = part._replace(
                value=values[i, part.entry], gradient=gradient, faces=gradient[None]
            )
            self._faces[i] = Face(top, slopes[i, column], design)
            if not self._faces[i].is_like(old):
                value = min(part.value + old.slope @ (design - old.design), top.value)
                self._faces[i] = Face(part._replace(value=value), old.slope, design)

    def with_hidden(self, seen: list[Face]) -> list[Face]:
        """Return the faces that the search has found at the present design, then the others."""
        faces = list(seen)
        for face in self._faces:
            if not any(map(face.is_like, faces)):
                faces.append(face)
        self._faces = faces
        return list(faces)
