"""A predictor's tangent planes in the inputs' own units, rather than in standard normals.

Many models are nearly linear in their inputs. With a bounded or a skewed input they are then far
from quadratic in its standard normal, and these planes explain what a quadratic misses.
"""

from collections.abc import Callable

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.surrogate.predictor import Predictor

# From points (n, dimension) to the values of the inputs there, in the same shape.
InputMap = Callable[[Array], Array]
_STEP, _MOST_INPUTS = 1e-4, 300


def is_worthwhile(inputs: InputMap, dimension: int) -> bool:
    """Whether the inputs are few enough, and are not just multiples of the standard normals."""
    if dimension > _MOST_INPUTS:
        return False
    rises = np.diff(inputs(np.outer([-1.0, 0.0, 1.0, 2.0], np.ones(dimension))), axis=0)
    return not np.allclose(rises, rises[0], rtol=1e-6, atol=0)


def input_planes(predictor: Predictor, inputs: InputMap, points: Array, values: Array) -> Array:
    """Return the predictor's quantity by such planes. The inputs have ``values`` at the points."""
    parts = []
    for region in predictor.regions:
        steps = _STEP * np.eye(len(region.point) + 1, len(region.point), -1)
        here, *moved = inputs(region.point + steps)
        slopes = (np.array(moved) - here) / _STEP  # A column for each input.
        sizes = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        gradients = np.transpose([quadratic.gradient for quadratic in region.quadratics])
        by_inputs = np.linalg.lstsq(slopes / sizes, gradients, rcond=1e-6)[0] / sizes[:, None]
        rises = ((values - here) @ by_inputs).T
        parts += [q.value + rise for q, rise in zip(region.quadratics, rises, strict=True)]
    return predictor.combine(predictor.confined(np.array(parts), points))
