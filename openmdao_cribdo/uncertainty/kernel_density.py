"""A smooth distribution through measured values."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, special, stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.validation import as_samples
from openmdao_cribdo.uncertainty.distribution import DEEPEST, Distribution

_MOST_KERNELS, _BINS_PER_BANDWIDTH = 1000, 50


def kernel_density(data: ArrayLike, *, bandwidth: float | None = None) -> Distribution:
    """A normal kernel on each measured value, from which fresh samples can be drawn.

    ``bandwidth`` is the kernels' standard deviation, in the data's units. By default it is
    Scott's, ``std * n ** -0.2``. Beyond the data the tail is only that of the outermost kernels,
    which is light. A certificate states that as an assumption.
    """
    values = as_samples("kernel_density's data", data, finite=True)
    if values.size != len(values):
        raise ValueError(
            f"kernel_density's data has shape {values.shape}. Give the values of one variable."
        )
    values = values.ravel().astype(float)
    if np.ptp(values) == 0:
        raise ValueError(
            f"kernel_density's data must hold at least two different values, and has only "
            f"{values[0]:g}. An input with no scatter belongs in the model."
        )
    width = values.std(ddof=1) * len(values) ** -0.2 if bandwidth is None else bandwidth
    if not 0 < width < np.inf:
        raise ValueError(f"kernel_density's bandwidth must be positive, got {bandwidth!r}.")
    centres, counts = np.unique(values, return_counts=True)
    if len(centres) > _MOST_KERNELS:  # Values much closer than a bandwidth share one kernel.
        bins = np.round((values - centres[0]) * _BINS_PER_BANDWIDTH / width)
        _, members, counts = np.unique(bins, return_inverse=True, return_counts=True)
        centres = np.bincount(members, values) / counts
    checksum = hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()
    return KernelDensity(centres, counts, float(width), checksum)


class KernelDensity(Distribution):
    """Normal kernels at rising ``centres``, each of which stands for ``counts`` of the data."""

    def __init__(self, centres: Array, counts: Array, bandwidth: float, sha256: str) -> None:
        self.centres, self.counts, self.bandwidth, self.sha256 = centres, counts, bandwidth, sha256
        self._weights, self.data_count = counts / counts.sum(), int(counts.sum())
        self.assumption = (
            f"beyond its data ({centres[0]:.4g} to {centres[-1]:.4g}) {{}} has the tail of its "
            "kernel density"
        )

    def support(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def mean(self) -> float:
        return float(self._weights @ self.centres)

    def std(self) -> float:
        scatter = self._weights @ (self.centres - self.mean()) ** 2
        return float(np.sqrt(scatter + self.bandwidth**2))

    def log_density(self, x: Array) -> Array:
        total = self._log_sum(lambda u: -(u**2) / 2, x)
        return total - np.log(self.bandwidth * np.sqrt(2 * np.pi))

    def to_normal(self, x: ArrayLike, *, strictly: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        below = self._log_sum(special.log_ndtr, x)
        above = self._log_sum(lambda u: special.log_ndtr(-u), x)
        return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))

    def from_normal(self, z: Array) -> Array:
        return self._quantiles(np.clip(z, -DEEPEST, DEEPEST))

    @cached_property
    def _quantiles(self) -> interpolate.PchipInterpolator:
        """z is smooth in x, even where x jumps across a gap. So a fine table of z is inverted."""
        step = self.bandwidth / 4
        places = np.unique(np.round((self.centres - self.centres[0]) / step))
        near = np.unique(np.add.outer(places, np.arange(-36, 37)))
        outside = np.arange(37, 4 * DEEPEST + 8, 2)
        x = self.centres[0] + step * np.concatenate([-outside[::-1], near, places[-1] + outside])
        z = self.to_normal(x)
        slopes = np.exp(self.log_density(x) - stats.norm.logpdf(z))
        fine = np.linspace(x[:-1], x[1:], 16, endpoint=False).T.ravel()
        z = np.maximum.accumulate(interpolate.CubicHermiteSpline(x, z, slopes)(fine))
        rising = np.diff(z, prepend=-np.inf) > 1e-13
        return interpolate.PchipInterpolator(z[rising], fine[rising])

    def _log_sum(self, log_kernel: Callable[[Array], Array], x: Array) -> Array:
        parts = np.array_split(np.ravel(x), 1 + np.size(x) * len(self.centres) // 2**20)
        sums = [
            special.logsumexp(
                log_kernel((part[:, None] - self.centres) / self.bandwidth), 1, self._weights
            )
            for part in parts
        ]
        return np.concatenate(sums).reshape(np.shape(x))
