"""The derivative of a risk's level by each of its samples' inputs.

A level is a mean, a quantile or a superquantile. Its derivative by a parameter is the average of
the quantity's own: over everything, along the edge of the tail, or over the tail. A probability
falls by a factor of e when its threshold rises by the tail's ``scale``, which gives its derivative.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.sensitivity.regression import Regression
from openmdao_cribdo.reliability.sensitivity.samples import Points, Sample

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


class _Tail(NamedTuple):
    rows: Array
    weights: Array
    probability: float
    scale: float

    @property
    def noise(self) -> float:
        return float(np.linalg.norm(self.weights))


def pathwise(own: Requirement, sample: Sample, most: int, has_price: bool) -> list[Pathwise]:
    """Return it from at ``most`` so many points, or nothing if the sample cannot show it.

    The first is at the tail that the measure has. If a probability ``has_price``, a second is at
    its limit: that is the level which the driver holds, however far it has backed off.
    """
    points, values, is_shared = sample.points, sample.values, most < _FITTED
    tail = _tail(own, values, points.mass, sample.probability)
    if tail is None:
        return []
    fit, spread, rows = _regression(sample, tail, most)
    misplaced = sample.spread
    if own.has_tail and not is_shared and spread < _FAITHFUL * tail.scale and (net := points.net):
        guess = _on_net(fit, net, points, rows)
        finer = _tail(own, guess, net.mass, None)
        start = Empirical(values, points.mass).quantile(tail.probability)
        seen = points.mass[values > start]
        is_as_likely = abs(net.mass[guess > start].sum() - seen.sum()) < 4 * np.linalg.norm(seen)
        if finer and is_as_likely and abs(math.log(finer.scale / tail.scale)) < 4 * tail.noise:
            points, values, tail, misplaced = net, guess, finer, spread

    def along(tail: _Tail) -> Pathwise:
        rows, weights = tail.rows[:most], tail.weights[:most] / tail.weights[:most].sum()
        gradients, scatter = fit.gradients(points.inputs(rows, is_shared)), None
        level = Pull(points.normals[rows], gradients, weights, weights, spread * fit.doubt)
        if not own.has_tail:
            away = values[rows] - weights @ values[rows]
            scatter = level._replace(weights=weights * away / math.sqrt(weights @ away**2))
        elif spread > _FAITHFUL * tail.scale:
            jumps = _jumps(own, points, values, tail, level)
            level = level._replace(doubt=np.hypot(level.doubt, jumps))
        error = math.hypot(tail.noise * (1 + own.is_excess) ** 0.5, misplaced / tail.scale)
        return Pathwise(level, scatter, tail.probability, tail.scale, error)

    is_held = has_price and own.is_probability and own.p
    at_limit = _tail(own, values, points.mass, own.p) if is_held else None
    return [along(each) for each in (tail, at_limit) if each]


def _regression(sample: Sample, tail: _Tail, most: int) -> tuple[Regression, float, Array]:
    """Return a fit of the quantity near its tail, its whole error, and the rows that are near."""
    points, values, size = sample.points, sample.values, sample.points.joint.dimension
    least = 3 * size + 60
    near = _near(values, points.mass, tail.probability, least)
    rows, weights = (each[: max(min(most, _FITTED), least)] for each in near)
    fit = Regression(points.inputs(rows, most < _FITTED), values[rows], weights)
    spread = math.hypot(sample.spread, fit.spread)
    # Near the end of a uniform input, a predictor in standard normals has its slope 8% off.
    if sample.runs and np.isfinite(sample.runs[1]).sum() > _PER_INPUT * size:
        normals, true = (each[np.isfinite(sample.runs[1])] for each in sample.runs)
        away = (true - np.median(values[tail.rows])) / (_REACH * tail.scale)
        direct = Regression(points.joint.table_at(normals), true, 1 / (1 + away**2))
        if direct.spread < spread:
            return direct, direct.spread, rows
    return fit, spread, rows


def _on_net(fit: Regression, net: Points, points: Points, rows: Array) -> Array:
    """Far from the runs that it was fitted to, a polynomial may invent a failure region."""
    known = points.normals[rows]

    def distances(normals: Array) -> Array:
        return np.sum(((normals - known.mean(axis=0)) / known.std(axis=0)) ** 2, axis=1)

    is_far = net.mass * len(net.mass) > 10 * points.mass[rows].max() * len(points.mass)
    is_far |= distances(net.normals) > distances(known).max()
    is_far |= ((net.normals < known.min(axis=0)) | (net.normals > known.max(axis=0))).any(axis=1)
    return np.where(is_far, -np.inf, fit(net.inputs(slice(None), True)))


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
