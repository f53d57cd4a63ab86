"""Optimize on importance samples, and adapt them again when the design has moved."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo.certification import importance
from openmdao_cribdo.certification.evidence import Examiner
from openmdao_cribdo.certification.look import generator
from openmdao_cribdo.certification.tracked_risk import TrackedRisk
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.measures.intervals import tail_size
from openmdao_cribdo.optimization.resampling import use_samples
from openmdao_cribdo.optimization.screening import solve_screened
from openmdao_cribdo.optimization.strategy import Strategy, Task
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.tails.proposal import Proposal
from openmdao_cribdo.uncertainty.sample_set import Origin, with_provenance
from openmdao_cribdo.uncertainty.uncertainty import from_normal

# Far from the optimum a rough risk is enough. A gradient-free driver needs several times as many
# evaluations, and gets half the samples for each.
_ROUGH, _FINE, _MOST_ROUNDS = 512, 2048, 6


class ImportanceSampling(Strategy):
    replaces_samples = True

    def __init__(self, task: Task, screening: bool) -> None:
        super().__init__(task)
        importance.check_possible(self.problem)
        for group in self.problem.groups:
            for name in self.problem.other_users(group):
                raise ValueError(
                    f"importance_sampling cannot serve {group.pathname!r}: {name!r} takes its "
                    "samples, and would not weight them."
                )
        self._screening = screening
        self._rng = generator([task.seed, "adapt", *(m.seed for m in self.problem.models)])
        self._proposals: dict[str, Proposal] = {}
        self._has_solved = self._is_settled = False
        self._sizes = np.empty(0)

    def examiner_for(self, model: SampledModel) -> Examiner:
        return importance.ImportanceExaminer()

    def look_size(self, examiner: Examiner, risks: list[TrackedRisk]) -> int:
        return int(examiner.default_count(risks) * (1.5 if self.task.seeks_confidence else 1))

    def solve(self) -> bool:
        feasible = False
        for _ in range(_MOST_ROUNDS):
            rough = not self._has_solved
            if rough:
                self.problem.evaluate_without_samples()
            if not self._is_settled:
                self._adapt(_ROUGH if rough else _FINE)
            progress.stage("optimizing", 10 * self.cost_of_settling())
            feasible = solve_screened(self.runner) if self._screening else self.runner.solve()
            self._has_solved = True
            self._is_settled = not rough and bool(np.all(self._tail_sizes() >= 0.5 * self._sizes))
            if self._is_settled:
                return feasible
        self.problem.note(
            "The importance samples did not settle: the tail moved at each round.", warn=True
        )
        return feasible

    def _adapt(self, count: int) -> None:
        problem, samples = self.problem, {}
        progress.stage("finding the tails")
        count = count if problem.prob.driver.supports["gradients"] else count // 2
        for group in problem.groups:
            model = group.sampled_model
            risks, start = problem.risks_of(model), self._proposals.get(model.path)
            proposal = importance.proposal_for(
                model, risks, self._rng, reach_limits=False, start=start
            )
            if proposal is None:
                continue
            assert model.uncertainty is not None and model.seed is not None
            self._proposals[model.path] = proposal
            # Each further failure region, and a mean, needs its own part of the samples.
            parts = len(proposal.shares) - 2 + 3 * any(not risk.has_tail for risk in risks)
            size = count * 2 ** min(parts.bit_length() - 1, 3)
            points = proposal.draw(size, "sobol", self._rng)
            drawn = from_normal(
                model.uncertainty, points, proposal.likelihood_ratios(points) / size
            )
            origin = Origin(model.uncertainty, importance.METHOD, model.seed)
            samples[model.path] = with_provenance(drawn, origin, size)
        budget = self.task.budget
        budget.reserve = max(budget.reserve, sum(len(new) + 2 for new in samples.values()))
        budget.check(0)
        use_samples(problem, samples, lasting=True)
        budget.reserve = self.cost_of_settling()
        with held_back():
            problem.evaluate()
        self._sizes = self._tail_sizes()

    def _tail_sizes(self) -> np.ndarray:
        return np.array(
            [
                tail_size(entry.exact, risk.p or min(value, 1.0))
                for risk in self.problem.risks
                if risk.has_tail and isinstance(risk.component, RiskComp)
                for entry, value in zip(
                    risk.component.current_entries(), risk.value(risk.risk.measure), strict=True
                )
            ]
        )
