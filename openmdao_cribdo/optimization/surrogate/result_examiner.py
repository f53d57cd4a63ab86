"""Look at the design that the driver has reached, and at what the driver was told of it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from openmdao_cribdo.certification.evidence import Evidence, Request
from openmdao_cribdo.certification.surrogate.evidence import evidence_of
from openmdao_cribdo.certification.surrogate.examiner import SurrogateExaminer
from openmdao_cribdo.certification.surrogate.look_sizes import total
from openmdao_cribdo.certification.surrogate.model_tails import FreshRuns, ModelTails
from openmdao_cribdo.optimization.strategy import Task
from openmdao_cribdo.optimization.surrogate.few_points import FewPoints
from openmdao_cribdo.optimization.surrogate.run_allocation import RunAllocation
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.tracked_risk import TrackedRisk

ADVICE = "Use importance_sampling=True, which optimizes on the model alone."
# A limit that holds a design back at this part of its probability has a margin worth a note.
_WIDE = 0.2


class ResultExaminer(SurrogateExaminer):
    """One look at the tails as the strategy has predicted them."""

    def __init__(
        self,
        task: Task,
        tails_by_model: Mapping[str, ModelTails],
        allocation: RunAllocation,
        driver: FewPoints,
    ) -> None:
        super().__init__(task.problem, bool(task.num_samples))
        self._runner, self._tails, self._allocation = task.runner, tails_by_model, allocation
        self._driver = driver
        self.looks: dict[str, FreshRuns] = {}

    def examine_tails(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        tails = self._tails[model.path]
        tails.refresh()
        counts = self._allocation.counts(tails)
        counts *= request.sample_count / total(tails, counts)
        look = self.looks[model.path] = tails.look(counts, np.random.default_rng(request.seed))
        found = evidence_of(tails, look, request.seed, tails.projected_points())
        for risk in risks:
            for index in tails.indices(risk):
                found[risk.name].notes += self._compare(tails, look, risk, index)
        return found

    def _compare(
        self, tails: ModelTails, look: FreshRuns, risk: TrackedRisk, index: int
    ) -> list[str]:
        """Take back the driver's optimum if it was misled. Return a note on a wide margin."""
        own = tails.entries[index]
        seen = self._driver.seen_level(own.name, own.entry)
        if seen is None:
            return []
        if tails.is_refuted(look, index, seen):
            self._runner.stall = (
                f"Fresh runs do not bear out the value of {own.name!r} that the driver had. "
                + ADVICE
            )
        if own.level is None or risk.constraints or risk.name not in self._runner.margins:
            return []
        is_active = own.level - seen < 1.01 * self._runner.margins[risk.name][own.entry]
        definition = tails.anchors.definitions[index]
        reached = look.tails[index].interval(("pof", "bpof")[definition.order], own.level, 0.25)
        if not (is_active and reached.estimate < _WIDE * definition.p):
            return []
        return [f"The margin of {own.name!r} is wide. With more runs the design could be better."]
