"""Judge on a few fresh true runs, with a predictor of each tail as a control variate."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo.certification.evidence import Evidence, Examiner, Request
from openmdao_cribdo.certification.fresh import FreshExaminer
from openmdao_cribdo.certification.importance import ImportanceExaminer
from openmdao_cribdo.certification.surrogate.evidence import evidence_of
from openmdao_cribdo.certification.surrogate.look_sizes import (
    counts_for,
    poor_predictor,
    total,
)
from openmdao_cribdo.certification.surrogate.model_tails import FreshRuns, ModelTails, Unpredictable
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk

# Standard deviations of room for the luck of a look, so that it passes about 19 times in 20.
ROOM = 1.65
# Each look's part of the probability of error, when one design is judged.
_PARTS = (0.8, 0.2)
_FEWEST, _USUAL = 80, 250


class SurrogateExaminer(Examiner):
    """Finds and predicts a model's tails at the design in hand, and looks at them once or twice.

    ``is_sized`` says that the user has chosen the number of samples.
    """

    runs_own_samples = False

    def __init__(self, problem: RiskProblem, is_sized: bool = False) -> None:
        self._problem, self._is_sized = problem, is_sized

    def default_count(self, risks: list[TrackedRisk]) -> int:
        return _USUAL

    def examine(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        with_tails, means = [r for r in risks if r.has_tail], [r for r in risks if not r.has_tail]
        found = self.examine_tails(model, with_tails, request) if with_tails else {}
        if means:
            count = request.sample_count if self._is_sized else mean_count(means)
            plain = request._replace(sample_count=count, seed=request.seed + 1)
            found |= FreshExaminer().examine(model, means, plain)
        for risk in risks:
            found[risk.name].details["sampled_value"] = np.full(len(risk.low), np.nan)
        return found

    def examine_tails(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        with model.remembering():
            return self._examine_anew(model, risks, request)

    def _examine_anew(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        rng = np.random.default_rng(request.seed)
        tails = ModelTails(self._problem, model.path, rng, is_fixed=True)
        try:
            progress.stage("finding and predicting the tails", _USUAL // 2)
            tails.locate(curved=False)
            tails.locate(curved=True, explore=True)
            tails.pilot()
            if poor := poor_predictor(tails, request.error):
                raise Unpredictable(poor)
        except Unpredictable as reason:
            self._problem.note(fallback_note(reason))
            other = ImportanceExaminer(has_own_values=False)
            count = request.sample_count if self._is_sized else other.default_count(risks)
            return other.examine(model, risks, request._replace(sample_count=count))
        for part in _PARTS:
            counts = counts_for(tails, part * request.error, ROOM, stretch=4)
            size = request.sample_count if self._is_sized else max(total(tails, counts), _FEWEST)
            progress.stage("fresh runs", int(size))
            look = tails.look(counts * size / total(tails, counts), rng)
            found = evidence_of(tails, look, request.seed, tails.design_points(), part)
            if part == _PARTS[-1] or not (look.missed or self._is_worth_more(tails, look, request)):
                break
            try:
                tails.learn(look)
                counts_for(tails, request.error, ROOM, stretch=1)
            except Unpredictable:
                break
        return found

    def _is_worth_more(self, tails: ModelTails, look: FreshRuns, request: Request) -> bool:
        """Whether a limit is undecided, and all seem far enough inside for more runs to tell."""
        undecided = False
        for index, (own, tail) in enumerate(zip(tails.entries, look.tails, strict=True)):
            if (
                own.is_limited
                and own.level is not None
                and tails.anchors.definitions[index].p >= (own.p or 0)
            ):
                estimate, _, upper = tails.interval(look, index, _PARTS[0] * request.error)
                if not own.level - estimate > tail.predicted.fold / 20:
                    return False
                undecided |= upper > own.level
        return undecided and not self._is_sized


def mean_count(risks: list[TrackedRisk]) -> int:
    """Return the plain samples that the means among these risks take."""
    return max((200 if r.limited.any() else 50 for r in risks if not r.has_tail), default=0)


def fallback_note(reason: Unpredictable) -> str:
    return f"Importance sampling took over from the surrogate, because {reason}."
