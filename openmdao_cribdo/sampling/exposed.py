"""The inputs of a wrapped model that are inputs of the system that stands for it."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.sampling.model_spec import Shape
from openmdao_cribdo.sampling.roles import VariableRoles, local_name


def add_exposed_inputs(
    component: om.ExplicitComponent, roles: VariableRoles, unsized: Collection[str] = ()
) -> None:
    """Give a component an input for each of the model's exposed ones."""
    for name, variable in roles.exposed.items():
        if name in unsized:
            component.add_input(local_name(name), shape_by_conn=True, units=variable.units)
        else:
            value = np.atleast_1d(variable.default)
            component.add_input(local_name(name), value, units=variable.units)
    for name, value in roles.discrete.items():
        component.add_discrete_input(local_name(name), value)


def given_shapes(component: om.ExplicitComponent, names: Iterable[str]) -> dict[str, Shape]:
    """Return the shapes that exposed inputs have been given, once connections are resolved."""
    metas = component.get_io_metadata("input", ["shape"])
    return {name: metas[local_name(name)]["shape"] for name in names}


def read_discrete(roles: VariableRoles, discrete_inputs: Any) -> dict[str, Any]:
    """Return the exposed discrete inputs."""
    return {name: discrete_inputs[local_name(name)] for name in roles.discrete}


def read_design(roles: VariableRoles, inputs: Any) -> dict[str, Array]:
    """Return a flat copy of each exposed input, from a component's input vector."""
    return {name: inputs[local_name(name)].ravel().copy() for name in roles.exposed}


def varied_inputs(roles: VariableRoles, component: om.ExplicitComponent) -> tuple[str, ...]:
    """Return the exposed inputs that a design variable of the outer problem reaches."""
    wiring = Wiring(component)
    variables = wiring.root.get_design_vars(get_sizes=False, use_prom_ivc=True)
    reached = set().union(*(wiring.downstream(meta["source"]) for meta in variables.values()))
    return tuple(n for n in roles.exposed if f"{component.pathname}.{local_name(n)}" in reached)


def design_key(design: Mapping[str, Array]) -> Hashable:
    """Return something that is equal for two designs exactly if they are."""
    return tuple(value.tobytes() for value in design.values())
