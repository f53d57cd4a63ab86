"""Optimize on all of the problem's own samples, and judge on plain fresh ones."""

from __future__ import annotations

import math

from openmdao_cribdo import progress
from openmdao_cribdo.certification.evidence import Examiner
from openmdao_cribdo.certification.fresh import MOST_BY_DEFAULT, FreshExaminer
from openmdao_cribdo.certification.importance import examiner_like_own_samples
from openmdao_cribdo.components.thin_tail import ENOUGH_IN_TAIL
from openmdao_cribdo.optimization.strategy import Strategy, Task
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.resampling import use_samples
from openmdao_cribdo.study.tracked_risk import TrackedRisk
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import draw

_VECTORISED_TAIL, _MOST_GROWN, _LARGEST_TAIL = 500, 2**20, 20_000
_USUAL_PASSES = 15


class PlainSampling(Strategy):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._first_cost = 0
        if task.seeks_confidence:
            larger = {g.pathname: s for g in self.problem.groups if (s := self._grown(g))}
            use_samples(self.problem, larger, lasting=True)
            self.replaces_samples = bool(larger)

    def solve(self) -> bool:
        progress.stage("optimizing", _USUAL_PASSES * self.cost_of_settling())
        return self.runner.solve()

    def examiner_for(self, model: SampledModel) -> Examiner:
        return examiner_like_own_samples(self.problem, model)

    def look_size(self, examiner: Examiner, risks: list[TrackedRisk]) -> int:
        """A margin costs less the finer the look that sets it, so a search spends on each look up
        to twice what the first optimization cost."""
        count = examiner.default_count(risks)
        if not self.task.seeks_confidence or not isinstance(examiner, FreshExaminer):
            return count
        self._first_cost = self._first_cost or self.task.budget.spent
        rarest = min((risk.p for risk in risks if risk.p), default=1.0)
        return max(
            count, math.ceil(min(2 * self._first_cost, _LARGEST_TAIL / rarest, MOST_BY_DEFAULT))
        )

    def _grown(self, group: SamplingGroup) -> SampleSet | None:
        """Draw more samples where a tail is so thin that the design would follow its noise."""
        problem, samples = self.problem, group.options["samples"]
        risks = problem.risks_of(group.sampled_model)
        drawn, rarest = samples.origin, min((risk.p for risk in risks if risk.p), default=None)
        is_fixed = problem.other_users(group) or any(
            c.options["shape"] or c.options["weights"] is not None or "slack" in c.own_variables
            for c in problem.components
            if group in c.link.sources
        )
        if drawn is None or rarest is None or is_fixed or samples.population:
            return None
        tail = _VECTORISED_TAIL if group.sampled_model.is_vectorised else ENOUGH_IN_TAIL
        # An optimization takes some tens of passes, and the looks as much again.
        most = min(_MOST_GROWN, self.task.budget.total / 100, group.most_samples)
        count = 2 ** min(math.ceil(math.log2(tail / rarest)), math.floor(math.log2(max(most, 1))))
        if len(samples) * rarest >= tail or count <= len(samples):
            return None
        problem.note(
            f"The {len(samples):,} samples of {group.pathname!r} were raised to {count:,}."
        )
        return draw(drawn.uncertainty, count, drawn.method, drawn.seed)
