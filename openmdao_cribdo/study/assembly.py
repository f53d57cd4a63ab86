"""Put a certificate together from the judgements, the design and its other constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._json import encoded
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.components.forms import ENTRIES
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.study.feasibility import violations
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.provenance import behind_samples, input_assumptions, provenance_of
from openmdao_cribdo.study.risk_records import nearest, notes_on, record_of, screened_count
from openmdao_cribdo.study.tracked_risk import TrackedRisk


def assemble(
    problem: RiskProblem, judgements: Sequence[Judgement], confidence: float, is_sampled: bool
) -> Certificate:
    """Return the certificate of the design at which the model was last run.

    ``is_sampled`` says whether the problem's own samples were run there.
    """
    prob = problem.prob
    variables, objectives, _ = _openmdao.driver_metadata(prob)
    known = prob.model.get_io_metadata("output", ["units"], return_rel_names=False)
    design = {name: np.array(value) for name, value in problem.design().items()}
    units = {name: known[variables[name]["source"]].get("units") for name in design}
    if len(objectives) == 1:
        units["objective"] = known[next(iter(objectives.values()))["source"]]["units"]

    by_risk: dict[str, list[Judgement]] = {risk.name: [] for risk in problem.risks}
    for judgement in judgements:
        by_risk[judgement.estimate.requirement.name].append(judgement)
        if judgement.estimate.doubt:
            problem.note(judgement.estimate.doubt.text, warn=True)
    records = {
        risk.name: record_of(risk, by_risk[risk.name], risk.sampled_value() if is_sampled else None)
        for risk in problem.risks
    }
    judged = {source for risk in problem.risks for source in _limit_sources(risk)}
    broken = violations(prob, problem.own_variables() | judged)
    notes = [f"Constraint {text}." for _, text in broken.values()] + problem.notes
    notes += _uncertified(problem, judged)
    for risk in problem.risks if judgements else ():
        notes += notes_on(risk, by_risk[risk.name])
    searched = _searched(problem, by_risk)
    notes += filter(
        None, (model.why_no_gradients() for model in problem.models if model.path in searched)
    )
    used = [risk for risk in problem.risks if risk.used_outputs] or problem.risks
    tails = {risk.risk.measure for risk in used} - {"mean"}
    return Certificate(
        risks=records,
        confidence=float(confidence),
        design={name: float(v.item()) if v.size == 1 else v for name, v in design.items()},
        objective=problem.objective(),
        units={name: unit for name, unit in units.items() if unit},
        feasible=not broken,
        conservative=bool(tails) and tails <= {"superquantile", "bpof"},
        notes=list(dict.fromkeys(notes + _notes_on_method(judgements))),
        assumptions=input_assumptions(problem) + [_assumption(*pair) for pair in searched.items()],
        provenance=provenance_of(problem, by_risk, is_sampled),
        fits={name: fit for name, own in by_risk.items() if (fit := _fit(own))},
    )


def _fit(judgements: Sequence[Judgement]) -> dict[str, Any] | None:
    """Return what fitted inputs do to the entry that is nearest to its limit."""
    fitted = [j for j in judgements if j.estimate.deciding is not j.estimate]
    if not fitted:
        return None
    estimate = nearest(fitted).estimate
    return encoded({"entry": estimate.requirement.entry, **(estimate.fit or {})})


def _searched(problem: RiskProblem, by_risk: dict[str, list[Judgement]]) -> dict[str, int]:
    """Return the failure regions found for each model whose verdict rests on a search."""
    found: dict[str, dict[str, int]] = {}
    for risk in (risk for risk in problem.risks if risk.has_tail or risk.limited.any()):
        for runs in (judgement.estimate.runs for judgement in by_risk[risk.name]):
            if runs.regions is not None:
                found.setdefault(risk.models[0].path, {})[runs.method] = runs.regions
    return {path: sum(counts.values()) for path, counts in found.items()}


def _assumption(path: str, count: int) -> str:
    """Return the clause that follows "assuming that" in a certificate's first line."""
    if count == 1:
        return f"the 1 failure region found for {path!r} is all there is"
    if count:
        return f"the {count:,} failure regions found for {path!r} are all there are"
    return f"the search, which found no failure region for {path!r}, has missed none"


def _notes_on_method(judgements: Sequence[Judgement]) -> list[str]:
    notes, limited = [], [judgement for judgement in judgements if judgement.verdict]
    if len(limited) > 1 and limited[0].errors.holds > 3 * limited[0].errors.violated:
        notes.append(
            "The bounds are one at a time: each has the confidence, and so has the verdict that "
            "all hold."
        )
    if count := screened_count(judgements):
        notes.append(
            f"{count:,} of {len(judgements):,} entries are constant or far from their limits. "
            "Their values are to first order, and were checked on the runs made for the others."
        )
    return notes


def _limit_sources(risk: TrackedRisk) -> list[str]:
    """Return the outputs whose constraints the risk's verdict stands for."""
    component = risk.component
    own = [component.limited_output] if isinstance(component, RiskComp) and component.limit else []
    return [risk.measure_output, *(f"{risk.name}.{name}" for name in [*own, "excess", ENTRIES])]


def _uncertified(problem: RiskProblem, judged: set[str]) -> list[str]:
    unjudged = behind_samples(problem) - judged
    return [
        f"Constraint {name!r} depends on the samples but is no limit on a risk, so it is NOT "
        "certified: it was checked only on the samples that the driver had."
        for name, meta in _openmdao.driver_metadata(problem.prob)[2].items()
        if meta["source"] in unjudged
    ]
