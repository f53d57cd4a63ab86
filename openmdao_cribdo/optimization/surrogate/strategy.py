"""Optimize on the true model at a few design points, with a predictor to make up the difference.

Each round finds the points, predicts the tails about them, and runs the user's driver. Planes serve
until the points stop moving. Curvature, a search for other regions and pilot runs then follow, and
the last run of the driver keeps the margins that the first look is foreseen to need.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification import importance
from openmdao_cribdo.certification.evidence import Examiner
from openmdao_cribdo.certification.look import error_per_entry, generator
from openmdao_cribdo.certification.surrogate.examiner import (
    fallback_note,
    mean_count,
)
from openmdao_cribdo.certification.surrogate.look_sizes import (
    poor_predictor,
    total,
)
from openmdao_cribdo.certification.surrogate.model_tails import ModelTails, Unpredictable
from openmdao_cribdo.certification.verdicts import Judgement
from openmdao_cribdo.optimization.budget import OutOfRuns
from openmdao_cribdo.optimization.importance import ImportanceSampling
from openmdao_cribdo.optimization.margins import margin_for
from openmdao_cribdo.optimization.strategy import Strategy, Task
from openmdao_cribdo.optimization.surrogate.few_points import FewPoints
from openmdao_cribdo.optimization.surrogate.result_examiner import ADVICE, ResultExaminer
from openmdao_cribdo.optimization.surrogate.run_allocation import RunAllocation
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.tracked_risk import TrackedRisk

# In standard deviations of an output: a correction that calls for another run of the driver, a
# move of the design after which a prediction is made anew, and one after which the search is too.
_SETTLED, _STALE, _FAR = 0.25, 0.5, 1.5
_MOST_ROUNDS, _MOST_PILOTS = 12, 4
_IMPORTANCE_RUNS, _FEWEST_IMPORTANCE_RUNS = 40_000, 10_000


class Surrogate(Strategy):
    """Where a tail cannot be predicted, importance sampling goes on from the design reached."""

    error_parts = (0.65, 0.2, 0.08, 0.04, 0.02, 0.01)
    look_growth = (1, 1, 1, 1, 1, 1)
    fewest_samples = 12
    cheaper = None
    replaces_samples = True
    runs_own_samples = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem = self.problem
        importance.check_possible(problem, "surrogate")
        rng = generator([task.seed, "surrogate", *(model.seed for model in problem.models)])
        paths = dict.fromkeys(r.model.path for r in problem.risks if r.model and r.has_tail)
        self._tails = {path: ModelTails(problem, path, rng) for path in paths}
        self._driver = FewPoints(task, self._tails, rng)
        error = (1 - task.confidence) * (self.error_parts[0] if task.seeks_confidence else 1)
        self._allocation = RunAllocation(task, self._driver, error_per_entry(problem, error))
        self._examiner = ResultExaminer(task, self._tails, self._allocation, self._driver)
        self._fallback: Strategy | None = None
        self._rounds, self._is_curved = 0, False
        self._last_feasible: dict[str, Array] | None = None

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for model in self.problem.models:
                stack.enter_context(model.remembering())
            try:
                yield
            finally:
                if self._fallback is None:
                    self._driver.give_samples_back()

    def solve(self) -> bool:
        if self._fallback is None:
            try:
                return self._solve()
            except Unpredictable as reason:
                self._hand_over(reason)
        assert self._fallback is not None
        return self._fallback.solve()

    def examiner_for(self, model: SampledModel) -> Examiner:
        return self._fallback.examiner_for(model) if self._fallback else self._examiner

    def look_size(self, examiner: Examiner, risks: list[TrackedRisk]) -> int:
        if self._fallback:
            return self._fallback.look_size(examiner, risks)
        tails = self._tails.get(risks[0].models[0].path)
        if tails is None:
            return mean_count(risks)
        tails.refresh()
        return int(total(tails, self._allocation.counts(tails)))

    def affordable(self, number: int, is_last: bool) -> float:
        if self._fallback:
            return self._fallback.affordable(number, is_last)
        return self.task.budget.left

    def tighten(
        self, judgements: Mapping[str, Judgement], next_error: float, growth: float
    ) -> None:
        if self._fallback:
            self._fallback.tighten(judgements, next_error, growth)
            return
        self._allocation.error, self._allocation.failed = next_error, self._allocation.failed + 1
        for risk in self.problem.risks:
            if risk.limited.any() and not risk.has_tail:
                margin = margin_for(risk, judgements[risk.name], next_error, growth)
                self.runner.margins[risk.name] = margin

    def cost_of_settling(self) -> int:
        return self._fallback.cost_of_settling() if self._fallback else self._driver.size + 2

    def settle(self) -> None:
        (self._fallback or self._driver).settle()

    def _hand_over(self, reason: Unpredictable) -> None:
        fallback, budget = ImportanceSampling(self.task, False), self.task.budget
        settling = fallback.cost_of_settling()
        if budget.left < settling + _FEWEST_IMPORTANCE_RUNS:
            self.problem.note(
                f"The surrogate cannot go on, because {reason}. Importance sampling could, with "
                f"some {_IMPORTANCE_RUNS:,} runs."
            )
            raise OutOfRuns from None
        self.problem.note(fallback_note(reason))
        self._driver.give_samples_back()
        self._fallback, self.runner.margins, budget.reserve = fallback, {}, settling
        self.runs_own_samples = True

    def _solve(self) -> bool:
        self.is_cut_short = False
        if self._allocation.failed:
            self._learn()
        else:
            self.problem.evaluate_without_samples()
            self._locate(explore=False)
            self._drive()
            self._approach()
        for left in reversed(range(_MOST_PILOTS)):
            feasible = self._drive_with_margins()
            moved = max((tails.refresh() for tails in self._tails.values()), default=0.0)
            if moved < _STALE:
                return feasible
            if moved < np.inf and not self._allocation.allows_a_round:
                self.is_cut_short = not feasible or self._driver.correction() > _STALE
                if not feasible and self._last_feasible is not None:
                    self.problem.go_to(self._last_feasible)
                    self._driver.settle()
                return feasible
            if moved < np.inf and not left:
                if not feasible:
                    raise Unpredictable("the design did not settle")
                self.runner.stall = f"The design was still moving from round to round. {ADVICE}"
                return feasible
            # Without its pilot a prediction would only send the driver back.
            for tails in self._tails.values():
                tails.locate(curved=True, explore=moved > _FAR, keep=True)
            self._pilot()
        raise Unpredictable("the model fails to run at a design point")

    def _approach(self) -> None:
        """Go on until the design is close to what the best prediction calls for, and make that."""
        for explore in (False, False, True):
            while (
                self._locate(explore) > _SETTLED
                and self._rounds < _MOST_ROUNDS
                and self._allocation.allows_a_round
            ):
                self._drive()
            self._is_curved = True
        self._pilot()

    def _pilot(self) -> None:
        for tails in self._tails.values():
            tails.pilot(self._allocation.spare / 4 / len(self._tails))
        self._driver.measure_scatter(self._allocation.spare / 4)
        self._allocation.unforeseen = {}
        self._check_quality()

    def _learn(self) -> None:
        """Take up what a look has shown that did not pass."""
        for path, look in self._examiner.looks.items():
            self._allocation.unforeseen[path] = self._tails[path].learn(look)
        self._check_quality()
        if self._allocation.failed > 2 and self._allocation.spare > _IMPORTANCE_RUNS:
            raise Unpredictable("three looks did not bear the predictor out")

    def _check_quality(self) -> None:
        """A poor predictor is as safe as a good one, so it serves where runs are short."""
        for tails in self._tails.values():
            if poor := poor_predictor(tails, self._allocation.error):
                if self._allocation.spare > _IMPORTANCE_RUNS:
                    raise Unpredictable(poor)
                self.problem.note(f"The margin is wide, because {poor} and runs are short.")

    def _locate(self, explore: bool) -> float:
        progress.stage("finding the tails", 40)
        for tails in self._tails.values():
            tails.locate(self._is_curved, explore, keep=self._rounds > 1)
        return self._driver.correction()

    def _drive(self) -> bool:
        self._rounds += 1
        is_known = self._is_curved and self._last_feasible is not None
        feasible = self._driver.solve(is_near=is_known and self._driver.correction() < _FAR)
        self._last_feasible = self.problem.design() if feasible else self._last_feasible
        return feasible

    def _drive_with_margins(self) -> bool:
        """A design that has less margin than it should is better than none."""
        for part in (1.0, 0.3, 0.0) if self.task.seeks_confidence else (0.0,):
            for tails in self._tails.values():
                self.runner.margins = self.runner.margins | self._allocation.margins(tails, part)
            if self._drive():
                return True
        return False
