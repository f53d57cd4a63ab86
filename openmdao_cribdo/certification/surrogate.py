"""Judge on a few fresh true runs, with a predictor of each tail as a control variate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.evidence import Evidence, Examiner, Request
from openmdao_cribdo.certification.fresh import FreshExaminer
from openmdao_cribdo.certification.importance import ImportanceExaminer
from openmdao_cribdo.certification.problem import RiskProblem
from openmdao_cribdo.certification.surrogate_study import Look, Study, Unpredictable
from openmdao_cribdo.certification.tracked_risk import TrackedRisk
from openmdao_cribdo.measures.control_variate import Corrected
from openmdao_cribdo.sampling.sampled_model import SampledModel

METHOD = "surrogate"
# Standard deviations of room for the luck of a look, so that it passes about 19 times in 20.
ROOM = 1.65
# Each look's part of the probability of error, when one design is judged.
_PARTS = (0.8, 0.2)
_FEWEST, _USUAL = 80, 250


@dataclass(kw_only=True)
class SurrogateEvidence(Evidence):
    """A corrected tail for each entry, with its threshold or limit and its tail probability.

    The look had this ``part`` of the probability of error. One that ``is_void`` has shown a failure
    region that it was not drawn for, and so bounds nothing from above.
    """

    tails: list[Corrected]
    levels: list[float | None]
    probabilities: list[float | None]
    part: float = 1.0
    is_void: bool = False

    def intervals(self, measure: str, error: float) -> Array:
        arguments = self.levels if measure.endswith("pof") else self.probabilities
        found = np.array(
            [
                tail.interval(measure, argument or 0.0, self.part * error / 2)
                for tail, argument in zip(self.tails, arguments, strict=True)
            ]
        ).T
        if self.is_void:
            found[2] = 1.0 if measure.endswith("pof") else np.inf
        return found

    def effective_tail(self, risk: TrackedRisk, estimates: Array) -> float | None:
        return min(tail.effective_size for tail in self.tails)

    def conservativeness(self, sign: float) -> dict[str, list[float]]:
        rows = []
        for tail, level, p in zip(self.tails, self.levels, self.probabilities, strict=True):
            row = dict.fromkeys(["pof", "bpof", "buffer", "quantile", "superquantile"], np.nan)
            if level is not None:
                row |= {name: tail.interval(name, level, 0.25).estimate for name in ("pof", "bpof")}
                row["buffer"] = abs(level - tail.buffer_start(level))
            if p is not None:
                row["quantile"] = sign * tail.level(p)
                row["superquantile"] = sign * tail.superquantile(p, 0.25).estimate
            rows.append(row)
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return {name: values for name, values in columns.items() if not np.isnan(values).all()}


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
        tails, means = [r for r in risks if r.has_tail], [r for r in risks if not r.has_tail]
        found = self.examine_tails(model, tails, request) if tails else {}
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
        rng = np.random.default_rng(request.seed)
        study = Study(self._problem, model.path, rng, is_fixed=True)
        try:
            progress.stage("finding and predicting the tails", _USUAL // 2)
            study.locate(curved=False)
            study.locate(curved=True, explore=True)
            study.pilot()
            if poor := study.poor(request.error):
                raise Unpredictable(poor)
        except Unpredictable as reason:
            self._problem.note(fallback_note(reason))
            other = ImportanceExaminer(has_own_values=False)
            count = request.sample_count if self._is_sized else other.default_count(risks)
            return other.examine(model, risks, request._replace(sample_count=count))
        for part in _PARTS:
            counts = study.counts(part * request.error, ROOM, stretch=4)
            total = request.sample_count if self._is_sized else max(study.total(counts), _FEWEST)
            progress.stage("fresh runs", int(total))
            look = study.look(counts * total / study.total(counts), rng)
            found = evidence_of(study, look, request.seed, part)
            if part == _PARTS[-1] or not (look.missed or self._is_worth_more(study, look, request)):
                break
            try:
                study.learn(look)
                study.counts(request.error, ROOM, stretch=1)
            except Unpredictable:
                break
        return found

    def _is_worth_more(self, study: Study, look: Look, request: Request) -> bool:
        """Whether a limit is undecided, and all seem far enough inside for more runs to tell."""
        undecided = False
        for index, (own, tail) in enumerate(zip(study.watched, look.tails, strict=True)):
            if (
                own.is_limited
                and own.level is not None
                and study.survey.aims[index].p >= (own.p or 0)
            ):
                estimate, _, upper = study.interval(look, index, _PARTS[0] * request.error)
                if not own.level - estimate > tail.predicted.fold / 20:
                    return False
                undecided |= upper > own.level
        return undecided and not self._is_sized


def mean_count(risks: list[TrackedRisk]) -> int:
    """Return the plain samples that the means among these risks take."""
    return max((200 if r.limited.any() else 50 for r in risks if not r.has_tail), default=0)


def fallback_note(reason: Unpredictable) -> str:
    return f"Importance sampling took over from the surrogate, because {reason}."


def evidence_of(study: Study, look: Look, seed: int, part: float = 1.0) -> dict[str, Evidence]:
    """Return what a look shows of each of the study's risks."""
    found: dict[str, Evidence] = {}
    for risk in study.risks:
        own = study.indices(risk)
        evidence = found[risk.name] = SurrogateEvidence(
            method=METHOD,
            count=len(look.points),
            seed=seed,
            failed=int(np.isinf(look.values[:, study.rows[risk.name]]).any(axis=1).sum()),
            tails=[look.tails[i] for i in own],
            levels=[study.watched[i].level for i in own],
            probabilities=[study.watched[i].p for i in own],
            part=part,
            is_void=any(i in look.missed for i in own),
        )
        evidence.assumptions.append("the search has found every way to fail")
        if evidence.is_void:
            evidence.notes.append(
                f"The last runs showed a way for {risk.name!r} to fail that the search had missed. "
                "Use importance_sampling=True, which searches more widely."
            )
    if study.prediction.coarse is not None and not study.prediction.uses_coarse:
        evidence.notes.append(
            f"The low_fidelity model of {study.path!r} did not improve the predictor, and was not "
            "used."
        )
    return found
