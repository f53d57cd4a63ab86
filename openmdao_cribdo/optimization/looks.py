"""Alternate between optimizing and judging, without raising the probability of a wrong verdict.

Each look draws new samples and has a fixed part of that probability. The parts sum to one, so
however many looks are taken, and whatever was learnt from the earlier ones, the total holds.
"""

from __future__ import annotations

import math
from dataclasses import replace

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certification.evidence import Examiner
from openmdao_cribdo.certification.look import error_per_entry, look
from openmdao_cribdo.certification.verdicts import Judgement, unjudged
from openmdao_cribdo.optimization.budget import OutOfRuns
from openmdao_cribdo.optimization.strategy import Strategy
from openmdao_cribdo.study.assembly import assemble
from openmdao_cribdo.study.tracked_risk import TrackedRisk


class SolveAndJudgeLoop:
    """The search for a design that is certified, or one look at the plain optimum."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy, self._task = strategy, strategy.task
        self._problem, self._runner, self._budget = (
            self._task.problem,
            self._task.runner,
            self._task.budget,
        )
        self._parts = strategy.error_parts if self._task.seeks_confidence else (1.0,)
        # The last result of the driver that a look has begun at, its objective, and what it found.
        self._result: tuple[dict[str, Array], float | None] | None = None
        self._judgements: dict[str, Judgement] = {}
        self._runs, self._cut_short = 0, False

    def run(self) -> Certificate:
        """Return the certificate of the design that the model is left at."""
        budget = self._budget
        budget.reserve = self._strategy.cost_of_settling()
        if budget.reserve > budget.total:
            raise ValueError(
                f"max_model_runs is {budget.total:,}, but one pass over the samples takes "
                f"{budget.reserve:,} runs. Allow at least 30 times that, use fewer samples, or "
                "use surrogate=True."
            )
        try:
            status = self._search()
        except OutOfRuns:
            status = "out of budget"
            self._go_to_best()
            budget.reserve = -math.inf  # This is the pass that the reserve was for.
            self._strategy.settle()
        budget.reserve = 0
        if status == "out of budget":
            self._problem.note(
                f"The budget of {budget.total:,} model runs ran out. Raise max_model_runs."
            )
        return self._certificate(status)

    def interrupted(self) -> Certificate:
        """Go to the best design, and return what is known of it without running a sample."""
        self._budget.reserve = -math.inf
        objective = self._go_to_best()
        self._problem.evaluate_without_samples()
        self._problem.note(
            "The samples were not run again at this design. Call run_model for that."
        )
        self._runner.broken = [] if self._result is None else self._runner.broken
        certificate = self._certificate("interrupted")
        is_known = self._result is not None or self._runner.best.design is not None
        return replace(certificate, objective=objective, feasible=is_known and certificate.feasible)

    def _search(self) -> str:
        strategy, seeking = self._strategy, self._task.seeks_confidence
        feasible, can_tighten = strategy.solve(), True
        for number in range(len(self._parts)):
            self._look(number, is_last=not seeking or not feasible)
            verdicts = {judgement.record.verdict for judgement in self._judgements.values()}
            if strategy.is_cut_short:
                self._runner.broken = []  # It is not known that they cannot be met.
                return "out of budget"
            if not feasible:
                return "infeasible"
            if not seeking or verdicts <= {"holds", None}:
                return "not converged" if self._runner.stall else "converged"
            if self._cut_short:
                return "out of budget"
            if any(judgement.doubt for judgement in self._judgements.values()):
                break
            if not can_tighten and "violated" in verdicts:
                self._problem.note("No design was found that meets the limits on fresh samples.")
                return "infeasible"
            if can_tighten and number + 1 < len(self._parts):
                can_tighten = self._tighten(number)
        return "not certified"

    def _tighten(self, number: int) -> bool:
        """Optimize with margins. If that is infeasible, go back: only more samples can help."""
        strategy, runner = self._strategy, self._runner
        margins, stall = dict(runner.margins), runner.stall
        growth = strategy.look_growth[number + 1] / strategy.look_growth[number]
        strategy.tighten(
            self._judgements, error_per_entry(self._problem, self._error(number + 1)), growth
        )
        if strategy.solve():
            return True
        self._problem.note(
            "The limits cannot be tightened: the driver found no design with the margin needed."
        )
        runner.margins, strategy.is_cut_short = margins, False
        self._go_to_best()
        strategy.settle()
        runner.broken, runner.stall = [], stall
        return False

    def _error(self, number: int) -> float:
        return (1 - self._task.confidence) * self._parts[number]

    def _look(self, number: int, is_last: bool) -> None:
        problem, strategy, budget, task = self._problem, self._strategy, self._budget, self._task
        self._result, self._judgements = (problem.design(), problem.objective()), {}
        before, reserve, budget.reserve = (
            budget.spent,
            budget.reserve,
            0,
        )  # The model can stay here.
        sources = len({risk.model for risk in problem.risks if risk.can_draw})

        def count_for(examiner: Examiner, risks: list[TrackedRisk]) -> int:
            nonlocal sources
            wanted = task.num_samples or strategy.look_size(examiner, risks)
            wanted = math.ceil(wanted * strategy.look_growth[number])
            share = strategy.affordable(number, is_last) / max(sources, 1)
            sources -= 1
            self._cut_short = self._cut_short or (bool(number) and wanted > share)
            if share < min(wanted, strategy.fewest_samples):
                raise OutOfRuns
            return int(min(wanted, share))

        try:
            error = self._error(number)
            self._judgements = look(
                problem, strategy.examiner_for, count_for, error, task.seed, number
            )
        finally:
            self._runs += budget.spent - before
        budget.reserve = reserve

    def _go_to_best(self) -> float | None:
        """Set the last result, or else the driver's best iterate, and return its objective."""
        best = self._runner.best
        design, objective = self._result or (best.design or {}, best.unscaled)
        self._problem.go_to({n: v for n, v in design.items() if n in self._problem.design()})
        return objective

    def _certificate(self, status: str) -> Certificate:
        problem, runner = self._problem, self._runner
        is_sampled = status != "interrupted" and self._strategy.runs_own_samples
        judgements = self._judgements or {
            risk.name: unjudged(risk, risk.sampled_value() if is_sampled else None)
            for risk in problem.risks
        }
        certificate = assemble(problem, judgements, self._task.confidence)
        notes = [f"Constraint {text}." for text in runner.broken]
        notes += (
            [runner.stall] if runner.stall and status in ("not converged", "not certified") else []
        )
        return replace(
            certificate,
            status=status,
            feasible=certificate.feasible and not runner.broken,
            optimization_runs=self._budget.spent - self._runs,
            notes=list(dict.fromkeys(notes + certificate.notes)),
        )
