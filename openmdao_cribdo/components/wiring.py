"""Where a component's inputs come from, and who uses its outputs."""

from __future__ import annotations

from typing import Any

import networkx as nx
import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo.components.sample_source import SampleSource


class Wiring:
    """A component's place in the model's data flow."""

    def __init__(self, component: System) -> None:
        self.component = component
        self.root = _openmdao.root_of(component)
        self.graph = _openmdao.wiring(self.root)
        self._downstream: dict[str, set[str]] = {}

    def downstream(self, absolute: str) -> set[str]:
        """Return a variable and all the variables and components that depend on it."""
        if absolute not in self._downstream:
            self._downstream[absolute] = nx.descendants(self.graph, absolute) | {absolute}
        return self._downstream[absolute]

    def feeding(self, outputs: Any, targets: set[str]) -> list[str]:
        """Return those of the component's outputs on which any of the targets depends."""
        path = self.component.pathname
        return [name for name in outputs if targets & self.downstream(f"{path}.{name}")]

    def differentiated(self, outputs: Any) -> list[str]:
        """Return the outputs whose partials matter now: all, unless totals are being computed."""
        seeds = _openmdao.total_derivative_seeds(self.component)
        return list(outputs) if seeds is None else self.feeding(outputs, seeds[0])

    def responses(self) -> set[str]:
        """Return the sources of the problem's objectives and constraints."""
        found = self.root.get_responses(get_sizes=False, use_prom_ivc=True)
        return {meta["source"] for meta in found.values()}

    def declared_above(self, getter: str, source: str) -> bool:
        """Whether a group above the component has a design variable or response on ``source``."""
        path = self.component.pathname
        return any(
            meta["source"] == source
            for group in self.root.system_iter(include_self=True, typ=om.Group)
            if not group.pathname or path.startswith(group.pathname + ".")
            for meta in getattr(group, getter)(recurse=False, get_sizes=False).values()
        )

    def sources_of(self, absolute_input: str) -> tuple[list[SampleSource], str | None]:
        """Return the sample sources upstream, and the output's name if it arrives untouched."""
        source, found = self.root.get_source(absolute_input), []
        for group in self.root.system_iter(include_self=True, typ=SampleSource):
            outputs = group.sample_outputs()
            if source in outputs and not _openmdao.is_indexed(self.root, absolute_input):
                return [group], outputs[source]
            if any(absolute_input in self.downstream(name) for name in outputs):
                found.append(group)
        return found, None
