"""What a risk component knows of the samples that reach it, and of who uses its outputs."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import networkx as nx
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.sample_set import Origin


@dataclass(frozen=True)
class Supply:
    """The meaning of the rows of an array of samples."""

    mass: Array | None = None
    population: int | None = None
    may_fail: bool = False
    failure_value: float | None = None
    origin: Origin | None = None
    rows: int | None = None  # Only this many of the rows, from the first, are samples.


class SampleSource:
    """A system whose outputs are arrays of samples. Risk components look for it upstream."""

    pathname: str

    def sample_outputs(self) -> dict[str, str]:
        """Return the model's name for each array of samples, by its absolute name."""
        raise NotImplementedError

    def supply_of(self, output: str) -> Supply:
        """Describe the samples of one of the model's outputs."""
        raise NotImplementedError


def check_independent(where: str, sources: list[SampleSource]) -> None:
    """Refuse rows that pair two separate draws which are not independent of each other."""
    origins = {source.supply_of("").origin for source in sources}
    for one, other in combinations(filter(None, origins), 2):
        if one.seed == other.seed or one.method == other.method == "sobol":
            raise ValueError(
                f"{where}: its samples combine two sample sets, and rows of two Sobol sets, or of "
                "sets with one seed, are strongly dependent. Draw all the inputs from one "
                "Uncertainty, or use method='random' with different seeds."
            )


class Wiring:
    """A component's place in the model's data flow."""

    def __init__(self, component: om.ExplicitComponent) -> None:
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
