"""The Lagrange multipliers of a problem at a design that its driver has reached."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.study.design_space import DesignSpace
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import constrained_entries

# A row or a bound is active within this part of what its variables' sizes could change it by.
_ACTIVE = 1e-4


def multipliers(problem: RiskProblem) -> tuple[float, dict[str, Array]]:
    """Return 1 if the objective is least and -1 if it is greatest, and for each response by its
    source how far the optimum would move if an entry rose by one; all in the model's units.

    The problem has been run at the design, in forms that need no variables of the risks' own.
    """
    space = DesignSpace(problem)
    _, objectives, constraints = _openmdao.driver_metadata(problem.prob)
    values, (low, high) = space.values(space.start), space.bounds
    sizes = np.where(space.start != 0, np.abs(space.start), np.minimum(high - low, 1.0))
    slopes = space.slopes() * sizes
    reach = np.abs(slopes).sum(axis=1)
    is_free = np.minimum(space.start - low, high - space.start) > _ACTIVE * sizes
    active = 1 + np.flatnonzero((values[1:] > -_ACTIVE * reach[1:]) & (reach[1:] > 0))
    table, factors = slopes[active][:, is_free] / reach[active, None], np.zeros(len(values))
    is_equality = np.array(
        [constraints[space.rows[i].response]["equals"] is not None for i in active]
    )
    while table.size:
        factors[active] = (
            np.linalg.lstsq(table.T, -slopes[0, is_free], rcond=1e-9)[0] / reach[active]
        )
        kept = is_equality | (factors[active] >= 0)
        if kept.all():
            break
        factors[active[~kept]] = 0.0
        table, active, is_equality = table[kept], active[kept], is_equality[kept]
    factors[0], sign = 1.0, space.rows[0].sign
    unit = next(iter(objectives.values())).get("unit_scaler") or 1.0
    found: dict[str, Array] = {}
    for (name, entry, side, _), factor in zip(space.rows, factors, strict=True):
        if factor:
            meta = (objectives | constraints)[name]
            size = np.size(problem.prob.get_val(meta["source"]))
            own = found.setdefault(meta["source"], np.zeros(size))
            rate = sign * factor * side * (meta.get("unit_scaler") or 1.0) / unit
            own[constrained_entries(meta, size)[entry]] += rate
    return sign, found
