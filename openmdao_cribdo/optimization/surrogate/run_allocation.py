"""Share the runs between rounds and looks, and set the margins that a look will need."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.surrogate.examiner import ROOM, mean_count
from openmdao_cribdo.certification.surrogate.look_sizes import (
    counts_for,
    fitted,
    total,
)
from openmdao_cribdo.certification.surrogate.model_tails import ModelTails
from openmdao_cribdo.optimization.margins import constrained_output
from openmdao_cribdo.optimization.strategy import Task
from openmdao_cribdo.optimization.surrogate.few_points import FewPoints

# The runs of the smallest useful look at one limit.
_SMALL_LOOK = 30


class RunAllocation:
    """The next look, which has this ``error`` for each limit and follows so many that ``failed``.

    ``unforeseen`` has, by model, how far the last look was above what is now predicted.
    """

    def __init__(self, task: Task, driver: FewPoints, error: float) -> None:
        self._task, self._driver, self._start = task, driver, driver.spent
        self.error, self.failed = error, 0
        self.unforeseen: dict[str, Array] = {}

    @property
    def spare(self) -> float:
        """The runs left of the budget, if gradients count as runs too."""
        return self._task.budget.total - (self._driver.spent - self._start)

    @property
    def allows_a_round(self) -> bool:
        return self.spare > 2 * self._driver.cost + 4 * _SMALL_LOOK

    def counts(self, tails: ModelTails) -> Array:
        """Return each tail's runs, for a look at the design as it is."""
        stretch = 2 + self.failed if self._task.seeks_confidence else 1
        counts = counts_for(tails, self.error, self._room, stretch)
        return fitted(tails, counts, self._for_look(after_driver=False))

    def margins(self, tails: ModelTails, part: float) -> dict[str, Array]:
        """Return, by risk, this part of the margins with which the look should pass."""
        forecasts = [tails.forecast(index) for index in range(len(tails.entries))]
        usual = np.array([each.economical_count(self.error, self._room) for each in forecasts])
        # A limit that is far off needs few runs, and leaves the rest to the others.
        is_far = [tails.slack(i) > each.predicted.deviation for i, each in enumerate(forecasts)]
        few = counts_for(tails, self.error, self._room, stretch=1)
        counts = np.where(is_far, few, usual * max(1, (1 + self.failed) / 2))
        counts = fitted(tails, counts, self._for_look(after_driver=True))
        if self._task.num_samples:
            counts *= self._task.num_samples / total(tails, counts)
        levels = [
            o.margin(n, self.error, self._room) for o, n in zip(forecasts, counts, strict=True)
        ]
        margins = part * (np.array(levels) + self.unforeseen.get(tails.path, 0.0))
        found = {}
        for risk in (risk for risk in tails.risks if risk.limited.any()):
            own = tails.indices(risk)
            margin = margins[own]
            if constrained_output(risk) in ("pof", "bpof"):
                kept = [tails.shifted(i).probability(-margins[i], 0.0)[0] for i in own]
                margin = risk.high * (
                    1 - np.divide(kept, [tails.anchors.definitions[i].p for i in own])
                )
            found[risk.name] = np.where(risk.limited, margin, 0.0)
        return found

    @property
    def _room(self) -> float:
        """More is left to luck while other looks can follow."""
        return ROOM if not self.failed and self._task.budget.total > 600 else 1.4 * ROOM

    def _for_look(self, after_driver: bool) -> float:
        """The runs for one model's look. Where they allow, some are kept for a second attempt."""
        problem = self._task.problem
        drive = min(self._driver.cost, 8 * self._driver.size + 8)
        left = self.spare - after_driver * drive - mean_count(problem.risks)
        again = drive + _SMALL_LOOK
        left -= again if left > 3 * again and self._task.seeks_confidence else 4
        return max(left / len(problem.models), min(_SMALL_LOOK, self._task.budget.left - 4), 1)
