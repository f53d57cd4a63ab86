"""The Lagrange multipliers of a problem at a design that its driver has reached."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.study.design_space import DesignSpace
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import constrained_entries

# A row or a bound is active within this part of what its variables' sizes could change it by. The
# wider ones are for a driver that has stopped a little short, and leaves so much unbalanced.
_ACTIVE, _UNBALANCED = (1e-4, 1e-3, 1e-2), 0.1


def multipliers(problem: RiskProblem) -> tuple[float, dict[str, Array]]:
    """Return 1 if the objective is least and -1 if it is greatest, and for each response by its
    source how far the optimum would move if an entry rose by one; all in the model's units.

    The problem has been run at the design, in forms that need no variables of the risks' own.
    """
    problem.evaluate()
    return lagrangian(problem, {})[:2]


def lagrangian(
    problem: RiskProblem, back_offs: Mapping[str, Array]
) -> tuple[float, dict[str, Array], float]:
    """Return the same as the last run left the problem, and the part of the objective's gradient
    that they do not balance: 0 at an optimum.

    ``back_offs`` has, by source, how far inside its bounds the driver has kept each entry.
    """
    space = DesignSpace(problem)
    _, objectives, constraints = _openmdao.driver_metadata(problem.prob)
    metas = [(objectives | constraints)[row.response] for row in space.rows]
    sizes = {m["source"]: np.size(problem.prob.get_val(m["source"])) for m in metas}
    entries = [
        constrained_entries(meta, sizes[meta["source"]])[row.entry]
        for meta, row in zip(metas, space.rows, strict=True)
    ]
    units = np.array([meta.get("unit_scaler") or 1.0 for meta in metas])
    inside = [
        back_offs[meta["source"]][entry] if meta["source"] in back_offs else 0.0
        for meta, entry in zip(metas, entries, strict=True)
    ]
    inside[0] = 0.0
    values, slopes = space.last_values() + units * inside, space.slopes()
    is_equality = np.array([meta.get("equals") is not None for meta in metas])
    factors, residual = _balanced(space, values, slopes, is_equality, _ACTIVE[0])
    for near in _ACTIVE[1:]:
        if residual > _UNBALANCED:
            wider = _balanced(space, values, slopes, is_equality, near)
            factors, residual = wider if wider[1] < residual / 2 else (factors, residual)
    sign, found = space.rows[0].sign, dict[str, Array]()
    for i in np.flatnonzero(factors):
        own = found.setdefault(metas[i]["source"], np.zeros(sizes[metas[i]["source"]]))
        own[entries[i]] += sign * factors[i] * space.rows[i].sign * units[i] / units[0]
    return sign, found, residual


def _balanced(
    space: DesignSpace, values: Array, slopes: Array, is_equality: Array, near: float
) -> tuple[Array, float]:
    """Return the factor of each row by least squares, none of them negative, and the residual."""
    low, high = space.bounds
    sizes = np.where(space.start != 0, np.abs(space.start), np.minimum(high - low, 1.0))
    slopes = slopes * sizes
    reach = np.abs(slopes).sum(axis=1)
    is_free = np.minimum(space.start - low, high - space.start) > near * sizes
    active = 1 + np.flatnonzero((values[1:] > -near * reach[1:]) & (reach[1:] > 0))
    table, factors = slopes[active][:, is_free] / reach[active, None], np.zeros(len(values))
    while table.size:
        factors[active] = (
            np.linalg.lstsq(table.T, -slopes[0, is_free], rcond=1e-9)[0] / reach[active]
        )
        kept = is_equality[active] | (factors[active] >= 0)
        if kept.all():
            break
        factors[active[~kept]] = 0.0
        table, active = table[kept], active[kept]
    factors[0] = 1.0
    # At an optimum that nothing constrains, the gradient is small beside the objective itself.
    size = max(np.linalg.norm(slopes[0, is_free]), near**0.25 * abs(values[0]), 1e-300)
    return factors, float(np.linalg.norm(factors @ slopes[:, is_free]) / size)
