"""Levels that one point cannot stand for: a tail with no design point, and a spread."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.rbdo.corrected.model import Level, Row
from openmdao_cribdo.rbdo.corrected.systems import Combine, tail_scale
from openmdao_cribdo.reliability.importance.pilot import Pilot
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import Requirement, hazard
from openmdao_cribdo.uncertainty.designs import standard_normal

# A tail is driven on so many samples, and a spread on so many pairs.
_TAIL_POINTS, _MOST_PAIRS = 6, 16


@dataclass
class Irregular:
    """A tail's level by importance sampling, when what the driver sees of it was ``at``.

    That is a mean of a few ``points`` of the tail, or its design points if it ``has_planes``.
    """

    p: float
    points: Array
    weights: Array
    level: float
    deviation: float
    has_planes: bool
    at: float | None = None

    @classmethod
    def of(
        cls, own: Requirement, p: float, pilot: Pilot, has_planes: bool, rng: np.random.Generator
    ) -> Irregular:
        values = own.quantity(pilot.values)
        g = Empirical(
            np.minimum(values, values.max(initial=0, where=np.isfinite(values))), pilot.mass
        )
        start, level = g.quantile(p), g.superquantile(p) if own.is_excess else g.quantile(p)
        scale = max(tail_scale(g, p), level - start)
        deviation = scale * hazard(p) or 1e-3 * abs(level) or 1.0
        is_typical = (values >= start) & (own.is_excess | (values <= start + scale))
        chances = pilot.mass * (is_typical & np.isfinite(values)) + 1e-300 * np.isfinite(values)
        # A rare loss can be most of an excess. It is then picked often, and weighs the less.
        factors = 1 + own.is_excess * np.maximum(g.values - start, 0) / (level - start or 1.0)
        chances *= factors
        rows = np.unique(rng.choice(len(chances), _TAIL_POINTS, p=chances / chances.sum()))
        weights = 1 / factors[rows]
        return cls(p, pilot.points[rows], weights / weights.sum(), level, deviation, has_planes)

    def followed(self, now: float) -> float:
        """Return the level when what the driver sees has come to this."""
        self.at = now if self.at is None else self.at
        return self.level + now - self.at


def on_samples(state: LimitState, has_gradients: bool, own: Requirement, known: Irregular) -> Level:
    rows, values = _rows_at(state, has_gradients, own, known.points, known.deviation)
    mean = _over_points(own, np.nan_to_num(values, posinf=known.level), known.weights)
    now = mean(np.zeros(len(rows)))[0]
    level = Level(own, known.followed(now), known.deviation, known.p, rows)
    level.combine = lambda shifts: ((found := mean(shifts))[0] - now, found[1])
    return level


def on_sigma_points(state: LimitState, has_gradients: bool, level: Level) -> None:
    """Drive a mean on points whose own mean is exact for a cubic, where one will not do."""
    own, size = level.requirement, state.dimension
    half = standard_normal(min(size + 1, _MOST_PAIRS), size, "sobol", np.random.default_rng(0))
    if size <= len(half):
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
    half /= np.sqrt(np.mean(half**2, axis=0))
    level.rows, values = _rows_at(
        state, has_gradients, own, np.vstack([half, -half]), level.deviation
    )
    even = np.full(len(values), 1 / len(values))
    mean, spread = _over_points(own, values, even), _over_points(own, values, even, is_spread=True)
    now, seen = (each(np.zeros(len(level.rows)))[0] for each in (mean, spread))
    factor = level.deviation / seen if seen else 1.0
    level.combine = lambda shifts: ((found := mean(shifts))[0] - now, found[1])
    level.scatter = lambda shifts: tuple(factor * each for each in spread(shifts))  # type: ignore[assignment,return-value]


def _rows_at(
    state: LimitState, has_gradients: bool, own: Requirement, points: Array, deviation: float
) -> tuple[list[Row], Array]:
    """Return a row for each of its entries at each point, and their values by point."""
    with state.probing():
        if has_gradients:
            values, slopes = state.by_design(points, own.entries)
        else:
            values, slopes = (
                state.values(points),
                np.full((len(points), len(own.entries)), None),
            )
    rows = [
        Row(entry, deviation, None, point, row[entry], slope)
        for point, row, block in zip(points, values, slopes, strict=True)
        for entry, slope in zip(own.entries, block, strict=True)
    ]
    return rows, values[:, own.entries]


def _over_points(
    own: Requirement, values: Array, weights: Array, is_spread: bool = False
) -> Combine:
    """Return the mean or the deviation of its quantity over points, as their entries rise."""

    def combine(shifts: Array) -> tuple[float, Array]:
        entries = values + shifts.reshape(values.shape)
        whole = np.full((len(values), own.entries.max() + 1), -np.inf)
        whole[:, own.entries] = entries
        each = own.quantity(whole)
        found, slopes = weights @ each, weights
        if is_spread:
            away, found = each - found, np.sqrt(weights @ (each - found) ** 2)
            slopes = weights * away / (found or 1)
        is_deciding = np.eye(len(own.entries))[(entries == each[:, None]).argmax(axis=1)]
        return float(found), (is_deciding * slopes[:, None]).ravel()

    return combine
