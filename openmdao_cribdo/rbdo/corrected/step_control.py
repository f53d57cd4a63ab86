"""What the rounds have shown of one requirement's correction, and the curvature that follows.

A correction is exact only at the design where it was made. The error at the end of a step gives it
a curvature, as in Svanberg's conservative convex approximations (SIAM J. Optim. 12, 2002).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level, sizes

# In standard deviations: an error that does not matter, and one that a correction should not keep.
SETTLED, POOR = 0.015, 0.1
# With this curvature a slope is worth half at a step of a third. Lee and Jung's valleys need it.
_FIRST_BEND = 1.5
# A greater error has come of a kink or a wild step, and would halt the welded beam with its `max`.
_MOST_BEND = 4.0


@dataclass
class StepControl:
    """``plain`` and ``seen`` are the level at the driver's result, without its bend and with it.

    One that ``is_cautious`` has misled the driver, and keeps a curvature until steps refute it.
    """

    plain: float = np.nan
    seen: float = np.nan
    gain: float = np.inf  # How far the level moved in the last step.
    was_binding: bool = False
    miss: float = np.inf
    bend: Array | float = 0.0
    is_cautious: bool = False
    failed_stages: int = 0
    _shape: Array | float = 0.0
    _even: Array | float = 0.0

    def observe(self, corrected: CorrectedModel, level: Level, design: Array) -> None:
        """Note what the driver saw at its result."""
        self.plain, self.seen = (
            corrected.level(level.requirement, design, is_bent=bent)[0] for bent in (False, True)
        )
        self.gain = abs(self.plain - level.value) / level.deviation
        spare = level.room(self.seen) - level.back_off + level.relief
        self.was_binding = spare < SETTLED * level.deviation
        if level.entries is not None:
            spares = level.requirement.level - corrected.carried(level, design)[0]
            self.was_binding = bool(np.any(spares < SETTLED * corrected.deviations(level)))
        self._step = design - corrected.centre

    def learn(self, level: Level) -> bool:
        """Take in the level as it really is. Return whether the correction has proved poor."""
        error, own = level.value - self.plain, level.requirement
        matters = own.is_objective or level.room(max(self.seen, level.value)) < level.deviation
        before, self.miss = self.miss, abs(error) / level.deviation * matters
        is_refuted = error < 0.1 * (self.seen - self.plain)
        self.bend = self.bend * self.is_cautious / (3 if is_refuted else 1.2)
        squares = float(np.sum(self._shape * self._step**2))
        if matters and error > SETTLED * level.deviation and squares > 0:
            self.bend = np.maximum(self.bend, min(error / squares, _MOST_BEND) * self._shape)
        return self.miss > max(POOR, 0.5 * before)

    def restrain(self) -> None:
        self.is_cautious = True
        self.bend = np.maximum(2 * self.bend, _FIRST_BEND * (self._shape + self._even))

    def apply(self, corrected: CorrectedModel, level: Level) -> None:
        """Give a level its bend. If its limit is then out of reach, ask for less."""
        unit = sizes(corrected.centre)
        slopes = np.full(len(unit), level.deviation)
        if corrected.has_gradients:
            slopes = (
                np.abs(corrected.level(level.requirement, corrected.centre, True, False)[1]) * unit
            )
        # Each variable's share is by its slope, but a valley's floor has none and curves most.
        self._shape = (slopes + 0.3 * slopes.sum() / max(len(unit), 1)) / unit**2
        self._even = np.linalg.norm(slopes) / max(len(unit), 1) / unit**2
        over, bend = level.back_off - level.room(level.value), self.bend * np.ones(len(unit))
        level.bend, level.relief = None, 0.0
        # Far from its limit, what an ordinary step has shown is of another place.
        if bend.any() and level.entries is None and (self.is_cautious or over < level.deviation):
            reach = np.sum((slopes / unit) ** 2 / np.maximum(4 * bend, 1e-300))
            level.bend, level.relief = bend, max(over - reach / 2, 0.0)

    def is_loose(self, level: Level, noise: float) -> bool:
        """Whether another step could gain something, beyond the level's own ``noise``."""
        tolerance = SETTLED * level.deviation
        if level.requirement.is_objective and self.gain > SETTLED:
            return True
        spare = level.room(level.value) - level.back_off
        return self.was_binding and spare > 0.2 * level.back_off + max(tolerance / 2, noise)
