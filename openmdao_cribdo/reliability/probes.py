"""Single runs far from the origin, which show where a further failure region may lie."""

from collections.abc import Iterator

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.function import NormalFunction

_PUSHED_OUT = 16


def extremes(function: NormalFunction, reach: float, batch: int) -> Iterator[Array]:
    """Yield batches of each input's two extremes, with the inputs correlated with it following."""
    for first in range(0, function.dimension, batch // 2):
        inputs = np.arange(first, min(first + batch // 2, function.dimension))
        ways = reach * function.extremes(inputs)
        yield np.vstack([ways, -ways])


def scattered(dimension: int, count: int, reach: float, rng: np.random.Generator) -> Array:
    """Return points in random directions, from a normal that is a third of ``reach`` wide.

    However many inputs there are, about one in forty is beyond any plane at two thirds of
    ``reach``. The first few are no nearer than ``reach``, and no coordinate is farther.
    """
    points = max(reach / 3, 1.0) * rng.standard_normal((count, dimension))
    first = points[:_PUSHED_OUT]
    first *= np.maximum(reach / np.linalg.norm(first, axis=1, keepdims=True), 1)
    return np.clip(points, -reach, reach)
