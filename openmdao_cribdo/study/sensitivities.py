"""The certificate's sensitivities and prices, from the judgements and the optimum's rates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.rbdo.design_problem import Model
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.sensitivity.risks import RiskSlopes, slopes_of
from openmdao_cribdo.reliability.sensitivity.samples import Stage
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.study.nominal_slopes import through_nominal
from openmdao_cribdo.study.prices import LEVEL, LOGARITHM, SCATTER, Rates
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.risk_records import shaped
from openmdao_cribdo.study.tracked_risk import TrackedRisk
from openmdao_cribdo.uncertainty.joint import JointDistribution
from openmdao_cribdo.uncertainty.shifts import MOMENTS

# A risk with more entries times inputs than this keeps none of its own, or they would be megabytes.
_NUMBERS_STORED = 20_000


def with_sensitivities(
    problem: RiskProblem,
    certificate: Certificate,
    judgements: Sequence[Judgement],
    models: Iterable[Model],
    rates: Rates | None = None,
    covers_fits: bool = False,
) -> Certificate:
    """Without ``rates`` there is no optimum, and only the risks get their sensitivities.

    If the optimum ``covers_fits``, all are those of the cautious fit that it was held to.
    """
    slopes: dict[Requirement, RiskSlopes] = {}
    for model in models:
        joints = model.distributions()
        # Groups that draw apart from one distribution cannot be told from each other by it.
        for joint in (joint for joint in joints if joints.count(joint) == 1):
            own = {each for each in model.requirements if _joint(problem.risk(each.name)) is joint}
            judged = [j for j in judgements if j.estimate.requirement in own]
            priced = {each for each in own if _rate(rates, each).any()}
            try:
                slopes |= slopes_of(Stage(joints, joint, covers_fits), judged, priced)
            except ValueError as error:  # A distribution may not exist with its moments moved.
                note = f"{model.name!r} has no sensitivities: {error}"
                certificate = replace(certificate, notes=[*certificate.notes, note])
    by_risk: dict[str, list[Requirement]] = {}
    for judgement in judgements:
        by_risk.setdefault((r := judgement.estimate.requirement).name, []).append(r)
    risks = dict(certificate.risks)
    for name, entries in by_risk.items():
        risk, found = problem.risk(name), [slopes.get(own) for own in entries]
        fields = _of_risk(risk, found) | (_price(risk, found, rates) if rates else {})
        curve = risks[name].curve
        if curve and (drawn := found[curve["entry"]]):
            fields["curve"] = curve | {"scale": drawn.scale}
        risks[name] = replace(risks[name], **fields)
    fields = _of_objective(problem, by_risk, slopes, rates) if rates and judgements else {}
    return replace(certificate, risks=risks, **fields)


def _joint(risk: TrackedRisk) -> JointDistribution | None:
    return risk.models[0].uncertainty if risk.can_draw and len(risk.models) == 1 else None


def _rate(rates: Rates | None, own: Requirement) -> Array:
    return rates.of_risks[own.name][:, own.entry] if rates else np.zeros(3)


def _of_risk(risk: TrackedRisk, found: Sequence[RiskSlopes | None]) -> dict[str, Any]:
    joint = _joint(risk)
    if joint is None or not any(found) or len(found) * joint.dimension > _NUMBERS_STORED:
        return {}
    unknown = np.full((2, len(MOMENTS), joint.dimension), np.nan)
    values, errors = np.stack([unknown if s is None else s.measure for s in found], axis=2)
    sign = 1.0 if risk.risk.is_probability else risk.risk.sign
    return {
        "sensitivities": _by_input(joint, sign * values, risk.shape),
        "sensitivity_errors": _by_input(joint, errors, risk.shape),
    }


def _price(risk: TrackedRisk, found: Sequence[RiskSlopes | None], rates: Rates) -> dict[str, Any]:
    """To ease a limit is to lower the risk, so the price is the opposite of the risk's rate."""
    if not risk.limited.any():
        return {}
    rate = rates.of_limits[risk.name]
    price, error = -risk.risk.sign * rate[LEVEL], np.full(len(found), rates.error)
    if risk.risk.is_probability:
        scale, doubt = np.array([(s.scale, s.error) if s else (np.nan,) * 2 for s in found]).T
        by_level = rate[LEVEL] != 0
        price = -np.where(by_level, rate[LEVEL] * scale, 0.0) - rate[LOGARITHM]
        error = np.hypot(error, np.where(by_level, doubt, np.nan_to_num(doubt)))
    price = np.where(risk.limited, price + 0.0, np.nan)
    return {"price": shaped(risk, price), "price_error": shaped(risk, np.abs(price) * error)}


def _of_objective(
    problem: RiskProblem,
    by_risk: Mapping[str, Sequence[Requirement]],
    slopes: Mapping[Requirement, RiskSlopes],
    rates: Rates,
) -> dict[str, Any]:
    """The entries of one model share their runs, so their errors add up and do not average out."""
    totals = {
        joint: np.zeros((2, len(MOMENTS), joint.dimension))
        for model in problem.models
        if (joint := model.uncertainty) is not None
    }
    for own in (own for entries in by_risk.values() for own in entries):
        if (rate := _rate(rates, own)).any():
            joint = _joint(problem.risk(own.name))
            if joint is None or own not in slopes:
                return {}
            each = slopes[own]
            parts = {LEVEL: each.level, LOGARITHM: each.logarithm, SCATTER: each.scatter}
            for kind in np.flatnonzero(rate).tolist():
                totals[joint] += [rate[kind] * parts[kind][0], abs(rate[kind]) * parts[kind][1]]
    for group in (group for group in problem.groups if rates.of_nominal.get(group.pathname)):
        if (joint := group.sampled_model.uncertainty) is not None:
            totals[joint][0] += through_nominal(group, rates.of_nominal[group.pathname])
    found: dict[str, Any] = {"sensitivities": {}, "sensitivity_errors": {}}
    for joint, (values, errors) in totals.items():
        errors = np.hypot(errors, rates.error * values)
        for part, array in zip(found.values(), (values, errors), strict=True):
            for name, new in _by_input(joint, array[:, None], ()).items():
                # An input of one name in several groups is moved in all of them.
                old = part.get(name)
                is_same = old is not None and np.shape(old["mean"]) == np.shape(new["mean"])
                part[name] = {key: new[key] + old[key] for key in new} if is_same else new
    return found


def _by_input(joint: JointDistribution, table: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    """Split a table (moments, entries, dimension) into numbers, or arrays (*shape, *input's)."""
    found = {}
    for name, own in joint.slices.items():
        parts = table[..., own].reshape(len(MOMENTS), *shape, *joint.marginals[name].shape)
        found[name] = dict(zip(MOMENTS, parts if parts.ndim > 1 else parts.tolist(), strict=True))
    return found
