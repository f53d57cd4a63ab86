"""What a user's model takes and gives, found by setting it up once or twice."""

from __future__ import annotations

import math
from dataclasses import dataclass

import networkx as nx
import numpy as np
import openmdao.api as om
from openmdao.core.component import Component

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.inner_problem import InnerProblem, ModelSpec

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
        root = self.probe.problem.model
        self.inputs: dict[str, Variable] = {}
        self.outputs: dict[str, Variable] = {}
        self.computed: dict[str, str] = {}
        self.discrete: set[str] = set()
        self._sources: dict[str, str] = {}
        outputs = root.get_io_metadata("output", _METADATA, return_rel_names=False)
        inputs = root.get_io_metadata("input", _METADATA, return_rel_names=False)
        for absolute, meta in [*outputs.items(), *inputs.items()]:
            name = meta["prom_name"]
            if absolute.startswith("_auto_ivc.") or name in self._sources:
                continue
            source = self._sources[name] = root.get_source(absolute)
            if meta["discrete"]:
                self.discrete.add(name)
                continue
            automatic = source.startswith("_auto_ivc.")
            if source != absolute and not automatic:
                self.computed[name] = outputs[source]["prom_name"]
                continue
            variable = self._describe(name, source, outputs[source]["units"], larger, not automatic)
            if not automatic:
                self.outputs[name] = variable
            if automatic or "openmdao:indep_var" in meta["tags"]:
                self.inputs[name] = variable
        self._graph = _openmdao.wiring(root)
        self._blind = {path for path, blind in _blind_components(root) if blind}
        self.has_dense_partials = larger is not None and _has_dense_partials(self.probe, larger)

    def _describe(
        self, name: str, source: str, units: str | None, larger: InnerProblem | None, own: bool
    ) -> Variable:
        value = np.array(self.probe.problem.get_val(source))
        if larger is not None:
            other = np.shape(larger.problem.get_val(larger.problem.model.get_source(name)))
            if value.shape[:1] == (2,) and other == (3, *value.shape[1:]):
                return Variable(value.shape[1:], units, value[0], True, own)
        return Variable(value.shape, units, value, False, own)

    def _between(self, output: str, name: str) -> set[str]:
        start, end = self._sources[name], self._sources[output]
        after = nx.descendants(self._graph, start) | {start}
        return after & (nx.ancestors(self._graph, end) | {end})

    def depends(self, output: str, name: str) -> bool:
        """Whether data flows from an input to an output."""
        return bool(self._between(output, name))

    def may_vary(self, output: str, name: str) -> bool:
        """Whether the declared partials leave it open that an output varies with an input."""
        graph = _openmdao.derivative_wiring(self.probe.problem.model)
        reached = nx.has_path(graph, self._sources[name], self._sources[output])
        return reached or bool(self.without_derivatives(output, name))

    def without_derivatives(self, output: str, name: str) -> list[str]:
        """Return the components between an input and an output that give no derivatives."""
        return sorted(self._between(output, name) & self._blind)


def _blind_components(group: om.Group) -> list[tuple[str, bool]]:
    if _openmdao.approximates(group):
        return []
    found = []
    for system in group.system_iter(recurse=False):
        if isinstance(system, om.Group):
            found += _blind_components(system)
        else:
            found.append((system.pathname, not _has_derivatives(system)))
    return found


def _has_derivatives(component: Component) -> bool:
    if component.matrix_free or isinstance(component, om.ExecComp):
        return True
    explicit = isinstance(component, om.ExplicitComponent)
    base, method = (
        (om.ExplicitComponent, "compute_partials")
        if explicit
        else (om.ImplicitComponent, "linearize")
    )
    fills = getattr(type(component), method) is not getattr(base, method)
    return any(
        fills or meta.get("method") or abs(meta["val"]).sum() > 0
        for meta in _openmdao.declared_partials(component)
    )


def _has_dense_partials(two: InnerProblem, three: InnerProblem) -> bool:
    """Whether any stored partial grows with the square of the number of points."""

    def sizes(inner: InnerProblem) -> list[int]:
        components = inner.problem.model.system_iter(typ=Component)
        return [np.size(meta["val"]) for c in components for meta in _openmdao.declared_partials(c)]

    return any(2 * b > 3 * a for a, b in zip(sizes(two), sizes(three), strict=False))
