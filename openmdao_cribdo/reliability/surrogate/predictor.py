"""Predict many entries of a limit state: tangent planes at their design points, then a correction.

A *part* is one entry in one failure region. An entry is predicted by the highest of its parts, so
a kink between two regions costs nothing. The correction is a regression on shapes that cost no
run, and kriging of what is left.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.surrogate.kriging import Fit, Kriging
from openmdao_cribdo.reliability.surrogate.pilot import Pilot

# A richer correction must cut the error to this fraction.
_GAIN = 0.8
# A correction is at most this many times the largest that a run has needed. A polynomial would
# turn up far from the runs, and invent a failure region there.
_MOST_EXTRAPOLATED = 4.0
# An entry whose runs all miss by less than this part of its range needs no kriging.
_ROUNDING = 1e-10
_SHAPES, _STEP, _NUMBERS_HELD = 5, 1e-3, 2**21


class Part(NamedTuple):
    """The least of the planes through ``value`` at ``point``. Several ``faces`` make a corner."""

    entry: int
    point: Array
    value: float
    gradient: Array
    faces: Array


class Predictor:
    """Planes alone until it is fitted. ``entries`` are those that it predicts, in order."""

    def __init__(self, state: LimitState, parts: Sequence[Part]) -> None:
        self._state, self.parts = state, sorted(parts, key=lambda part: part.entry)
        owners = [part.entry for part in self.parts]
        self.entries, self._firsts, self._owners = np.unique(owners, True, True)
        self._points, self._values, self._gradients = (
            np.array([getattr(part, name) for part in self.parts])
            for name in ("point", "value", "gradient")
        )
        self._faces = np.vstack([part.faces for part in self.parts])
        counts = [len(part.faces) for part in self.parts]
        self._offsets = np.concatenate([p.value - p.faces @ p.point for p in self.parts])
        self._first_faces = np.cumsum([0, *counts[:-1]])
        self._fit: Fit | None = None
        self._factors = np.zeros((len(self.entries), _SHAPES))
        self._tangents: dict[str, tuple[Array, Array]] = {}

    @property
    def uses_coarse(self) -> bool:
        return bool(self._factors[:, 3].any())

    def __call__(self, points: Array) -> Array:
        """Return each entry at each point: (points, entries)."""
        size = max(_NUMBERS_HELD // (_SHAPES * len(self.parts) + 8 * points.shape[1] + 400), 64)
        blocks = (self.of_parts(points[i : i + size]) for i in range(0, len(points), size))
        return np.vstack([self._highest(block) for block in blocks])

    def of_parts(self, points: Array) -> Array:
        """Return each part at each point, with its entry's correction: (points, parts)."""
        planes = self._planes(points)
        if self._fit is None:
            return planes
        added = self._kriging.predict(self._fit, points)
        used = np.asarray(self._factors.any(axis=0))
        bent = np.einsum("nek,ek->ne", self._shapes(points, planes, used), self._factors)
        # A shape that was taken as it is does not extrapolate the runs.
        own = np.where(self._is_exact, bent, 0.0)
        added = own + np.clip(added + bent - own, -self._bound, self._bound)
        if self._is_smooth.any():
            added += (self._tangents_at(points) - self._highest(planes)) * self._is_smooth
        return planes + added[:, self._owners]

    def fit(self, pilot: Pilot, weights: Array) -> Array:
        """Correct the planes by these runs. Return each run's errors, had it been left out.

        ``weights`` (runs, entries) say how much each error matters.
        """
        points, sloped, size = pilot.points, pilot.sloped, pilot.points.shape[1]
        steps = _STEP * np.vstack([np.eye(size), -np.eye(size)]) if sloped else np.empty((0, size))
        at = np.vstack([points, (points[:sloped, None] + steps).reshape(-1, size)])
        planes = self._planes(at)
        shapes = self._shapes(at, planes, np.array([1, 1, 1, self._state.coarse is not None, 1]))
        self._kriging = Kriging(points, sloped)

        def fitted(factors: Array, is_smooth: bool = False) -> tuple[Fit, Array]:
            trend = self._tangents_at(at) if is_smooth else self._highest(planes)
            trend = trend + np.einsum("nek,ek->ne", shapes, factors)
            sides = trend[len(points) :].reshape(sloped, 2, size, len(self.entries))
            slopes = (sides[:, 0] - sides[:, 1]).swapaxes(1, 2) / (2 * _STEP)
            slopes = np.nan_to_num(pilot.slopes[:, self.entries] - slopes, posinf=0, neginf=0)
            misses = pilot.values[:, self.entries] - trend[: len(points)]
            largest = np.abs(misses).max(axis=0)
            is_left = largest > _ROUNDING * np.ptp(trend, axis=0)
            return self._kriging.fit(misses * is_left, slopes * is_left[:, None], weights), largest

        misses = pilot.values[:, self.entries] - self._highest(planes)[: len(points)]
        self._factors = np.zeros_like(self._factors)
        self._is_exact = np.zeros(len(self.entries), dtype=bool)
        fit, self._bound = fitted(self._factors)
        for is_exact, factors in self._candidates(shapes[: len(points)], misses, weights):
            trial, largest = fitted(factors)
            fit, wins = fit.better(trial, _GAIN)
            self._factors[wins], self._is_exact[wins] = factors[wins], is_exact
            self._bound[wins] = (largest if is_exact else np.abs(misses).max(axis=0))[wins]
        self._is_smooth = np.zeros(len(self.entries), dtype=bool)
        if len(self._faces) > len(self.entries):  # What looks like a kink may be a strong curve.
            trial, largest = fitted(0 * self._factors, is_smooth=True)
            fit, self._is_smooth = fit.better(trial, _GAIN)
            self._factors[self._is_smooth], self._bound[self._is_smooth] = (
                0.0,
                largest[self._is_smooth],
            )
        self._fit, self._bound = fit, _MOST_EXTRAPOLATED * self._bound
        return fit.errors

    def _candidates(self, shapes: Array, misses: Array, weights: Array) -> list[tuple[bool, Array]]:
        """Return factors for the shapes: the first or last as it is, and those of least squares."""
        found = [(True, np.tile(np.eye(1, _SHAPES, k), (len(self.entries), 1))) for k in (0, 4)]
        runs = np.median(weights.sum(axis=0) ** 2 / np.maximum(np.sum(weights**2, axis=0), 1e-300))
        for columns in ([3], [0, 1, 2, 3]) if self._state.coarse else ([0, 1, 2],):
            if runs >= 3 * len(columns):
                roots = np.sqrt(weights + 1e-4 * weights.max(axis=0))
                table = (shapes[..., columns] * roots[..., None]).swapaxes(0, 1)
                norms = np.maximum(np.linalg.norm(table, axis=1, keepdims=True), 1e-300)
                # A shape that is only rounding, as that of normal inputs is, has no factor.
                norms[norms < 1e-6 * np.linalg.norm(misses * roots, axis=0)[:, None, None]] = np.inf
                inverse = np.linalg.pinv(table / norms, rcond=1e-4) / norms.swapaxes(1, 2)
                factors = np.zeros((len(self.entries), _SHAPES))
                factors[:, columns] = np.einsum("ekn,ne->ek", inverse, misses * roots)
                found.append((False, factors))
        return found

    def _planes(self, points: Array) -> Array:
        faces = points @ self._faces.T + self._offsets
        if len(self._faces) == len(self.parts):
            return faces
        return np.minimum.reduceat(faces, self._first_faces, axis=1)

    def _tangents_at(self, points: Array) -> Array:
        """Return one plane for each entry: that of its nearest part."""
        at, values, slopes = (
            a[self._firsts] for a in (self._points, self._values, self._gradients)
        )
        return values + points @ slopes.T - np.sum(slopes * at, axis=1)

    def _highest(self, parts: Array) -> Array:
        if len(self.parts) == len(self.entries):
            return parts
        return np.maximum.reduceat(parts, self._firsts, axis=1)

    def _shapes(self, points: Array, planes: Array, used: Array) -> Array:
        """Return ways for each entry to leave its plane, none of which has a slope there.

        They are a plane in the inputs' own units, a bend along the slope, one across it, the
        coarse model's own curvature, and an exponential, which a product of lognormals is.
        """
        found = np.zeros((len(points), len(self.parts), _SHAPES))
        linear = points @ self._gradients.T - np.sum(self._gradients * self._points, axis=1)
        if used[0]:
            at, slopes = self._tangent("inputs")
            found[..., 0] = self._state.inputs(points) @ slopes.T + at - linear
        if used[1] or used[2]:
            found[..., 1] = linear**2 / np.maximum(np.sum(self._gradients**2, axis=1), 1e-300)
            found[..., 2] = np.sum(points**2, axis=1)[:, None] - 2 * points @ self._points.T
            found[..., 2] += np.sum(self._points**2, axis=1) - found[..., 1]
        if used[3] and self._state.coarse is not None:
            at, slopes = self._tangent("coarse")
            coarse = self._state.coarse.values(points)[:, self.entries[self._owners]]
            found[..., 3] = coarse - points @ slopes.T - at
        if used[4]:
            with np.errstate(all="ignore"):
                growth = np.clip(linear / self._values, -20, 20)
                found[..., 4] = self._values * (np.expm1(growth) - growth)
        found[~np.isfinite(found)] = 0.0
        if len(self.parts) == len(self.entries):
            return found
        is_highest = planes == self._highest(planes)[:, self._owners]
        return np.add.reduceat(found * is_highest[..., None], self._firsts, axis=1)

    def _tangent(self, kind: str) -> tuple[Array, Array]:
        """Return each part's plane in the inputs, or the coarse model's, as offset and slope."""
        if kind not in self._tangents:
            offsets, slopes = np.zeros(len(self.parts)), np.zeros(self._gradients.shape)
            size, owners = self._state.dimension, self.entries[self._owners]
            coarse = self._state.coarse
            for point in np.unique(self._points, axis=0):
                own = (self._points == point).all(axis=1)
                if kind == "inputs" or coarse is None:
                    offsets[own], slopes[own] = self._state.input_planes(
                        point, self._gradients[own]
                    )
                    continue
                steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
                seen = np.nan_to_num(coarse.values(point + steps)[:, owners[own]], posinf=0)
                slopes[own] = (seen[1 : size + 1] - seen[size + 1 :]).T / (2 * _STEP)
                offsets[own] = seen[0] - slopes[own] @ point
            self._tangents[kind] = offsets, slopes
        return self._tangents[kind]
