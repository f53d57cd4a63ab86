"""One entry of a risk: its measure, its limit, and the entries of a limit state that make it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.risk import PROBABILITIES

CutSet = tuple[int, ...]


def hazard(p: float) -> float:
    """A standard normal's density over ``p`` where that tail starts: also the tail's mean."""
    return float(np.exp(-(special.ndtri(p) ** 2) / 2) / np.sqrt(2 * np.pi) / p)


@dataclass(frozen=True, eq=False)
class Requirement:
    """A measure of one quantity, oriented so that large values are bad.

    Attributes
    ----------
    cut_sets
        The quantity is the largest, over these sets of a limit state's entries, of the least entry
        in each. ``((3,),)`` is entry 3, ``((0,), (1,))`` a series and ``((0, 1),)`` a parallel
        system.
    p
        The probability of the tail that matters: ``1 - alpha``, or the limit of a probability.
    low, high
        The limits on the measure.
    is_driven, is_objective
        Whether a driver depends on it at all, and whether it does for more than its limits.
    is_certain
        Whether it is known that no uncertain input affects the quantity.
    """

    measure: str
    cut_sets: tuple[CutSet, ...] = ((0,),)
    threshold: float | None = None
    p: float | None = None
    low: float = -np.inf
    high: float = np.inf
    name: str = "risk"
    entry: int = 0
    is_driven: bool = True
    is_objective: bool = False
    is_certain: bool = False

    @property
    def label(self) -> str:
        return f"entry {self.entry} of {self.name!r}" if self.entry else repr(self.name)

    @property
    def is_probability(self) -> bool:
        return self.measure in PROBABILITIES

    @property
    def has_tail(self) -> bool:
        return self.measure != "mean"

    @property
    def is_excess(self) -> bool:
        """Whether the size of the values in the tail counts, and not only where it starts."""
        return self.measure in ("bpof", "superquantile")

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.low) or np.isfinite(self.high))

    @property
    def level(self) -> float | None:
        """The value of the quantity beyond which it is bad: the threshold, or else the limit."""
        if self.is_probability:
            return self.threshold
        return self.high if np.isfinite(self.high) else None

    @cached_property
    def entries(self) -> Array:
        return np.unique(np.concatenate(self.cut_sets))

    @cached_property
    def is_series(self) -> bool:
        """Whether any one of its entries makes it fail, as is so of a single entry."""
        return all(len(cut_set) == 1 for cut_set in self.cut_sets)

    def radius(self, p: float) -> float:
        """Return the quantile or the superquantile, as suits the measure, of a standard normal."""
        if not self.has_tail:
            return 0.0
        return hazard(p) if self.is_excess else float(-special.ndtri(p))

    def by_cut_set(self, values: Array) -> Array:
        """Return the least entry of each cut set, (..., cut sets), from values (..., size)."""
        if self.is_series:
            return values[..., [entry for (entry,) in self.cut_sets]]
        return np.stack([values[..., list(c)].min(axis=-1) for c in self.cut_sets], axis=-1)

    def quantity(self, values: Array) -> Array:
        """Return what the measure is taken of, from values (..., size)."""
        if len(self.entries) == 1:
            return values[..., self.entries[0]]
        return self.by_cut_set(values).max(axis=-1)
