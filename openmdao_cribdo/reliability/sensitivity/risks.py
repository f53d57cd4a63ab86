"""The derivatives of many requirements of one model by its inputs' moments."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.estimator import Estimator
from openmdao_cribdo.reliability.fit.estimate import FittedEstimate
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.sensitivity.moments import MOMENTS, by_moments
from openmdao_cribdo.reliability.sensitivity.pathwise import Pathwise, Predicted, pathwise
from openmdao_cribdo.reliability.sensitivity.samples import reader
from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedEstimate
from openmdao_cribdo.reliability.surrogate.mean import MeanEstimate
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.uncertainty.joint import JointDistribution

# The entries that have a price share so many points and numbers, and so do the others. A fit costs
# the cube of the inputs, and all may take a few seconds: 1,000 entries of 100 inputs, 2 of 1,000.
_POINTS, _NUMBERS, _FEWEST, _WORK, _OVERHEAD = 2**16, 2**21, 128, 3e9, 2e6


@dataclass(frozen=True)
class RiskSlopes:
    """Each array is (2, moments, dimension): derivatives, and their standard errors.

    They are of the ``measure`` itself, its ``level``, the ``logarithm`` of its tail's probability,
    and the standard deviation beside a mean. ``scale`` and ``error`` are those of `Pathwise`.
    """

    measure: Array
    level: Array
    logarithm: Array
    scatter: Array
    scale: float
    error: float


def slopes_of(
    joint: JointDistribution,
    judgements: Sequence[Judgement],
    estimator: Estimator | None,
    priced: Collection[Requirement] = (),
    is_cautious: bool = False,
) -> dict[Requirement, RiskSlopes]:
    """Return those that the last stage can show, with no run. Those ``priced`` come first."""
    size, read = joint.dimension, reader(joint, estimator, is_cautious)
    judgements = sorted(judgements, key=lambda j: j.estimate.requirement not in priced)
    judgements = judgements[: max(int(_WORK / (size**3 + _OVERHEAD)), 2)]
    room = min(_POINTS, _NUMBERS // size)
    paths: dict[Requirement, Pathwise] = {}
    found = {}
    for judgement in judgements:
        estimate, own = judgement.estimate, judgement.estimate.requirement
        if own.is_certain:
            zero = np.zeros((2, len(MOMENTS), size))
            found[own] = RiskSlopes(zero, zero, zero, zero, 0.0, 0.0)
        elif not estimate.doubt and (sample := read(estimate)):
            most = max(room // len(priced if own in priced else judgements), _FEWEST)
            path = pathwise(own, *sample, most, _predicted(judgement, is_cautious))
            paths |= {own: path} if path else {}
    pulls = [pull for path in paths.values() for pull in (path.level, path.scatter) if pull]
    rows = iter(np.stack(by_moments(joint, pulls), axis=1) if pulls else ())
    for own, path in paths.items():
        level = next(rows)
        scatter = next(rows) if path.scatter else np.full(level.shape, np.nan)
        logarithm = np.array([level[0], np.hypot(level[1], path.error * level[0])]) / path.scale
        measure = path.probability * logarithm if own.is_probability else level
        found[own] = RiskSlopes(measure, level, logarithm, scatter, path.scale, path.error)
    return found


def _predicted(judgement: Judgement, is_cautious: bool) -> Predicted | None:
    estimate = judgement.estimate
    if isinstance(estimate, FittedEstimate):
        inner = estimate.deciding if is_cautious else estimate.as_fitted
        predicted = _predicted(judgement._replace(estimate=inner), is_cautious)
        return predicted and Predicted(predicted.spread)
    if isinstance(estimate, CorrectedEstimate):
        value = judgement.interval.estimate if estimate.requirement.is_probability else None
        return Predicted(
            estimate.tail.predicted.spread, value, (estimate.points, estimate.tail.true)
        )
    return Predicted(estimate.predicted.spread) if isinstance(estimate, MeanEstimate) else None
