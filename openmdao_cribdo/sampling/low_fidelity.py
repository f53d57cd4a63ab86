"""Check that a cheaper model can stand in for the real one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.sampling.interface import Interface, Variable
from openmdao_cribdo.sampling.model_spec import ModelSpec, NoKeywordError, NoOptimizerError
from openmdao_cribdo.sampling.roles import VariableRoles


def coarse_model(spec: ModelSpec, factory: Callable[..., Any]) -> tuple[ModelSpec, Interface]:
    """Set up the cheaper model. It is vectorised or optimized like the real one, if it can be."""
    spec = replace(spec, factory=factory)
    while True:
        try:
            return spec, Interface(spec)
        except NoOptimizerError:
            spec = replace(spec, run_driver=False)
        except NoKeywordError:
            spec = replace(spec, vec_size_option=None)


def check_same_variables(roles: VariableRoles, coarse: Interface, outputs: Iterable[str]) -> None:
    """Refuse a cheaper model that lacks one of the variables in use, or means another by it."""
    real = roles.interface
    inputs = [*roles.sampled, *roles.exposed, *roles.discrete]
    for kind, names, ours, theirs in (
        ("input", inputs, real.inputs, coarse.inputs),
        ("output", outputs, real.outputs, coarse.outputs),
    ):
        for name in names:
            known = theirs if name in ours else coarse.discrete_inputs
            if name not in known:
                narrow = " If it is no design variable, leave it out of inputs=[...]."
                raise ValueError(
                    f"{roles.where}: low_fidelity has no {kind} {name!r}, and it needs the same "
                    f"variables as model. {suggestion(name, known)}"
                    + narrow
                    * (kind == "input" and name not in roles.sampled)
                )
            if name in ours and _kind(ours[name]) != _kind(theirs[name]):
                raise ValueError(
                    f"{roles.where}: {name!r} has {_kind(ours[name])} in model, but "
                    f"{_kind(theirs[name])} in low_fidelity. Make them the same."
                )


def _kind(variable: Variable) -> str:
    return f"shape {np.squeeze(variable.default).shape} and units {variable.units!r}"
