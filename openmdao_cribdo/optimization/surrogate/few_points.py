"""Run the user's driver with each sampling group at its few points, and put things back after."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.surrogate.model_tails import ModelTails
from openmdao_cribdo.components.forms import Form, Held
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.optimization.strategy import Task
from openmdao_cribdo.optimization.surrogate.move_limits import move_limits
from openmdao_cribdo.optimization.surrogate.stand_ins import MeanStandIn, TailStandIn, sigma_points
from openmdao_cribdo.study.resampling import samples_in_use, use_samples
from openmdao_cribdo.uncertainty.designs import standard_normal
from openmdao_cribdo.uncertainty.sample_set import with_provenance
from openmdao_cribdo.uncertainty.uncertainty import from_normal

_SCATTER_RUNS = 256
_MOVE = 0.1


class FewPoints:
    """``size`` is the number of points, and ``cost`` the runs and gradients of the last solve."""

    def __init__(
        self, task: Task, tails_by_model: Mapping[str, ModelTails], rng: np.random.Generator
    ) -> None:
        self._task, self._problem, self._tails = task, task.problem, tails_by_model
        self._own, self._rng = samples_in_use(self._problem), rng
        self._sigma: dict[str, Array] = {}
        for risk in self._problem.risks:
            if not isinstance(risk.component, RiskComp):
                raise ValueError(
                    f"surrogate cannot serve {risk.name!r}: an AdaptivePoFComp draws its own "
                    "samples. Use a SamplingGroup with a PoFComp."
                )
            if not risk.has_tail and risk.model and risk.model.uncertainty:
                self._sigma[risk.model.path] = sigma_points(risk.model.uncertainty.dimension, rng)
        for group in self._problem.groups:
            for name in self._problem.other_users(group):
                raise ValueError(
                    f"surrogate cannot serve {group.pathname!r}: {name!r} takes its samples, of "
                    "which only a few would be run."
                )
        self._forms: dict[str, Form] = {}
        self._factors: dict[str, Array] = {}
        # What the driver last saw: each entry's level and radius, and each output.
        self._seen: dict[tuple[str, int], tuple[float, float]] = {}
        self._outputs: dict[str, Array] = {}
        self.size, self.cost = 1, 0

    def solve(self, is_near: bool = False) -> bool:
        """Do what `DriverRunner.solve` does, on the predictions as they are now.

        If the result ``is_near``, the driver first has move limits: its first step is blind, and
        can take it to another valley of the model, of which nothing has been predicted.
        """
        problem, before = self._problem, self.spent
        self._place()
        progress.stage("optimizing", 20 * self.size)
        asks = problem.prob.driver.supports["gradients"]
        for group in problem.groups:
            group.expect_gradients(nominal=asks, samples=asks)
        try:
            with warnings.catch_warnings():
                if problem.own_variables():  # A stand-in has no use for gamma, lam or a slack.
                    warnings.filterwarnings("ignore", "The following design variables have no")
                feasible = self._solve_near() if is_near else self._task.runner.solve(self._forms)
        finally:
            for group in problem.groups:
                group.expect_gradients(nominal=False, samples=False)
        self.cost = self.spent - before
        self._remember()
        return feasible

    def _solve_near(self) -> bool:
        with move_limits(self._problem, _MOVE) as is_held:
            feasible = self._task.runner.solve(self._forms)
            if not is_held():
                return feasible
        return self._task.runner.solve(self._forms)

    @property
    def spent(self) -> int:
        """All runs and gradients so far."""
        return sum(model.runs + model.linearizations for model in self._problem.models)

    def settle(self) -> None:
        """Evaluate and record the current design, or as much of it as is known."""
        if not self._forms:
            self._problem.evaluate_without_samples()
            return
        with self._problem.in_forms(self._forms):
            self._task.runner.record()
            self._task.runner.check_constraints()
        self._remember()

    def correction(self) -> float:
        """Return by how much the predictions differ from what the driver last saw.

        It is in standard deviations. A limit that is slack either way does not count.
        """
        largest = 0.0
        for tails in self._tails.values():
            for index, own in enumerate(tails.entries):
                if (own.name, own.entry) not in self._seen:
                    continue
                level, radius = self._seen[own.name, own.entry]
                deviation = tails.forecast(index).predicted.deviation
                change = (tails.prediction.level(index) - level) / deviation
                if own.floats:
                    change = tails.anchors.definitions[index].radius - radius
                if not tails.slack(index) / deviation > 0.5 - min(change, 0):
                    largest = max(largest, abs(change))
        return largest

    def seen_level(self, risk: str, entry: int) -> float | None:
        """Return the quantile or superquantile that the driver last had, if it used the risk."""
        return self._seen[risk, entry][0] if (risk, entry) in self._seen else None

    def measure_scatter(self, allowed: float) -> None:
        """Correct each standard deviation that the driver uses, by at most so many runs."""
        count = int(min(_SCATTER_RUNS, allowed))
        for risk in self._problem.risks:
            model = risk.model
            if "std" in risk.used_outputs and model and model.uncertainty and count >= 16:
                many = standard_normal(count, model.uncertainty.dimension, "sobol", self._rng)
                right, seen = (
                    risk.columns(model.run(from_normal(model.uncertainty, points))).std(axis=1)
                    for points in (many, self._sigma[model.path])
                )
                factors = np.divide(right, seen, out=np.ones(len(seen)), where=seen > 0)
                self._factors[risk.name] = factors

    def give_samples_back(self) -> None:
        """Give each group its own samples, which are not run. The risks keep their last values."""
        problem, budget = self._problem, self._task.budget
        budget.reserve = -np.inf
        self._predict_unused()
        with held_back():
            use_samples(problem, self._own, lasting=False)
        for name, value in self._outputs.items():
            problem.prob.set_val(name, value)
        for group in problem.groups:
            for name in group.sample_outputs():
                problem.prob.set_val(name, np.nan)
        problem.evaluate_without_samples()
        budget.reserve = 0

    def _predict_unused(self) -> None:
        """Give each risk that the driver did not use its prediction at this design, or NaN."""
        for tails in self._tails.values():
            for risk in (r for r in tails.risks if isinstance(self._forms.get(r.name), Held)):
                name = risk.measure_output
                value = tails.predicted(risk) if tails.is_current else np.nan
                self._outputs[name] = np.resize(value, risk.shape or 1)

    def _place(self) -> None:
        problem, points, samples = self._problem, {}, {}
        used = {risk.name for risk in problem.risks if risk.used_outputs}
        for group in problem.groups:
            model = group.sampled_model
            own = list(self._sigma.get(model.path, ()))
            if tails := self._tails.get(model.path):
                for entry, each in zip(tails.entries, tails.prediction.predictors, strict=True):
                    own += list(each.points) if entry.name in used else []
            if model.uncertainty is not None:
                own = own or [np.zeros(model.uncertainty.dimension)]
                points[model.path] = np.array(list({u.tobytes(): u for u in own}.values()))
                drawn = from_normal(model.uncertainty, points[model.path])
                samples[group.pathname] = with_provenance(drawn, self._own[group.pathname].origin)
        self.size = sum(map(len, samples.values()))
        self._task.budget.reserve = self.size + 2
        self._task.budget.check(0)
        self._forms = {}
        with held_back():
            use_samples(problem, samples, lasting=False)
        for risk in problem.risks:
            path = risk.models[0].path
            if not risk.has_tail:
                self._forms[risk.name] = MeanStandIn(
                    len(self._sigma[path]), self._factors.get(risk.name)
                )
            elif risk.name in used:
                self._forms[risk.name] = TailStandIn(self._tails[path], risk, points[path])
            else:
                self._forms[risk.name] = Held()

    def _remember(self) -> None:
        for component in self._problem.components:
            name, form = component.pathname, self._forms[component.pathname]
            for output in (f"{name}.{output}" for output in component.formulas()):
                self._outputs[output] = self._problem.prob.get_val(output, copy=True)
            if isinstance(form, TailStandIn):
                for entry, tail in zip(component.current_entries(), form.tails, strict=True):
                    self._seen[name, entry.index] = (
                        form.level(entry)[0],
                        tail.predictor.definition.radius,
                    )
