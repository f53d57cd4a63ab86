"""Inputs with ``shape_by_conn``, which take their shapes from the samples or the outer problem."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.model_spec import POINTS, ModelSpec, Shape, UnsizedInputsError
from openmdao_cribdo.uncertainty.sample_set import SampleSet


class Unsized(NamedTuple):
    """The inputs whose shapes the outer problem has yet to give, and the outputs that follow."""

    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


def sized_interface(
    spec: ModelSpec, samples: SampleSet, perturbed: Collection[str]
) -> tuple[ModelSpec, Interface, Unsized]:
    """Set the model up. An input that is still unsized has a stand-in shape for now."""
    try:
        return spec, Interface(spec), Unsized()
    except UnsizedInputsError as error:
        names = error.names
    shapes: dict[str, Shape] = {}
    waiting = []
    for name in names:
        entries = samples[name].shape[1:] if name in samples else ()
        if entries or (name in samples and name not in perturbed):
            shapes[name] = entries
        else:
            waiting.append(name)

    def with_stand_in(shape: Shape) -> ModelSpec:
        return with_shapes(spec, shapes | dict.fromkeys(waiting, shape), samples.keys())

    # Inputs that must match each other have the best chance with the shape of a sampled one.
    shape = max(shapes.values(), key=len, default=()) or (1,)
    interface = Interface(with_stand_in(shape))
    try:
        other = Interface(with_stand_in((shape[0] + 1, *shape[1:]))).outputs if waiting else {}
    except RuntimeError:  # No other shape fits, so nothing can follow it.
        other = {}
    following = [name for name in other if other[name].shape != interface.outputs[name].shape]
    return with_stand_in(shape), interface, Unsized(tuple(waiting), tuple(following))


def with_shapes(spec: ModelSpec, shapes: dict[str, Shape], sampled: Collection[str]) -> ModelSpec:
    """Give inputs these shapes, each of one point."""
    rows = sampled if spec.vec_size_option else ()
    full = {n: (POINTS, *shape) if n in rows else shape or (1,) for n, shape in shapes.items()}
    return replace(spec, shapes={**spec.shapes, **full})
