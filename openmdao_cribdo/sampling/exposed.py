"""The inputs of a wrapped model that are inputs of the component that stands for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.model_spec import Shape
from openmdao_cribdo.sampling.roles import local_name


class ExposingComp(om.ExplicitComponent):
    """Has an input for each of the exposed ones. A subclass sets ``_evaluator`` before setup."""

    _evaluator: Evaluator

    def setup(self) -> None:
        roles = self._evaluator.roles
        for name, variable in roles.exposed.items():
            if name in self._evaluator.unsized.inputs:
                self.add_input(local_name(name), shape_by_conn=True, units=variable.units)
            else:
                value = np.atleast_1d(variable.default)
                self.add_input(local_name(name), value, units=variable.units)
        for name, value in roles.discrete.items():
            self.add_discrete_input(local_name(name), value)

    def setup_partials(self) -> None:
        _openmdao.forget_scopes(self)  # The last setup may have had another system in this place.
        metas = self.get_io_metadata("input", ["shape"])
        self._resize({name: meta["shape"] for name, meta in metas.items()})

    def read_design(self) -> dict[str, Array]:
        """Return a flat copy of each exposed input as the last run had it, in the model's units."""
        inputs, names = self.get_nonlinear_vectors()[0], self._evaluator.roles.exposed
        return {name: inputs[local_name(name)].ravel().copy() for name in names}

    def varied(self) -> tuple[str, ...]:
        """Return the exposed inputs that a design variable of the outer problem reaches."""
        wiring, names = Wiring(self), self._evaluator.roles.exposed
        variables = wiring.root.get_design_vars(get_sizes=False, use_prom_ivc=True)
        reached = set().union(*(wiring.downstream(meta["source"]) for meta in variables.values()))
        return tuple(name for name in names if f"{self.pathname}.{local_name(name)}" in reached)

    def _resize(self, shapes: Mapping[str, Shape]) -> None:
        """Pass on the shapes that connections have given to the unsized inputs."""
        unsized = self._evaluator.unsized.inputs
        self._evaluator.resize({name: shapes[local_name(name)] for name in unsized})

    def _use_discrete(self, inputs: Any = None, outputs: Any = None) -> None:
        if inputs is not None:
            names = self._evaluator.roles.discrete
            self._evaluator.use_discrete({name: inputs[local_name(name)] for name in names})
