"""A function that is not run again at a point where it has been."""

from hashlib import blake2b

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.tails.function import NormalFunction


class Remembering:
    """A `NormalFunction` in front of another."""

    def __init__(self, function: NormalFunction) -> None:
        self._function = function
        self.dimension, self.size = function.dimension, function.size
        self.has_gradients = function.has_gradients
        self._values: dict[int, Array] = {}
        self._gradients: dict[int, Array] = {}

    def values(self, points: Array) -> Array:
        keys, new = _unknown(points, self._values)
        if new:
            self._values.update(
                zip(new, self._function.values(points[[*new.values()]]), strict=True)
            )
        return np.array([self._values[key] for key in keys]).reshape(len(points), self.size)

    def linearize(self, points: Array, entries: Array) -> tuple[Array, Array]:
        keys, new = _unknown(points, self._gradients)
        if new:
            values, slopes = self._function.linearize(points[[*new.values()]], np.arange(self.size))
            self._values.update(zip(new, values, strict=True))
            self._gradients.update(zip(new, slopes, strict=True))
        return self.values(points), np.array([self._gradients[key][entries] for key in keys])

    def extremes(self, inputs: Array) -> Array:
        return self._function.extremes(inputs)


def _unknown(points: Array, known: dict[int, Array]) -> tuple[list[int], dict[int, int]]:
    """Return each point's key, and a row for each key that is not known."""
    keys = [int.from_bytes(blake2b((u + 0.0).tobytes(), digest_size=16).digest()) for u in points]
    return keys, {key: row for row, key in enumerate(keys) if key not in known}
