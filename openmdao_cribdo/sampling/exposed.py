"""The inputs of a wrapped model that are inputs of the system that stands for it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.plan import Plan, local_name


def add_exposed_inputs(component: om.ExplicitComponent, plan: Plan) -> None:
    """Give a component an input for each of the model's exposed ones."""
    for name, variable in plan.exposed.items():
        component.add_input(local_name(name), np.atleast_1d(variable.default), units=variable.units)


def read_design(plan: Plan, inputs: Any) -> dict[str, Array]:
    """Return a flat copy of each exposed input, from a component's input vector."""
    return {name: inputs[local_name(name)].ravel().copy() for name in plan.exposed}


def design_key(design: Mapping[str, Array]) -> Hashable:
    """Return something that is equal for two designs exactly if they are."""
    return tuple(value.tobytes() for value in design.values())
