"""Ways in which the sampled model is not what its user takes it for."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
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


class Movement:
    """Which outputs the uncertain inputs move. To share a component with one is no proof."""

    def __init__(self, roles: VariableRoles, columns: Callable[[], Mapping[str, Array]]) -> None:
        self._roles, self._columns = roles, columns
        self._moved: set[str] = set()
        self._still: dict[str, Hashable] = {}  # The design at which each was last seen so.

    def moved(self, outputs: Iterable[str], design: Hashable, probe: Probe) -> list[str]:
        roles, interface = self._roles, self._roles.interface
        reached = [y for y in outputs if any(interface.flow.depends(y, x) for x in roles.sampled)]
        if interface.probe.size is not None:  # What a batch's points share cannot be compared.
            self._moved |= {name for name in reached if not roles.variable(name).per_point}
        unknown = [y for y in reached if y not in self._moved and self._still.get(y) != design]
        if unknown:
            for name, values in probe(_extremes(self._columns()), unknown).items():
                if len(values) < 2 or not np.all(values == values[0]):
                    self._moved.add(name)
                self._still[name] = design
        return [name for name in dict.fromkeys(reached) if name in self._moved]


def dropped_equalities(
    roles: VariableRoles, label: str, moved: Collection[str], limited: Iterable[str]
) -> list[Caution]:
    """Return a caution if the model has equalities that ``moved``, and that no sample solves."""
    interface, every = roles.interface, roles.constraints.open_equalities
    moved = [name for name in every if name in moved]
    if not moved:
        return []
    flow, source = interface.flow, interface.probe.root.get_source
    free = interface.inputs.keys() - (roles.sampled.keys() - roles.perturb.keys())
    variables = {each.source for each in interface.probe.copy.variables} or set(map(source, free))
    # These would change from sample to sample if the equalities held.
    uses = {name: flow.upstream(name) & variables for name in every}
    unsettled = set().union(*(uses[name] for name in moved))
    while more := set().union(*(used for used in uses.values() if used & unsettled)) - unsettled:
        unsettled |= more
    affected = tuple(y for y in dict.fromkeys(limited) if unsettled & flow.upstream(y))
    candidates = [
        name for name in interface.inputs if name in free and source(name) in uses[moved[0]]
    ]
    text = (
        f"The model of {label!r} has equality constraints that the uncertain inputs move: "
        f"{listed(moved)}. They are dropped, so no sample obeys them"
        + (f", and no limit on {listed(affected)} can be certified" if affected else "")
        + f". {both_choices(roles, moved[0], candidates)} For many of them, have model return the "
        "Problem with its driver and set run_driver=True, or close them with a solver (in dymos, "
        "solve_segments)."
    )
    return [Caution(text, affected, bars=bool(affected))]


def both_choices(
    roles: VariableRoles, equality: str, variables: Iterable[str], alias: str | None = None
) -> str:
    """Return the two lines that say what an equality means. Any of ``variables`` might solve it."""
    size, inputs = roles.variable(equality).size, roles.interface.inputs
    fitting = [n for n in variables if inputs[n].size == size and n not in roles.sampled]
    variable = repr(fitting[0]) if len(fitting) == 1 else "variable"
    among = f", where the variable is one of {listed(fitting)}" * (len(fitting) > 1)
    return (
        f"If each sample adjusts itself to meet it, write trim={{{variable}: "
        f"{alias or equality!r}}}{among}. If only the nominal design must, write "
        f"nominal_constraints=[{alias or equality!r}]."
    )


def _extremes(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Return a few samples, among which every input varies as much as it can."""
    table = np.hstack(list(columns.values()))
    ends = np.column_stack([table.argmin(axis=0), table.argmax(axis=0)]).ravel()
    rows = list(dict.fromkeys(ends.tolist()))[:_PROBES]
    for entry in table.T:  # Discrete inputs may be the same in all of these.
        if np.ptp(entry[rows]) == 0 < np.ptp(entry):
            rows.append(int(np.argmax(entry != entry[rows[0]])))
    return {name: column[rows] for name, column in columns.items()}


def listed(names: Iterable[str], shown: Callable[[str], str] = repr) -> str:
    names = list(names)
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(map(shown, names[:_NAMED])) + more
