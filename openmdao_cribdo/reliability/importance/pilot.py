"""The samples that a proposal is tried and fitted on. No verdict rests on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.proposal import Proposal


class Draw(NamedTuple):
    """Independent samples of a proposal, and the function's values there."""

    proposal: Proposal
    points: Array
    values: Array


class Pilot:
    """All the draws at one design, weighted as samples of the mixture of their proposals."""

    def __init__(self, dimension: int, size: int) -> None:
        self.draws: list[Draw] = []
        self.points, self.values = np.empty((0, dimension)), np.empty((0, size))
        self._log_density = np.empty(0)

    @property
    def mass(self) -> Array:
        return np.exp(-self._log_density)

    def add(self, draw: Draw) -> None:
        self.draws.append(draw)
        old = np.logaddexp(self._log_density, _log_expected(draw, self.points))
        new = np.logaddexp.reduce([_log_expected(other, draw.points) for other in self.draws])
        self._log_density = np.append(old, new)
        self.points = np.vstack([self.points, draw.points])
        self.values = np.vstack([self.values, draw.values])


def _log_expected(draw: Draw, points: Array) -> Array:
    return np.log(len(draw.points)) + draw.proposal.log_density(points)
