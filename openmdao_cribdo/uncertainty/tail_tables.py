"""Quantiles far out in a tail, from the density alone.

Many of SciPy's inverses go through ``1 - q`` and give out near 1e-16, and some search for a root
at every call. A density has neither fault. These tables sum it from the far end inwards, in
logarithms, so the probability beyond each node keeps its digits however small it is.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.distribution import LARGEST

LogDensity = Callable[[Array], Array]
_NOTHING = -800.0  # Stands for the logarithm of zero.
_TOLERANCE, _MOST_NODES = 2e-6, 20_000


class ContinuousTail:
    """The values from ``start`` out to ``end``, which have the probability ``exp(log_mass)``.

    The coordinate t is the logarithm of the distance from the start, or to a finite end, so a
    power law is an exponential in it. The density is taken as exponential between the nodes, which
    are added until that is true. ``scale`` is the distribution's width, and ``hints`` are values
    near which there may be mass. ``is_whole`` says whether all of the probability was found.
    """

    def __init__(
        self,
        log_density: LogDensity,
        start: float,
        end: float,
        log_mass: float,
        scale: float,
        hints: Array,
    ) -> None:
        self._log_density, self._start, self._end = log_density, start, end
        self._scale = np.copysign(scale, end) if np.isinf(end) else end - start
        t, height = self._first_nodes(hints)
        middle = np.full(len(t) - 1, np.nan)
        for _ in range(60):
            centres, new = (t[1:] + t[:-1]) / 2, np.isnan(middle)
            middle[new] = self._height(centres[new])
            self._t, self._heights = t, height
            split = np.flatnonzero(self._sum(middle) & (np.diff(t) > 1e-13 * (1 + centres)))
            if not split.size or len(t) > _MOST_NODES:
                break
            t = np.insert(t, split + 1, centres[split])
            height = np.insert(height, split + 1, middle[split])
            middle[split] = np.nan
            middle = np.insert(middle, split + 1, np.nan)
        self.is_whole = bool(abs(self._beyond[0] - log_mass) < 1e-3)
        self._beyond += log_mass - self._beyond[0]

    def __call__(self, log_beyond: Array) -> Array:
        """Return the values beyond which there is this much probability."""
        t, beyond = self._t, self._beyond
        k = np.clip(np.searchsorted(-beyond, -log_beyond) - 1, 0, len(t) - 2)
        # The share of its panel's mass that lies beyond the value, and so its place in the panel.
        drop = np.maximum(beyond[k] - beyond[k + 1], 1e-300)
        share = np.exp(log_beyond - beyond[k]) * np.expm1(beyond[k + 1] - log_beyond)
        share = np.clip(share / np.expm1(-drop), 0, 1)
        fall = np.clip(self._heights[k] - self._heights[k + 1], -700, 700)
        fall = np.where(np.abs(fall) < 1e-12, 1e-12, fall)
        place = np.clip(1 - np.log1p(share * np.expm1(fall)) / fall, 0, 1)
        past = np.maximum(beyond[-1] - log_beyond, 0) / self._decay
        return self._value(t[k] + place * (t[k + 1] - t[k]) + past)

    def _value(self, t: Array) -> Array:
        if np.isinf(self._end):
            return np.clip(self._start + self._scale * np.expm1(t), -LARGEST, LARGEST)
        return self._end - self._scale * np.exp(-t)

    def _height(self, t: Array) -> Array:
        """The logarithm of the density of t."""
        stretch = np.log(abs(self._scale)) + (t if np.isinf(self._end) else -t)
        height = self._log_density(self._value(t)) + stretch
        return np.where(np.isfinite(height), np.maximum(height, _NOTHING), _NOTHING)

    def _first_nodes(self, hints: Array) -> tuple[Array, Array]:
        if np.isinf(self._end):
            last = np.log(LARGEST) - max(np.log(abs(self._scale)), 0)
            hinted = np.log1p((hints - self._start) / self._scale)
        else:  # Closer to the end than this, rounding spoils the distance to it.
            last = max(np.log(abs(self._scale) / max(1e-10 * abs(self._end), 1 / LARGEST)), 1.0)
            hinted = -np.log((self._end - hints) / self._scale)
        hinted = hinted[(hinted > 0) & (hinted < last)]
        t = np.concatenate([np.arange(0, 4, 0.125), np.geomspace(4, 700, 64), hinted])
        t = np.unique(np.append(t[t < last - 0.01], last))
        height = np.empty(0)
        while len(height) < len(t):  # Some densities take very long where they have vanished.
            height = np.append(height, self._height(t[len(height) : len(height) + 8]))
            if height[-8:].max() == _NOTHING and t[len(height) - 1] >= hinted.max(initial=0):
                break
        seen = np.flatnonzero(height > _NOTHING).max(initial=0)
        if t[seen] > 30:  # A power law, whose density ends only because a double does.
            height = height[: seen + 1]
        return t[: len(height)], height

    def _sum(self, middle: Array) -> Array:
        """Find the probability beyond each node, and return which panels are too coarse."""
        height, width = self._heights, np.diff(self._t)
        whole = _log_area(height[:-1], height[1:], width)
        halves = np.logaddexp(
            _log_area(height[:-1], middle, width / 2), _log_area(middle, height[1:], width / 2)
        )
        panels = halves + np.clip(halves - whole, -0.1, 0.1) / 3  # Richardson's extrapolation.
        self._decay = np.inf
        if height[-2] > height[-1] > _NOTHING:
            self._decay = (height[-2] - height[-1]) / width[-1]
        rest = max(height[-1] - np.log(self._decay), _NOTHING)
        self._beyond = np.logaddexp.accumulate(np.append(panels, rest)[::-1])[::-1]
        beyond = self._beyond[:-1]
        bend = np.abs(middle - (height[:-1] + height[1:]) / 2)
        tolerance = _TOLERANCE * np.clip(-beyond / 30, 1, None) ** 3
        return (bend * np.exp(panels - beyond) > tolerance) & (beyond > -700)


class DiscreteTail:
    """The values from ``start`` out to ``end`` on the side ``sign``, with the mass beyond each."""

    def __init__(self, values: Array, log_panels: Array, sign: int) -> None:
        """``log_panels[k]`` is the mass after ``values[k]``, up to and with the next value."""
        self._values, self._sign = values, sign
        self._beyond = np.logaddexp.accumulate(np.append(log_panels, _NOTHING)[::-1])[::-1]
        self.mass, self.has_gaps = float(np.exp(self._beyond[0])), False

    @classmethod
    def of_integers(cls, log_mass: LogDensity, start: float, end: float) -> "DiscreteTail":
        """Sum the masses one by one near both ends. Between, they are smooth, and are skipped."""
        sign = 1 if end > start else -1
        offsets, heights = np.empty(0), np.empty(0)
        for chunk in _offsets(abs(end - start)):
            found = log_mass(start + sign * chunk)
            found = np.where(np.isfinite(found), np.maximum(found, _NOTHING), _NOTHING)
            offsets, heights = np.append(offsets, chunk), np.append(heights, found)
            if found.max() == _NOTHING:
                break
        width = np.diff(offsets)
        slope = np.diff(heights) / width
        # A geometric series, from one past the node up to the next node.
        panels = _log_area(heights[:-1], heights[1:], width) - _log_area(-slope, 0 * slope, 1.0)
        tail = cls(start + sign * offsets, panels, sign)
        tail.has_gaps = True
        return tail

    def __call__(self, log_beyond: Array) -> Array:
        """Return the first values beyond which there is no more than this much probability."""
        values, beyond = self._values, self._beyond
        k = np.minimum(np.searchsorted(-beyond, -log_beyond), len(values) - 1)
        if not self.has_gaps:
            return values[k]
        before = np.maximum(k - 1, 0)
        spare = (log_beyond - beyond[k]) / np.maximum(beyond[before] - beyond[k], 1e-300)
        width = np.abs(values[k] - values[before])
        back = np.minimum(np.floor(np.clip(spare, 0, 1) * width), np.maximum(width - 1, 0))
        return values[k] - self._sign * back


def _offsets(length: float) -> Iterator[Array]:
    """Yield whole numbers from 0 to ``length``, in ever longer chunks."""
    reach = min(length / 2 + 1, 1e150)
    sparse = np.round(4096 * 1.001 ** np.arange(np.log(max(reach / 4096, 1)) / np.log(1.001)))
    offsets = np.append(np.arange(min(reach, 4096)), sparse)
    if np.isfinite(length):
        offsets = np.unique(np.clip(np.append(offsets, length - offsets), 0, length))
    for chunk in np.split(offsets, 256 * 2 ** np.arange(12)):
        if chunk.size:
            yield chunk


def _log_area(first: Array, second: Array, width: Array | float) -> Array:
    """The logarithm of the integral of an exponential, from the logarithms of its ends."""
    mean_height = special.exprel(-np.abs(first - second))
    return np.maximum(first, second) + np.log(width * mean_height)
