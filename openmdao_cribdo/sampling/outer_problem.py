"""What the problem around a sampling system constrains, set against what its model declares."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.sampling.cautions import Caution, both_choices, listed
from openmdao_cribdo.sampling.declared import Declared, resolved
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.picks import Pick
from openmdao_cribdo.sampling.roles import local_name


class OuterProblem:
    """The mappings give the model's name for each output of the system, by its absolute name.

    ``holder`` takes the exposed inputs, and design variables reach those that are ``varied``.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        holder: System,
        varied: Collection[str],
        sampled: Mapping[str, str],
        nominal: Mapping[str, str],
    ) -> None:
        self._roles = roles = evaluator.roles
        self._label, self._holder, self._varied = evaluator.label, holder, varied
        self._sampled, self._nominal, self._wiring = sampled, nominal, Wiring(holder)
        root = self._wiring.root
        self._constraints = resolved(root, _openmdao.declared_constraints(root))
        for name in roles.choices.wished:
            if name in roles.exposed and name not in varied:
                raise ValueError(
                    f"{roles.where}: {name!r} is in trim, and a design variable has that name but "
                    f"does not reach it. Promote it, or give the group inputs=[...] without it."
                )

    def equalities(self) -> dict[str, list[str]]:
        """Return the outputs that it holds to an equality which no sample solves, each with the
        varied inputs that serve to meet it.
        """
        roles, flow = self._roles, self._roles.interface.flow
        sources = {each.source for each in self._constraints if each.is_equality}
        found = {
            name: [x for x in self._varied if flow.depends(name, x) and x not in roles.choices.trim]
            for source, name in {**self._sampled, **self._nominal}.items()
            if sources
            and sources & self._wiring.downstream(source)
            and not roles.constraints.settled.issuperset(roles.picks.wholes(name))
        }
        return {name: variables for name, variables in found.items() if variables}

    def assumptions(self, moved: Collection[str]) -> list[str]:
        """Return a clause for each set of variables that meets equalities which ``moved``."""
        by_variables: dict[tuple[str, ...], list[str]] = {}
        for name, variables in self.equalities().items():
            if name in moved:
                by_variables.setdefault(tuple(variables), []).append(name)
        return [
            f"{listed(variables, str)} {'is' if len(variables) == 1 else 'are'} the same in every "
            f"sample, and no sample meets the equality on {listed(names, str)}"
            for variables, names in by_variables.items()
        ]

    def untrimmed(self, moved: Collection[str]) -> list[Caution]:
        found = {name: each for name, each in self.equalities().items() if name in moved}
        if not found:
            return []
        text = (
            f"The uncertain inputs of {self._label!r} move {listed(found)}, which the outer "
            f"problem holds to an equality. Its risks assume that "
            f"{'; and that '.join(self.assumptions(moved))}. "
            + both_choices(self._roles, *next(iter(found.items())))
        )
        return [Caution(text, tuple(dict.fromkeys(self._sampled.values())))]

    def unkept(self) -> list[Caution]:
        """Return a caution for the model's inequalities and nominal constraints that are lost."""
        lost = [
            each.names[0] for each in self._roles.constraints.requirements if not self._keeps(each)
        ]
        if not lost:
            return []
        text = (
            f"The model of {self._label!r} has constraints that the outer problem does not keep, "
            f"so the design may violate them: {', '.join(map(repr, lost))}. Limit a risk of each, "
            "or put it in nominal and use add_constraint."
        )
        return [Caution(text, ())]

    def _keeps(self, own: Declared) -> bool:
        roles, root = self._roles, self._wiring.root
        name = roles.constraints.names.get(own.source)
        if name is None:
            return False
        size = roles.interface.variable(name).size
        direct = [source for source, output in self._nominal.items() if output == name]
        if name in roles.exposed:
            direct.append(root.get_source(f"{self._holder.pathname}.{local_name(name)}"))
        kept = [each.entries for each in self._constraints if each.source in direct]
        sources = {each.source for each in self._constraints}
        for source, output in self._sampled.items():
            if name in roles.picks.wholes(output) and sources & self._wiring.downstream(source):
                parts = roles.picks.get(output) or [Pick(name, np.arange(size))]
                kept += [part.entries for part in parts if part.of == name]
        needed = own.entries[np.isfinite(own.lower) | np.isfinite(own.upper)]
        return bool(np.isin(needed % size, np.concatenate([[], *kept])).all())
