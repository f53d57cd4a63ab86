"""Single runs far from the origin, which show where a further failure region may lie."""

from collections.abc import Iterator

import numpy as np
from scipy import special
from scipy.stats import qmc

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.uncertainty.designs import standard_normal

# So few probes come from a Sobol sequence, which leaves no corner of two inputs to chance (RP35).
_FEW = 128


def extremes(function: LimitState, reach: float, batch: int) -> Iterator[Array]:
    """Yield batches of each input's two extremes, with the inputs correlated with it following."""
    for first in range(0, function.dimension, batch // 2):
        inputs = np.arange(first, min(first + batch // 2, function.dimension))
        ways = reach * function.extremes(inputs)
        yield np.vstack([ways, -ways])


def corners(dimension: int, count: int, index: float, rng: np.random.Generator) -> Array:
    """Return points at which every input is extreme, for a tail with this reliability index.

    Each coordinate has a random sign, and a size from half the index to a little beyond it.
    However many inputs there are, about one probe in eight is then beyond any plane at that
    distance, or in any corner of two inputs that is as likely. They come in opposite pairs.
    """
    method = "sobol" if 0 < count <= _FEW and dimension <= qmc.Sobol.MAXDIM else "lhs"
    even = 2 * special.ndtr(standard_normal(count // 2, dimension, method, rng)) - 1
    points = np.sign(even) * (0.45 * index + np.abs(even) * (0.55 * index + 1))
    # With two or three inputs these would stop short of the tail.
    points *= np.maximum((index + 1.5) / np.linalg.norm(points, axis=1, keepdims=True), 1)
    return np.vstack([points, -points])
