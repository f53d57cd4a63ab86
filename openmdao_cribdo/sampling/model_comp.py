"""Components that stand for a wrapped model: at every sample, or at the nominal point."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.supply import Wiring
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.plan import Plan, local_name
from openmdao_cribdo.sampling.runner import Result


def add_exposed_inputs(component: om.ExplicitComponent, plan: Plan) -> None:
    """Give a component an input for each of the model's exposed ones."""
    for name, variable in plan.exposed.items():
        component.add_input(local_name(name), np.atleast_1d(variable.default), units=variable.units)


def read_design(plan: Plan, inputs: Any) -> dict[str, Array]:
    """Return a flat copy of each exposed input, from a component's input vector."""
    return {name: inputs[local_name(name)].ravel().copy() for name in plan.exposed}


class ModelComp(om.ExplicitComponent):
    """Runs the model in an inner Problem, and remembers the last design that it ran."""

    def __init__(
        self,
        evaluator: Evaluator,
        columns: Mapping[str, Array],
        names: Mapping[str, str],
        failure_values: Mapping[str, float] | None,
    ) -> None:
        """``names`` maps the model's outputs to ours. No ``failure_values`` means nominal."""
        super().__init__()
        self._evaluator, self._columns, self._names = evaluator, columns, names
        self._nominal = failure_values is None
        self._failure_values = failure_values or {}
        self._count = len(next(iter(columns.values())))
        self._last: tuple[dict[str, Array], Result] | None = None
        # For each pair (of, wrt), the samples whose derivatives at the last design are in place.
        self._known: dict[tuple[str, str], Array] = {}

    def setup(self) -> None:
        plan = self._evaluator.plan
        add_exposed_inputs(self, plan)
        for name, own in self._names.items():
            variable = plan.interface.outputs[name]
            shape = (variable.shape or (1,)) if self._nominal else variable.stacked(self._count)
            self.add_output(own, shape=shape, units=variable.units)
        if self._evaluator.keep_going and not self._nominal:
            self.add_output("num_failed", 0.0, desc="Samples that the model could not evaluate")
        self._pairs = [
            (of, wrt)
            for of in self._names
            for wrt in plan.exposed
            if plan.interface.depends(of, wrt)
        ]
        for of, wrt in self._pairs:
            self.declare_partials(self._names[of], local_name(wrt))

    @cached_property
    def _wiring(self) -> Wiring:
        return Wiring(self)

    def use_columns(self, columns: Mapping[str, Array]) -> None:
        """Take other samples, as many as before, for the runs that follow."""
        self._columns, self._last = columns, None

    def _at(self, inputs: Any) -> tuple[dict[str, Array], Result]:
        design = read_design(self._evaluator.plan, inputs)
        last = self._last
        if last and all(np.array_equal(design[name], last[0][name]) for name in design):
            return last
        if not any(value.imag.any() for value in design.values()):
            design = {name: value.real for name, value in design.items()}
        result = self._evaluator.evaluate(design, self._columns, self._names, nominal=self._nominal)
        if not self.under_approx and not self.under_complex_step:
            self._last, self._known = (design, result), {}
        return design, result

    def compute(self, inputs: Any, outputs: Any) -> None:
        _, result = self._at(inputs)
        for name, own in self._names.items():
            outputs[own] = result.values[name].reshape(outputs[own].shape)
            if result.failures and name in self._failure_values:
                outputs[own][list(result.failures)] = self._failure_values[name]
        if "num_failed" in outputs:
            outputs["num_failed"] = len(result.failures)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        design, result = self._at(inputs)
        pairs = self._needed_pairs()
        self._check_derivatives(pairs)
        missing = np.zeros(self._count, dtype=bool)
        wanted = {of: self._needed_rows(of) for of in dict(pairs)}
        for of, wrt in pairs:
            if (of, wrt) not in self._known:
                self._known[of, wrt] = np.zeros(self._count, dtype=bool)
                partials[self._names[of], local_name(wrt)] = 0.0
            missing |= wanted[of] & ~self._known[of, wrt]
        missing[list(result.failures)] = False
        rows = np.flatnonzero(missing)
        if len(rows) == 0:
            return
        wrts = tuple(dict.fromkeys(wrt for _, wrt in pairs))
        found = self._evaluator.evaluate(design, self._columns, wanted, wrts, rows, self._nominal)
        for of, wrt in pairs:
            block, key = found.derivatives[of, wrt], (self._names[of], local_name(wrt))
            if not np.isfinite(block).all():
                row = rows[np.isfinite(block).all(axis=(1, 2)).argmin()]
                raise om.AnalysisError(f"d({of})/d({wrt}) is not finite at sample {row}.")
            partials[key][(rows[:, None] * block.shape[1] + np.arange(block.shape[1]))] = block
            self._known[of, wrt][rows] = True

    def _needed_pairs(self) -> list[tuple[str, str]]:
        seeds = _openmdao.total_derivative_seeds(self)
        if seeds is None:
            return self._pairs
        needed = self._wiring.feeding(self._names.values(), seeds[0])
        varied = set().union(*map(self._wiring.downstream, seeds[1]))
        return [
            (of, wrt)
            for of, wrt in self._pairs
            if self._names[of] in needed and f"{self.pathname}.{local_name(wrt)}" in varied
        ]

    def _needed_rows(self, of: str) -> Array:
        """Return the samples to linearise: all, unless only risk components ask for them."""
        seeds, wiring = _openmdao.total_derivative_seeds(self), self._wiring
        source, rows = f"{self.pathname}.{self._names[of]}", np.zeros(self._count, dtype=bool)
        if seeds is None or self._nominal or source in seeds[0]:
            return ~rows
        risks = {f"{c.pathname}.samples": c for c in wiring.root.system_iter(typ=RiskComp)}
        for target in wiring.graph.successors(source):
            if seeds[0] & wiring.downstream(target):
                if target not in risks or _openmdao.is_indexed(wiring.root, target):
                    return np.ones_like(rows)
                rows |= risks[target]._differentiated_rows()
        return rows

    def _check_derivatives(self, pairs: list[tuple[str, str]]) -> None:
        for of, wrt in pairs:
            blind = self._evaluator.plan.interface.without_derivatives(of, wrt)
            if blind:
                raise RuntimeError(
                    f"{self._evaluator.where}: d({of})/d({wrt}) is needed, but {blind[0]!r} in the "
                    "model provides no derivatives, and they would be taken as zero. Add "
                    "declare_partials('*', '*', method='fd') to it, call approx_totals() on the "
                    "model, or use a gradient-free driver like COBYLA."
                )
