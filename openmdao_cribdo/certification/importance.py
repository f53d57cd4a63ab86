"""Evidence from importance samples of one sampled model, at its current design."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.evidence import IMPORTANCE, Evidence, Examiner, Request
from openmdao_cribdo.certification.fresh import FreshExaminer, stream
from openmdao_cribdo.certification.problem import RiskProblem
from openmdao_cribdo.certification.tracked_risk import TrackedRisk
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.tails.cross_entropy import Target, adapt
from openmdao_cribdo.tails.proposal import Proposal
from openmdao_cribdo.uncertainty.sample_set import origin
from openmdao_cribdo.uncertainty.uncertainty import from_normal

METHOD = "importance"
# Importance samples are trusted when the tail is worth this many, and this share of those in it.
FEWEST_EFFECTIVE, LEAST_EFFICIENCY = 30, 0.005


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
    drawn = [origin(g.samples_in_use) for g in problem.groups if g.sampled_model is model]
    is_weighted = any(own is not None and own.method == METHOD for own in drawn)
    return ImportanceExaminer() if is_weighted else FreshExaminer()


class ImportanceExaminer(Examiner):
    """Independent samples of a proposal that is adapted to the tails."""

    def default_count(self, risks: list[TrackedRisk]) -> int:
        return 10_000

    def examine(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        rng = np.random.default_rng(request.seed)
        proposal = proposal_for(model, risks, rng, reach_limits=True)
        if proposal is None:
            return FreshExaminer().examine(model, risks, request)

        def draw(size: int) -> tuple[Array, Array]:
            points = proposal.draw(size, "random", rng)
            return points, proposal.likelihood_ratios(points)

        found = stream(model, risks, request, draw, IMPORTANCE)
        for risk in risks:
            evidence = found[risk.name]
            if not risk.has_tail:
                continue
            evidence.assumptions.append("the search has found every way to fail")
            tails = evidence.tails(risk, evidence.intervals(risk.risk.measure, 0.05)[0])
            if any(size < max(FEWEST_EFFECTIVE, LEAST_EFFICIENCY * n) for size, n in tails):
                evidence.doubt = (
                    f"The importance weights of {risk.name!r} have degenerated: its tail is worth "
                    f"only {min(tails)[0]:.1f} samples, so its interval is unreliable and nothing "
                    "is certified. Use more samples, fewer random inputs, or plain sampling."
                )
        return dict(found)


def proposal_for(
    model: SampledModel,
    risks: list[TrackedRisk],
    rng: np.random.Generator,
    *,
    reach_limits: bool,
    start: Proposal | None = None,
) -> Proposal | None:
    """Adapt a proposal to the risks' tails; None if they have none, as a mean has not.

    With ``reach_limits`` a tail also takes in all that is beyond the risk's threshold or limit.
    """
    tails, uncertainty = [risk for risk in risks if risk.has_tail], model.uncertainty
    if not tails or uncertainty is None:
        return None

    def evaluate(points: Array) -> Array:
        values = model.run(from_normal(uncertainty, points))
        return np.vstack([risk.members(values) for risk in tails])

    targets = [
        Target(r.p, level if r.risk.is_probability and (reach_limits or not r.p) else None)
        for r in tails
        for level in r.levels * (model.variable(str(r.output)).size if r.risk.system else 1)
    ]
    return adapt(evaluate, uncertainty.dimension, targets, rng, start)
