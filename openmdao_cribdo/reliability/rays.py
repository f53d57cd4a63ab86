"""What values along rays can tell of a cut set, where gradients are absent or in doubt."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.evaluations import Evaluations, Task
from openmdao_cribdo.reliability.requirement import CutSet

# Pruning tries so many groups of inputs ("steep mode behind a gentle one" has 20), and places so
# many faces of a corner ("smallest of 5").
_MOST_GROUPS, _MOST_FACES = 24, 6


@dataclass
class RaySearch:
    """Follows the least entry of a cut set. Its tail is where that is above ``level``."""

    runs: Evaluations
    cut_set: CutSet
    level: float = field(default=0.0, kw_only=True)

    def at(self, point: Array) -> Task[float]:
        values, _ = yield point + 0.0, ()  # Adding zero makes one origin of -0.0 and 0.0.
        return float(values[list(self.cut_set)].min())

    def bisect(self, inside: Array, safe: Array, gap: float) -> Task[tuple[Array, Array]]:
        """Bring a point of the tail and one outside it to within ``gap`` of each other."""
        while norm(inside - safe) > gap:
            middle = (inside + safe) / 2
            is_inside = (yield from self.at(middle)) > self.level
            inside, safe = (middle, safe) if is_inside else (inside, middle)
        return inside, safe

    def crossing(self, failing: Array) -> Task[DesignPoint]:
        """Find where the ray to a point of the tail enters the tail."""
        low, high = 0.0, 1.0
        below = (yield from self.at(0 * failing)) - self.level
        above = (yield from self.at(failing)) - self.level
        for turn in range(12 if below < 0 else 0):
            if (high - low) * norm(failing) < 0.05:
                break
            if turn % 3 < 2 and np.isfinite(above) and below < above:
                # A little past the secant's root, to the side that has still to close in.
                past = 0.02 / norm(failing) * (1 if turn % 3 == 0 else -1)
                part = below / (below - above) + past / (high - low)
            else:
                part = 0.5
            middle = low + (high - low) * float(np.clip(part, 0.003, 0.997))
            value = (yield from self.at(middle * failing)) - self.level
            if value > 0:
                high, above = middle, value
            else:
                low, below = middle, value
        point, flat = high * failing, np.zeros(len(failing))
        index = float(norm(point))
        return DesignPoint(point, above + self.level, flat, flat[None], self.cut_set, index, False)

    def pruned(self, failing: Array) -> Task[DesignPoint]:
        """Put back to zero every coordinate that failure does not need, and shrink the others.

        This finds a corner, where several things go wrong together, for the price of one gradient.
        """
        order = np.argsort(np.abs(failing))[np.count_nonzero(failing == 0) :]
        for group in np.array_split(order, max(min(len(order), _MOST_GROUPS), 1)):
            trial = failing.copy()
            trial[group] = 0
            if (yield from self.at(trial)) > self.level:
                failing = trial
        found = yield from self.crossing(failing)
        point, needed = found.point, np.flatnonzero(found.point)
        if not 1 < len(needed) <= _MOST_FACES:
            return found
        axes = (np.arange(len(point)) == needed[:, None]) * np.sign(point[needed, None])
        for axis in axes[np.argsort(-np.abs(point[needed]))]:
            point, _ = yield from self.bisect(point, point * (axis == 0), 0.15)
        value = yield from self.at(point)
        return replace(found, point=point, value=value, faces=axes, index=float(norm(point)))
