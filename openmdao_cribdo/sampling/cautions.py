"""Ways in which the sampled model is not what its user takes it for."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.sampling.roles import VariableRoles

if TYPE_CHECKING:
    from openmdao_cribdo.sampling.evaluator import Evaluator
    from openmdao_cribdo.sampling.outer_problem import OuterProblem

_PROBES, _NAMED = 6, 4


class Caution(NamedTuple):
    """A reason to doubt the samples of some outputs. If ``bars``, no limit on them may hold."""

    text: str
    outputs: tuple[str, ...]
    bars: bool = False


class Cautions:
    """Those of one evaluator. Its system sets ``limited``, and a group ``outer``, at each setup."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.has_warned = evaluator, False
        self.limited: list[str] = []  # The outputs whose risks have limits.
        self.outer: Callable[[], OuterProblem] | None = None
        self._moved: set[str] = set()
        self._still: dict[str, Hashable] = {}  # The design at which each was last seen so.

    def warn(self, design: Mapping[str, Array]) -> None:
        """Give them as warnings, before the first pass over the samples."""
        if not self.has_warned:
            for caution in self.on(design, self.limited):
                warnings.warn(caution.text, RiskWarning, stacklevel=2)

    def on(self, design: Mapping[str, Array], limited: Iterable[str]) -> list[Caution]:
        """Return what a user must be told before relying on limits on these outputs."""
        self.has_warned, limited = True, list(dict.fromkeys(limited))
        outer, own = self.outer and self.outer(), self._evaluator.roles.constraints.open_equalities
        moved = self.moved(design, [*own, *(outer.equalities() if outer else ())])
        found = self._dropped_equalities([y for y in own if y in moved], limited)
        barred = {name for caution in found for name in caution.outputs}
        found += self._unreached([y for y in limited if y not in barred])
        return found + (outer.untrimmed([y for y in moved if y not in own]) if outer else [])

    def moved(self, design: Mapping[str, Array], outputs: Iterable[str]) -> list[str]:
        """Return those outputs that the uncertain inputs are seen to move, in a few runs.

        To share a component with one is no proof.
        """
        evaluator, roles = self._evaluator, self._evaluator.roles
        design = {name: value.real for name, value in design.items()}
        key, reached = evaluator.key_of(design), list(filter(roles.is_reached, outputs))
        if evaluator.vectorised:  # What a batch's points share cannot be compared.
            self._moved |= {name for name in reached if not roles.variable(name).per_point}
        if unknown := [y for y in reached if y not in self._moved and self._still.get(y) != key]:
            rows = _extremes(roles.columns(evaluator.samples, evaluator.samples.units))
            for name, values in evaluator.probe(design, rows, unknown).values.items():
                if len(values) < 2 or not np.all(values == values[0]):
                    self._moved.add(name)
                self._still[name] = key
        return [name for name in dict.fromkeys(reached) if name in self._moved]

    def _unreached(self, limited: list[str]) -> list[Caution]:
        """An output that its component declares to be independent is meant to be so."""
        roles, label = self._evaluator.roles, self._evaluator.label
        return [
            Caution(
                f"No uncertain input of {label!r} reaches {output!r}, so its limit is judged as if "
                f"it had no scatter. Check that {listed(roles.sampled)} are the inputs that it "
                "uses; if it has no scatter, put it in nominal and use add_constraint.",
                (output,),
            )
            for output in limited
            if not any(roles.interface.flow.is_wired(output, name) for name in roles.sampled)
        ]

    def _dropped_equalities(self, moved: list[str], limited: list[str]) -> list[Caution]:
        """Return a caution for these equalities of the model, which no sample solves."""
        if not moved:
            return []
        roles, interface = self._evaluator.roles, self._evaluator.roles.interface
        flow, source = interface.flow, interface.probe.root.get_source
        free = [x for x in interface.inputs if x in roles.perturb or x not in roles.sampled]
        variables = {x.source for x in interface.probe.copy.variables} or set(map(source, free))
        # These would change from sample to sample if the equalities held.
        uses = {y: flow.upstream(y) & variables for y in roles.constraints.open_equalities}
        unsettled = set().union(*(uses[name] for name in moved))
        while more := set().union(*(x for x in uses.values() if x & unsettled)) - unsettled:
            unsettled |= more
        affected = tuple(y for y in limited if unsettled & flow.upstream(y))
        candidates = [name for name in free if source(name) in uses[moved[0]]]
        text = (
            f"The model of {self._evaluator.label!r} has equality constraints that the uncertain "
            f"inputs move: {listed(moved)}. They are dropped, so no sample obeys them"
            + (f", and no limit on {listed(affected)} can be certified" if affected else "")
            + f". {both_choices(roles, moved[0], candidates)} For many of them, have model return "
            "the Problem with its driver and set run_driver=True, or close them with a solver (in "
            "dymos, solve_segments)."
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
