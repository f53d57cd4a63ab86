"""What values alone can tell of a cut set's margin, where gradients are absent or in doubt."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.goal import CutSet, DesignPoint, Goal
from openmdao_cribdo.reliability.runs import NOISY_STEP, STEP, Runs, Task

_MOST_GROUPS, _MOST_FACES = 24, 6


@dataclass
class Margin:
    """The smallest ``g - threshold`` in a cut set. Its tail is where that is above ``level``."""

    runs: Runs
    goal: Goal
    cut_set: CutSet
    level: float = field(default=0.0, kw_only=True)

    def at(self, point: Array) -> Task[float]:
        values, _ = yield point + 0.0, ()  # Adding zero makes one origin of -0.0 and 0.0.
        return float(self.goal.margins(values, self.cut_set).min())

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

    def agrees(self, found: DesignPoint, way: Array) -> Task[bool]:
        """Whether the values either side of a point bear out its gradient along ``way``.

        A miss that does not grow with the step is a solver's noise, and no fault of the gradient.
        """
        noise = 0.0
        for step in (STEP, NOISY_STEP):
            claimed = step * (found.faces @ way)
            slack = 0.02 * step * float(norm(found.faces, axis=1).max()) + 3 * noise
            ahead = (yield from self.at(found.point + step * way)) - found.value
            if abs(ahead - claimed.min()) <= slack:
                return True
            behind = found.value - (yield from self.at(found.point - step * way))
            if not np.isfinite(ahead + behind):
                return True  # Beside failed runs there is nothing to compare with.
            low, high = sorted([ahead, behind])
            if low - slack <= claimed.max() and claimed.min() <= high + slack:
                return True
            noise = max(abs(ahead - claimed.min()), abs(behind - claimed.max()))
        return False
