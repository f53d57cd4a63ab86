"""The problem as functions of the user's design variables: an objective, and rows <= 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import Settings


class Row(NamedTuple):
    """The function ``sign * (value - bound)`` of one entry of a response."""

    response: str
    entry: int
    sign: float
    bound: float


def sides(meta: Settings) -> Array:
    """Return the lower and the upper bound of each entry of a design variable or a constraint."""
    equals = meta.get("equals")
    given = [meta[side] if equals is None else equals for side in ("lower", "upper")]
    ends = [end if v is None else v for v, end in zip(given, (-np.inf, np.inf), strict=True)]
    return np.array([np.broadcast_to(end, meta["size"]) for end in ends], dtype=float)


class DesignSpace:
    """Unscaled, in the driver's units. The first row is the objective, which is to be least.

    The risks' own variables are left out, so the risks must be in a form that needs none.
    """

    def __init__(self, problem: RiskProblem) -> None:
        self._problem, prob = problem, problem.prob
        variables, objectives, constraints = _openmdao.driver_metadata(prob)
        ((objective, meta),) = objectives.items()
        self.rows = [Row(objective, 0, float(np.sign(meta["total_scaler"] or 1.0)), 0.0)]
        excess = {f"{risk.name}.excess" for risk in problem.risks}
        for name, meta in constraints.items():
            ends = sides(meta)
            if meta["source"] not in excess:
                found = np.argwhere(np.isfinite(ends))
                self.rows += [Row(name, i, 2.0 * side - 1, ends[side, i]) for side, i in found]
        hidden = problem.own_variables()
        self.variables = {n: m for n, m in variables.items() if m["source"] not in hidden}
        design = prob.driver.get_design_var_values(driver_scaling=False)
        self._whole = np.concatenate([np.ravel(value) for value in design.values()])
        self._free = np.concatenate(
            [np.full(np.size(v), n in self.variables) for n, v in design.items()]
        )
        self.start = self._whole[self._free]
        self.bounds = np.hstack([sides(meta) for meta in self.variables.values()])

    @staticmethod
    def exists(problem: RiskProblem) -> bool:
        return len(_openmdao.driver_metadata(problem.prob)[1]) == 1 and bool(problem.design())

    def move(self, point: Array) -> None:
        """Set the design, and run nothing."""
        self._whole[self._free] = point
        _openmdao.set_design(self._problem.prob, self._whole, scaled=False)

    def values(self, point: Array) -> Array:
        """Run the model at a point, and leave it there."""
        self.move(point)
        self._problem.evaluate()
        return self.last_values()

    def last_values(self) -> Array:
        """Return the rows as the model's last run left them."""
        driver = self._problem.prob.driver
        found = driver.get_objective_values(driver_scaling=False)
        found |= driver.get_constraint_values(driver_scaling=False)
        return np.array([sign * (np.ravel(found[n])[i] - bound) for n, i, sign, bound in self.rows])

    @property
    def units(self) -> Array:
        """What the driver takes for one of each variable."""
        scalers = [(meta["total_scaler"], meta["size"]) for meta in self.variables.values()]
        return 1 / np.abs(
            np.hstack([np.broadcast_to(1 if s is None else s, n) for s, n in scalers])
        )

    def slopes(self, count: int | None = None) -> Array:
        """Return the gradient of each row, or of the first few, at the last point."""
        rows = self.rows[:count]
        prob, of = self._problem.prob, list(dict.fromkeys(row.response for row in rows))
        with _openmdao.unrecorded(prob.model):
            totals = prob.compute_totals(of, list(self.variables), return_format="dict")
        found = {name: np.hstack([totals[name][x] for x in self.variables]) for name in of}
        return np.array([sign * found[name][i] for name, i, sign, _ in rows])
