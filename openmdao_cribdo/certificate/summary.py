"""A certificate in words."""

import textwrap
from typing import Any

import numpy as np

from openmdao_cribdo.certificate.findings import CertifiedRisk, Findings
from openmdao_cribdo.certificate.sensitivities import (
    chief_effects,
    effect_cells,
    fit_text,
    price_text,
)
from openmdao_cribdo.certificate.table import Row, rows_of, table
from openmdao_cribdo.certificate.wording import (
    aligned,
    constraint_text,
    input_text,
    listed,
    model_facts,
    shown,
    stored_number,
)

_STATUS = {
    "not converged": "The driver did not report convergence.",
    "infeasible": "INFEASIBLE: no design was found that meets the constraints.",
    "not certified": "NOT CERTIFIED: the limits could not be shown to hold.",
    "out of budget": "OUT OF BUDGET: the model runs ran out before the work was done.",
    "interrupted": "INTERRUPTED: the run was stopped before the work was done.",
}
_MOST_INPUTS, _MOST_POINTS, _MOST_DETAILED, _MOST_NOMINAL = 8, 3, 2, 12
_MOST_EFFECTS = 5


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


def mood(certificate: Findings) -> str:
    """Return "good", "open" or "bad", for the color of the headline."""
    if certificate.verdict == "violated" or not certificate.feasible:
        return "bad"
    is_good = certificate.verdict == "holds" and certificate.status in (None, "converged")
    return "good" if is_good else "open"


def conditions(certificate: Findings) -> str:
    """Return which of the paper's certifiability conditions the design meets."""
    return {
        (True, True): "both (data-informed conservativeness and convexity): strongly certifiable",
        (True, False): "data-informed conservativeness; convexity is not shown",
        (False, True): "convexity, but not data-informed conservativeness",
        (False, False): "neither data-informed conservativeness nor convexity",
    }[certificate.conservative, certificate.convex]


def summary(certificate: Findings) -> str:
    rows = rows_of(certificate)
    lines = [headline(certificate), "", *table(rows), *_nominal_lines(certificate), ""]
    values = [*certificate.design.items(), ("objective", certificate.objective)]
    for name, value in values:
        if value is not None:
            lines.append(f"  {name} = {shown(value, 7)} {certificate.units.get(name, '')}".rstrip())
    if certificate.lower_bound is not None:
        gap = "" if certificate.gap is None else f", gap {certificate.gap:.2g}"
        lines.append(f"  bound on the sampled optimum = {shown(certificate.lower_bound, 7)}{gap}")
    for row in _detailed(rows):
        own = [*_risk_lines(row.risk), *_cost_lines(certificate, row)]
        lines += ["", f"{row.name}:", *(f"  {line}" for line in own)]
    lines += _sensitivity_lines(certificate) if rows else []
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


def _nominal_lines(certificate: Findings) -> list[str]:
    constraints, lines = certificate.provenance.get("nominal_constraints", {}), []
    for is_reached, title in (
        (True, "Nominal only, with NO limit on their risk"),
        (False, "Nominal constraints that no uncertain input reaches"),
    ):
        own = [constraint_text(n, c) for n, c in constraints.items() if c["reached"] == is_reached]
        if own:
            text = f"{title}: {listed(own, _MOST_NOMINAL)}"
            lines += textwrap.wrap(text, 100, subsequent_indent="  ", break_long_words=False)
    return lines and ["", *lines]


def _detailed(rows: list[Row]) -> list[Row]:
    """Return the few risks that matter most. ``risks`` has as much on the others."""
    if len(rows) <= _MOST_DETAILED:
        return rows
    return [row for row in rows[:_MOST_DETAILED] if row is rows[0] or row.slack < 1]


def _risk_lines(risk: CertifiedRisk) -> list[str]:
    lines = ["its interval is one-sided towards the limit"] * risk.one_sided
    if risk.samples_needed:
        lines.append(f"about {risk.samples_needed:,} samples would decide it")
    tail, own = risk.effective_tail_samples, risk.sampled_value
    method = "bootstrap, in-sample" if risk.in_sample else risk.method
    lines.append(
        f"{method}: {risk.num_samples:,}"
        + ("" if tail is None else f", effectively {tail:,.0f} in the tail")
        + ("" if np.all(np.isnan(own)) else f"; on the problem's own samples: {shown(own)}")
    )
    if risk.pof is not None:
        buffer = "" if risk.buffer is None else f", buffer {shown(risk.buffer, 3)}"
        lines.append(f"PoF {shown(risk.pof, 4)} beside bPoF {shown(risk.bpof, 4)}{buffer}")
    if risk.quantile is not None:
        pair = shown(risk.quantile), shown(risk.superquantile)
        lines.append("quantile {} beside superquantile {}".format(*pair))
    return lines + _reliability_lines(risk)


def _cost_lines(certificate: Findings, row: Row) -> list[str]:
    risk, fit = certificate.risks[row.path], certificate.fits.get(row.path)
    texts = filter(None, [price_text(risk), fit and fit_text(risk, fit)])
    return [line for text in texts for line in textwrap.wrap(text, 98, subsequent_indent="  ")]


def _sensitivity_lines(certificate: Findings) -> list[str]:
    title, effects = chief_effects(certificate)
    lines = aligned(effect_cells(effects[:_MOST_EFFECTS]))
    if len(effects) > _MOST_EFFECTS:
        lines.append(f"and {len(effects) - _MOST_EFFECTS:,} more in sensitivities")
    return ["", title, *(f"  {line}" for line in lines)] if effects else []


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
    return list(dict.fromkeys(lines))  # Entries that fail for the same loads.


def _input_lines(model: dict[str, Any]) -> list[str]:
    lines, inputs = [], model["inputs"]
    for name in list(inputs)[:_MOST_INPUTS]:
        mean, std, units = (inputs[name][key] for key in ("mean", "std", "units"))
        moments = f"mean {stored_number(mean)}, std {stored_number(std)} {units or ''}"
        lines.append(f"{name}: {input_text(model, name)}; {moments}".rstrip())
    if len(inputs) > _MOST_INPUTS:
        lines.append(f"and {len(inputs) - _MOST_INPUTS:,} more in provenance")
    return lines + [f"{what}: {text}" for what, text in model_facts(model).items()]
