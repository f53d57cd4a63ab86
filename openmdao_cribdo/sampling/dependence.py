"""Which of a model's variables can affect which, and where derivatives are missing on the way."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from itertools import product

import networkx as nx
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo.sampling import solvers
from openmdao_cribdo.sampling.inner_problem import InnerProblem

_DRIVER = "<driver>"


class Dependence:
    """The flow of data through one copy.

    A partial that is left out proves nothing. An output is free of one of its component's inputs
    only by an ExecComp's expression, or by ``declare_partials(..., dependent=False)``.
    The methods take the names that ``get_val`` takes. An argument of the model may reach anything.
    """

    def __init__(self, inner: InnerProblem, arguments: Collection[str] = ()) -> None:
        self._inner, self._root, self._arguments = inner, inner.root, arguments
        # The outputs that a name stands for some part of.
        self.wholes: Callable[[str], list[str]] = lambda name: [name]
        self._declared = _openmdao.derivative_wiring(inner.root)
        self._trimmed: list[str] = []
        self._graph = _openmdao.wiring(inner.root)
        for component in inner.root.system_iter(typ=om.ExecComp):
            if type(component).compute is om.ExecComp.compute:
                self._split_by_expression(component)
        if inner.runs_driver:
            variables, *responses = _openmdao.driver_metadata(inner.problem)
            self._graph.add_edges_from((_DRIVER, meta["source"]) for meta in variables.values())
            for metas in responses:
                self._graph.add_edges_from((meta["source"], _DRIVER) for meta in metas.values())
        differentiable = _openmdao.setup_arguments(inner.problem)["derivatives"]
        self._own = {} if inner.runs_driver else {c.pathname: c for c in components(inner.root)}
        self._blind = {
            path for path, c in self._own.items() if not (differentiable and _has_derivatives(c))
        }
        self._flow = self._graph.copy()
        for component in inner.root.system_iter(typ=om.ExplicitComponent):
            self._cut_independent(component)
        self._before: dict[str, set[str]] = {}
        self._ways: dict[tuple[str, str], set[str]] = {}

    def _split_by_expression(self, component: om.ExecComp) -> None:
        path, graph = component.pathname, self._graph
        for outputs, used in _openmdao.expressions(component):
            pairs = [(f"{path}.{name}", f"{path}.{output}") for name in used for output in outputs]
            graph.add_edges_from(pair for pair in pairs if pair[0] in graph)
        graph.remove_nodes_from([path])

    def _cut_independent(self, component: Component) -> None:
        path, cut = component.pathname, _openmdao.independent_pairs(component)
        for output in {of for of, _ in cut if self._flow.has_edge(path, of)}:
            self._flow.remove_edge(path, output)
            used = [name for name in self._graph.predecessors(path) if (output, name) not in cut]
            self._flow.add_edges_from((name, output) for name in used)

    def add_trim(self, variables: Collection[str], equalities: Iterable[str]) -> None:
        """Let each equality affect the variable that is solved for it."""
        pairs = zip(equalities, variables, strict=True)
        edges = [(self._source(equality), self._source(name)) for equality, name in pairs]
        self._trimmed, self._declared = list(variables), self._declared.copy()
        for graph in (self._graph, self._flow, self._declared):
            graph.add_edges_from(edges)
        self._before, self._ways = {}, {}

    def _source(self, name: str) -> str:
        return self._root.get_source(name)

    def _sources(self, output: str) -> set[str]:
        return set(map(self._source, self.wholes(output)))

    def _reaches(self, graph: nx.DiGraph, name: str, output: str) -> bool:
        return any(nx.has_path(graph, self._source(name), end) for end in self._sources(output))

    def upstream(self, name: str) -> set[str]:
        """Return the absolute names of all that can affect a variable, with its own."""
        if name not in self._before:
            self._before[name] = _with_ancestors(self._flow, self._sources(name))
        return self._before[name]

    def _between(self, output: str, name: str) -> set[str]:
        if name in self._arguments:  # It is differenced, but for the way through a trim.
            return set().union(*(self._between(output, other) for other in self._trimmed))
        if (output, name) not in self._ways:
            start = self._source(name)
            after = nx.descendants(self._graph, start) | {start}
            way = after & _with_ancestors(self._graph, self._sources(output))
            self._ways[output, name] = way if self.depends(output, name) else set()
        return self._ways[output, name]

    def depends(self, output: str, name: str) -> bool:
        """Whether data flows from an input to an output."""
        return name in self._arguments or self._source(name) in self.upstream(output)

    def is_wired(self, output: str, name: str) -> bool:
        """Whether an input arrives where an output is computed, even if declared not to matter."""
        return name in self._arguments or self._reaches(self._graph, name, output)

    def without_derivatives(self, output: str, name: str) -> list[str]:
        """Return the components between an input and an output that give no derivatives."""
        return sorted(map(self.shown, self._between(output, name) & self._blind))

    def has_partials(self, output: str, name: str) -> bool:
        """Whether declared partials form a way from an input to an output, past no blind spot."""
        between = self._between(output, name)
        if between & self._blind:
            return False
        if name in self._arguments or between.isdisjoint(self._own):
            return True
        reached = (y for y in self.wholes(output) if self.depends(y, name))
        return all(self._reaches(self._declared, name, y) for y in reached)

    def has_gaps(self, output: str, name: str) -> bool:
        """Whether any partial on the way is undeclared. Often it is rightly so, being zero."""
        between = self._between(output, name)
        for path in between & self._own.keys():
            component, graph = self._own[path], self._graph
            said = _openmdao.declared_pairs(component)
            said |= _openmdao.independent_pairs(component)
            sides = (between.intersection(v) for v in (graph.succ[path], graph.pred[path]))
            if not component.matrix_free and not said.issuperset(product(*sides)):
                return True
        return False

    def shown(self, path: str) -> str:
        """Return a path as the user knows it: a system that they gave is called "model"."""
        top = self._inner.copy.top.pathname
        return (
            "model" + path.removeprefix(top) if top and f"{path}.".startswith(f"{top}.") else path
        )


def _with_ancestors(graph: nx.DiGraph, nodes: set[str]) -> set[str]:
    return nodes.union(*(nx.ancestors(graph, node) for node in nodes))


def components(system: System) -> list[Component]:
    """Return the components whose own partials are used."""
    if isinstance(system, Component):
        return [system] * (not isinstance(system, om.IndepVarComp))
    if _openmdao.approximates(system):
        return []
    return [found for child in solvers.children(system) for found in components(child)]


def _has_derivatives(component: Component) -> bool:
    is_automatic = isinstance(component, om.ExecComp) or component.options["derivs_method"] == "jax"
    if component.matrix_free or is_automatic:
        return True
    return any(
        fills_partials(component) or meta.get("method") or abs(meta["val"]).sum() > 0
        for meta in _openmdao.declared_partials(component)
    )


def fills_partials(component: Component) -> bool:
    """Whether a component has code of its own for its partials."""
    if isinstance(component, om.ExplicitComponent):
        return type(component).compute_partials is not om.ExplicitComponent.compute_partials
    return type(component).linearize is not om.ImplicitComponent.linearize
