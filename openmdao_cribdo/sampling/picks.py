"""Some entries of an output, which a risk with ``indices`` takes as an output of their own."""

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
    of: str
    entries: Array


class Picks(dict[str, Pick]):
    """By their names, such as ``height[19]``. A job knows only the outputs that they are of."""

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
        while name in self and not np.array_equal(self[name].entries, entries):
            name += "'"
        self[name] = Pick(of, entries)
        return name

    def whole(self, name: str) -> str:
        """Return the model's output that a name stands for, in whole or in part."""
        return self[name].of if name in self else name

    def variable(self, name: str, outputs: Mapping[str, Variable]) -> Variable:
        if name not in self:
            return outputs[name]
        of, entries = self[name]
        return replace(
            outputs[of], shape=entries.shape, default=outputs[of].default.ravel()[entries]
        )

    def wanted(
        self, names: Iterable[str], sizes: Mapping[str, int], entries: Mapping[str, Sequence[int]]
    ) -> dict[str, list[int]]:
        """Return the entries whose derivatives are wanted, for each output that has others."""
        masks = {of: np.zeros(size, bool) for of, size in sizes.items()}
        for name in names:
            of, every = self.get(name) or (name, np.arange(sizes[name]))
            masks[of][every[list(entries[name])] if name in entries else every] = True
        return {of: np.flatnonzero(mask).tolist() for of, mask in masks.items() if not mask.all()}

    def taken(self, names: Sequence[str], result: Result) -> Result:
        """Return the result of a job under the names that were asked for."""
        if self.keys().isdisjoint(names):
            return result
        parts = {name: self.get(name) or (name, slice(None)) for name in names}
        values = {name: result.values[of][:, at] for name, (of, at) in parts.items()}
        derivatives = {
            (name, wrt): block[:, at]
            for name, (of, at) in parts.items()
            for (output, wrt), block in result.derivatives.items()
            if output == of
        }
        return replace(result, values=values, derivatives=derivatives)
