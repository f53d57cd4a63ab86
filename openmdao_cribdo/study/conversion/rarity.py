"""Refuse a limit that a converted script's samples are too few to see."""

from __future__ import annotations

from collections.abc import Mapping

from openmdao_cribdo.components.thin_tail import ENOUGH_IN_TAIL, FEWEST_IN_TAIL
from openmdao_cribdo.study.conversion.group import ScriptGroup
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.uncertainty.sample_set import SampleSet


def check_not_too_rare(problem: RiskProblem, larger: Mapping[str, SampleSet] | None = None) -> None:
    """Check plain sampling. ``larger`` has the samples that groups are about to be given.

    With less than one sample in its tail, a driver sees the worst sample and not the limit.
    Samples that have been raised as far as they go must do better, since each pass is then long.
    """
    for risk in problem.risks:
        for group in (each for each in risk.groups if isinstance(each, ScriptGroup)):
            own = group.options["samples"]
            samples = (larger or {}).get(group.pathname, own)
            fewest = 1 if samples is own else FEWEST_IN_TAIL
            if not risk.p or own.weights is not None or len(samples) * risk.p >= fewest:
                continue
            advice = (
                "Write cr.optimize(prob, confidence=0.95, surrogate=True), or importance_sampling"
                f"=True; or give under_uncertainty num_samples={round(ENOUGH_IN_TAIL / risk.p):_}."
                if risk.can_draw
                else "Give under_uncertainty distributions, such as cr.fitted(data, 'lognormal')."
            )
            raise ValueError(
                f"The limit of {risk.p:g} on {risk.name!r} is too rare for plain sampling: of "
                f"{len(samples):,} samples, {len(samples) * risk.p:.2g} lie in its tail. {advice}"
            )
