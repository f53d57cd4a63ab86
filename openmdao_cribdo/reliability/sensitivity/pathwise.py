"""The derivative of a risk's level by each of its samples' inputs.

A level is a mean, a quantile or a superquantile. Its derivative by a parameter is the average of
the quantity's own: over everything, along the edge of the tail, or over the tail. A probability
falls by a factor of e when its threshold rises by the tail's ``scale``, which gives its derivative.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.sensitivity.regression import Regression
from openmdao_cribdo.reliability.sensitivity.samples import Points

# The edge of a tail is a kernel of this width, in scales. A uniform input's tail ends three away.
_WIDTH, _REACH = 1 / 3, 4.5
# The fit takes so many samples at most, from a tail so many times as likely as the one judged.
_FITTED, _NEAR = 3000, 8
# A tail that is worth fewer samples says nothing. Failed runs have no slope, and may be this part.
_FEWEST, _MOST_FAILED = 4, 0.01
# A fit stands in for the runs if its errors are below this part of the tail's scale.
_FAITHFUL = 0.03
# True runs are fitted on their own, beside a predictor, from so many for each input.
_PER_INPUT = 6


class Pull(NamedTuple):
    """Gradients by the inputs at some points, whose sum with ``weights`` is that of a level.

    ``shares`` sum to 1, and ``doubt`` is the error of a gradient that is due to the fit.
    """

    normals: Array
    gradients: Array
    weights: Array
    shares: Array
    doubt: Array


@dataclass(frozen=True)
class Pathwise:
    """``scatter`` is for the standard deviation beside a mean. ``error`` is relative, and is that
    of the ``scale`` and of the ``probability`` over it."""

    level: Pull
    scatter: Pull | None
    probability: float
    scale: float
    error: float


class Predicted(NamedTuple):
    """For values that are a predictor's: its error, the ``probability`` that true runs have
    corrected, and those ``runs`` as normals and values."""

    spread: float
    probability: float | None = None
    runs: tuple[Array, Array] | None = None


class _Tail(NamedTuple):
    rows: Array
    weights: Array
    probability: float
    scale: float

    @property
    def noise(self) -> float:
        return float(np.linalg.norm(self.weights))


def pathwise(
    own: Requirement,
    points: Points,
    values: Array,
    most: int,
    predicted: Predicted | None = None,
) -> Pathwise | None:
    """Return it from at ``most`` so many points, or None if the samples cannot show it."""
    spread, probability, runs = predicted or Predicted(0.0)
    tail, is_shared = _tail(own, values, points.mass, probability), most < _FITTED
    if tail is None:
        return None
    least = 3 * points.joint.dimension + 60
    rows, weights = _near(values, points.mass, tail.probability, least)
    rows, weights = (each[: max(min(most, _FITTED), least)] for each in (rows, weights))
    fit = Regression(points.inputs(rows, is_shared), values[rows], weights)
    spread, misplaced = math.hypot(spread, fit.spread), spread / tail.scale
    # Near the end of a uniform input, a predictor in standard normals has its slope 8% off.
    if (
        runs
        and len(ran := np.flatnonzero(np.isfinite(runs[1]))) > _PER_INPUT * points.joint.dimension
    ):
        away = (runs[1][ran] - np.median(values[tail.rows])) / (_REACH * tail.scale)
        inputs = replace(points, normals=runs[0]).inputs(ran)
        direct = Regression(inputs, runs[1][ran], 1 / (1 + away**2))
        fit, spread = (direct, direct.spread) if direct.spread < spread else (fit, spread)
    if own.has_tail and not is_shared and spread < _FAITHFUL * tail.scale and (net := points.net):
        guess = fit(net.inputs(slice(None), True))
        # Far from the runs that it was fitted to, a polynomial may invent a failure region.
        guess[net.mass * len(net.mass) > 10 * points.mass[rows].max() * len(values)] = -np.inf
        known = points.normals[rows]
        away = (net.normals - known.mean(axis=0)) / known.std(axis=0)
        reach = np.sum(((known - known.mean(axis=0)) / known.std(axis=0)) ** 2, axis=1).max()
        guess[np.sum(away**2, axis=1) > reach] = -np.inf
        outside = (net.normals < known.min(axis=0)) | (net.normals > known.max(axis=0))
        guess[outside.any(axis=1)] = -np.inf
        finer = _tail(own, guess, net.mass, None)
        if finer and abs(math.log(finer.scale / tail.scale)) > 4 * tail.noise:
            finer = None
        start = Empirical(values, points.mass).quantile(tail.probability)
        seen = points.mass[values > start]
        if finer and abs(net.mass[guess > start].sum() - seen.sum()) < 4 * np.linalg.norm(seen):
            points, values, tail, misplaced = net, guess, finer, spread / finer.scale
    rows, weights = tail.rows[:most], tail.weights[:most] / tail.weights[:most].sum()
    gradients = fit.gradients(points.inputs(rows, is_shared))
    level, scatter = (
        Pull(points.normals[rows], gradients, weights, weights, spread * fit.doubt),
        None,
    )
    if own.has_tail and spread > _FAITHFUL * tail.scale:
        level = level._replace(
            doubt=np.hypot(level.doubt, _jumps(own, points, values, tail, level))
        )
    if not own.has_tail:
        away = values[rows] - weights @ values[rows]
        scatter = level._replace(weights=weights * away / math.sqrt(weights @ away**2))
    error = math.hypot(tail.noise * (1 + own.is_excess) ** 0.5, misplaced)
    return Pathwise(level, scatter, tail.probability, tail.scale, error)


def _jumps(own: Requirement, points: Points, values: Array, tail: _Tail, pull: Pull) -> Array:
    """Return, for each input, a slope that the fit has missed, as it does that of a jump.

    By Stein's lemma the level's gradient in standard normals is the scale times the tail's mean
    point. That is noisy but needs no fit, so what differs by more than its noise is an error.
    """
    joint, start = points.joint, Empirical(values, points.mass).quantile(tail.probability)
    rows = np.flatnonzero((values > start) & np.isfinite(values))[:_FITTED]
    shares = points.mass[rows] * (values[rows] - start) ** own.is_excess
    normals, shares = points.normals[rows], shares / shares.sum()
    centre = shares @ normals
    noise = np.hypot(np.sqrt(shares**2 @ (normals - centre) ** 2), tail.noise * centre)
    by_input = {name: pull.gradients[:, None, part] for name, part in joint.slices.items()}
    gap = tail.scale * centre - pull.weights @ joint.normal_gradients(pull.normals, by_input)[:, 0]
    gap = np.where(np.abs(gap) > 3 * tail.scale * noise, gap, 0.0)
    widths = points.inputs(rows).std(axis=0) / joint.copula.correlated(normals).std(axis=0)
    return np.abs(joint.copula.by_correlated(gap)) / np.where(widths > 0, widths, np.inf)


def _tail(own: Requirement, values: Array, mass: Array, p: float | None) -> _Tail | None:
    """Return the samples on which the level depends, and its derivative by each."""
    if not own.has_tail:
        scale = float(values.std()) if np.isfinite(values).all() else 0.0
        return _Tail(np.arange(len(values)), mass / mass.sum(), 1.0, scale) if scale else None
    g = Empirical(values, mass if np.ptp(mass) else None)
    if p is None:
        p = getattr(g, own.measure)(own.threshold) if own.is_probability else own.p
    if not p or p >= 1 or not np.isfinite(start := g.quantile(p)):
        return None
    if own.is_excess:
        rows = np.flatnonzero(values > start)
        weights, scale = mass[rows], g.superquantile(p) - start
    else:
        rarer, likelier = p * math.exp(-0.5), min(p * math.exp(0.5), (1 + p) / 2)
        width = _WIDTH * (g.quantile(rarer) - g.quantile(likelier)) / math.log(likelier / rarer)
        rows = np.flatnonzero(np.abs(values - start) < _REACH * width)
        # A kernel of the fourth order, which the slope and the bend of the density do not bias.
        squares = ((values[rows] - start) / width) ** 2
        weights = mass[rows] * (3 - squares) * np.exp(-squares / 2) / math.sqrt(8 * math.pi)
        scale = p * width / weights.sum() if weights.sum() > 0 else 0.0
    if not 0 < scale < np.inf or weights.sum() ** 2 < _FEWEST * (weights @ weights):
        return None
    if mass[values == np.inf].sum() > _MOST_FAILED * p:
        return None
    return _Tail(rows, weights / weights.sum(), p, scale)


def _near(values: Array, mass: Array, p: float, least: int) -> tuple[Array, Array]:
    """Return at ``least`` so many rows from the top, in their own order, with weights for a fit."""
    rows = np.flatnonzero(np.isfinite(values) & (mass > 0))
    if not np.ptp(mass) and (count := max(math.ceil(_NEAR * p * len(mass)), least)) < len(rows):
        rows = rows[np.argpartition(values[rows], -count)[-count:]]
    rows = rows[np.argsort(-values[rows])]
    rarities = np.cumsum(mass[rows])
    count = max(int(np.searchsorted(rarities, _NEAR * p)), least)
    # The root keeps a few heavy importance samples from being all that counts.
    weights = np.sqrt(mass[rows] * np.minimum(p / rarities, 1))[:count]
    order = np.argsort(rows[:count])
    return rows[order], weights[order]
