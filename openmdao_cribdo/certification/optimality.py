"""How far a design can be from the optimum of the sampled problem, if that is convex."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om
from scipy.stats import qmc

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.cutting_planes import NotConvex, Planes
from openmdao_cribdo.certification.feasibility import TOLERANCE
from openmdao_cribdo.certification.subjects import Subject, inspecting, own_variables
from openmdao_cribdo.certification.summary import shown
from openmdao_cribdo.components.supply import Wiring
from openmdao_cribdo.measures.risk import TITLES

_TEST_POINTS, _GAP, _BISECTIONS = 16, 1e-8, 12


@dataclass(frozen=True)
class Optimality:
    """A bound and a gap, or the reason that there is none."""

    lower_bound: float | None = None
    gap: float | None = None
    note: str | None = None


class _Refused(Exception):
    pass


def bound_optimum(prob: om.Problem, subjects: list[Subject]) -> Optimality:
    """Bound the optimum on the problem's own samples, and leave the problem as it was."""
    with inspecting(prob):
        design = prob.driver.get_design_var_values(driver_scaling=False)
        start = np.concatenate([np.empty(0), *map(np.ravel, design.values())])
        try:
            found = _SampledProblem(prob, subjects).optimality()
        except (_Refused, om.AnalysisError) as reason:
            found = Optimality(note=f"No lower bound: {str(reason).splitlines()[0]}")
        finally:
            for subject in subjects:
                if subject.risk.measure == "bpof":
                    subject.component._convex_at = None
        if design:  # Components may keep what their last run computed.
            _openmdao.set_design(prob, start, scaled=False)
            prob.model.run_solve_nonlinear()
    return found


