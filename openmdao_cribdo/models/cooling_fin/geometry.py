"""The dimensions of the fin, and the grids that fit them."""

import math
from numbers import Real

import psutil

POST_HALF_WIDTH = 0.5
POST_HEIGHT = 4.0
SUBFIN_LENGTH = 2.5
SUBFIN_THICKNESS = 0.25

POST_AREA = 2 * POST_HALF_WIDTH * POST_HEIGHT
SUBFIN_AREA = 2 * SUBFIN_LENGTH * SUBFIN_THICKNESS

DEFAULT_SIDE = 0.05


def count_layers(side: float) -> int:
    """Return how many elements of this side span the thickness of a sub-fin.

    Every dimension is a multiple of that thickness, so a side that divides it fits the whole fin.
    """
    usable = isinstance(side, Real) and 0 < side < math.inf
    exact = SUBFIN_THICKNESS / side if usable else SUBFIN_THICKNESS / DEFAULT_SIDE
    layers = max(round(exact), 1)
    if not (usable and math.isclose(exact, layers, rel_tol=1e-5)):
        raise ValueError(
            f"mesh is the side of an element and must divide {SUBFIN_THICKNESS}, the thickness "
            f"of a sub-fin, got {side!r}. Try {SUBFIN_THICKNESS / layers:.6g}."
        )
    return layers


def check_mesh(side: float) -> None:
    """Refuse a side that does not fit the fin, or whose matrices would exhaust the machine."""
    layers = count_layers(side)
    # A factor of the half fin has about 72 layers^2 columns of 6 layers entries, of 8 bytes.
    needed, total = 72 * 6 * 8 * layers**3, psutil.virtual_memory().total
    if needed > total:
        raise ValueError(
            f"mesh={side!r} needs about {needed / 2**30:.3g} GiB of memory and this machine has "
            f"{total / 2**30:.0f} GiB. Use a larger side, such as {DEFAULT_SIDE}."
        )
