"""Uncertain inputs that are keywords of the function that builds the model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.sampling.inner_problem import InnerProblem
from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.linearisation import Blocks, Sizes
from openmdao_cribdo.sampling.model_spec import Argument, ModelSpec
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import means

# Relative. A stiffness matrix costs a result eight digits, and OpenMDAO's 1e-6 would leave two.
_STEP = 1e-5


def centre_of(samples: SampleSet) -> dict[str, Array]:
    """Return each input's mean, or its median where it has none."""
    return {
        name: mean if np.isfinite(mean).all() else np.median(samples[name], axis=0)
        for name, mean in means(samples).items()
    }


def central_arguments(
    where: str, names: Collection[str], samples: SampleSet
) -> dict[str, Argument]:
    for name in (name for name in names if name not in samples):
        raise ValueError(
            f"{where}: arguments names {name!r}, which has no samples. {suggestion(name, samples)}"
        )
    centre = centre_of(samples) if names else {}
    return {n: Argument(np.array(centre[n], float), samples.units.get(n)) for n in names}


def inputs_left_alone(
    spec: ModelSpec, interface: Interface, samples: SampleSet, free: Collection[str]
) -> dict[str, Array]:
    """Return the defaults of the inputs that the model's function does not set from arguments.

    To expose one of the others would overwrite what an argument does.
    """
    try:
        largest = {name: samples[name].max(axis=0) for name in spec.arguments}
        other = InnerProblem(spec.with_arguments(largest), interface.probe.size)
    except Exception:  # The sample that has this value will say why.
        other = interface.probe
    return {
        name: np.ravel(variable.default)
        for name, variable in interface.inputs.items()
        if name in free and np.array_equal(other.default(name), interface.probe.default(name))
    }


def built_for(
    spec: ModelSpec, arguments: Mapping[str, Array], size: int | None, is_complex: bool
) -> InnerProblem:
    """Return a copy for these values, in which the exposed inputs overwrite none of them."""
    inner = InnerProblem(spec.with_arguments(arguments), size, is_complex)
    for name, default in spec.exposed_defaults.items():
        if not np.array_equal(inner.default(name)[: default.size], default):
            raise TypeError(
                f"the model sets its input {name!r} from its arguments, and the group would "
                "overwrite that. Give the group inputs=[...], with the design variables alone."
            )
    return inner


def difference(
    blocks: Blocks,
    here: Mapping[str, Array],
    wrt: Sizes,
    spec: ModelSpec,
    values: Mapping[str, Array],
    outputs_at: Callable[[Mapping[str, Array]], Mapping[str, Array]],
) -> None:
    """Write one sample's derivatives by its arguments. A step that fails both ways gives NaN."""
    for name, size in wrt.items():
        sizes = np.maximum(np.abs(values[name][0]), np.abs(spec.arguments[name].value.ravel()))
        for entry, length in enumerate(_STEP * np.where(sizes == 0, 1.0, sizes)):
            for step in (length, -length):
                there = outputs_at({**values, name: values[name] + step * np.eye(1, size, entry)})
                if all(np.isfinite(there[output]).all() for output in here):
                    break
            for output, value in here.items():
                blocks[output, name][0, :, entry] = (there[output] - value) / step
