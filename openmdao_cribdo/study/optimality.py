"""How far a design can be from the optimum of the sampled problem, if that is convex."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import openmdao.api as om
from scipy.stats import qmc

from openmdao_cribdo import _openmdao, progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certificate.wording import shown
from openmdao_cribdo.components import terms
from openmdao_cribdo.components.forms import Exact, Formula
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.measures.risk import TITLES
from openmdao_cribdo.study.cutting_planes import NotConvex, Planes
from openmdao_cribdo.study.design_space import DesignSpace, sides
from openmdao_cribdo.study.feasibility import TOLERANCE
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import in_model_units

_TEST_POINTS, _GAP, _BISECTIONS = 16, 1e-8, 12


class _Refused(Exception):
    """Why there is no bound."""


class _ConvexBPoF(Exact):
    """In place of bPoF, the superquantile of the tail ``p`` less the threshold.

    That is convex, and is not positive exactly when bPoF is at most ``p``.
    """

    def __init__(self, p: float) -> None:
        self.p = p

    def term(self, output: str, entry: terms.Entry, formula: Formula) -> terms.Term:
        if output != "bpof":
            return super().term(output, entry, formula)
        term = super().term(output, entry, lambda exact: terms.superquantile(exact, self.p))
        return replace(term, value=term.value - entry.level)


def with_optimality(
    problem: RiskProblem, certificate: Certificate, convex: bool | str
) -> Certificate:
    """Add a bound on the optimum on the problem's own samples, and leave the problem as it was."""
    progress.stage("bounding the optimum")
    with problem.inspected():
        design = problem.design()
        try:
            bound, gap, notes = _ConvexProblem(problem, in_logs=convex == "log").optimality()
        except (_Refused, om.AnalysisError) as reason:
            bound, gap, notes = None, None, [f"No lower bound: {str(reason).splitlines()[0]}"]
        problem.go_to(design)
        problem.evaluate()  # Components may keep what their last run computed.
    objectives = _openmdao.driver_metadata(problem.prob)[1]
    if convex == "log" and bound is not None:
        notes.append("The problem is convex in the logarithms of its design variables.")
    return replace(
        certificate,
        convex=bound is not None,
        lower_bound=None if bound is None else in_model_units(bound, *objectives.values()),
        gap=gap,
        notes=certificate.notes + notes,
    )


class _ConvexProblem:
    """The design space, with each bPoF that the driver sees replaced by its convex form."""

    def __init__(self, problem: RiskProblem, in_logs: bool) -> None:
        _check_measures(problem)
        if not DesignSpace.exists(problem):
            raise _Refused("the problem needs design variables and exactly one objective.")
        self.problem, self.space = problem, DesignSpace(problem)
        self.direction, self.bounds = self.space.rows[0].sign, self.space.bounds
        self.in_logs, self.start = in_logs, self.space.start
        if in_logs:
            if np.any(self.bounds <= 0) or np.any(self.start <= 0):
                raise _Refused('convex="log" needs a positive lower bound on each design variable.')
            self.bounds, self.start = np.log(self.bounds), np.log(self.start)
        _, objectives, constraints = _openmdao.driver_metadata(problem.prob)
        buffered = {r.measure_output: r for r in problem.risks if r.risk.measure == "bpof"}
        (goal,) = objectives.values()
        self.buffered = buffered.get(goal["source"])

        direct = [m["source"] for m in (goal, *constraints.values()) if m["source"] in buffered]
        for source in direct:  # The convex form replaces the output for all of its users.
            wiring = Wiring(buffered[source].component)
            others = wiring.responses() & wiring.downstream(source) - {source}
            if direct.count(source) > 1 or others:
                raise _Refused(f"{source!r} is used in more than one objective or constraint.")
        self.forms: dict[str, _ConvexBPoF] = {}
        for name, meta in constraints.items():
            if meta["source"] in buffered:
                low, high = sides(meta)
                if np.isfinite(low).any() or np.ptp(high) > 0:
                    raise _Refused(f"{name!r} needs one upper bound for all its entries.")
                self.forms[buffered[meta["source"]].name] = _ConvexBPoF(high[0])
                self.space.rows = [
                    row._replace(bound=0.0) if row.response == name else row
                    for row in self.space.rows
                ]

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        with self.problem.in_forms(self.forms):
            design = self._design_at(point)
            return self.space.values(design), self.space.slopes() * (design if self.in_logs else 1)

    def _design_at(self, point: Array) -> Array:
        return np.exp(point) if self.in_logs else point

    def optimality(self) -> tuple[float, float | None, list[str]]:
        """Return the bound, the gap to it, and notes on them."""
        design = self.start
        values, _ = self.evaluate(design)
        objective, tolerance = float(values[0]), _GAP * abs(values[0])
        try:
            if self.buffered is None:
                planes = self._tested_planes(design)
                bound = planes.bound(objective - tolerance, tolerance)
            else:
                self.forms[self.buffered.name] = _ConvexBPoF(max(objective, 1e-12))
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
        given = self.space.start
        outside = np.abs(given - np.clip(given, *self.space.bounds)) > TOLERANCE * np.abs(given)
        if outside.any() or np.any(values[1:] > TOLERANCE * planes.scales[1:]):
            reason = "The design is not feasible on the problem's own samples, so it has no gap."
            return self.direction * bound, None, [reason]
        bound = min(bound, objective)
        gap = (objective - bound) / (abs(objective) or 1.0)
        notes = ["The objective is maximized: the bound is from above."] * (self.direction < 0)
        return self.direction * bound, gap, notes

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
        name = self.buffered.name
        if self.direction < 0 or objective == 0:
            return -np.inf if self.direction < 0 else 0.0

        def is_bound(log_ratio: float) -> bool:
            self.forms[name] = _ConvexBPoF(objective * math.exp(-log_ratio))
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
        kind, variables = "constraint" if found.row else "objective", self.space.variables
        what = f"the {kind} {self.space.rows[found.row].response!r}"
        edges = np.cumsum([meta["size"] for meta in variables.values()])[:-1]

        def at(point: Array) -> str:
            parts = zip(variables, np.split(self._design_at(point), edges), strict=True)
            return ", ".join(f"{name}={shown(value, 7)}" for name, value in parts)

        return (
            f"{what} is not convex, or its derivatives are wrong. Its tangent plane at "
            f"({at(found.tangent_at)}) passes it by {found.plane - found.value:.4g} at "
            f"({at(found.tested)})."
        )


def _check_measures(problem: RiskProblem) -> None:
    for risk in problem.risks:
        if risk.risk.system not in (None, "series") and risk.used_outputs:
            raise _Refused(
                f"{risk.name!r} takes the least of several entries, which is not convex."
            )
        if risk.risk.measure in ("pof", "quantile") and risk.used_outputs:
            raise _Refused(
                f"{risk.name!r} is a {TITLES[risk.risk.measure]}, which is not convex even "
                "when the model is. A bPoF or a superquantile keeps the model's convexity."
            )
