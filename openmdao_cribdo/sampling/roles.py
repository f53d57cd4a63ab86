"""The role of each of the model's variables: sampled, perturbed, exposed or put out."""

from __future__ import annotations

import difflib
import reprlib
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from openmdao.utils.units import unit_conversion

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.units import are_convertible
from openmdao_cribdo.errors import check_choice, suggestion
from openmdao_cribdo.sampling.interface import Interface, Variable
from openmdao_cribdo.sampling.own_constraints import OwnConstraints
from openmdao_cribdo.sampling.picks import Picks
from openmdao_cribdo.uncertainty.sample_set import SampleSet


def local_name(name: str) -> str:
    """Return a model's promoted name in a form that a component's variable can have."""
    return name.replace(".", ":")


def check_sampled(what: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in (name for name in names if name not in known):
        raise ValueError(f"{what} names {name!r}, which is not sampled. {suggestion(name, known)}")


class Choices(NamedTuple):
    """The options that only a SamplingGroup has.

    Variables in ``trim`` are ``wished`` for if the outer problem has design variables so named.
    """

    trim: Mapping[str, str] = {}
    nominal_constraints: Collection[str] = ()
    arguments: Collection[str] = ()
    wished: Collection[str] = ()


class VariableRoles:
    """The options of a sampling system, checked against the model's interface."""

    def __init__(
        self,
        where: str,
        interface: Interface,
        samples: SampleSet,
        inputs: Iterable[str],
        perturb: Mapping[str, str],
        choices: Choices,
        picks: Picks,
    ) -> None:
        self.where, self.interface, self.perturb = where, interface, dict(perturb)
        self.choices, self.picks = choices, picks
        interface.flow.wholes = picks.wholes
        self.sampled = {name: self._sampled(name) for name in samples}
        for name, how in self.perturb.items():
            check_choice(f"{where}: perturb[{name!r}]", how, ("add", "multiply"))
            if self._is_discrete(name):
                raise ValueError(
                    f"{where}: perturb names {name!r}, which is discrete. Sample it instead."
                )
            if name in choices.arguments:
                raise ValueError(
                    f"{where}: {name!r} is in both perturb and arguments, but an argument has no "
                    "design value to scatter about. Sample the value itself."
                )
            if name not in samples:
                raise ValueError(
                    f"{where}: perturb names {name!r}, which has no samples. "
                    + suggestion(name, samples)
                )
        for name, variable in self.sampled.items():
            self._check_rows("samples", name, variable)
        listed = [*inputs, *self.perturb]
        # The exposed inputs, continuous and discrete.
        self.exposed = {n: self._input("inputs", n) for n in listed if not self._is_discrete(n)}
        self.discrete = {n: interface.discrete_inputs[n] for n in listed if self._is_discrete(n)}
        for name in listed:
            if name in samples and name not in self.perturb:
                raise ValueError(
                    f"{where}: {name!r} is both sampled and in inputs. To scatter it around the "
                    f"design, use perturb={{{name!r}: 'add'}} or 'multiply'."
                )
        self.columns({name: samples[name][:1] for name in samples}, samples.units)
        for name in choices.trim:
            if name in samples:
                raise ValueError(
                    f"{where}: {name!r} is both sampled and in trim. It cannot be drawn and also "
                    "be solved for: leave it out of one."
                )
            self._check_rows("trim", name, self._input("trim", name))
        self.constraints = OwnConstraints(
            where, interface, choices.trim, choices.nominal_constraints
        )
        for name in self.constraints.trimmed_outputs:
            self.output("trim", name)

    def variable(self, output: str) -> Variable:
        """Return one of the model's outputs, or a pick of its entries."""
        return self.picks.variable(output, self.interface.outputs)

    def is_reached(self, output: str) -> bool:
        """Whether data flows to an output from any uncertain input."""
        return any(self.interface.flow.depends(output, name) for name in self.sampled)

    def output(self, option: str, name: str, sampled: bool = True) -> Variable:
        """Return one of the model's outputs, or say what is wrong with the name."""
        if name not in self.interface.outputs:
            raise ValueError(
                f"{self.where}: {option} names {name!r}, which is no continuous output of the "
                f"model. {suggestion(name, self.interface.outputs)}"
            )
        if sampled:
            self._check_rows(option, name, self.interface.outputs[name])
        return self.interface.outputs[name]

    def columns(self, values: Any, units: Mapping[str, str]) -> dict[str, Array]:
        """Return samples as (samples, entries) in the model's units."""
        columns = {}
        for name, variable in self.sampled.items():
            column = values[name].reshape(len(values[name]), -1)
            shared = name in self.perturb and column.shape[1] == 1
            fits = np.squeeze(values[name][0]).shape == np.squeeze(variable.default).shape
            if not (shared or fits):
                raise ValueError(
                    f"{self.where}: each sample of {name!r} has shape {values[name].shape[1:]}, "
                    f"but the model's input has shape {variable.shape}. Give its distribution "
                    "parameters of that shape."
                )
            if name in units:
                factor, offset = self._conversion(name, units[name], variable.units)
                column = column if (factor, offset) == (1, 0) else (column + offset) * factor
            if self._is_whole(name) and np.any(column != np.round(column)):
                raise ValueError(
                    f"{self.where}: the model's input {name!r} is a whole number, but a sample of "
                    f"it is {column[column != np.round(column)][0]:g}. Give it a discrete "
                    "distribution, such as scipy.stats.randint."
                )
            columns[name] = column
        return columns

    def by_column(
        self, name: str, block: Array, design: Mapping[str, Array], column: Array
    ) -> Array:
        """Turn derivatives by the value of an input into those by its column of samples."""
        block = block * design[name].real if self.perturb.get(name) == "multiply" else block
        is_shared = block.shape[-1] > column.shape[-1]  # One scatter moves a whole array.
        return block.sum(axis=-1, keepdims=True) if is_shared else block

    def point(self, values: Mapping[str, Array], units: Mapping[str, str]) -> dict[str, Array]:
        """Return a central value of each sampled input as one row of `columns`."""
        rounded = {n: np.round(v) if self._is_whole(n) else v for n, v in values.items()}
        return self.columns({name: np.asarray(v)[None] for name, v in rounded.items()}, units)

    def _is_discrete(self, name: str) -> bool:
        return name in self.interface.discrete_inputs

    def _is_whole(self, name: str) -> bool:
        return self._is_discrete(name) and self.sampled[name].default.dtype.kind != "f"

    def _sampled(self, name: str) -> Variable:
        if not self._is_discrete(name):
            return self._input("samples", name)
        value = self.interface.discrete_inputs[name]
        if not isinstance(value, Real | np.ndarray) or np.asarray(value).dtype.kind not in "biuf":
            raise ValueError(
                f"{self.where}: samples names {name!r}, which is discrete and no number: it is "
                f"{reprlib.repr(value)}. Sample an integer, and let the model choose by it."
            )
        default = np.array(value)
        return Variable(default.shape, None, default, per_point=False)

    def _conversion(self, name: str, given: str, wanted: str | None) -> tuple[float, float]:
        how = self.perturb.get(name)
        if how == "multiply":
            raise ValueError(
                f"{self.where}: the samples of {name!r} multiply it, so they cannot have the "
                f"units {given!r}. Remove the units."
            )
        if not are_convertible(given, wanted):
            has = "has no units" if wanted is None else f"is in {wanted!r}"
            raise ValueError(
                f"{self.where}: the samples of {name!r} are in the units {given!r}, and the "
                f"model's input {has}. Give compatible units, or none to use the bare numbers."
            )
        factor, offset = unit_conversion(given, wanted)
        return factor, 0.0 if how == "add" else offset  # A difference of temperatures has no zero.

    def _input(self, option: str, name: str) -> Variable:
        interface = self.interface
        if interface.optimized.get(name):
            fault = "the model's own driver sets. Remove it from the model's design variables."
        elif name in interface.inputs:
            return interface.inputs[name]
        elif name in (*interface.computed, *interface.outputs, *interface.discrete_outputs):
            source = interface.computed.get(name, name)
            fault = "the model computes" if source == name else f"is connected to {source!r}"
            fault += f". {self._instead(option, source)}"
        elif interface.aliases.get(name, name) != name:
            fault = f"the model promotes. {self._instead(option, interface.aliases[name])}"
        elif option == "samples" and (holder := interface.option_called(name)):
            fault = (
                f"is no input of the model, but in an option of {holder!r}. Let model be a "
                f"function that takes it, as in def build({name}): ..., and give the group "
                f"arguments=[{name!r}]."
            )
        else:
            free = [*interface.inputs, *interface.discrete_inputs]
            best = suggestion(name, free)
            near = [n for n in difflib.get_close_matches(name, free) if repr(n) not in best]
            fault = f"is no input of the model. {best}" + "".join(f" Or {n!r}?" for n in near)
        raise ValueError(f"{self.where}: {option} names {name!r}, which {fault}")

    def _instead(self, option: str, output: str) -> str:
        """Return the line to write in place of a variable that takes its value from ``output``."""
        interface = self.interface
        output = interface.computed.get(output, output)
        if output in interface.inputs or output in interface.discrete_inputs:
            line = f"inputs=[{output!r}]" if option == "inputs" else f"{{{output!r}: ...}}"
            return f"Name that free input instead: {line}."
        free = interface.inputs.keys() - interface.arguments
        feeding = sorted(name for name in free if interface.flow.depends(output, name))
        return "Name a free input instead" + (
            f", such as one that it is computed from: {reprlib.repr(feeding)[1:-1]}."
            if feeding
            else ". If it comes from an option, let model take that, and list it in arguments."
        )

    def _check_rows(self, option: str, name: str, variable: Variable) -> None:
        if self.interface.probe.size and not variable.per_point:
            raise ValueError(
                f"{self.where}: {option} names {name!r}, whose shape {variable.shape} has no first "
                "axis that follows vec_size_option. Leave vec_size_option out to run the model "
                "sample by sample."
            )
