"""From evidence to intervals, and from intervals and limits to verdicts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.certificate import CertifiedRisk
from openmdao_cribdo.certification.evidence import BOOTSTRAP, IMPORTANCE, Evidence
from openmdao_cribdo.certification.subjects import Subject
from openmdao_cribdo.measures.bootstrap import bootstrap_interval
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.intervals import interval, tail_size

# Importance samples are trusted when the tail is worth this many, and this share of those in it.
FEWEST_EFFECTIVE, LEAST_EFFICIENCY = 30, 0.005
_MOST_NEEDED = 1e15


@dataclass(frozen=True)
class Judgement:
    """A risk's record, with what tightening its limit needs."""

    record: CertifiedRisk
    evidence: Evidence | None
    degenerate: bool = False


def judge(subject: Subject, evidence: Evidence | None, error: float, seed: int) -> Judgement:
    """Judge a risk, with this probability of error for each entry. No evidence decides nothing."""
    risk, sampled = subject.risk, subject.sampled_value()
    if evidence is None:
        low, high = (0.0, 1.0) if risk.is_probability else (-np.inf, np.inf)
        estimate, lower, upper = (np.full(len(sampled), end) for end in (np.nan, low, high))
        collectors = []
    else:
        collectors = evidence.collectors
        estimate, lower, upper = intervals_of(risk.measure, evidence, error, seed)
        if not risk.is_probability and risk.sign < 0:
            estimate, lower, upper = -estimate, -upper, -lower
        constant = np.array([c.lowest == c.highest for c in collectors])
        if subject.is_deterministic and not risk.is_probability:
            # A deterministic value is exact, and meets its limit to an optimizer's tolerance.
            inside = np.clip(estimate, subject.low, subject.high)
            exact = np.where(np.abs(estimate - inside) <= 1e-6 * np.abs(inside), inside, estimate)
            estimate, lower, upper = (
                np.where(constant, exact, v) for v in (estimate, lower, upper)
            )
    tails = [_tail(subject, c, e) for c, e in zip(collectors, estimate, strict=False)]
    effective = min((size for size, _ in tails), default=None) if risk.measure != "mean" else None
    degenerate = (
        evidence is not None
        and evidence.method == IMPORTANCE
        and risk.measure != "mean"
        and any(size < max(FEWEST_EFFECTIVE, LEAST_EFFICIENCY * count) for size, count in tails)
    )
    verdict = needed = None
    count = collectors[0].count if collectors else 0
    if subject.limited.any():
        undecided = (upper > subject.high) | (lower < subject.low)
        if degenerate:
            verdict = "inconclusive"
        elif np.any((lower > subject.high) | (upper < subject.low)):
            verdict = "violated"
        else:
            verdict = "inconclusive" if undecided.any() else "holds"
        if verdict == "inconclusive" and count and not degenerate:
            needed = _samples_needed(subject, undecided, estimate, lower, upper, count)

    def shaped(values: Any) -> Any:
        return np.reshape(values, subject.shape) if subject.shape else float(np.ravel(values)[0])

    limit = np.where(np.isfinite(subject.high), subject.high, subject.low)
    record = CertifiedRisk(
        measure=risk.measure,
        alpha=risk.alpha,
        threshold=None if risk.threshold is None else shaped(risk.sign * np.array(subject.levels)),
        tail=risk.tail,
        system=risk.system,
        units=risk.units,
        estimate=shaped(estimate),
        lower=shaped(lower),
        upper=shaped(upper),
        limit=shaped(np.where(subject.limited, limit, np.nan)) if verdict else None,
        verdict=verdict,
        samples_needed=needed,
        method="no samples" if evidence is None else evidence.method,
        num_samples=count,
        in_sample=evidence is not None and evidence.method == BOOTSTRAP,
        effective_tail_samples=effective,
        sampled_value=shaped(sampled),
        **{name: shaped(v) for name, v in _conservativeness(collectors, risk.sign).items()},
    )
    return Judgement(record, evidence, degenerate)


def intervals_of(measure: str, evidence: Evidence, error: float, seed: int) -> Array:
    """Return the estimates, lower ends and upper ends of all entries, with large values bad."""
    if evidence.method == BOOTSTRAP:
        return np.array(
            [bootstrap_interval(measure, c, error, seed) for c in evidence.collectors]
        ).T
    return np.array([interval(measure, c, error) for c in evidence.collectors]).T


def _tail(subject: Subject, collector: Collector, estimate: float) -> tuple[float, int]:
    """Return the effective and the actual number of samples in the tail that decides."""
    g, p = collector.distribution(), subject.p or 0.0
    if subject.risk.is_probability:
        # A weighted tail is judged where the proposal aimed: at the limit, unless that is passed.
        p = estimate if g.mass is None else max(estimate, p)
    if g.mass is None:
        return tail_size(g, p), 0
    return tail_size(g, p), int(np.count_nonzero(g.values >= g.quantile(p)))


def _samples_needed(
    subject: Subject, undecided: Array, estimate: Array, lower: Array, upper: Array, count: int
) -> int:
    """The count at which each interval would just clear its limit, if the estimate stayed put."""
    factors = [1.0]
    for i in np.flatnonzero(undecided):
        limit = subject.high[i] if upper[i] > subject.high[i] else subject.low[i]
        reach = upper[i] - estimate[i] if estimate[i] <= limit else estimate[i] - lower[i]
        if not np.isfinite(reach):
            factors.append(max(100 / ((subject.p or 1 / count) * count), 2))
        else:
            ratio = reach / max(abs(limit - estimate[i]), 1e-12 * reach)
            # With no failure seen the interval shrinks as 1 / n, and otherwise as its root.
            factors.append(ratio if subject.risk.is_probability and estimate[i] == 0 else ratio**2)
    needed = min(1.1 * max(factors) * count, _MOST_NEEDED)
    unit = 10 ** max(int(math.log10(needed)) - 1, 0)
    return math.ceil(needed / unit) * unit


def _conservativeness(collectors: list[Collector], sign: float) -> dict[str, list[float]]:
    rows = []
    for collector in collectors:
        g, p, t = collector.distribution(), collector.p, collector.threshold
        row = dict.fromkeys(["pof", "bpof", "buffer", "quantile", "superquantile"], np.nan)
        if t is not None:
            bpof = g.bpof(t)
            buffer = t - g.buffer_start(t) if 0 < bpof < 1 else (np.inf if bpof else 0.0)
            row |= {"pof": g.pof(t), "bpof": bpof, "buffer": buffer}
        if p is not None:
            row |= {"quantile": sign * g.quantile(p), "superquantile": sign * g.superquantile(p)}
        rows.append(row)
    columns = {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}
