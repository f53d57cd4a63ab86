"""From evidence and limits to verdicts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.findings import CertifiedRisk
from openmdao_cribdo.certification.advice import is_tied, samples_needed
from openmdao_cribdo.certification.evidence import BOOTSTRAP, Evidence, SampleEvidence
from openmdao_cribdo.study.tracked_risk import TrackedRisk


@dataclass(frozen=True)
class Judgement:
    """A risk's record, with the evidence and the ``error`` of each entry that it rests on.

    A ``doubt`` is why nothing could be certified, whatever the interval says.
    """

    record: CertifiedRisk
    evidence: Evidence | None = None
    error: float = 0.0
    doubt: str | None = None
    notes: list[str] = field(default_factory=list)


def unjudged(risk: TrackedRisk, sampled: Array | None) -> Judgement:
    """Return the record of a risk that has had no look. It decides nothing."""
    low, high = (0.0, 1.0) if risk.risk.is_probability else (-np.inf, np.inf)
    intervals = np.array([np.full(len(risk.low), end) for end in (np.nan, low, high)])
    verdict = "inconclusive" if risk.limited.any() else None
    return Judgement(
        _record(risk, intervals, verdict, intervals[0] if sampled is None else sampled)
    )


def judge(risk: TrackedRisk, evidence: Evidence, error: float) -> Judgement:
    """Judge a risk. An entry that breaks its limit "holds" with probability ``error`` at most."""
    intervals = _intervals(risk, evidence, error)
    estimate, lower, upper = intervals
    doubt, verdict, needed = evidence.doubt or _barred(risk), None, None
    if risk.limited.any():
        if doubt:
            verdict = "inconclusive"
        elif np.any((lower > risk.high) | (upper < risk.low)):
            verdict = "violated"
        elif np.all((upper <= risk.high) & (lower >= risk.low)):
            verdict = "holds"
        else:
            verdict, needed = "inconclusive", samples_needed(risk, evidence, intervals, error)
    sampled = evidence.details.get("sampled_value")
    found = evidence.conservativeness(risk.risk.sign)
    record = replace(
        _record(risk, intervals, verdict, risk.sampled_value() if sampled is None else sampled),
        samples_needed=needed,
        method=evidence.method,
        num_samples=evidence.count,
        in_sample=evidence.method == BOOTSTRAP,
        effective_tail_samples=evidence.effective_tail(risk, estimate),
        one_sided=verdict is not None,
        **{name: _shaped(risk, values) for name, values in found.items()},
    )
    record = replace(record, **{k: v for k, v in evidence.details.items() if k != "sampled_value"})
    return Judgement(record, evidence, error, doubt, _notes(risk, evidence, verdict))


def _intervals(risk: TrackedRisk, evidence: Evidence, error: float) -> Array:
    """An end that faces a limit alone can make it hold, so it may take all of the error."""
    definition = risk.risk

    def at(total: float) -> Array:
        found = evidence.intervals(definition.measure, total)
        return found if definition.is_probability or definition.sign > 0 else -found[[0, 2, 1]]

    intervals = at(error)
    if risk.limited.any():
        faces_limit = np.isfinite([risk.low, risk.high])
        intervals[1:] = np.where(faces_limit, at(min(2 * error, 1.0))[1:], intervals[1:])
    if (
        risk.is_deterministic
        and not definition.is_probability
        and isinstance(evidence, SampleEvidence)
    ):
        # A deterministic value is exact, and meets its limit to an optimizer's tolerance.
        estimate = intervals[0]
        inside = np.clip(estimate, risk.low, risk.high)
        exact = np.where(np.abs(estimate - inside) <= 1e-6 * np.abs(inside), inside, estimate)
        intervals = np.where([c.lowest == c.highest for c in evidence.collectors], exact, intervals)
    return intervals


def _barred(risk: TrackedRisk) -> str | None:
    """Return why the samples are not those of the user's model, if that is known."""
    for model in risk.models:
        outputs = model.outputs if risk.output is None else [risk.output]
        for caution in model.cautions(outputs):
            if caution.bars and set(caution.outputs) & set(outputs):
                return caution.text
    return None


def _shaped(risk: TrackedRisk, values: Any) -> Any:
    return np.reshape(values, risk.shape) if risk.shape else float(np.ravel(values)[0])


def _record(
    risk: TrackedRisk, intervals: Array, verdict: str | None, sampled: Array
) -> CertifiedRisk:
    definition, limit = risk.risk, np.where(np.isfinite(risk.high), risk.high, risk.low)
    threshold = None
    if definition.has_own_levels:
        threshold = np.array(definition.given_level)
    elif definition.is_probability:
        threshold = _shaped(risk, definition.sign * np.array(risk.levels))
    return CertifiedRisk(
        measure=definition.measure,
        alpha=definition.alpha,
        threshold=threshold if definition.is_probability else None,
        tail=definition.tail,
        system=definition.system,
        units=definition.units,
        estimate=_shaped(risk, intervals[0]),
        lower=_shaped(risk, intervals[1]),
        upper=_shaped(risk, intervals[2]),
        limit=_shaped(risk, np.where(risk.limited, limit, np.nan)) if verdict else None,
        verdict=verdict,
        samples_needed=None,
        method="no samples",
        num_samples=0,
        in_sample=False,
        effective_tail_samples=None,
        sampled_value=_shaped(risk, sampled),
    )


def _notes(risk: TrackedRisk, evidence: Evidence, verdict: str | None) -> list[str]:
    notes, name, definition = list(evidence.notes), risk.name, risk.risk
    collectors = evidence.collectors if isinstance(evidence, SampleEvidence) else []
    tied = [c for c in collectors if is_tied(c, definition.measure)]
    if tied and not risk.is_deterministic:
        where = "all" if any(c.lowest == c.highest for c in tied) else "the worst of its"
        advice = (
            " Limit the quantity before it is clipped, leave a constant entry out, or use a PoF."
        )
        notes.append(
            f"An output of {name!r} has one value in {where} {evidence.count:,} samples. They "
            f"cannot show how large a rarer value would be.{advice * (verdict != 'holds')}"
        )
    if definition.has_own_levels and not definition.is_probability:
        notes.append(f"The values of {name!r} are margins over the limits {definition.limit}.")
    if definition.is_relative:
        notes.append(f"Beside the PoF of {name!r}, each margin counts as a part of its threshold.")
    if evidence.method == BOOTSTRAP:
        notes.append(
            f"{name!r} has no distribution to draw from, so its interval is a bootstrap of its own "
            "samples. It is optimistic for a design that was fitted to them."
        )
    if evidence.failed:
        notes.append(
            f"{evidence.failed:,} of the samples for {name!r} could not be evaluated, "
            "and count as failures."
        )
    return notes
