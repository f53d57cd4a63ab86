"""The tails of one sampled model's risks, explored at its current design."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo.certification import ways_to_fail
from openmdao_cribdo.certification.normal_function import ModelFunction
from openmdao_cribdo.reliability.exploration import Exploration
from openmdao_cribdo.reliability.goal import DesignPoint, Goal
from openmdao_cribdo.reliability.search import LOCAL, THOROUGH, Search
from openmdao_cribdo.reliability.tail import Target
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.tracked_risk import TrackedRisk


class Explored:
    """An `Exploration` with a tail for each entry of each risk; ``tails_of`` has their numbers.

    A driver gives ``anchored``. The aim is then the tail of a probability's limit rather than its
    threshold, as that is where the driver will take the threshold.
    """

    def __init__(
        self,
        model: SampledModel,
        risks: list[TrackedRisk],
        rng: np.random.Generator,
        earlier: Explored | None = None,
        anchored: float | None = None,
    ) -> None:
        self._model, self._rng, for_driver = model, rng, anchored is not None
        self.risks = [risk for risk in risks if risk.has_tail]
        self._function = ModelFunction(model, self.risks)
        self.tails_of: dict[str, range] = {}
        targets: list[Target] = []
        for risk in self.risks:
            own = self._targets(risk, for_driver)
            self.tails_of[risk.name] = range(len(targets), len(targets) + len(own))
            targets += own
        before = earlier.exploration if earlier and earlier.tails_of == self.tails_of else None
        effort = replace(THOROUGH, tolerance=0.1) if for_driver else THOROUGH
        progress.stage("finding the ways to fail")
        with self._function.probing():
            found = Exploration(self._function, targets, rng, before, effort, anchored or 0.1)
        self.exploration: Exploration = found

    def details(self, risk: TrackedRisk) -> dict[str, Any]:
        """Return the risk's design points: at its threshold or limit, or else at its quantile."""
        assert self._model.uncertainty is not None
        found = []
        for i, level in zip(self.tails_of[risk.name], risk.levels, strict=True):
            points = self.exploration.design_points(i)
            if points and level is not None and not risk.risk.is_probability:
                points = self._moved(
                    points, replace(self.exploration.tails[i].target.goal, thresholds=level)
                )
            found.append(points)
        return ways_to_fail.details(self._model.uncertainty, found, risk.shape)

    def _moved(self, points: list[DesignPoint], goal: Goal) -> list[DesignPoint]:
        """Follow design points to another level."""
        goal = replace(goal, cut_sets=list(dict.fromkeys(point.cut_set for point in points)))
        search = Search(self._function, [goal], self._rng, replace(LOCAL, tolerance=0.01))
        search.runs.has_gradients = self.exploration.search.runs.has_gradients
        with self._function.probing():
            search.run([points])
        return search.regions[0].distinct()

    def _targets(self, risk: TrackedRisk, for_driver: bool) -> list[Target]:
        is_probability = risk.risk.is_probability
        at_threshold = is_probability and not (for_driver and risk.p)
        is_excess = risk.risk.measure in ("bpof", "superquantile")
        limits = risk.high if is_probability else np.full(len(risk.levels), np.inf)
        return [
            Target(
                Goal(cut_sets, float(level or 0.0) if is_probability else 0.0),
                min(float(limit), 1.0) if 0 < limit < np.inf else risk.p,
                at_threshold,
                is_excess,
            )
            for cut_sets, level, limit in zip(
                self._function.cut_sets(risk), risk.levels, limits, strict=True
            )
        ]
