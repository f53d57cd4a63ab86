"""The derivatives of many requirements of one model by its inputs' moments."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.sensitivity.moments import by_moments
from openmdao_cribdo.reliability.sensitivity.pathwise import Pathwise, pathwise
from openmdao_cribdo.reliability.sensitivity.samples import Stage
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.uncertainty.shifts import MOMENTS

# The entries that have a price share so many points and numbers, and so do the others. A fit costs
# the cube of the inputs, and all may take a few seconds: 1,000 entries of 100 inputs, 2 of 1,000.
_POINTS, _NUMBERS, _FEWEST, _WORK, _OVERHEAD = 2**16, 2**21, 128, 3e9, 2e6


@dataclass(frozen=True)
class RiskSlopes:
    """Each array is (2, moments, dimension): derivatives, and their standard errors.

    They are of the ``measure`` itself, the ``level`` that a driver holds, the ``logarithm`` of its
    tail's probability, and the standard deviation beside a mean. ``scale`` and ``error`` are
    those of that level's `Pathwise`.
    """

    measure: Array
    level: Array
    logarithm: Array
    scatter: Array
    scale: float
    error: float


def slopes_of(
    stage: Stage, judgements: Sequence[Judgement], priced: Collection[Requirement]
) -> dict[Requirement, RiskSlopes]:
    """Return those that the last stage can show, with no run. Those ``priced`` come first."""
    size = stage.joint.dimension
    judgements = sorted(judgements, key=lambda j: j.estimate.requirement not in priced)
    judgements = judgements[: max(int(_WORK / (size**3 + _OVERHEAD)), 2)]
    room = min(_POINTS, _NUMBERS // size)
    paths: dict[Requirement, list[Pathwise]] = {}
    found = {}
    for judgement in judgements:
        own = judgement.estimate.requirement
        if own.is_certain:
            zero = np.zeros((2, len(MOMENTS), size))
            found[own] = RiskSlopes(zero, zero, zero, zero, 0.0, 0.0)
        elif not judgement.estimate.doubt and (sample := stage.sample(judgement)):
            most = max(room // len(priced if own in priced else judgements), _FEWEST)
            if some := pathwise(own, sample, most, own in priced):
                paths[own] = some
    pulls = [p for path in chain(*paths.values()) for p in (path.level, path.scatter) if p]
    rows = iter(np.stack(by_moments(stage.joint, pulls), axis=1) if pulls else ())
    for own, some in paths.items():
        path, held, levels = some[0], some[-1], [next(rows) for _ in some]
        values, errors = levels[0]
        scatter = next(rows) if path.scatter else np.full(levels[0].shape, np.nan)
        logarithm = np.array([values, np.hypot(errors, path.error * values)]) / path.scale
        measure = path.probability * logarithm if own.is_probability else levels[0]
        found[own] = RiskSlopes(measure, levels[-1], logarithm, scatter, held.scale, held.error)
    return found
