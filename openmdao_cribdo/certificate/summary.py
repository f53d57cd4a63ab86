"""A certificate in words."""

import textwrap
from typing import Any

import numpy as np

from openmdao_cribdo.certificate.findings import CertifiedRisk, Findings
from openmdao_cribdo.certificate.wording import (
    input_text,
    listed,
    model_facts,
    shown,
    stored_number,
)
from openmdao_cribdo.measures.risk import TITLES

_STATUS = {
    "not converged": "The driver did not report convergence.",
    "infeasible": "INFEASIBLE: no design was found that meets the constraints.",
    "not certified": "NOT CERTIFIED: the limits could not be shown to hold.",
    "out of budget": "OUT OF BUDGET: the model runs ran out before the work was done.",
    "interrupted": "INTERRUPTED: the run was stopped before the work was done.",
}
_MOST_INPUTS, _MOST_POINTS = 8, 3


def headline(certificate: Findings) -> str:
    """Return the certificate's finding in a sentence or two."""
    level = f"{100 * certificate.confidence:g}% confidence"
    limited = [risk for risk in certificate.risks.values() if risk.verdict]
    finding = {
        "holds": f"Every risk limit holds, with {level}",
        "violated": f"A risk limit is VIOLATED, with {level}",
        "inconclusive": f"INCONCLUSIVE: the samples do not decide every risk limit with {level}",
        None: f"No risk has a limit. The intervals have {level}",
    }[certificate.verdict]
    finding += " (in-sample)" * any(risk.in_sample for risk in limited)
    if certificate.assumptions:
        finding += ", assuming that " + ", and that ".join(certificate.assumptions)
    finding += "."
    status = _STATUS.get(certificate.status or "")
    if not certificate.feasible and certificate.status != "infeasible":
        status = f"{status or ''} INFEASIBLE: the design breaks a constraint or a bound.".strip()
    return f"{status} {finding}" if status else finding


def system_name(system: str | list[list[int]]) -> str:
    """Return what stands for the whole of a system, such as "worst entry"."""
    if isinstance(system, str):
        return "worst entry" if system == "series" else "all entries"
    return "its cut set" if len(system) == 1 else f"worst of {len(system)} cut sets"


def described(risk: Any) -> str:
    """Return the name of a risk's measure, with its level."""
    title, units = TITLES[risk.measure], f" {risk.units}" if risk.units else ""
    title += f", {system_name(risk.system)}" if risk.system else ""
    if risk.threshold is not None:
        return (
            f"{title} {'above' if risk.tail == 'upper' else 'below'} {shown(risk.threshold)}{units}"
        )
    title += "" if risk.alpha is None else f" at {risk.alpha:.10g}"
    return (
        title + (" of the lower tail" if risk.tail == "lower" else "") + (units and f", in{units}")
    )


def conditions(certificate: Findings) -> str:
    """Return which of the paper's certifiability conditions the design meets."""
    return {
        (True, True): "both (data-informed conservativeness and convexity): strongly certifiable",
        (True, False): "data-informed conservativeness; convexity is not shown",
        (False, True): "convexity, but not data-informed conservativeness",
        (False, False): "neither data-informed conservativeness nor convexity",
    }[certificate.conservative, certificate.convex]


def summary(certificate: Findings) -> str:
    lines = [headline(certificate), ""]
    values = [*certificate.design.items(), ("objective", certificate.objective)]
    for name, value in values:
        if value is not None:
            lines.append(f"  {name} = {shown(value, 7)} {certificate.units.get(name, '')}".rstrip())
    if certificate.lower_bound is not None:
        gap = "" if certificate.gap is None else f", gap {certificate.gap:.2g}"
        lines.append(f"  bound on the sampled optimum = {shown(certificate.lower_bound, 7)}{gap}")
    for name, risk in certificate.risks.items():
        lines += ["", f"{name}: {described(risk)}", *(f"  {line}" for line in _risk_lines(risk))]
    for path, model in certificate.provenance.get("models", {}).items():
        lines += ["", f"Inputs of {path or 'the model'}", *(f"  {x}" for x in _input_lines(model))]
    lines += ["", f"Certifiability conditions met: {conditions(certificate)}."]
    cheap = certificate.low_fidelity_runs
    lines.append(
        f"Model runs: {certificate.model_runs:,}"
        + (f", and {cheap:,} of the low-fidelity model" if cheap else "")
    )
    for note in certificate.notes:
        lines += textwrap.wrap(f"Note: {note}", 100, subsequent_indent="  ")
    return "\n".join(lines).replace("\n\n\n", "\n\n")  # There may be no design to show.


def _risk_lines(risk: CertifiedRisk) -> list[str]:
    lines = [
        f"estimate {shown(risk.estimate)}, between {shown(risk.lower)} and {shown(risk.upper)}"
        + " (one-sided towards the limit)" * risk.one_sided
    ]
    if risk.verdict:
        needed = risk.samples_needed
        advice = f"; about {needed:,} samples would decide it" if needed else ""
        lines.append(f"limit {shown(risk.limit)}: {risk.verdict}{advice}")
    tail, own = risk.effective_tail_samples, risk.sampled_value
    method = "bootstrap, in-sample" if risk.in_sample else risk.method
    lines.append(
        f"{method}: {risk.num_samples:,}"
        + ("" if tail is None else f", effectively {tail:,.0f} in the tail")
        + ("" if np.all(np.isnan(own)) else f"; on the problem's own samples: {shown(own)}")
    )
    if risk.pof is not None:
        buffer = shown(risk.buffer, 3)
        lines.append(f"PoF {shown(risk.pof, 4)} beside bPoF {shown(risk.bpof, 4)}, buffer {buffer}")
    if risk.quantile is not None:
        pair = shown(risk.quantile), shown(risk.superquantile)
        lines.append("quantile {} beside superquantile {}".format(*pair))
    return lines + _reliability_lines(risk)


def _reliability_lines(risk: CertifiedRisk) -> list[str]:
    lines = []
    if risk.reliability_index is not None:
        lines.append(f"reliability index {shown(risk.reliability_index, 4)}")
    ranked = sorted(risk.importance, key=lambda name: -risk.importance[name])
    if ranked:
        lines.append(f"importance: {listed([f'{n} {risk.importance[n]:.1%}' for n in ranked])}")
    for point in risk.design_points[:_MOST_POINTS]:
        names = [name for name in dict.fromkeys([*ranked, *point]) if name in point]
        lines.append(f"design point: {listed([f'{n} = {shown(point[n])}' for n in names])}")
    if len(risk.design_points) > _MOST_POINTS:
        lines.append(f"and {len(risk.design_points) - _MOST_POINTS} more in design_points")
    return lines


def _input_lines(model: dict[str, Any]) -> list[str]:
    lines, inputs = [], model["inputs"]
    for name in list(inputs)[:_MOST_INPUTS]:
        mean, std, units = (inputs[name][key] for key in ("mean", "std", "units"))
        moments = f"mean {stored_number(mean)}, std {stored_number(std)} {units or ''}"
        lines.append(f"{name}: {input_text(model, name)}; {moments}".rstrip())
    if len(inputs) > _MOST_INPUTS:
        lines.append(f"and {len(inputs) - _MOST_INPUTS:,} more in provenance")
    return lines + [f"{what}: {text}" for what, text in model_facts(model).items()]
