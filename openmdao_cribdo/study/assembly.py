"""Put a certificate together from the judgements, the design and its other constraints."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certification.verdicts import Judgement
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.study.feasibility import violations
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.provenance import input_assumptions, provenance_of
from openmdao_cribdo.study.tracked_risk import TrackedRisk


def assemble(
    problem: RiskProblem, judgements: Mapping[str, Judgement], confidence: float
) -> Certificate:
    """Return the certificate of the design at which the model was last run."""
    prob = problem.prob
    variables, objectives, _ = _openmdao.driver_metadata(prob)
    known = prob.model.get_io_metadata("output", ["units"], return_rel_names=False)
    design = {name: np.array(value) for name, value in problem.design().items()}
    units = {name: known[variables[name]["source"]].get("units") for name in design}
    if len(objectives) == 1:
        units["objective"] = known[next(iter(objectives.values()))["source"]]["units"]

    judged = {source for risk in problem.risks for source in _limit_sources(risk)}
    broken = violations(prob, problem.own_variables() | judged)
    for judgement in judgements.values():
        if judgement.doubt:
            problem.note(judgement.doubt, warn=True)
    notes = [f"Constraint {text}." for _, text in broken.values()] + problem.notes
    notes += _uncertified(problem, judged)
    notes += [note for judgement in judgements.values() for note in judgement.notes]
    assumptions = input_assumptions(problem) + [
        text for j in judgements.values() if j.evidence for text in j.evidence.assumptions
    ]

    used = [risk for risk in problem.risks if risk.used_outputs] or problem.risks
    tails = {risk.risk.measure for risk in used} - {"mean"}
    return Certificate(
        risks={name: judgement.record for name, judgement in judgements.items()},
        confidence=float(confidence),
        design={name: float(v.item()) if v.size == 1 else v for name, v in design.items()},
        objective=problem.objective(),
        units={name: unit for name, unit in units.items() if unit},
        feasible=not broken,
        conservative=bool(tails) and tails <= {"superquantile", "bpof"},
        notes=list(dict.fromkeys(notes)),
        assumptions=list(dict.fromkeys(assumptions)),
        provenance=provenance_of(problem, judgements),
    )


def _limit_sources(risk: TrackedRisk) -> list[str]:
    """Return the outputs whose constraints the risk's verdict stands for."""
    component = risk.component
    own = [component.limited_output] if isinstance(component, RiskComp) and component.limit else []
    return [risk.measure_output, *(f"{risk.name}.{name}" for name in [*own, "excess"])]


def _uncertified(problem: RiskProblem, judged: set[str]) -> list[str]:
    sampled = {risk.name for risk in problem.risks}
    sampled |= {name for group in problem.groups for name in group.sample_outputs()}
    random = set().union(*map(Wiring(problem.risks[0].component).downstream, sampled))
    return [
        f"Constraint {name!r} depends on the samples but is no limit on a risk, so it is NOT "
        "certified: it was checked only on the samples that the driver had."
        for name, meta in _openmdao.driver_metadata(problem.prob)[2].items()
        if meta["source"] in random - judged
    ]
