"""Which estimator judges each source of a problem, and what a method cannot serve."""

from __future__ import annotations

import math
from functools import partial

from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import ENOUGH_IN_TAIL
from openmdao_cribdo.rbdo.design_problem import Model
from openmdao_cribdo.reliability.estimator import Estimator
from openmdao_cribdo.reliability.importance.estimator import ImportanceSampling
from openmdao_cribdo.reliability.monte_carlo import Bootstrap, MonteCarlo
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.openmdao_problem import WEIGHTED, OpenMDAOProblem
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.sources import Source, WrappedModel
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import draw

# A vectorised model can afford this many samples in its tail, and this many in all.
_VECTORISED_TAIL, _MOST_GROWN = 500, 2**20


def estimators_for(
    study: OpenMDAOProblem, surrogate: bool, weighted: bool | None, is_driven: bool
) -> dict[Model, Estimator]:
    """With ``weighted`` None, importance samples of the problem's own are judged by their like."""
    found: dict[Model, Estimator] = {}
    drawn = {group.pathname: group.samples_in_use.origin for group in study.problem.groups}
    for source in study.models:
        own, origin = source.requirements, drawn.get(source.name)
        is_weighted = (
            origin is not None and origin.method == WEIGHTED if weighted is None else weighted
        )
        if not source.risks[0].can_draw:
            found[source] = Bootstrap(own, partial(_data, study, source))
        elif surrogate:
            found[source] = ControlVariate(own, at_limit=is_driven)
        elif is_weighted and isinstance(source, WrappedModel) and any(r.has_tail for r in own):
            found[source] = ImportanceSampling(own, study.sampled)
        else:
            found[source] = MonteCarlo(own, max(risk.samples_shape[0] for risk in source.risks))
    return found


def _data(study: OpenMDAOProblem, source: Source) -> list:
    """A driver may have had its runs from a store that does not say what they depend on."""
    stored = [group for risk in source.risks for group in risk.groups if group.options["store"]]
    for group in stored:
        group.forget_runs()
    if stored:
        study.prepare(with_samples=True)
    return [study.sampled(requirement) for requirement in source.requirements]


def check_possible(problem: RiskProblem, option: str, is_driven: bool) -> None:
    """Refuse a method that draws samples of its own, for a risk that cannot be given any."""
    for risk in problem.risks:
        if not risk.can_draw:
            fault = "its samples are data with no distribution behind them"
        elif risk.output is None:
            fault = "its samples pass through another component. Move that into the model"
        elif option == "surrogate" and risk.p == 0:
            fault = "a worst case has no design point. Give an alpha below 1, or a limit above 0"
        elif option == "surrogate" and is_driven and not isinstance(risk.component, RiskComp):
            fault = "an AdaptivePoFComp draws its own samples. Use a SamplingGroup with a PoFComp"
        else:
            continue
        raise ValueError(f"{option} cannot serve {risk.name!r}: {fault}.")
    why = "of which none would be run" if option == "surrogate" else "and would not weight them"
    for group in problem.groups if is_driven else ():
        for name in problem.other_users(group):
            raise ValueError(
                f"{option} cannot serve {group.pathname!r}: {name!r} takes its samples, {why}."
            )


def grown(problem: RiskProblem, group: SamplingGroup, budget: float) -> SampleSet | None:
    """Draw more samples where a tail is so thin that the design would follow its noise."""
    samples, risks = group.options["samples"], problem.risks_of(group.sampled_model)
    drawn, rarest = samples.origin, min((risk.p for risk in risks if risk.p), default=None)
    is_fixed = problem.other_users(group) or any(
        c.options["shape"] or c.options["weights"] is not None or "slack" in c.own_variables
        for c in problem.components
        if group in c.link.sources
    )
    if drawn is None or rarest is None or is_fixed or samples.population:
        return None
    tail = _VECTORISED_TAIL if group.sampled_model.is_vectorised else ENOUGH_IN_TAIL
    # An optimization takes some tens of passes, and the stages as much again.
    most = min(_MOST_GROWN, budget / 100, group.most_samples)
    count = 2 ** min(math.ceil(math.log2(tail / rarest)), math.floor(math.log2(max(most, 1))))
    if len(samples) * rarest >= tail or count <= len(samples):
        return None
    problem.note(f"The {len(samples):,} samples of {group.pathname!r} were raised to {count:,}.")
    return draw(drawn.uncertainty, count, drawn.method, drawn.seed)
