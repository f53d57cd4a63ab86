"""The six parameters of the fin, and the values that it can be solved for."""

from collections.abc import Sequence

import numpy as np

from openmdao_cribdo._typing import Array

NAMES = ("k0", "k1", "k2", "k3", "k4", "Bi")

# One array of m samples for each name, in that order. A (6, m) array will do.
Batch = Sequence[Array] | Array


class ParameterError(ValueError):
    """The fin has no computable temperature at these parameters."""


def check_parameters(batch: Batch) -> None:
    """Refuse a conductivity or a Biot number that is not positive and finite."""
    for name, values in zip(NAMES, batch, strict=True):
        if not (values.min() > 0 and values.max() < np.inf):
            bad = np.flatnonzero(~((values > 0) & (values < np.inf)))
            kind = "Biot number" if name == "Bi" else "conductivity"
            raise ParameterError(
                f"The {kind} {name!r} must be positive and finite, got {values[bad[0]]:g} at "
                f"sample {bad[0]} ({bad.size} of {values.size} samples are not). Keep the design "
                "further from zero than the scatter around it reaches."
            )


def take(batch: Batch, samples: Array | slice) -> Array:
    """Return some samples of a batch as one array of shape (6, count)."""
    return np.array([values[samples] for values in batch], dtype=float)
