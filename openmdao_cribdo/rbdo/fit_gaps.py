"""The gap between a risk on samples of the widened fit, and its bound over the data."""

from __future__ import annotations

import math

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.design_problem import BackOffs, DesignProblem, Model
from openmdao_cribdo.reliability.fit.critical import Reweighting, driven_ratios
from openmdao_cribdo.reliability.requirement import Requirement

# A gap is settled when it moves by less than this part of the quantity's scatter in its tail.
_SETTLED = 0.15
# With no sample beyond the bound, the driver still needs a limit above zero.
_LEAST_FACTOR = 0.02


class FitGaps:
    """Moves the driver's limits by those gaps, which it measures on the driver's own samples.

    ``points`` has these for each model with a fit. A gap is negative where the widened fit is too
    cautious, as it is for several inputs that share one limit.
    """

    def __init__(self, problem: DesignProblem) -> None:
        self._problem = problem
        self.points: dict[Model, Array] = {}
        self._shifts: dict[Requirement, float] = {}  # Of the levels.
        self._factors: dict[Requirement, float] = {}  # On limits that the driver has as such.

    def added_to(self, back_offs: BackOffs) -> BackOffs:
        found = dict(back_offs)
        for own, shift in self._shifts.items():
            back_off = back_offs.get(own, 0.0)
            if own in self._factors:
                found[own] = own.high - (own.high - back_off) * self._factors[own]
            else:
                found[own] = back_off + (shift if np.isfinite(own.high) else -shift)
        return found

    def constrained(self, own: Requirement) -> tuple[str, float]:
        """Return the driver's measure, and the bound over the data that its value stands for."""
        measure, seen = self._problem.constrained(own)
        if own in self._factors:
            return measure, seen / self._factors[own]
        return measure, seen + self._shifts.get(own, 0.0)

    def measure(self) -> bool:
        """Measure them at the present design. Return whether they are as they were."""
        is_settled = True
        for model, points in self.points.items():
            assert model.fit is not None
            found, coordinates = {}, model.fit.coordinates(points)
            for own in (own for own in model.requirements if own.is_limited and not own.is_certain):
                if (g := self._problem.sampled(own)) is not None and len(g.values) == len(points):
                    mass = g.mass_at(np.arange(len(points)))
                    found[own] = Reweighting(model.fit, own, coordinates, g.values, mass)
            for own, ratios in driven_ratios(found).items():
                is_settled &= self._take(found[own], ratios)
        return is_settled

    def _take(self, each: Reweighting, ratios: Array) -> bool:
        own, wide = each.requirement, each.under(1.0)
        measure, bound = self._problem.constrained(own)[0], each.level(ratios)
        shift, before = bound - each.level(1.0), self._shifts.get(own, 0.0)
        if not np.isfinite(shift):
            return True
        scale = abs(shift)
        if own.p:
            scale = wide.quantile(own.p) - wide.quantile(min(own.p * math.e, (1 + own.p) / 2))
        if abs(shift - before) <= _SETTLED * scale:
            return True
        self._shifts[own] = shift
        if measure.endswith("pof"):
            self._factors[own] = max(getattr(wide, measure)(bound) / own.high, _LEAST_FACTOR)
        return False
