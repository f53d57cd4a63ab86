"""The box of parameters that a basis is built for."""

from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin.parameters import Batch, take

GRID = 0.05  # Spacing of the faces of a box, in the logarithm of a parameter.
TAIL = 0.03  # Share of the samples that may lie beyond each face.
SURVEYED = 1024


@dataclass(frozen=True)
class Region:
    """A box in log(mu) with its faces on a grid, so that nearby batches get the same box."""

    lower: tuple[int, ...]
    upper: tuple[int, ...]

    @classmethod
    def around(cls, batch: Batch, samples: Array) -> "Region":
        """Return the box that holds the bulk of these samples, ignoring outliers."""
        if len(samples) > SURVEYED:
            # A regular stride would resonate with the structure of a Sobol sequence.
            samples = samples[(_kronecker(SURVEYED, 1)[:, 0] * len(samples)).astype(int)]
        ordered = np.sort(take(batch, samples), axis=1)
        skipped = int(TAIL * len(samples))
        # Half a cell of offset keeps the round value 1 away from a face.
        low, high = np.log(ordered[:, [skipped, -1 - skipped]].T) / GRID - 0.5
        return cls(tuple(map(int, np.floor(low))), tuple(int(face) + 1 for face in np.floor(high)))

    @property
    def centre(self) -> Array:
        """The geometric centre of the box."""
        return self._at(np.array(0.5))

    def spread(self, count: int) -> Array:
        """Return ``count`` points that fill the box evenly, one a row."""
        return self._at(_kronecker(count, len(self.lower)))

    def _at(self, fractions: Array) -> Array:
        lower, upper = np.array(self.lower), np.array(self.upper)
        return np.exp(GRID * (lower + 0.5 + fractions * (upper - lower)))


def _kronecker(count: int, dimensions: int) -> Array:
    """Return points of the unit cube: the fractional parts of n sqrt(p), for primes p."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5, 7, 11, 13][:dimensions])) % 1
