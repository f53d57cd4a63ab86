"""The model's own constraints, sorted by who is to meet them."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.sampling.declared import Declared, called
from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.trim_equations import Part, TrimEquations


class OwnConstraints:
    """Each sample meets those in ``trim``, and the outer problem is to keep the `requirements`.

    That leaves the outputs in `open_equalities`, which nobody solves.
    """

    def __init__(
        self, where: str, interface: Interface, trim: Mapping[str, str], nominal: Collection[str]
    ) -> None:
        self._where, self._interface, probe = where, interface, interface.probe
        self._own = [] if probe.runs_driver else probe.copy.constraints
        variables = interface.inputs.keys() - interface.arguments | interface.outputs.keys()
        sources = {name: probe.root.get_source(name) for name in variables if self._own or nominal}
        self.names = {source: name for name, source in sources.items()}
        self.trim_is_blind = False  # The model gives no Jacobian for it.
        self._trimmed = self._add_trim(trim) if trim else []
        self.trimmed_outputs = [part.name for part in self._trimmed]

        chosen = {name: self._nominal(name, sources.get(name)) for name in nominal}
        named = [self.names.get(d.source) for found in chosen.values() for d in found]
        named += [name for name, found in chosen.items() if not found]
        self.nominal_outputs = [name for name in named if name and name not in interface.inputs]
        # The outputs with an equality whose meaning the user has stated.
        self.settled = {*self.nominal_outputs, *self.trimmed_outputs}
        for name in set(nominal) & set(trim.values()):
            raise ValueError(
                f"{where}: {name!r} is in both trim and nominal_constraints. Keep one."
            )

        self.requirements: list[Declared] = []
        self.open_equalities: list[str] = []
        for each in self._own:
            name = self.names.get(each.source, "")
            if any(each is other for found in chosen.values() for other in found):
                self.requirements.append(each)
            elif self._is_trimmed(name, each):
                continue
            elif not each.is_equality:
                self.requirements.append(each)
            elif name in interface.outputs and name not in self.open_equalities:
                self.open_equalities.append(name)

    def _is_trimmed(self, name: str, constraint: Declared) -> bool:
        parts = [part for part in self._trimmed if part.name == name]
        solved = np.concatenate([[], *(part.entries for part in parts)])
        if constraint.is_equality:
            constraint = constraint.where(constraint.lower == constraint.upper)
        return bool(parts) and bool(np.isin(constraint.entries % parts[0].size, solved).all())

    def _nominal(self, name: str, source: str | None) -> list[Declared]:
        found = called(self._own, name, source)
        if not found and source is None:
            known = [*(each.names[0] for each in self._own), *self._interface.outputs]
            raise ValueError(
                f"{self._where}: nominal_constraints names {name!r}, which is neither a "
                f"constraint nor an output of the model. {suggestion(name, known)}"
            )
        return found

    def _add_trim(self, trim: Mapping[str, str]) -> list[Part]:
        """Make the variables results of the model, which follow from the equalities."""
        interface, flow = self._interface, self._interface.flow
        if interface.probe.runs_driver:
            raise ValueError(
                f"{self._where}: with run_driver=True the model's driver meets its equalities, so "
                "there is nothing to trim. Leave one of the two out."
            )
        try:
            parts = TrimEquations(interface.probe, trim).equalities
        except ValueError as error:
            raise ValueError(f"{self._where}: {error}") from None
        outputs = [part.name for part in parts]
        for name, own in zip(trim, outputs, strict=True):
            reached = [output for output in outputs if flow.depends(output, name)]
            if not reached:
                raise ValueError(
                    f"{self._where}: trim solves for {name!r}, which does not reach "
                    f"{trim[name]!r}. Name a variable that does."
                )
            self.trim_is_blind |= any(flow.without_derivatives(y, name) for y in reached) or (
                own in reached and not flow.has_partials(own, name)
            )
        flow.add_trim(trim, outputs)
        interface.outputs |= {name: interface.inputs[name] for name in trim}
        return parts