class _SampledProblem:
    """The problem as functions of the user's design variables: an objective, and rows <= 0."""

    def __init__(self, prob: om.Problem, subjects: list[Subject]) -> None:
        self.prob = prob
        variables, objectives, constraints = _openmdao.driver_metadata(prob)
        _check_measures(subjects)
        if len(objectives) != 1 or not variables:
            raise _Refused("the problem needs design variables and exactly one objective.")
        ((self.objective, meta),) = objectives.items()
        self.direction = float(np.sign(meta["total_scaler"] or 1.0))
        buffered = {s.measure_output: s for s in subjects if s.risk.measure == "bpof"}
        self.buffered = buffered.get(meta["source"])

        direct = [m["source"] for m in (meta, *constraints.values()) if m["source"] in buffered]
        for source in direct:  # Such an output is replaced by its convex form, for all its users.
            wiring = Wiring(buffered[source].component)
            if direct.count(source) > 1 or wiring.responses() & wiring.downstream(source) - {
                source
            }:
                raise _Refused(f"{source!r} is used in more than one objective or constraint.")

        hidden = own_variables(prob)
        self.variables = {n: m for n, m in variables.items() if m["source"] not in hidden}
        design = prob.driver.get_design_var_values(driver_scaling=False)
        self.whole = np.concatenate([np.ravel(value) for value in design.values()])
        self.free = np.concatenate(
            [np.full(np.size(v), n in self.variables) for n, v in design.items()]
        )
        self.bounds = np.hstack([_sides(meta) for meta in self.variables.values()])

        # Each row is (constraint, entry, sign, bound), for sign * (value - bound) <= 0.
        self.rows: list[tuple[str, int, float, float]] = []
        excess = {f"{subject.name}.excess" for subject in subjects}
        for name, meta in constraints.items():
            sides = _sides(meta)
            if meta["source"] in buffered:
                if np.isfinite(sides[0]).any() or np.ptp(sides[1]) > 0:
                    raise _Refused(f"{name!r} needs one upper bound for all its entries.")
                buffered[meta["source"]].component._convex_at, sides[1] = sides[1, 0], 0.0
            if meta["source"] not in excess:
                found = np.argwhere(np.isfinite(sides))
                self.rows += [(name, i, 2.0 * side - 1, sides[side, i]) for side, i in found]
        self.names = list(dict.fromkeys(name for name, *_ in self.rows))

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        self.whole[self.free] = point
        _openmdao.set_design(self.prob, self.whole, scaled=False)
        self.prob.model.run_solve_nonlinear()
        driver, of = self.prob.driver, [self.objective, *self.names]
        values = driver.get_objective_values(driver_scaling=False)
        values |= driver.get_constraint_values(driver_scaling=False)
        totals = self.prob.compute_totals(of, list(self.variables), return_format="dict")
        slopes = {name: np.hstack([totals[name][x] for x in self.variables]) for name in of}
        rows = [(self.objective, 0, self.direction, 0.0), *self.rows]
        return (
            np.array([sign * (np.ravel(values[name])[i] - bound) for name, i, sign, bound in rows]),
            np.array([sign * slopes[name][i] for name, i, sign, _ in rows]),
        )

    def optimality(self) -> Optimality:
        design = self.whole[self.free].copy()
        values, _ = self.evaluate(design)
        objective, tolerance = float(values[0]), _GAP * abs(values[0])
        try:
            if self.buffered is None:
                planes = self._tested_planes(design)
                bound = planes.bound(objective - tolerance, tolerance)
            else:
                self.buffered.component._convex_at = max(objective, 1e-12)
                planes = self._tested_planes(design)
                bound = self._bisect(design, objective)
        except NotConvex as found:
            raise _Refused(self._counter_example(found)) from None
        if bound == np.inf:
            raise _Refused("the cuts prove that no design meets the constraints on these samples.")
        if bound == -np.inf:
            raise _Refused(
                "the cuts leave the objective unbounded. Give each design variable bounds."
            )
        outside = np.abs(design - np.clip(design, *self.bounds)) > TOLERANCE * np.abs(design)
        if outside.any() or np.any(values[1:] > TOLERANCE * planes.scales[1:]):
            reason = "The design is not feasible on the problem's own samples, so it has no gap."
            return Optimality(self.direction * bound, None, reason)
        bound = min(bound, objective)
        gap = (objective - bound) / (abs(objective) or 1.0)
        note = (
            None if self.direction > 0 else "The objective is maximized: the bound is from above."
        )
        return Optimality(self.direction * bound, gap, note)

    def _planes(self, design: Array) -> tuple[Planes, Array]:
        reach = np.maximum(np.abs(design), 1.0) / 2
        box = np.where(np.isfinite(self.bounds), self.bounds, [design - reach, design + reach])
        planes = Planes(self.evaluate, self.bounds, box)
        planes.add(design)
        return planes, box

    def _tested_planes(self, design: Array) -> Planes:
        planes, box = self._planes(design)
        for unit in qmc.Sobol(len(design), rng=np.random.default_rng(0)).random(_TEST_POINTS):
            planes.add(box[0] + unit * (box[1] - box[0]))
        return planes

    def _bisect(self, design: Array, objective: float) -> float:
        """bPoF is above p everywhere if the superquantile of that tail is above the threshold."""
        assert self.buffered is not None
        if self.direction < 0 or objective == 0:
            return -np.inf if self.direction < 0 else 0.0

        def is_bound(log_ratio: float) -> bool:
            self.buffered.component._convex_at = objective * math.exp(-log_ratio)  # type: ignore[union-attr]
            return self._planes(design)[0].bound(1e-300, 0.0, hopeless=0.0) > 0

        fails, holds = 10 * _GAP, 30.0
        if is_bound(fails):
            return objective * math.exp(-fails)
        if not is_bound(holds):
            return 0.0
        for _ in range(_BISECTIONS):
            middle = math.sqrt(fails * holds)
            fails, holds = (fails, middle) if is_bound(middle) else (middle, holds)
        return objective * math.exp(-holds)

    def _counter_example(self, found: NotConvex) -> str:
        what = f"the objective {self.objective!r}"
        if found.row:
            what = f"the constraint {self.rows[found.row - 1][0]!r}"
        edges = np.cumsum([meta["size"] for meta in self.variables.values()])[:-1]

        def at(point: Array) -> str:
            parts = zip(self.variables, np.split(point, edges), strict=True)
            return ", ".join(f"{name}={shown(value, 7)}" for name, value in parts)

        return (
            f"{what} is not convex, or its derivatives are wrong. Its tangent plane at "
            f"({at(found.tangent_at)}) passes it by {found.plane - found.value:.4g} at "
            f"({at(found.tested)})."
        )


def _sides(meta: dict[str, Any]) -> Array:
    equals = meta.get("equals")
    given = [meta[side] if equals is None else equals for side in ("lower", "upper")]
    sides = [end if v is None else v for v, end in zip(given, (-np.inf, np.inf), strict=True)]
    return np.array([np.broadcast_to(side, meta["size"]) for side in sides], dtype=float)


def _check_measures(subjects: list[Subject]) -> None:
    for subject in subjects:
        if subject.risk.measure in ("pof", "quantile") and subject.is_used:
            raise _Refused(
                f"{subject.name!r} is a {TITLES[subject.risk.measure]}, which is not convex even "
                "when the model is. A bPoF or a superquantile keeps the model's convexity."
            )
