"""The level of a quantity that is made of several parts, as the parts rise and fall.

It is a function of the parts' predictions on a few thousand samples, and takes no run.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.systems import soft_margin
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.requirement import CutSet, Requirement, hazard
from openmdao_cribdo.reliability.surrogate.predictor import Predictor

_SAMPLES, _MOST_NUMBERS = 2**13, 2**20
# Kinks between parts are rounded over this part of the tail's scale, for the driver's sake.
_ROUNDING = 0.25
# An entry of a series that does not bind may take this part of an even share of the risk.
_LEAST_SHARE, _BALANCINGS = 0.02, 40

Combine = Callable[[Array], tuple[float, Array]]


class SystemLevel:
    """``columns`` are the requirement's parts among the predictor's, and ``scale`` the rise that
    makes its tail e times rarer."""

    def __init__(
        self,
        requirement: Requirement,
        p: float,
        predictor: Predictor,
        centres: list[Array],
        rng: np.random.Generator,
    ) -> None:
        self._requirement, self._p = requirement, p
        owners = np.array([part.entry for part in predictor.parts])
        self.columns = np.flatnonzero(np.isin(owners, requirement.entries))
        places = {
            entry: np.flatnonzero(owners[self.columns] == entry) for entry in requirement.entries
        }
        self._cut_sets: list[CutSet] = []
        for cut_set in requirement.cut_sets:
            if len(cut_set) == 1:
                self._cut_sets += [(int(place),) for place in places[cut_set[0]]]
            else:
                self._cut_sets.append(tuple(places[entry][0] for entry in cut_set))
        unique = np.unique(centres, axis=0)
        proposal = Proposal(
            unique, np.full(len(unique), 1.0), np.full(len(unique), 1 / len(unique))
        )
        size = int(np.clip(_MOST_NUMBERS >> len(self.columns).bit_length(), 2**11, _SAMPLES))
        proposal = proposal.defended(requirement.radius(p))
        points = proposal.draw(size, "sobol", rng)
        self._parts = predictor.of_parts(points)[:, self.columns].T
        self._mass = proposal.likelihood_ratios(points) / size
        self.scale = max(tail_scale(Empirical(self._exact(0.0), self._mass), p), 1e-300)
        self.deviation = self.scale * hazard(p)

    def exact(self, shifts: Array | float) -> float:
        """Return the level when each part has risen so far."""
        g = Empirical(self._exact(shifts), self._mass)
        return g.superquantile(self._p) if self._requirement.is_excess else g.quantile(self._p)

    def __call__(self, shifts: Array) -> tuple[float, Array]:
        """Return the same with its kinks rounded, and its derivative by each part."""
        parts, width = self._parts + shifts[:, None], _ROUNDING * self.scale
        if self._requirement.is_series:
            values = width * special.logsumexp(parts / width, axis=0)
            level, weights = self._measure(values)
            rows = np.flatnonzero(weights > 1e-14)
            return level, np.exp((parts[:, rows] - values[rows]) / width) @ weights[rows]
        values, slopes = soft_margin(parts, self._cut_sets, width)
        level, weights = self._measure(values)
        return level, slopes @ weights

    def balanced(self, prices: Array, start: Array) -> Array:
        """Return shifts at which each part's share of the tail is its share of these prices.

        That is the cheapest way to keep a series within a limit. It is Sinkhorn's iteration.
        """
        wanted = np.maximum(prices / (prices.sum() or 1.0), _LEAST_SHARE / len(prices))
        shifts = start.copy()
        for _ in range(_BALANCINGS):
            shares = np.maximum(self(shifts)[1], 1e-12)
            shifts += _ROUNDING * self.scale * np.clip(np.log(wanted / shares), -4, 4)
        return shifts

    def _exact(self, shifts: Array | float) -> Array:
        parts = self._parts + np.reshape(shifts, (-1, 1))
        if self._requirement.is_series:
            return parts.max(axis=0)
        return np.max([parts[list(cut_set)].min(axis=0) for cut_set in self._cut_sets], axis=0)

    def _measure(self, values: Array) -> tuple[float, Array]:
        """Return the level of a tail whose edge is rounded too, and its derivative by each value.

        A driver's line search stalls on the small kinks of a sample's own superquantile.
        """
        mass, width = self._mass, _ROUNDING * self.scale
        start = Empirical(values, mass).quantile(self._p)
        for _ in range(30):
            inside = special.expit((values - start) / width)
            total, band = mass @ inside, mass * inside * (1 - inside)
            step = np.clip(np.log(total / self._p) * total / max(band.sum(), 1e-300), -4, 4)
            start += width * step
            if abs(step) < 1e-11:
                break
        if not self._requirement.is_excess:
            return float(start), band / max(band.sum(), 1e-300)
        excess = width * mass @ np.logaddexp(0, (values - start) / width)
        return float(start + excess / self._p), mass * inside / self._p


def tail_scale(g: Empirical, p: float) -> float:
    """Return the rise that makes a tail of about this probability e times rarer."""
    lower = min(p * np.e, (1 + p) / 2)
    return float((g.quantile(p / np.e) - g.quantile(lower)) / np.log(lower * np.e / p))


def deciding(own: Requirement, entries: Array, tops: Array) -> Combine:
    """Return the quantity of parts that start at these values, as a function of their rises."""

    def combine(shifts: Array) -> tuple[float, Array]:
        parts, values = tops + shifts, np.full(entries.max() + 1, -np.inf)
        np.maximum.at(values, entries, parts)
        found = float(own.quantity(values))
        return found, np.eye(1, len(parts), int(np.argmax(parts == found)))[0]

    return combine
