"""Evidence from importance samples of one sampled model, at its current design."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification import ways_to_fail
from openmdao_cribdo.certification.evidence import (
    IMPORTANCE,
    Evidence,
    Examiner,
    Request,
    SampleEvidence,
)
from openmdao_cribdo.certification.explored import Explored
from openmdao_cribdo.certification.fresh import FreshExaminer, stream
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import tail_size
from openmdao_cribdo.reliability.objections import exceeds, objections
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk

METHOD = "importance"
# Importance samples are trusted when the tail is worth this many, and this share of those in it.
FEWEST_EFFECTIVE, LEAST_EFFICIENCY = 30, 0.005
# With no design point behind a proposal, a few samples may all have missed its heavy weights.
_FEWEST_IF_FITTED = 100
_USUAL_COUNT = 10_000
_UNEVEN = 0.25  # A tail whose samples are worth less than this share of their number.


def check_possible(problem: RiskProblem, option: str = "importance_sampling") -> None:
    """Refuse a method that draws weighted samples, for a risk that cannot be given any."""
    for risk in problem.risks:
        if not risk.can_draw:
            fault = "its samples are data with no distribution behind them"
        elif risk.output is None:
            fault = "its samples pass through another component. Move that into the model"
        else:
            continue
        raise ValueError(f"{option} cannot serve {risk.name!r}: {fault}.")


def examiner_like_own_samples(problem: RiskProblem, model: SampledModel) -> Examiner:
    """Return importance sampling for a model whose own samples came from it."""
    drawn = [g.samples_in_use.origin for g in problem.groups if g.sampled_model is model]
    is_weighted = any(own is not None and own.method == METHOD for own in drawn)
    return ImportanceExaminer() if is_weighted else FreshExaminer()


@dataclass(kw_only=True)
class WeightedEvidence(SampleEvidence):
    """``proposal.draw(count, "random", default_rng(seed))`` gives the samples again."""

    proposal: Proposal
    has_uneven_weights: bool = False

    def intervals(self, measure: str, error: float) -> Array:
        """Uneven weights hint at heavier ones that were not drawn, so they get half the error."""
        return super().intervals(measure, error / 2 if self.has_uneven_weights else error)

    def tails(self, risk: TrackedRisk, estimates: Array) -> list[tuple[float, int]]:
        """A probability far below its limit is decided by its own tail, if that was sampled."""
        found = super().tails(risk, estimates)
        for i, estimate in enumerate(estimates if risk.risk.is_probability else ()):
            g = self.collectors[i].distribution()
            if 0 < estimate < (risk.p or 0):
                inside = int(np.count_nonzero(g.values >= g.quantile(estimate)))
                found[i] = max(found[i], (tail_size(g, estimate), inside))
        return found


class ImportanceExaminer(Examiner):
    """Independent samples of a proposal that covers every failure region found.

    ``explored`` holds the latest search of each model by its path, and the next starts from it.
    ``has_own_values`` says whether the risks have been run on their own samples at this design.
    """

    def __init__(self, has_own_values: bool = True) -> None:
        self.explored: dict[str, Explored] = {}
        self._has_own_values, self._chooses_count = has_own_values, False

    def default_count(self, risks: list[TrackedRisk]) -> int:
        """What the latest search advises. Before there is one, `examine` chooses for itself."""
        latest = self.explored.get(risks[0].models[0].path)
        self._chooses_count = latest is None
        return max(_USUAL_COUNT, latest.exploration.count if latest else 0)

    def examine(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        if not any(risk.has_tail for risk in risks):
            return FreshExaminer().examine(model, risks, request)
        searching, earlier = np.random.default_rng([request.seed, 1]), self.explored.get(model.path)
        explored = self.explored[model.path] = Explored(model, risks, searching, earlier)
        proposal, rng = explored.exploration.proposal, np.random.default_rng(request.seed)
        if self._chooses_count and request.sample_count == _USUAL_COUNT:
            request = request._replace(sample_count=explored.exploration.count)

        def draw(size: int) -> tuple[Array, Array]:
            points = proposal.draw(size, "random", rng)
            return points, proposal.likelihood_ratios(points)

        progress.stage("importance samples", request.sample_count)
        streamed = stream(model, risks, request, draw, IMPORTANCE)
        found = {n: WeightedEvidence(**vars(own), proposal=proposal) for n, own in streamed.items()}
        assumed = ways_to_fail.assumption(explored.exploration.region_count, model.path)
        for risk in explored.risks:
            evidence = found[risk.name]
            tails = evidence.tails(risk, evidence.intervals(risk.risk.measure, 0.05)[0])
            evidence.has_uneven_weights = any(size < _UNEVEN * count for size, count in tails)
            evidence.assumptions.append(assumed)
            evidence.details |= explored.details(risk)
            evidence.doubt = next(self._doubts(explored, risk, evidence, tails), None)
        return dict(found)

    def _doubts(
        self,
        explored: Explored,
        risk: TrackedRisk,
        evidence: WeightedEvidence,
        tails: list[tuple[float, int]],
    ) -> Iterator[str]:
        fewest = [
            _FEWEST_IF_FITTED if explored.exploration.is_only_fitted(i) else FEWEST_EFFECTIVE
            for i in explored.tails_of[risk.name]
        ]
        pairs = zip(tails, fewest, strict=True)
        if any(size < max(least, LEAST_EFFICIENCY * n) for (size, n), least in pairs):
            yield (
                f"The importance weights of {risk.name!r} have degenerated: its tail is worth "
                f"only {min(tails)[0]:.1f} samples, so its interval is unreliable and nothing "
                "is certified. Use more samples, fewer random inputs, or plain sampling."
            )
        for source in self._contradictions(explored, risk, evidence):
            yield (
                f"Failures of {risk.name!r} were seen in {source} that its interval cannot account "
                "for, so nothing is certified. Put each way to fail out as an entry of its own, "
                "with system='series', or use plain sampling."
            )

    def _contradictions(
        self, explored: Explored, risk: TrackedRisk, evidence: WeightedEvidence
    ) -> Iterator[str]:
        own = None
        if self._has_own_values and isinstance(risk.component, RiskComp):
            own = risk.component.current_entries()
        for entry, i in enumerate(explored.tails_of[risk.name]):
            g, tail = evidence.collectors[entry].distribution(), explored.exploration.tails[i]
            threshold = float(tail.target.goal.thresholds)
            margins = Empirical(g.values - threshold, g.mass, g.population)
            yield from objections(explored.exploration, i, margins)
            if own and exceeds(own[entry].exact, g, threshold + tail.decisive_level):
                yield "the problem's own samples"
