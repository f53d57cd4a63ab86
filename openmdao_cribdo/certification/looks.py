"""Alternate between optimizing and judging, without raising the probability of a wrong verdict.

Each look draws new samples and has a fixed part of that probability. The parts sum to one, so
however many looks are taken, and whatever was learnt from the earlier ones, the total holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.certify import error_per_entry, look
from openmdao_cribdo.certification.evidence import MOST_BY_DEFAULT, default_count
from openmdao_cribdo.certification.feasibility import violations
from openmdao_cribdo.certification.importance import is_importance_sampled
from openmdao_cribdo.certification.study import OutOfRuns, Study
from openmdao_cribdo.certification.subjects import Subject
from openmdao_cribdo.certification.tightening import margin_for
from openmdao_cribdo.certification.verdicts import Judgement, judge

# The first look is at an optimum that sits on its limit, so it mostly measures the margin needed.
_PARTS = (1 / 8, 1 / 2, 1 / 4, 1 / 16, 1 / 32, 1 / 32)
_SIZES = (1, 1, 1, 2, 2, 4)
_LARGEST_TAIL, _FEWEST = 20_000, 100


class Looks:
    """The search for a design that is certified, or one look at the plain optimum."""

    def __init__(
        self,
        study: Study,
        confidence: float | None,
        num_samples: int | None,
        seed: int | None,
        importance: bool,
    ) -> None:
        self._study, self._num_samples, self._seed = study, num_samples, seed
        self._importance = importance
        self._parts = (1.0,) if confidence is None else _PARTS
        self.confidence = 0.95 if confidence is None else confidence
        self.judgements: dict[str, Judgement] = {}
        self.runs = 0
        self._first_cost = 0
        self._cut_short = False
        self._judged_at: dict[str, Array] | None = None

    def run(self, solve: Callable[[], bool]) -> str:
        """Return the status, with the model at the design that ``judgements`` are about."""
        study = self._study
        study.reserve = study.one_pass()
        if study.reserve > study.budget:
            raise ValueError(
                f"max_model_runs is {study.budget:,}, but one pass over the samples takes "
                f"{study.reserve:,} runs. Allow at least 30 times that, or use fewer samples."
            )
        try:
            status = self._search(solve)
        except OutOfRuns:
            status = "out of budget"
            self._fall_back()
        study.reserve = 0
        if status == "out of budget":
            study.note(f"The budget of {study.budget:,} model runs ran out. Raise max_model_runs.")
        return status

    def _search(self, solve: Callable[[], bool]) -> str:
        study, seeking = self._study, len(self._parts) > 1
        feasible = solve()
        self._first_cost = study.runs
        can_tighten = True
        for number in range(len(self._parts)):
            self._look(number, last=not seeking or not feasible)
            verdicts = {judgement.record.verdict for judgement in self.judgements.values()}
            if not feasible:
                return "infeasible"
            if not seeking or verdicts <= {"holds", None}:
                return "converged" if study.converged else "not converged"
            if self._cut_short:
                return "out of budget"
            if any(judgement.degenerate for judgement in self.judgements.values()):
                break
            if not can_tighten and "violated" in verdicts:
                study.note("No design was found that meets the limits on fresh samples.")
                return "infeasible"
            if can_tighten and number + 1 < len(self._parts):
                can_tighten = self._tighten(number, solve)
        return "not certified"

    def _tighten(self, number: int, solve: Callable[[], bool]) -> bool:
        """Optimize with margins. If that is infeasible, go back: only more samples can help."""
        study = self._study
        errors = (self._error(number), self._error(number + 1))
        growth = _SIZES[number + 1] / _SIZES[number]
        before, design, converged = dict(study.margins), study.design(), study.converged
        for subject in study.subjects:
            if subject.limited.any():
                margin = margin_for(subject, self.judgements[subject.name], errors, growth)
                study.margins[subject.name] = np.maximum(margin, before.get(subject.name, 0.0))
        if solve():
            return True
        study.note("The limits cannot be tightened: no feasible design has the margin needed.")
        study.margins, study.broken, study.converged = before, [], converged
        study.go_to(design)
        study.record()
        return False

    def _error(self, number: int) -> float:
        return error_per_entry(self._study.subjects, (1 - self.confidence) * self._parts[number])

    def _look(self, number: int, last: bool) -> None:
        study, before = self._study, self._study.runs
        self._judged_at, self.judgements = study.design(), {}
        reserve, study.reserve = study.reserve, 0  # The model is at a result that it can stay at.
        sources = len({id(s.sources[0]) for s in study.subjects if s.can_draw})

        def count_for(own: list[Subject]) -> int:
            nonlocal sources
            wanted = (self._num_samples or self._count(own)) * _SIZES[number]
            # A look that another may follow leaves room for it.
            share = study.runs_left / max(sources, 1) / (1 if last or number else 3)
            sources -= 1
            self._cut_short = self._cut_short or (bool(number) and wanted > share)
            if share < min(wanted, _FEWEST):
                raise OutOfRuns
            return int(min(wanted, share))

        try:
            error = (1 - self.confidence) * self._parts[number]
            key = [self._seed, number]
            self.judgements = look(
                study.prob, study.subjects, error, count_for, key, self._weighted
            )
        finally:
            self.runs += study.runs - before
        study.reserve = reserve

    def _weighted(self, source: object) -> bool:
        return self._importance or is_importance_sampled(source)

    def _count(self, own: list[Subject]) -> int:
        """The default size of a look. A margin costs less the finer the look that sets it, so
        a search spends on each look up to twice what the first optimization cost."""
        weighted = self._weighted(own[0].sources[0])
        count = default_count(own, weighted)
        if len(self._parts) == 1:
            return count
        if weighted:
            return 3 * count // 2
        rarest = min((subject.p for subject in own if subject.p), default=1.0)
        return max(
            count, math.ceil(min(2 * self._first_cost, _LARGEST_TAIL / rarest, MOST_BY_DEFAULT))
        )

    def _fall_back(self) -> None:
        """Leave the model at the last design that was judged, or else where the driver was."""
        study = self._study
        if self._judged_at is not None:
            study.go_to(self._judged_at)
        study.reserve = -math.inf  # This is the pass that the reserve was for.
        study.evaluate()
        study.record()
        study.broken = [text for _, text in violations(study.prob).values()]
        if not self.judgements:
            self.judgements = {s.name: judge(s, None, 0.0, 0) for s in study.subjects}
