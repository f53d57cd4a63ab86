"""Notice a driver that keeps crossing the kinks of a row, and say where it met each face."""

from __future__ import annotations

from collections import deque

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array

# A gradient has crossed a kink if it turns over a step of this part of each variable. A KS with a
# factor of 100 takes a longer one. After so many crossings the driver is zigzagging.
_SHORT, _CROSSINGS = 0.0005, 4
# Two gradients are of one face if the cosine between them is above this.
_ALIKE = 0.95
_TURNS_KEPT = 64


def are_alike(one: Array, other: Array) -> Array:
    """Whether gradients, in the last axis, point the same way."""
    return np.sum(one * other, axis=-1) >= _ALIKE * norm(one, axis=-1) * norm(other, axis=-1)


class ZigzagWatch:
    """``unit`` is each variable's size. A row's change of gradient below ``least`` is ignored."""

    def __init__(self, unit: Array, least: Array) -> None:
        self._unit, self._least, self._crossings = unit, least, np.zeros(len(least))
        self._last: tuple[Array, Array] | None = None
        self._turns = deque[tuple[int, Array, Array]](maxlen=_TURNS_KEPT)

    @property
    def is_kinked(self) -> Array:
        return self._crossings >= _CROSSINGS

    def see(self, design: Array, slopes: Array) -> None:
        """Take each row's gradient at the driver's next design."""
        slopes = slopes * self._unit
        (there, before), self._last = self._last or (design, slopes), (design, slopes)
        has_turned = ~are_alike(slopes, before) & (norm(slopes - before, axis=1) > self._least)
        self._turns += [(int(i), design, slopes[i].copy()) for i in np.flatnonzero(has_turned)]
        if has_turned.any() and np.all(np.abs(design - there) <= _SHORT * np.abs(design)):
            self._crossings += has_turned

    def designs(self, row: int) -> list[Array]:
        """Return the latest design at which a row showed each of its faces."""
        found: list[tuple[Array, Array]] = []
        for turned, design, slope in reversed(self._turns):
            if turned == row and not any(are_alike(slope, other) for _, other in found):
                found.append((design, slope))
        return [design for design, _ in found]
