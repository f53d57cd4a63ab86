"""Ways in which the sampled model is not what its user takes it for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.roles import VariableRoles

_PROBES, _NAMED = 6, 4
# Runs the model at some rows of the samples, and returns these outputs, NaN where it failed.
Probe = Callable[[Mapping[str, Array], Iterable[str]], Mapping[str, Array]]


class Caution(NamedTuple):
    """A reason to doubt the samples of some outputs. If ``bars``, no limit on them may hold."""

    text: str
    outputs: tuple[str, ...]
    bars: bool = False


def unreached(roles: VariableRoles, label: str, limited: Iterable[str]) -> list[Caution]:
    """Return a caution for each output that no uncertain input reaches.

    One that its component declares to be independent is meant to be so.
    """
    flow = roles.interface.flow
    return [
        Caution(
            f"No uncertain input of {label!r} reaches {output!r}, so its limit is judged as if it "
            f"had no scatter. Check that {listed(roles.sampled)} are the inputs that it uses; "
            "if it has no scatter, put it in nominal and use add_constraint.",
            (output,),
        )
        for output in dict.fromkeys(limited)
        if not any(flow.is_wired(output, name) for name in roles.sampled)
    ]


class DroppedEqualities:
    """The model's own equality constraints, which no driver enforces at the samples."""

    def __init__(self, roles: VariableRoles, columns: Mapping[str, Array]) -> None:
        interface = roles.interface
        self._flow, copy = interface.flow, interface.probe.copy
        own = [] if interface.probe.runs_driver else copy.constraints
        sources = dict.fromkeys(each.source for each in own if each.is_equality)
        outputs = {interface.probe.root.get_source(name): name for name in interface.outputs}
        self._all = [outputs[source] for source in sources if source in outputs]
        self._reached = [
            name for name in self._all if any(self._flow.depends(name, x) for x in roles.sampled)
        ]
        # What all the points of a batch share cannot be compared from sample to sample.
        is_batch = interface.probe.size is not None
        self._moved = {n for n in self._reached if is_batch and not interface.outputs[n].per_point}
        self._looked_at: Hashable = None
        self._extremes = _extremes(columns) if self._reached else {}
        free = interface.inputs.keys() - (roles.sampled.keys() - roles.perturb.keys())
        self._variables = {each.source for each in copy.variables} or set(
            map(interface.probe.root.get_source, free)
        )

    def look(self, design: Hashable, probe: Probe) -> None:
        """Find out which move at a design. To share a component with an input is no proof."""
        if len(self._moved) < len(self._reached) and design != self._looked_at:
            for name, values in probe(self._extremes, self._reached).items():
                if len(values) < 2 or not np.all(values == values[0]):
                    self._moved.add(name)
            self._looked_at = design

    def cautions(self, label: str, limited: Iterable[str]) -> list[Caution]:
        if not self._moved:
            return []
        unsettled = self._unsettled()
        affected = tuple(y for y in dict.fromkeys(limited) if unsettled & self._flow.upstream(y))
        text = (
            f"The model of {label!r} has equality constraints that the uncertain inputs move: "
            f"{listed([name for name in self._all if name in self._moved])}. They are dropped, so "
            "no sample obeys them"
            + (f", and no limit on {listed(affected)} can be certified" if affected else "")
            + ". Have model return the Problem with its driver and set run_driver=True, or close "
            "them with a solver (in dymos, solve_segments). If they are requirements and not "
            "equations, move them to the outer problem."
        )
        return [Caution(text, affected, bars=bool(affected))]

    def _unsettled(self) -> set[str]:
        """Return the sources that would change from sample to sample if the equalities held."""
        uses = {name: self._flow.upstream(name) & self._variables for name in self._all}
        found = set().union(*(uses[name] for name in self._moved))
        while more := set().union(*(used for used in uses.values() if used & found)) - found:
            found |= more
        return found


def _extremes(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Return a few samples, among which every input varies as much as it can."""
    table = np.hstack(list(columns.values()))
    ends = np.column_stack([table.argmin(axis=0), table.argmax(axis=0)]).ravel()
    rows = list(dict.fromkeys(ends.tolist()))[:_PROBES]
    for entry in table.T:  # Discrete inputs may be the same in all of these.
        if np.ptp(entry[rows]) == 0 < np.ptp(entry):
            rows.append(int(np.argmax(entry != entry[rows[0]])))
    return {name: column[rows] for name, column in columns.items()}


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(map(repr, names[:_NAMED])) + more
