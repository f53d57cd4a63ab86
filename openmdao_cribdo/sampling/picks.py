"""Entries of the model's outputs that a risk takes as an output of their own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Result
from openmdao_cribdo.sampling.declared import flat_entries
from openmdao_cribdo.sampling.interface import Variable

_NAMED = 4


class Pick(NamedTuple):
    """The values ``factor * (of[entries] - level)``."""

    of: str
    entries: Array
    level: Array | float = 0.0
    factor: Array | float = 1.0


class Margins(NamedTuple):
    """How far entries of several outputs are past their bounds, as one vector."""

    parts: Sequence[Pick]
    units: str | None


class Picks(dict[str, Sequence[Pick]]):
    """By their names, such as ``height[19]``. A job knows only the outputs that they are of."""

    def __init__(self) -> None:
        self.margins: dict[str, Margins] = {}

    def add(self, what: str, of: str, variable: Variable, indices: Any, flat: bool) -> str:
        """Return the name of the entries that ``add_constraint`` would take for these indices."""
        try:
            entries = flat_entries(variable.shape, indices, flat)
            fault = "" if len(entries) else "they pick nothing"
        except (IndexError, TypeError, ValueError) as error:
            fault = str(error)
        if fault:
            raise ValueError(
                f"{what} has indices={indices!r}, but {of!r} has the shape {variable.shape} in one "
                f"sample: {fault}."
                + " To count its entries in order, add flat_indices=True."
                * (len(variable.shape) > 1 and not flat)
            )
        shown = [*entries[:2], "...", entries[-1]] if len(entries) > _NAMED else entries
        name = f"{of}[{', '.join(map(str, shown))}]"
        while name in self and not np.array_equal(self[name][0].entries, entries):
            name += "'"
        self[name] = [Pick(of, entries)]
        return name

    def add_margins(self, risk: str, margins: Margins) -> str:
        name = f"margins of {risk}"
        self[name], self.margins[name] = margins.parts, margins
        return name

    def wholes(self, *names: str) -> list[str]:
        """Return the model's outputs that names stand for, in whole or in part."""
        found = ([part.of for part in self[name]] if name in self else [name] for name in names)
        return list(dict.fromkeys(of for each in found for of in each))

    def variable(self, name: str, outputs: Mapping[str, Variable]) -> Variable:
        if name not in self:
            return outputs[name]
        first, defaults = self.wholes(name)[0], {y: outputs[y].default for y in self.wholes(name)}
        default = self._values(name, {y: np.reshape(v, (1, -1)) for y, v in defaults.items()})[0]
        units = self.margins[name].units if name in self.margins else outputs[first].units
        return replace(outputs[first], shape=default.shape, default=default, units=units)

    def failure_value(self, name: str, values: Mapping[str, float]) -> float | None:
        """Return its worst entry in a sample whose outputs take these values, if any does."""
        if name not in self:
            return values.get(name)
        known = [part for part in self[name] if part.of in values]
        return max(
            (float(np.max(p.factor * (values[p.of] - p.level))) for p in known), default=None
        )

    def wanted(
        self, names: Iterable[str], sizes: Mapping[str, int], entries: Mapping[str, Sequence[int]]
    ) -> dict[str, list[int]]:
        """Return the entries whose derivatives are wanted, for each output that has others."""
        masks = {of: np.zeros(size, bool) for of, size in sizes.items()}
        for name in names:
            parts = self.get(name) or [Pick(name, np.arange(sizes[name]))]
            ends = np.cumsum([len(part.entries) for part in parts])
            asked = np.zeros(ends[-1], bool)
            asked[list(entries[name]) if name in entries else slice(None)] = True
            for part, own in zip(parts, np.split(asked, ends[:-1]), strict=True):
                masks[part.of][part.entries[own]] = True
        return {of: np.flatnonzero(mask).tolist() for of, mask in masks.items() if not mask.all()}

    def taken(self, names: Sequence[str], result: Result) -> Result:
        """Return the result of a job under the names that were asked for."""
        if self.keys().isdisjoint(names):
            return result
        inputs, blocks = dict.fromkeys(wrt for _, wrt in result.derivatives), result.derivatives
        values = {name: self._values(name, result.values) for name in names}
        derivatives = {(y, x): self._slopes(y, x, blocks) for y in names for x in inputs}
        return replace(result, values=values, derivatives=derivatives)

    def _values(self, name: str, values: Mapping[str, Array]) -> Array:
        if name not in self:
            return values[name]
        return np.hstack([p.factor * (values[p.of][:, p.entries] - p.level) for p in self[name]])

    def _slopes(self, name: str, wrt: str, blocks: Mapping[tuple[str, str], Array]) -> Array:
        if name not in self:
            return blocks[name, wrt]
        return np.hstack(
            [np.reshape(p.factor, (-1, 1)) * blocks[p.of, wrt][:, p.entries] for p in self[name]]
        )
