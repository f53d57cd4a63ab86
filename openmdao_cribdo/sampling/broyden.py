"""Broyden's method within bounds, for many small systems at once. No row affects another."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array

_MOST_STEPS = 40
_POOR = 0.5  # A step that leaves more of the residual than this calls for the true Jacobian.
_SHRINK, _SHORTEST = 0.25, 1e-5  # Of a step that made things worse, or at which the model failed.
# A root at zero has no relative error, so each unknown may also be off by this share of the
# tolerance, in units of its typical size.
_AT_ZERO = 1e-3
_NOISE = 1e-4  # Where the model's own solver keeps Newton's method from doing better.


class Box(NamedTuple):
    """The bounds of the unknowns, and a typical size of each."""

    lower: Array
    upper: Array
    typical: Array

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)


class Roots(NamedTuple):
    """The best point of each row, its residuals, and whether it is a root."""

    x: Array
    residuals: Array
    found: Array


def solve(
    residuals: Callable[[Array], Array],
    jacobians: Callable[[Array], Array],
    x: Array,
    guess: Array | None,
    box: Box,
    tolerance: float,
) -> Roots:
    """Start from ``x``, a row for each system, with a ``guess`` of the Jacobian or the true one.

    ``residuals`` gives NaN in a row that it cannot evaluate. ``tolerance`` is relative to x.
    """
    x, size = x.copy(), np.abs(x)
    r, is_true = residuals(x), np.full(len(x), guess is None)
    is_open, found = np.isfinite(r).all(axis=1), np.zeros(len(x), bool)
    if not is_open.any():
        return Roots(x, r, found)
    inverse = inverses(jacobians(x) if guess is None else np.tile(guess, (len(x), 1, 1)))
    # A jump in a residual makes a secant steep, and its step short. So judge by this one too.
    judge, length = inverse.copy(), np.ones(len(x))
    scale = np.maximum(size, box.typical)

    def distance(r: Array) -> Array:
        return np.linalg.norm(_times(judge, r) / scale, axis=1)

    def is_within(share: float) -> Array:
        error = np.maximum(np.abs(_times(inverse, r)), np.abs(_times(judge, r)))
        near = error <= share * (np.maximum(np.abs(x), size) + _AT_ZERO * box.typical)
        return np.asarray(near.all(axis=1) | ~r.any(axis=1))

    for _ in range(_MOST_STEPS):
        found |= is_open & is_within(tolerance)
        trial = box.clip(x + length[:, None] * (box.clip(x - _times(inverse, r)) - x))
        is_stuck = ~np.isfinite(trial).all(axis=1) | (trial == x).all(axis=1) | (length < _SHORTEST)
        is_open &= ~found & ~(is_stuck & is_true)
        if not is_open.any():
            break
        moves = is_open & ~is_stuck
        trial[~moves] = x[~moves]
        new = residuals(trial)
        is_better = moves & (distance(new) < distance(r))
        is_poor = is_open & ~(distance(new) < _POOR * distance(r))
        found |= is_poor & is_true & ~is_better & is_within(max(_NOISE, tolerance))
        inverse[is_better] = _updated(inverse, trial - x, new - r, scale)[is_better]
        x[is_better], r[is_better] = trial[is_better], new[is_better]
        length = np.where(is_true & ~is_better, _SHRINK * length, 1.0)
        is_true &= ~is_better
        if (renewed := is_poor & ~is_true).any():
            inverse[renewed] = judge[renewed] = inverses(jacobians(x))[renewed]
            is_true |= renewed
    return Roots(x, r, found)


def inverses(matrices: Array) -> Array:
    """Return the inverse of each matrix of a stack, or NaN where it has none."""
    found = np.full_like(matrices, np.nan)
    is_regular = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    is_regular[is_regular] = np.linalg.slogdet(matrices[is_regular])[0] != 0
    found[is_regular] = np.linalg.inv(matrices[is_regular])
    return found


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None, :]).sum(axis=2)


def _updated(inverse: Array, step: Array, rise: Array, scale: Array) -> Array:
    """Broyden's good update, on the inverse by Sherman and Morrison's formula."""
    with np.errstate(all="ignore"):
        row = _times(inverse.swapaxes(1, 2), step / scale**2)
        column = (step - _times(inverse, rise)) / (row * rise).sum(axis=1, keepdims=True)
        return inverse + column[:, :, None] * row[:, None, :]
