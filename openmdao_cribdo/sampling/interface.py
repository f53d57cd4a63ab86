"""What a user's model takes and gives, found by setting it up once or twice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from openmdao.core.component import Component

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.approximations import Approximations
from openmdao_cribdo.sampling.dependence import Dependence
from openmdao_cribdo.sampling.inner_problem import InnerProblem
from openmdao_cribdo.sampling.model_spec import ModelSpec

_METADATA = ["units", "shape", "tags"]


@dataclass(frozen=True)
class Variable:
    """One of the model's variables. ``shape`` and ``default`` are those of a single point."""

    shape: tuple[int, ...]
    units: str | None
    default: Array
    per_point: bool  # The vectorised model has a row of it for each point.
    own: bool = False  # It is an output of an IndepVarComp inside the model.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def stacked(self, count: int) -> tuple[int, ...]:
        """Return the shape of ``count`` samples of it; a scalar gives ``(count,)``."""
        return (count,) if self.size == 1 else (count, *self.shape)


class Interface:
    """The model's independent inputs and its outputs, by their promoted names."""

    def __init__(self, spec: ModelSpec) -> None:
        self.probe = InnerProblem(spec, None if spec.vec_size_option is None else 2)
        larger = None if spec.vec_size_option is None else InnerProblem(spec, 3)
        self.inputs: dict[str, Variable] = {}
        self.outputs: dict[str, Variable] = {}
        self.discrete_inputs: dict[str, Any] = {}  # The free ones, with their values.
        self.discrete_outputs: set[str] = set()
        self.computed: dict[str, str] = {}  # Connected inputs, with their sources.
        self.aliases: dict[str, str] = {}  # The promoted name of each absolute one.
        self._read_variables(larger)
        self.optimized = self._optimized() if spec.run_driver else {}
        self.arguments = tuple(spec.arguments)
        for name, (value, units) in spec.arguments.items():
            self.inputs[name] = Variable(value.shape, units, value, per_point=True)
            self.discrete_inputs.pop(name, None)
        self.flow = Dependence(self.probe, self.arguments)
        approximations = Approximations(self.probe)
        self.takes_differences = approximations.are_differences
        self.has_partials = approximations.has_partials
        # Unless we difference it as a whole, OpenMDAO steps one point after another.
        self.has_dense_partials = larger is not None and (
            _has_dense_partials(self.probe, larger)
            or (self.takes_differences and approximations.whole is None)
        )

    def variable(self, name: str) -> Variable:
        return self.outputs.get(name) or self.inputs[name]

    def option_called(self, name: str) -> str | None:
        """Return a system with an option of this name, or with a dictionary that has this key."""
        for system in self.probe.copy.top.system_iter(include_self=True):
            options = dict(system.options.items())
            held = (v if isinstance(v, list | tuple) else [v] for v in options.values())
            tables = [each for value in held for each in value if isinstance(each, dict)]
            if any(name in table for table in (options, *tables)):
                return self.flow.shown(system.pathname) or "model"
        return None

    def _read_variables(self, larger: InnerProblem | None) -> None:
        root, seen, top = self.probe.root, set(), f"{self.probe.copy.top.pathname}."
        outputs = root.get_io_metadata("output", _METADATA, return_rel_names=False)
        inputs = root.get_io_metadata("input", _METADATA, return_rel_names=False)
        for absolute, meta in [*outputs.items(), *inputs.items()]:
            name = self.aliases[absolute.removeprefix(top)] = meta["prom_name"]
            if absolute.startswith("_auto_ivc.") or name in seen:
                continue
            seen.add(name)
            source = root.get_source(absolute)
            automatic = source.startswith("_auto_ivc.")
            free = automatic or "openmdao:indep_var" in meta["tags"]
            if source != absolute and not automatic:
                self.computed[name] = outputs[source]["prom_name"]
            elif meta["discrete"] and free:
                self.discrete_inputs[name] = root.get_val(source)
            elif meta["discrete"]:
                self.discrete_outputs.add(name)
            else:
                units = outputs[source]["units"]
                variable = self._describe(name, source, units, larger, not automatic)
                if not automatic:
                    self.outputs[name] = variable
                if free and variable.size:
                    self.inputs[name] = variable

    def _describe(
        self, name: str, source: str, units: str | None, larger: InnerProblem | None, own: bool
    ) -> Variable:
        value = np.array(self.probe.problem.get_val(source))
        if larger is not None:
            other = np.shape(larger.problem.get_val(larger.root.get_source(name)))
            if value.shape[:1] == (2,) and other == (3, *value.shape[1:]):
                return Variable(value.shape[1:], units, value[0], True, own)
        return Variable(value.shape, units, value, False, own)

    def _optimized(self) -> dict[str, bool]:
        """Return the inputs that the model's driver sets, and whether it sets all of each.

        Its optimum is a result, so these are outputs too.
        """
        sizes: dict[str, int] = {}
        for meta in _openmdao.driver_metadata(self.probe.problem)[0].values():
            sizes[meta["source"]] = sizes.get(meta["source"], 0) + meta["size"]
        sources = {name: self.probe.root.get_source(name) for name in self.inputs}
        found = {n: sizes[s] >= self.probe.view(n).size for n, s in sources.items() if s in sizes}
        self.outputs |= {name: self.inputs[name] for name in found}
        return found


def _has_dense_partials(two: InnerProblem, three: InnerProblem) -> bool:
    """Whether any stored partial grows with the square of the number of points."""

    def sizes(inner: InnerProblem) -> list[int]:
        components = inner.root.system_iter(typ=Component)
        return [np.size(meta["val"]) for c in components for meta in _openmdao.declared_partials(c)]

    return any(2 * b > 3 * a for a, b in zip(sizes(two), sizes(three), strict=False))
