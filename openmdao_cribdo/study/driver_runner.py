"""Run the user's driver until it has reached what it can, and find out what that is."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import Form, WithoutAuxiliary
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.measures.risk import TITLES
from openmdao_cribdo.study.back_off import tightened
from openmdao_cribdo.study.best_design import BestDesign, scaled_objective
from openmdao_cribdo.study.design_space import DesignSpace
from openmdao_cribdo.study.driver_forms import DriverForm, driver_forms
from openmdao_cribdo.study.driver_run import evaluate_within_bounds, record_case, run_driver
from openmdao_cribdo.study.feasibility import violations
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.restarts import (
    loosen_tolerance,
    scale_objective,
    settings_kept,
    sharpen_tolerance,
)
from openmdao_cribdo.study.stationarity import Finding, examine

# Restarts of a driver that has stopped short. Each scales its objective anew, or tenfold.
# One with wrong derivatives would go on for ever.
_MOST_ATTEMPTS = 4
# Corrections of the smoothed forms. Thirty bars in series need several, as their allowance grows.
_MOST_ADJUSTMENTS = 10
# An approach stops at gains of this part of the objective, which is below its samples' noise.
_ROUGH = 1e-4
# Runs of an approach to a system. With one, thirty bars from a far start take thrice the runs.
_MOST_APPROACHES = 4
# OpenMDAO's warnings of idle variables and constraints. Once in a call is enough.
_SAID_EACH_RUN = "(?s).*(do not depend on any design|cannot be impacted by|have no impact on)"


class DriverRunner:
    """After `solve`, ``broken`` describes each violation, and ``stall`` why it is no optimum."""

    def __init__(self, problem: RiskProblem) -> None:
        self.problem = problem
        # For each risk by name, how far inside its limit the driver has to stay.
        self.back_offs: dict[str, Array] = {}
        self.forms: dict[str, DriverForm] = driver_forms(problem)
        self.broken: list[str] = []
        self.stall: str | None = "The driver has not run."
        self.best = BestDesign(problem)
        self._has_run = False
        # The user's start, until a result has been examined for variables that never left it.
        self._origin = DesignSpace(problem).start if DesignSpace.exists(problem) else None

    def solve(self, stand_ins: Mapping[str, Form] | None = None, verify: bool = True) -> bool:
        """Leave the model at the driver's result, and return whether that is feasible.

        ``stand_ins`` are forms, by risk name, that replace the risks altogether. Without
        ``verify`` the driver's word is taken for optimality, which saves a gradient.
        """
        problem, stand_ins = self.problem, stand_ins or {}
        own = {name: form for name, form in self.forms.items() if name not in stand_ins}
        for form in own.values():
            form.begin()
        with tightened(problem, self.back_offs), problem.in_forms(stand_ins):
            with problem.in_forms(own), settings_kept(problem):
                self.stall = self._optimize(own, {**own, **stand_ins} if verify else None)
            self.record()
            self.check_constraints()
            self.stall = self._flat_risk(stand_ins) or self.stall
        return not self.broken

    def approach(self) -> None:
        """Bring the design near the optimum of rough samples. Nothing is checked.

        A system's form is fitted to the tail, which changes on the way, so the driver runs again.
        """
        problem, before = self.problem, np.inf
        has_system = any(risk.risk.system for risk in problem.risks)
        with tightened(problem, self.back_offs), problem.in_forms(self.forms):
            for _ in range(_MOST_APPROACHES if has_system else 1):
                self._adjust(self.forms)
                self.best = BestDesign(problem)
                with settings_kept(problem):
                    loosen_tolerance(problem, _ROUGH)
                    self._run_driver()
                reached = scaled_objective(problem)
                if abs(reached - before) < 100 * _ROUGH * abs(reached):
                    break
                before = reached
        self.record()

    def record(self) -> None:
        """Run the model at the current design, as the driver's latest case."""
        record_case(self.problem.prob)

    def settle(self) -> None:
        """Record a design or samples that the driver has not had, with gamma and lam to suit."""
        if self.problem.own_variables():
            self.problem.evaluate()  # Outside a driver they start from the samples.
        self.record()

    def check_constraints(self) -> None:
        self.broken = [text for _, text in violations(self.problem.prob).values()]

    def _optimize(
        self, own: Mapping[str, DriverForm], forms: Mapping[str, Form] | None
    ) -> str | None:
        """Start the driver again for as long as it claims an optimum that a step improves on."""
        self.best = BestDesign(self.problem)
        for attempt in range(_MOST_ATTEMPTS, 0, -1):
            claimed = self._reach_feasible(own)
            unclaimed = None if claimed else "The driver did not report success."
            if violations(self.problem.prob) or forms is None:
                return unclaimed
            if not self.problem.prob.driver.supports["gradients"]:
                is_flat = self.best.saw_one_objective
                return "The objective was the same at every design." if is_flat else unclaimed
            reached = self.problem.design(with_own=True)
            finding = self._examine(forms)
            if finding is Finding.FLAT:
                return "The objective is flat here, or its derivatives are missing."
            if finding is not Finding.IMPROVED:
                return None if finding is Finding.OPTIMAL else unclaimed
            if not claimed or attempt == 1:
                self.problem.go_to(reached)
                break
            self.best.rescale(scale_objective(self.problem))
            sharpen_tolerance(self.problem)
        return (
            "The driver stalled: a small step from its result gives a better design. Check the "
            "derivatives, scale the objective and the variables to about 1, or raise maxiter."
        )

    def _reach_feasible(self, own: Mapping[str, DriverForm]) -> bool:
        """Return whether the driver claims the design that the model is left at as an optimum.

        A driver that stops outside is started again from there, while that makes progress.
        """
        problem, worst = self.problem, np.inf
        attempts, adjustments = _MOST_ATTEMPTS, _MOST_ADJUSTMENTS
        while True:
            claimed = self._run_driver()
            size = max((size for size, _ in violations(problem.prob).values()), default=0.0)
            attempts -= size > 0
            # With no feasible design, a restart gains next to nothing and costs a whole run.
            if 0 < size <= 0.9 * worst and attempts > 0:
                worst = size
                sharpen_tolerance(problem)
                continue
            if self.best.design is not None and (
                size or self.best.beats(scaled_objective(problem))
            ):
                problem.go_to(self.best.design)
                evaluate_within_bounds(problem)
                claimed = False
            if not (adjustments and self._adjust(own)):
                return claimed
            adjustments, worst, self.best = adjustments - 1, np.inf, BestDesign(problem)

    def _adjust(self, own: Mapping[str, DriverForm]) -> bool:
        changed = [
            own[risk.name].adjust(risk.component.current_entries())
            for risk in self.problem.risks
            if risk.name in own and isinstance(risk.component, RiskComp)
        ]
        return any(changed)

    def _run_driver(self) -> bool:
        problem = self.problem
        start, is_first, self._has_run = problem.design(), not self._has_run, True
        with warnings.catch_warnings():
            if not is_first:
                warnings.filterwarnings("ignore", _SAID_EACH_RUN)
            claimed = run_driver(problem, self.best.see, is_restart=not is_first)
        if is_first and all(np.allclose(start[n], v, 1e-9, 0) for n, v in problem.design().items()):
            # SLSQP's first step is the gradient, and it stops if that gains under 1e-6.
            size = abs(scaled_objective(problem))
            if (0 < size < 1e-2 or size > 1e4) and not self._objective_risks():
                problem.note(
                    f"The driver did not move from its start, where the scaled objective is "
                    f"{size:.3g}. Give the objective a ref that brings it near 1.",
                    warn=True,
                )
        return claimed

    def _examine(self, forms: Mapping[str, Form]) -> Finding:
        problem = self.problem
        if not DesignSpace.exists(problem):
            return Finding.KINKED
        names = [component.pathname for component in problem.components]
        with problem.in_forms({name: WithoutAuxiliary(forms.get(name, Form())) for name in names}):
            if problem.own_variables():
                problem.evaluate()
            space = DesignSpace(problem)
            finding = examine(space, self._origin)
        if finding is Finding.IMPROVED and self._origin is not None:
            self._origin += DesignSpace(problem).start - space.start  # The driver did not step.
        else:
            self._origin = None
        return finding

    def _objective_risks(self) -> list[RiskComp]:
        """Return the probabilities that are the objective itself."""
        sources = {m["source"] for m in _openmdao.driver_metadata(self.problem.prob)[1].values()}
        return [
            component
            for component in self.problem.components
            if component.risk.is_probability
            and f"{component.pathname}.{component.measure}" in sources
        ]

    def _flat_risk(self, stand_ins: Mapping[str, Form]) -> str | None:
        for component in self._objective_risks():
            form = WithoutAuxiliary(stand_ins.get(component.pathname, Form()))
            for term in component.current_terms(component.measure, form):
                if term.value <= 0 or term.value >= 1:
                    advice = (
                        "Use importance_sampling=True, or more samples."
                        if term.value <= 0
                        else "Start from a safer design, or minimize a superquantile."
                    )
                    return (
                        f"The objective is flat: the {TITLES[component.measure]} of "
                        f"{component.pathname!r} is {term.value:g} on its samples. {advice}"
                    )
        return None
