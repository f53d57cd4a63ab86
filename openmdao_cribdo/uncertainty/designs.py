"""Points in standard normal space, by each sampling method."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from openmdao_cribdo._typing import Array

METHODS = ("sobol", "lhs", "random")
_BITS = 30


def standard_normal(count: int, dimension: int, method: str, rng: np.random.Generator) -> Array:
    """Return ``count`` points of shape (count, dimension), each one standard normal."""
    if method == "random":
        return rng.standard_normal((count, dimension))
    if method == "lhs":
        return special.ndtri(qmc.LatinHypercube(dimension, rng=rng).random(count))
    if dimension > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol points have at most {qmc.Sobol.MAXDIM:,} dimensions, and the uncertain inputs "
            f'have {dimension:,} entries. Use method="lhs".'
        )
    engine = qmc.Sobol(dimension, bits=_BITS, rng=rng)
    # SciPy warns if the first draw is no power of two. A prefix of any size is still unbiased.
    head = 1 << (count.bit_length() - 1)
    points = engine.random(head)
    if count > head:
        points = np.concatenate([points, engine.random(count - head)])
    points += 0.5 ** (_BITS + 1)  # The middle of its cell, so that no point is at minus infinity.
    return special.ndtri(points, out=points)
