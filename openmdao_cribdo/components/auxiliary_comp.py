"""The auxiliary and slack formulations, shared by superquantile and bPoF.

auxiliary:  E[(g - gamma)+], with gamma (or lam) a design variable
slack:      E[slack], with slack >= 0 and excess = g - gamma - slack <= 0 for each sample
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.limit import own_constraint, scaled
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.terms import Entry, Term
from openmdao_cribdo.components.units import of_a_difference

# The value of a variable that nobody has set. To a driver it is zero.
UNSET = 1e-200


def _is_unset(value: Array) -> Array:
    return (value != 0) & (np.abs(value) < 1e-150)


class AuxiliaryComp(RiskComp):
    """A risk component that can hand the start of its tail to the optimizer."""

    _auxiliary: ClassVar[str]

    def _best_auxiliary(self, entry: Entry, scale: float, optimizing: bool) -> float:
        """Return the auxiliary variable's starting value for these samples."""
        raise NotImplementedError

    @property
    def own_variables(self) -> list[str]:
        count = ("direct", "auxiliary", "slack").index(self.options["formulation"])
        return [self._auxiliary, "slack"][:count]

    def setup(self) -> None:
        super().setup()
        self._started: dict[str, Array] = {}
        if not self.own_variables:
            return
        shape, units = self._given_shape or self.options["shape"], self.risk.units
        entries = () if shape is None else self.risk.entry_shape(shape)
        self.add_input(self._auxiliary, UNSET, shape=entries or 1, units=units, desc="Tail's start")
        self.add_design_var(self._auxiliary)
        if "slack" in self.own_variables:
            like, units = {"copy_shape": "samples"}, of_a_difference(units)
            slack_shape = like if shape is None else {"shape": (shape[0], *entries)}
            self.add_input("slack", UNSET, units=units, **slack_shape)
            self.add_output("excess", units=units, **(like if shape is None else {"shape": shape}))
            self.add_design_var("slack", lower=0.0)
            self.add_constraint("excess", upper=0.0)

    def setup_partials(self) -> None:
        super().setup_partials()
        if not self.own_variables:
            return
        outputs, entries, shape = list(self.formulas()), len(self._levels), self.samples_shape
        self._check_sizes(entries)
        self.declare_partials(outputs, self._auxiliary, diagonal=True)
        if "slack" not in self.own_variables:
            return
        self.declare_partials(outputs, "slack", **self._pattern)
        rows, sign = np.arange(math.prod(shape)), self.risk.sign
        slack_of_row = rows // (len(rows) // (shape[0] * entries))
        self.declare_partials("excess", "samples", diagonal=True, val=sign)
        self.declare_partials("excess", self._auxiliary, rows=rows, cols=rows % entries, val=-sign)
        self.declare_partials("excess", "slack", rows=rows, cols=slack_of_row, val=-1.0)

    def _check_sizes(self, entries: int) -> None:
        found = self.get_io_metadata("input", ["size"])
        sizes = {self._auxiliary: entries, "slack": entries * self.samples_shape[0]}
        if any(found[name]["size"] != sizes[name] for name in self.own_variables):
            raise ValueError(
                f"{self.msginfo}: OpenMDAO cannot size the variables of this formulation from an "
                f"array's connection. Give the component shape={self.samples_shape}."
            )

    def get_design_vars(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Return the component's design variables, less any that the user has declared."""
        own = super().get_design_vars(*args, **kwargs)
        for meta in own.values():
            self._check_unshared(meta["name"], meta["source"])
        declared_above = self.wiring.declared_above
        return {k: m for k, m in own.items() if not declared_above("get_design_vars", m["source"])}

    def _check_unshared(self, name: str, source: str) -> None:
        users = {target.rpartition(".")[0] for target in self.wiring.graph.successors(source)}
        for other in self.wiring.root.system_iter(typ=AuxiliaryComp):
            if other is not self and other.pathname in users:
                raise ValueError(
                    f"{self.msginfo} and {other.pathname!r} have their {name!r} promoted to one "
                    f"name. Each needs its own: promote 'samples' only, or rename {name!r}."
                )

    def compute(self, inputs: Any, outputs: Any) -> None:
        super().compute(inputs, outputs)
        if "slack" in self.own_variables and self._form.is_live:
            count, risk = len(inputs["samples"]), self.risk
            samples = inputs["samples"] - (
                np.asarray(risk.given_level) if risk.has_own_levels else 0
            )
            above = samples.reshape(count, -1) - inputs[self._auxiliary].ravel()
            excess = self.risk.sign * above - inputs["slack"].reshape(count, -1)
            outputs["excess"] = excess.reshape(outputs["excess"].shape)

    def _entries(self, inputs: Any) -> list[Entry]:
        entries = super()._entries(inputs)
        if not self.own_variables:
            return entries
        starts = self.risk.sign * inputs[self._auxiliary].real.ravel()
        slacks: Any = [None] * len(entries)
        if "slack" in self.own_variables:
            slacks = inputs["slack"].real.reshape(-1, len(entries)).T
        return [
            replace(entry, auxiliary=float(start), slack=slack)
            for entry, start, slack in zip(entries, starts, slacks, strict=True)
        ]

    def _other_derivatives(self, terms: list[Term], sign: float) -> Mapping[str, Array]:
        found = {}
        if self.own_variables:
            found[self._auxiliary] = sign * np.array([[term.by_auxiliary for term in terms]])
        if "slack" in self.own_variables:
            zero = np.zeros(self.samples_shape[0])
            by_slack = [zero if term.by_slack is None else term.by_slack for term in terms]
            if terms[0].by_samples is None:  # Certification uses this block, so it is declared.
                found["samples"] = np.zeros(self.samples_shape)
            found["slack"] = sign * self.risk.sign * np.column_stack(by_slack)
        return found

    def differentiated_rows(self) -> Array:
        return super().differentiated_rows() | ("slack" in self.own_variables)

    def _prepare(self, inputs: Any) -> None:
        """Start from the samples whatever nobody else has set, and scale it for the driver."""
        super()._prepare(inputs)
        step = _openmdao.driver_step(self)
        is_starting = self._form.is_as_defined and not (step and step.iteration)
        if not self.own_variables or self.under_approx or not is_starting:
            return
        self._measure_scale(inputs)
        own = {meta["name"]: meta for meta in self.get_design_vars(get_sizes=False).values()}
        # pyOptSparse has read its starting point already. That point must keep its meaning.
        has_read = step is not None and step.driver.startswith("pyOptSparse")
        for name in self.own_variables:
            value, meta = inputs[name].real.ravel().copy(), own.get(name)
            free = _is_unset(value) | (value == self._started.get(name, np.nan))
            start = np.where(free, self._start(name, inputs, step is not None), value)
            if has_read and meta is None:
                continue
            if meta is not None:
                scale = np.resize(self._scale, len(value))
                if step and "COBYLA" in step.driver and name != "slack":
                    # COBYLA takes one step length in all variables. The sharp curve of the
                    # expected excess would keep that length too short: 60% more runs on the column.
                    scale = scale / 10
                seen = scaled(value, meta) if has_read else 0.0
                if name == "slack" and has_read:
                    start = seen * scale
                adder = 0.0 if name == "slack" else seen * scale - start
                _openmdao.set_options(self, meta, adder=adder, scaler=1 / scale)
            if not np.array_equal(start, value):
                _openmdao.overwrite_input(self, name, start)
            self._started[name] = np.where(free, start, np.nan)
        if "slack" in self.own_variables:
            scale = np.resize(self._scale, inputs["samples"].size)
            _openmdao.set_options(self, own_constraint(self, "excess"), adder=0.0, scaler=1 / scale)

    def _start(self, name: str, inputs: Any, optimizing: bool) -> Array:
        entries = self._entries(inputs)
        if name == "slack":
            above = [entry.exact.values - entry.auxiliary for entry in entries]
            return np.maximum(np.column_stack(above), 0.0).ravel()
        pairs = zip(entries, np.resize(self._scale, len(entries)), strict=True)
        return self.risk.sign * np.array([self._best_auxiliary(*p, optimizing) for p in pairs])
