"""The one loop: solve, judge, back off. With nothing to solve, it certifies a given design.

Each stage draws new samples and spends a part of the probability of error that was fixed before
it ran (alpha spending). The parts sum to no more than the whole, so however many stages there
are, and whatever was learnt from the earlier ones, the confidence holds.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo.rbdo.approximation import Approximation
from openmdao_cribdo.rbdo.budget import Budget, OutOfRuns
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model, Solution
from openmdao_cribdo.reliability.estimator import IN_HAND, Doubt, Estimator
from openmdao_cribdo.reliability.fit.error import FitError
from openmdao_cribdo.reliability.fit.estimate import covering
from openmdao_cribdo.reliability.verdicts import Errors, Judgement, judge

# A stage spends this part of the error that is left; the lesser if it is not meant to pass.
_SPENT, _SPENT_TO_MEASURE = 0.8, 0.125
_MOST_STAGES = 6


def generator(key: list[object]) -> np.random.Generator:
    """Return a stream that follows from ``key``, and that no ``Uncertainty.sample`` shares."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return np.random.default_rng(np.random.SeedSequence(int.from_bytes(digest), spawn_key=(1,)))


@dataclass
class Loop:
    """One call. After `run`, ``judgements`` are those of the last stage, if it was finished.

    Unless it ``seeks_confidence``, the optimum is judged as it is. ``count`` is the size of each
    stage for each model, if the user has given one.
    """

    problem: DesignProblem
    estimators: Mapping[Model, Estimator]
    budget: Budget
    confidence: float
    approximation: Approximation | None = None
    seeks_confidence: bool = False
    count: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        self.judgements: list[Judgement] = []
        self.solution, self.verdict_runs = Solution(), 0
        # The design at which the last stage began, and its objective.
        self.result: tuple[Any, float | None] | None = None
        self._error_left, self._is_cut_short = 1 - self.confidence, False

    def run(self) -> str | None:
        """Return the status. It is None if there was nothing to solve."""
        if self.approximation is None:
            self._judge_as_it_is()
            return None
        is_covering = self.seeks_confidence and self._take_fits()
        with self.approximation.covering_fits() if is_covering else nullcontext():
            try:
                status = self._optimize(self.approximation)
            except OutOfRuns:
                status = "out of budget"
                with self.budget.spending_reserve():
                    self.go_to_best()
                    self.solution = self.approximation.settle()
        if status == "out of budget":
            total = f"{self.budget.total:,}"
            self.problem.note(f"The budget of {total} model runs ran out. Raise max_model_runs.")
        return status

    def go_to_best(self) -> tuple[Any, float | None] | None:
        """Go to the last result, or else to the driver's best iterate, and return it."""
        if found := self.result or self.problem.best():
            self.problem.go_to(found[0])
        return found

    def _take_fits(self) -> bool:
        """From now on, cover the error of every fit. Return whether there is any."""
        models = [m for m in self.problem.models if any(j.fitted for j in m.distributions())]
        limited = sum(any(own.is_limited for own in model.requirements) for model in models)
        for model in models:
            error = (1 - self.confidence) / max(limited, 1)
            model.fit = model.fit or FitError(model.distributions(), error, self.seeks_confidence)
        return bool(models)

    def _optimize(self, approximation: Approximation) -> str:
        can_tighten, is_measuring = True, not approximation.foresees
        self.solution = self._solve(self._share(0, is_measuring) if self.seeks_confidence else None)
        if not self.seeks_confidence or not self.solution.is_feasible:
            self._judge_as_it_is(stages=1)
        for number in range(_MOST_STAGES):
            if self.seeks_confidence and self.solution.is_feasible:
                self._stage(number, self._share(number, is_measuring and not number), is_measuring)
            self.solution = approximation.review(self.judgements, self.solution)
            verdicts = {judgement.verdict for judgement in self.judgements}
            if self.solution.is_cut_short:
                self.solution = replace(self.solution, broken=())  # They may yet be met.
                return "out of budget"
            if not self.solution.is_feasible:
                return "infeasible"
            if not self.seeks_confidence or verdicts <= {"holds", None}:
                return "not converged" if self.solution.stall else "converged"
            if self._is_cut_short:
                return "out of budget"
            if self._has_lasting_doubt:
                break
            if not can_tighten and "violated" in verdicts:
                self.problem.note("No design was found that meets the limits on fresh samples.")
                return "infeasible"
            if can_tighten and number + 1 < _MOST_STAGES:
                can_tighten = self._tighten(approximation, number + 1)
        return "not certified"

    def _solve(self, error: float | None) -> Solution:
        assert self.approximation is not None
        with self.budget.reserving(self.approximation.cost_of_settling):
            return self.approximation.solve(error)

    def _tighten(self, approximation: Approximation, number: int) -> bool:
        """Optimize with back-offs. If that is infeasible, go back: only more runs can help."""
        before, error = dict(approximation.back_offs), self._share(number, False)
        growth = _growth(number) / _growth(number - 1)
        approximation.tighten(self.judgements, self._errors(error).holds, growth)
        if (solution := self._solve(error)).is_feasible:
            self.solution = solution
            return True
        self.problem.note(
            "The limits cannot be tightened: the driver found no design with the back-off needed."
        )
        approximation.back_offs = before
        self.go_to_best()
        approximation.settle()
        return False

    def _judge_as_it_is(self, stages: int = _MOST_STAGES) -> None:
        """Take further stages for as long as they may show that every limit holds."""
        self._take_fits()
        stages = 1 if self.count else min(stages, max(e.stages for e in self.estimators.values()))
        for number in range(stages):
            self._stage(number, self._error_left * (_SPENT if number + 1 < stages else 1), False)
            undecided = [j for j in self.judgements if j.verdict == "inconclusive"]
            is_violated = any(judgement.verdict == "violated" for judgement in self.judgements)
            if is_violated or self._has_lasting_doubt or not undecided:
                break
            if not all(j.estimate.doubt or j.may_hold for j in undecided):
                break

    @property
    def _has_lasting_doubt(self) -> bool:
        return any(
            (j.estimate.doubt and j.estimate.doubt.is_lasting)
            or (j.verdict == "inconclusive" and j.estimate.is_undecidable)
            for j in self.judgements
        )

    def _share(self, number: int, is_measuring: bool) -> float:
        part = _SPENT_TO_MEASURE if is_measuring else _SPENT
        return self._error_left * (part if number + 1 < _MOST_STAGES else 1.0)

    def _errors(self, error: float) -> Errors:
        limits = sum(requirement.is_limited for requirement in self.problem.requirements)
        return Errors.shared(error, limits, any(e.is_joint for e in self.estimators.values()))

    def _stage(self, number: int, error: float, grows: bool) -> None:
        """Judge every requirement once, on new runs. Each ``number`` has samples of its own."""
        problem, budget, errors = self.problem, self.budget, self._errors(error)
        self.result, self.judgements, before = problem.result(), [], problem.runs
        self._error_left -= error
        rng = generator([self.seed, number, *(problem.fingerprint() if self.seed is None else ())])
        found, sources = [], sum(bool(e.fewest) for e in self.estimators.values())
        try:
            objections = problem.objections()
            for model, estimator in self.estimators.items():
                state, seed = model.limit_state(), int(rng.integers(2**63))
                estimator.adapt(state, np.random.default_rng([seed, 1]), budget.calls_left)
                wanted = self._size(estimator, errors.holds) * (_growth(number) if grows else 1)
                # A stage that only measures leaves room for the one that is to pass.
                share = (budget.left / 3 if grows and not number else budget.left) / max(sources, 1)
                if not estimator.is_joint and estimator.fewest < budget.calls_left < share:
                    share = budget.calls_left
                sources -= bool(estimator.fewest)
                self._is_cut_short |= bool(number) and wanted > share
                if share < min(wanted, estimator.fewest):
                    raise OutOfRuns
                is_last_chance = self.seeks_confidence and not self.count and share < 2 * wanted
                count = int(min(wanted * (IN_HAND if is_last_chance and not grows else 1), share))
                progress.stage(f"fresh samples, stage {number + 1}", count)
                estimates = estimator.estimate(state, count, seed)
                if state.fit is not None:
                    estimates = covering(state.fit, estimates, errors.holds)
                for estimate in estimates:
                    if text := objections.get(estimate.requirement.name):
                        estimate.doubt = Doubt(text)
                    found.append(judge(estimate, errors))
        finally:
            self.verdict_runs += problem.runs - before
        self.judgements = found

    def _size(self, estimator: Estimator, error: float) -> int:
        usual = estimator.count(error)
        if self.count and estimator.fewest:
            return self.count
        if self.approximation is None or not self.seeks_confidence:
            return usual
        return math.ceil(self.approximation.stage_size(estimator, usual))


def _growth(number: int) -> int:
    """The later stages have so little error left that they get more runs."""
    return 2 ** (max(number - 1, 0) // 2)
