"""State a script's design variables, constraints and objective again, on the outer problem."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.sampling.cautions import both_choices, listed
from openmdao_cribdo.sampling.declared import Declared, resolved
from openmdao_cribdo.sampling.interface import Variable
from openmdao_cribdo.study.conversion import limits
from openmdao_cribdo.study.conversion.group import ScriptGroup
from openmdao_cribdo.study.conversion.limits import Limit, Limited, Stops
from openmdao_cribdo.study.conversion.script import Declaration, Script

_PROBES = 3  # A scale need be right only within a small factor, and each costs a trim.


class Restatement:
    """``group`` is in ``root``, and has its evaluator."""

    def __init__(self, script: Script, root: om.Group, group: ScriptGroup) -> None:
        self._script, self._root, self._group = script, root, group
        self._roles = roles = group.evaluator.roles
        self._start = {name: variable.default.ravel() for name, variable in roles.exposed.items()}
        self._responses: list[str] = []  # The variables that the driver reads at the nominal point.
        # These leave the driver, which would see a surrogate lose the curvature that they bring.
        self._solved = {x: y for x, y in roles.choices.trim.items() if x not in roles.exposed}

    def add_design_variables(self) -> None:
        for each in self._script.variables:
            if each.variable in self._solved:
                continue
            if each.variable not in (*self._roles.exposed, *self._roles.discrete):
                raise ValueError(self._not_exposed(each.variable))
            self._root.add_design_var(each.variable, **each.arguments())

    def _not_exposed(self, name: str) -> str:
        if name not in (*self._roles.interface.inputs, *self._roles.interface.discrete_inputs):
            return (
                f"The design variable {name!r} is an output that the model computes. Make it a "
                "free input, or an output of an IndepVarComp."
            )
        return (
            f"The design variable {name!r} is not among the inputs, or model sets it from its "
            f"arguments. Write inputs={[each.variable for each in self._script.variables]}."
        )

    def add_constraints(
        self, general: Limit | None, named: Mapping[Declaration, Limit], system: str | None
    ) -> None:
        """Limit the risk of each inequality that has a limit, and keep the others nominal."""
        limited, equalities = [], []
        for each in self._script.constraints:
            bounds, limit = self._bounds(each), self._limit(each, general, named)
            rest = bounds.where(bounds.is_inequality)
            if limit and len(rest.entries):
                limited.append(Limited(each, rest, self._limited_output(each), limit))
            if bounds.is_equality:
                equalities.append(each)
                if not any(map(each.is_called, self._solved.values())):
                    self._keep(each)
                elif not limit and len(rest.entries):
                    self._keep(each, rest)
            elif not limit:
                self._keep(each)
        self._check_equalities(equalities)
        if general and not limited:
            raise ValueError(
                f"{general.measure}={general.value:g} limits nothing: no inequality of the model "
                f"depends on {listed(self._roles.sampled)}, unless it is in nominal_constraints. "
                "Name the inputs that its constraints use, or give the model add_constraint."
            )
        stopped = self._trim_bounds(limited[0].limit if limited else None)
        stops = Stops(stopped, self._scatter(limited + stopped) if stopped else {})
        if system and limited:
            name = "system" if len(limited) > 1 else limited[0].constraint.key
            self._group.add(name, limits.series_of(limited, stops))
            return
        for one in limited:
            for name, risk in limits.risks_of(one, stops):
                self._group.add(name, risk)

    def _trim_bounds(self, limit: Limit | None) -> list[Limited]:
        """Return the bounds of trimmed variables that each limit covers, or else keep them nominal.

        A sample that merely failed there would tell the driver nothing of the way back, and a
        script's start often cannot be trimmed within them. Samples that are counted still do fail.
        """
        evaluator, found = self._group.evaluator, []
        evaluator.unbounded_trim.add("nominal")
        for each in (x for x in self._script.variables if x.variable in self._roles.choices.trim):
            bounds = self._bounds(each)
            bounds = bounds.where(bounds.is_inequality)
            if not len(bounds.entries):
                continue
            if limit is not None and not evaluator.keep_going:
                evaluator.unbounded_trim.add("samples")
                found.append(Limited(each, bounds, self._limited_output(each), limit))
            elif each.variable in self._solved:
                self._keep(each, bounds)
        return found

    def _scatter(self, limited: list[Limited]) -> dict[str, Array]:
        """Return the range of each entry over a few samples at the start, or NaN if they fail."""
        evaluator, samples = self._group.evaluator, self._group.evaluator.samples
        rows = self._roles.columns({n: samples[n][:_PROBES] for n in samples}, samples.units)
        found = evaluator.probe(self._start, rows, [each.constraint.variable for each in limited])
        return {name: np.fmax.reduce(v) - np.fmin.reduce(v) for name, v in found.values.items()}

    def _bounds(self, constraint: Declaration) -> Declared:
        root = self._roles.interface.probe.root
        (found,) = resolved(root, [(root, {**constraint.meta, "name": constraint.variable})])
        size = self._roles.interface.variable(constraint.variable).size
        if not found.fits:
            raise ValueError(
                f"The indices, bounds or units of the constraint {constraint.key!r} do not fit "
                f"{constraint.variable!r}, which has {size:,} entries. Correct its add_constraint."
            )
        return found.where(found.entries < size)  # A vectorised model repeats it for each point.

    def _limit(
        self, constraint: Declaration, general: Limit | None, named: Mapping[Declaration, Limit]
    ) -> Limit | None:
        if any(map(constraint.is_called, self._roles.choices.nominal_constraints)):
            if constraint in named:
                raise ValueError(
                    f"{constraint.key!r} is in both {named[constraint].measure} and "
                    "nominal_constraints. Keep one."
                )
            return None
        roles, name = self._roles, constraint.variable
        is_fixed = name in roles.exposed and name not in (*roles.sampled, *roles.choices.trim)
        return named.get(constraint, general if roles.is_reached(name) and not is_fixed else None)

    def _limited_output(self, constraint: Declaration) -> Variable:
        if constraint.variable not in self._roles.interface.outputs:
            raise ValueError(
                f"The constraint {constraint.key!r} is on an input, and a risk must be of an "
                f"output. Write nominal_constraints=[{constraint.key!r}], or pass the input "
                "through a component and constrain that."
            )
        return self._roles.interface.outputs[constraint.variable]

    def _keep(self, constraint: Declaration, part: Declared | None = None) -> None:
        alias = constraint.meta.get("alias")
        if alias is None and constraint.variable in self._responses:
            alias = f"{constraint.key}_constraint"
        options = constraint.arguments()
        if part is not None:
            options = {"indices": part.entries, "flat_indices": True, "scaler": 1 / part.scale}
            options |= {"lower": part.lower, "upper": part.upper}
        if any(self._roles.interface.flow.depends(constraint.variable, x) for x in self._solved):
            options["linear"] = False
        self._root.add_constraint(constraint.variable, alias=alias, **options)
        self._responses.append(constraint.variable)

    def _check_equalities(self, equalities: list[Declaration]) -> None:
        roles, evaluator = self._roles, self._group.evaluator
        moved = evaluator.cautions.moved(self._start, roles.constraints.open_equalities)
        if not moved:
            return
        keys = [each.key for each in equalities if each.variable in moved] or moved
        raise ValueError(
            f"The uncertain inputs move the equality on {listed(keys)}, so one design cannot meet "
            f"it in every sample. {self._choices(moved[0], keys[0])}"
        )

    def _choices(self, output: str, key: str) -> str:
        roles, designed = self._roles, [each.variable for each in self._script.variables]
        # The states of a collocated dymos phase, each with the defects that integrate it.
        states = {
            y.replace("collocation_constraint.defects:", "states:"): y
            for y in roles.constraints.open_equalities
        }
        states = {x: y for x, y in states.items() if x in designed}
        if output in states.values():
            return (
                f"To integrate each sample, write trim={dict(roles.choices.trim) | states}, or "
                "give the transcription solve_segments='forward'."
            )
        reaching = [x for x in designed if roles.interface.flow.depends(output, x)]
        return both_choices(roles, output, reaching, key)

    def add_objectives(self, component: RiskComp | None) -> None:
        objectives = self._script.objectives
        if component is not None and len(objectives) != 1:
            raise ValueError(
                f"objective takes the risk of the model's one objective, but it has "
                f"{len(objectives)}. Give the model one add_objective."
            )
        for each in objectives:
            if component is None:
                alias = each.meta["alias"]
                if alias is None and each.variable in self._responses:
                    alias = f"{each.key}_objective"
                self._root.add_objective(each.variable, alias=alias, **each.arguments())
                self._responses.append(each.variable)
            else:
                risk, options = limits.objective_risk(each, component)
                name = self._group.add(f"{each.key}_{component.measure}", risk)
                self._root.add_objective(f"{name}.{component.measure}", **options)

    def add_nominal_outputs(self) -> None:
        """Let the script's outputs be read under their names."""
        roles, script, options = self._roles, self._script, self._group.options
        used = [n for n in self._responses if n not in roles.exposed]
        options["nominal"] = list(dict.fromkeys([*options["nominal"], *used]))
        declared = [each.variable for each in (*script.objectives, *script.constraints)]
        self._group.show([*declared, *self._solved, *script.recorded(roles.interface.outputs)])
