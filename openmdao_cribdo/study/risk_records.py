"""The certificate's record of a risk, from the judgements of its entries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.findings import VERDICTS, CertifiedRisk
from openmdao_cribdo.reliability.estimator import BOOTSTRAP, SURROGATE, Runs
from openmdao_cribdo.reliability.exceedance import exceedance
from openmdao_cribdo.reliability.screened import ScreenedEstimate
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.study.tracked_risk import TrackedRisk

_NUMBERS_STORED = 100_000


def runs_of(judgements: Sequence[Judgement]) -> Runs:
    """Return the runs that stand for a risk, where its entries were judged in two ways."""
    every = [judgement.estimate.runs for judgement in judgements]
    return max(every, key=lambda runs: runs.method == SURROGATE)


def record_of(
    risk: TrackedRisk, judgements: Sequence[Judgement], sampled: Array | None
) -> CertifiedRisk:
    """With no judgements, the risk has had no stage, and its record decides nothing."""
    definition, count = risk.risk, len(risk.low)
    ends = (np.nan, 0.0, 1.0) if definition.is_probability else (np.nan, -np.inf, np.inf)
    # An interval that is in doubt bounds nothing.
    found = [(j.interval[0], *ends[1:]) if j.estimate.doubt else j.interval for j in judgements]
    intervals = np.array(found or [ends] * count).T
    if definition.sign < 0 and not definition.is_probability:
        intervals = -intervals[[0, 2, 1]]
    verdicts = {j.verdict for j in judgements} or {"inconclusive" if risk.limited.any() else None}
    verdict = next((each for each in VERDICTS if each in verdicts), None)
    threshold = None
    if definition.is_probability:
        levels = shaped(risk, definition.sign * np.array(risk.levels))
        threshold = np.array(definition.given_level) if definition.has_own_levels else levels
    limit = np.where(np.isfinite(risk.high), risk.high, risk.low)
    record = CertifiedRisk(
        measure=definition.measure,
        alpha=definition.alpha,
        threshold=threshold,
        tail=definition.tail,
        system=definition.system,
        units=definition.units,
        estimate=shaped(risk, intervals[0]),
        lower=shaped(risk, intervals[1]),
        upper=shaped(risk, intervals[2]),
        limit=shaped(risk, np.where(risk.limited, limit, np.nan)) if verdict else None,
        verdict=verdict,
        samples_needed=None,
        method="no samples",
        num_samples=0,
        in_sample=False,
        effective_tail_samples=None,
        sampled_value=shaped(risk, np.full(count, np.nan) if sampled is None else sampled),
    )
    if not judgements:
        return record
    runs = runs_of(judgements)
    needed = [j.needed or 0 for j in judgements if j.verdict == "inconclusive"]
    tails = [size for j in judgements if (size := j.estimate.effective_tail()) is not None]
    return replace(
        record,
        samples_needed=max(needed) if verdict == "inconclusive" and all(needed) else None,
        method=runs.method,
        num_samples=runs.size,
        in_sample=runs.method == BOOTSTRAP,
        effective_tail_samples=min(tails, default=None),
        one_sided=verdict is not None,
        **_conservativeness(risk, judgements),
        **_ways_to_fail(risk, judgements),
        curve=_curve(risk, judgements),
    )


def notes_on(risk: TrackedRisk, judgements: Sequence[Judgement]) -> list[str]:
    name, definition = risk.name, risk.risk
    notes = [note for judgement in judgements for note in judgement.estimate.notes]
    if definition.has_own_levels and not definition.is_probability:
        notes.append(f"The values of {name!r} are margins over the limits {definition.limit}.")
    if any(judgement.estimate.is_rescaled for judgement in judgements):
        notes.append(
            f"The entries of {name!r} scatter on unlike scales, so each was taken in its own. That "
            "leaves its PoF as it is, and gives no bPoF or quantile beside it."
        )
    elif definition.is_relative:
        notes.append(f"Beside the PoF of {name!r}, each margin counts as a part of its threshold.")
    if {j.verdict for j in judgements} - {None} == {"holds"}:
        notes += _beyond_data(risk)
    if failed := runs_of(judgements).failed:
        notes.append(
            f"{failed:,} of the samples for {name!r} could not be evaluated, and count as failures."
        )
    return notes


def _beyond_data(risk: TrackedRisk) -> list[str]:
    """Note each kernel density whose data are too few to have seen the risk's tail."""
    rarest = min(risk.high) if risk.risk.is_probability else risk.p
    joints = filter(None, (model.uncertainty for model in risk.models))
    return [
        f"The kernel density of {name!r} has {count:,} values, too few to show a tail of "
        f"{rarest:.3g}. So {risk.name!r} holds only for the kernels' own light tail, and the "
        "confidence does not cover the data. With cr.fitted it does."
        for joint in joints
        for name, count in joint.smoothed_data.items()
        if rarest and count * rarest < 1
    ]


