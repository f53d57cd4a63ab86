"""The standard normal and Gumbel variables ``w``, and estimates of a location and a scale.

Those estimates, made from samples of ``w`` itself, are pivots: they have the distribution of
``(estimate - location) / scale`` and ``estimate / scale``, whatever the true values are.
"""

import numpy as np
from scipy import special, stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_memory
from openmdao_cribdo.uncertainty.designs import standard_normal

_MOST_SIMULATED = 1000  # values in a sample. Beyond, the pivots only shrink as 1 / sqrt(n).


class Normal:
    """The estimates are the mean and the standard deviation, with n - 1 degrees of freedom."""

    def from_normal(self, z: Array) -> Array:
        return z

    def to_normal(self, w: Array) -> Array:
        return w

    def log_density(self, w: Array) -> Array:
        """Return it up to a constant."""
        return w * w / -2

    def log_slope(self, z: Array, w: Array) -> Array:
        """Return log(dw / dz)."""
        return np.zeros(())

    def fit(self, y: Array) -> tuple[Array, Array]:
        return y.mean(axis=-1), y.std(axis=-1, ddof=1)

    def normals_needed(self, size: int) -> int:
        return 2

    def pivots(self, size: int, z: Array) -> tuple[Array, Array]:
        """Return the estimates from ``size`` values, for each row of standard normals."""
        squares = stats.chi2.ppf(special.ndtr(z[:, 1]), size - 1)
        return z[:, 0] / np.sqrt(size), np.sqrt(squares / (size - 1))

    def critical_statistic(self, size: int) -> float:
        """Return the 99% point of the Anderson-Darling statistic, in Stephens's approximation."""
        return 1.035 / (1 + 0.75 / size + 2.25 / size**2)


class Gumbel:
    """Of maxima: P(w) = exp(-exp(-w)). The estimates have the greatest likelihood."""

    def from_normal(self, z: Array) -> Array:
        # Beyond 8, -log(Phi(z)) is Phi(-z) to every digit, and that alone has a logarithm there.
        body = -np.log(-special.log_ndtr(np.minimum(z, 8)))
        return np.where(z < 8, body, -special.log_ndtr(-z))

    def to_normal(self, w: Array) -> Array:
        body = special.ndtri_exp(-np.exp(-np.clip(w, -600, 35)))
        return np.where(w < 35, body, -special.ndtri_exp(-np.maximum(w, 35)))

    def log_density(self, w: Array) -> Array:
        return -w - np.exp(-np.maximum(w, -600))

    def log_slope(self, z: Array, w: Array) -> Array:
        below = -np.log(np.sqrt(np.pi / 2) * special.erfcx(np.abs(z) / np.sqrt(2)))
        above = -(z**2) / 2 - np.log(2 * np.pi) / 2 - special.log_ndtr(np.abs(z))
        return w + np.where(z < 0, below, above)

    def fit(self, y: Array) -> tuple[Array, Array]:
        """Solve scale = mean(y) - the mean of y under the weights exp(-y / scale), by Newton."""
        least = y.min(axis=-1)
        span = (y - least[..., None]).mean(axis=-1)  # The scale is below this.
        x, scale = (y - least[..., None]) / span[..., None], np.full(span.shape, 0.5)
        for _ in range(100):
            weights = np.exp(-x / scale[..., None])
            total, first, second = (np.mean(weights * x**k, axis=-1) for k in range(3))
            mean, variance = first / total, second / total - (first / total) ** 2
            step = (scale - 1 + mean) / (1 + variance / scale**2)
            if np.abs(step).max() < 1e-13:
                break
            scale = np.maximum(scale - step, scale / 2)
        return least - span * scale * np.log(total), span * scale

    def normals_needed(self, size: int) -> int:
        return min(size, _MOST_SIMULATED)

    def pivots(self, size: int, z: Array) -> tuple[Array, Array]:
        location, scale = self.fit(self.from_normal(z))
        shrink = np.sqrt(z.shape[1] / size)
        return location * shrink, scale**shrink

    def critical_statistic(self, size: int) -> float:
        return float(1.038 / (1 + 0.2 / np.sqrt(size)))


Standard = Normal | Gumbel


def joint_pivots(
    samples: list[tuple[Standard, int]], count: int, method: str, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Return ``count`` pivots for each of these independent samples, given by form and size."""
    ends = np.cumsum([0, *(form.normals_needed(size) for form, size in samples)])
    check_memory(count, 48 * int(ends[-1]))
    z = standard_normal(count, max(int(ends[-1]), 1), method, rng)
    return [
        form.pivots(size, z[:, ends[i] : ends[i + 1]]) for i, (form, size) in enumerate(samples)
    ]
