"""Optimize on importance samples, and adapt them again when the design has moved."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification import importance
from openmdao_cribdo.certification.evidence import Examiner
from openmdao_cribdo.certification.explored import Explored
from openmdao_cribdo.certification.look import generator
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.measures.intervals import tail_size
from openmdao_cribdo.optimization.screening import solve_screened
from openmdao_cribdo.optimization.strategy import Strategy, Task
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.resampling import use_samples
from openmdao_cribdo.study.restarts import loosen_tolerance, settings_kept
from openmdao_cribdo.uncertainty.sample_set import Origin, with_provenance
from openmdao_cribdo.uncertainty.uncertainty import from_normal

# The samples, and the part of them on design points that may come to matter. Far from the optimum
# a rough risk is enough. A system, or a gradient-free driver, takes several times as many
# evaluations, and gets half the samples for each.
_ROUGH, _FINE, _MOST_ROUNDS = (512, 0.4), (2048, 0.15), 8
# Those counts suit a sample of this relative variance, which is that of two or three planes.
_USUAL_VARIANCE, _MOST_DOUBLINGS, _WITNESSES = 16, 3, 8
# A gain of this part of the objective is far below what another set of samples would change.
_TOLERANCE = 2e-5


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
        self._examiner = importance.ImportanceExaminer()
        # For each model the driver's proposal, its points, and the variance that was expected.
        self._drawn: dict[str, tuple[Proposal, Array, float]] = {}
        self._is_settled = False
        self._sizes = np.empty(0)

    def examiner_for(self, model: SampledModel) -> Examiner:
        return self._examiner

    def affordable(self, number: int, is_last: bool) -> float:
        searches = sum(own.exploration.runs for own in self._examiner.explored.values())
        return super().affordable(number, is_last) - 1.2 * searches

    def solve(self) -> bool:
        feasible = False
        self._is_settled = self._is_settled and not self._look_found_more()
        if not self._drawn:
            self.problem.evaluate_without_samples()
            self._adapt(*_ROUGH)
            progress.stage("optimizing", 10 * self.cost_of_settling())
            self.runner.approach()
            self._note_witnesses()
        for _ in range(_MOST_ROUNDS):
            if not self._is_settled:
                self._adapt(*_FINE)
            progress.stage("optimizing", 10 * self.cost_of_settling())
            with settings_kept(self.problem):
                loosen_tolerance(self.problem, _TOLERANCE)
                feasible = solve_screened(self.runner) if self._screening else self.runner.solve()
            self._note_witnesses()
            self._is_settled = bool(np.all(self._tail_sizes() >= 0.5 * self._sizes))
            if self._is_settled:
                return feasible
        self.problem.note(
            "The importance samples did not settle: the tail moved at each round.", warn=True
        )
        return feasible

    def _adapt(self, count: int, anchored: float) -> None:
        problem, samples = self.problem, {}
        is_slow = any(risk.risk.system for risk in problem.risks)
        count //= 2 if is_slow or not problem.prob.driver.supports["gradients"] else 1
        for group in problem.groups:
            model = group.sampled_model
            risks, known = problem.risks_of(model), self._examiner.explored
            if not any(risk.has_tail for risk in risks):
                continue
            assert model.uncertainty is not None and model.seed is not None
            earlier = known.get(model.path)
            known[model.path] = Explored(model, risks, self._rng, earlier, anchored)
            exploration = known[model.path].exploration
            proposal, variance = exploration.proposal, exploration.variance
            # Tails that are hard to sample, and a mean, need more samples.
            needed = max(variance / _USUAL_VARIANCE, 1) + 3 * any(not r.has_tail for r in risks)
            size = count * 2 ** min(round(np.log2(needed)), _MOST_DOUBLINGS)
            points = proposal.draw(size, "sobol", self._rng)
            self._drawn[model.path] = proposal, points, variance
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

    def _note_witnesses(self) -> None:
        """Hand the heaviest samples in each tail at the new design on to the next search."""
        for path, (_, points, _) in self._drawn.items():
            explored, rows = self._examiner.explored[path], set[int]()
            for risk in explored.risks:
                if not isinstance(risk.component, RiskComp):
                    continue
                for entry in risk.component.current_entries():
                    g = entry.exact
                    if g.mass is not None and len(g.values) == len(points):
                        level = g.quantile(risk.p) if risk.p else entry.level
                        mass = np.where(g.values > level, g.mass, 0)
                        heavy = np.argsort(mass)[-_WITNESSES:]
                        rows.update(heavy[mass[heavy] > 0.02 * mass.sum()])
            explored.exploration.witnesses = points[sorted(rows)]

    def _look_found_more(self) -> bool:
        """Whether the last look has met a part of a limit's tail that the driver's samples lack."""
        for path, (proposal, _, variance) in self._drawn.items():
            for tail in self._examiner.explored[path].exploration.tails:
                is_near = tail.probability > 0.3 * (tail.target.p or 0) and tail.weights.any()
                if is_near and tail.variance(proposal) > 10 * max(variance, _USUAL_VARIANCE):
                    return True
        return False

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
