"""Refuse a limit that a converted script's samples are too few to see."""

from __future__ import annotations

from openmdao_cribdo.components.thin_tail import ENOUGH_IN_TAIL
from openmdao_cribdo.study.conversion.group import ScriptGroup
from openmdao_cribdo.study.problem import RiskProblem


def check_not_too_rare(problem: RiskProblem) -> None:
    """Call it once the samples that a driver is to have are known."""
    for risk in problem.risks:
        for group in risk.groups:
            samples = group.options["samples"]
            if not (isinstance(group, ScriptGroup) and risk.p and samples.weights is None):
                continue
            if len(samples) * risk.p < 1:  # The driver would see the worst sample, not the limit.
                raise ValueError(
                    f"The limit of {risk.p:g} on {risk.name!r} is too rare for plain sampling: "
                    f"{len(samples) * risk.p:.2g} of the {len(samples):,} samples lie in its "
                    "tail. Write cr.optimize(prob, confidence=0.95, surrogate=True), or "
                    "importance_sampling=True; or give under_uncertainty "
                    f"num_samples={round(ENOUGH_IN_TAIL / risk.p):_}."
                )