def screened_count(judgements: Sequence[Judgement]) -> int:
    return sum(isinstance(judgement.estimate, ScreenedEstimate) for judgement in judgements)


def shaped(risk: TrackedRisk, values: Any) -> Any:
    return np.reshape(values, risk.shape) if risk.shape else float(np.ravel(values)[0])


def _conservativeness(risk: TrackedRisk, judgements: Sequence[Judgement]) -> dict[str, Any]:
    rows = [{} if j.estimate.is_rescaled else j.estimate.conservativeness() for j in judgements]
    signs = dict.fromkeys(["pof", "bpof", "buffer"], 1.0)
    signs |= dict.fromkeys(["quantile", "superquantile"], risk.risk.sign)
    return {
        name: shaped(risk, [sign * row.get(name, np.nan) for row in rows])
        for name, sign in signs.items()
        if any(name in row for row in rows)
    }


def nearest(judgements: Sequence[Judgement]) -> Judgement:
    """Return that of the entry which is nearest to its limit, or else of the worst."""

    def nearness(judgement: Judgement) -> tuple[bool, bool, float]:
        own, (value, lower, upper) = judgement.estimate.requirement, judgement.interval
        is_limited = own.high < np.inf
        if is_limited and own.is_probability:
            value = upper / max(own.high, 1e-300)
        elif is_limited:
            value = (upper - own.high) / max(upper - lower, 1e-300)
        has_runs = not isinstance(judgement.estimate, ScreenedEstimate)
        return has_runs, is_limited, float(np.nan_to_num(value, nan=-np.inf))

    return max(judgements, key=nearness)


def _curve(risk: TrackedRisk, judgements: Sequence[Judgement]) -> dict[str, Any]:
    """Return the tail of the `nearest` entry, in the output's own sense."""
    worst = nearest(judgements)
    estimate, value = worst.estimate.deciding, worst.interval.estimate
    if estimate is not worst.estimate:
        value = estimate.interval(estimate.requirement.measure, worst.errors.holds).estimate
    is_shown = not (worst.estimate.doubt or worst.estimate.is_rescaled)
    curve = exceedance(estimate, value, worst.errors.holds) if is_shown else {}
    if curve and estimate is not worst.estimate:
        curve["cautious"] = np.array(1.0)
    for key in curve.keys() & {"levels", "mean", "true", "predicted"}:
        curve[key] = risk.risk.sign * curve[key]
    return curve and {"entry": worst.estimate.requirement.entry, **curve}


def _ways_to_fail(risk: TrackedRisk, judgements: Sequence[Judgement]) -> dict[str, Any]:
    """Return its reliability indices, and its design points in the inputs' names and units."""
    estimates = [judgement.estimate for judgement in judgements]
    indices = [
        min((p.index for p in e.design_points), default=e.reliability_index) for e in estimates
    ]
    if risk.model is None or risk.model.uncertainty is None or set(indices) == {None}:
        return {}
    found = {"reliability_index": shaped(risk, np.array(indices, dtype=float))}
    points = sorted((p for each in estimates for p in each.design_points), key=lambda p: p.index)
    if not points:
        return found
    uncertainty, logs = risk.model.uncertainty, special.log_ndtr([-p.index for p in points])
    directions = np.array([point.direction for point in points])
    shown = points[: max(_NUMBERS_STORED // uncertainty.dimension, 1)]
    values = uncertainty.values_at(np.array([point.point for point in shown]))
    return found | {
        "design_points": [
            {name: own[i] if own.ndim > 1 else own[i].item() for name, own in values.items()}
            for i in range(len(shown))
        ],
        "importance": uncertainty.importance(directions, np.exp(logs - logs.max())),
    }
