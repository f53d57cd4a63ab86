"""What a risk is, apart from any model: a measure, its level, and an optional limit."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures import systems
from openmdao_cribdo.measures.validation import as_levels, orientation

TAG_PREFIX = "cribdo_risk:"
TAG_VERSION = 2  # Adds cut sets, and a level for each entry of a system.
PROBABILITIES = ("pof", "bpof")
TITLES = {
    "mean": "mean",
    "pof": "PoF",
    "quantile": "quantile",
    "superquantile": "superquantile",
    "bpof": "bPoF",
}


@dataclass(frozen=True)
class Risk:
    """The definition of a risk. Thresholds and limits are numbers or nested lists of them."""

    measure: str
    alpha: float | None = None
    threshold: Any = None
    limit: Any = None
    tail: str = "upper"
    system: str | list[list[int]] | None = None
    units: str | None = None

    @property
    def sign(self) -> float:
        """The factor that makes large values the bad ones."""
        return orientation("tail", self.tail)

    @property
    def is_probability(self) -> bool:
        return self.measure in PROBABILITIES

    @property
    def tail_probability(self) -> float | None:
        """The probability of the tail that matters: ``1 - alpha``, or a probability's limit."""
        if self.is_probability:
            return None if self.limit is None else float(np.min(self.limit))
        return None if self.alpha is None else 1 - self.alpha

    @property
    def has_own_levels(self) -> bool:
        """Whether it is a system whose entries each have a level. Each is then taken from it."""
        return bool(self.system) and np.size(self.given_level) > 1

    @property
    def is_relative(self) -> bool:
        """Whether it is a PoF of such a system, whose margins are parts of their thresholds."""
        return self.has_own_levels and self.measure == "pof"

    @property
    def given_level(self) -> Any:
        """The value of the output that is not to be passed: the threshold, or else the limit."""
        return self.threshold if self.is_probability else self.limit

    @property
    def level(self) -> Any:
        """The same for the values that the measure is taken of."""
        return 0.0 if self.has_own_levels else self.given_level

    def entry_shape(self, samples_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the array of risks; () when there is one."""
        return () if self.system or samples_shape[1:] == (1,) else tuple(samples_shape[1:])

    def levels(self, samples_shape: tuple[int, ...], what: str = "The risk's level") -> Array:
        """Return ``level`` for each entry, oriented like `columns`; NaN where there is none."""
        shape = self.entry_shape(samples_shape)
        if self.level is None:
            return np.full(int(np.prod(shape)), np.nan)
        return self.sign * as_levels(what, self.level, shape)

    def checked_levels(self, samples_shape: tuple[int, ...], where: str) -> Array:
        """Return `levels`, or say how the definition does not fit samples of this shape."""
        what = f"{where}: {'threshold' if self.is_probability else 'limit'}"
        if self.has_own_levels:
            as_levels(what, self.given_level, tuple(samples_shape[1:]))
        if self.system:
            systems.cut_sets(self.system, math.prod(samples_shape[1:]), f"{where}: system")
        return self.levels(samples_shape, what)

    def member_units(self, samples_shape: tuple[int, ...]) -> Array:
        """Return what each entry's margin is divided by.

        A PoF does not depend on that, but a driver or a search would see nothing of a deflection in
        metres beside a stress in pascals.
        """
        given = self.given_level if self.is_relative else 1.0
        sizes = np.broadcast_to(np.abs(given), samples_shape[1:]).ravel()
        return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)

    def members(self, samples: Array) -> Array:
        """Return a row for each entry of a sample, with large values bad and failures infinite."""
        samples = samples - np.asarray(self.given_level) if self.has_own_levels else samples
        rows = samples.reshape(len(samples), -1).T
        rows = rows / self.member_units(samples.shape)[:, None] if self.is_relative else rows
        rows = rows if self.sign > 0 else -rows
        return np.where(np.isnan(rows), np.inf, rows) if np.isnan(rows.max()) else rows

    def combined(self, members: Array) -> Array:
        """Return the rows that the measure is taken of: one for a system, else the members."""
        is_one = self.system and len(members) > 1
        return systems.margin(members, self.system or "")[None] if is_one else members

    def columns(self, samples: Array) -> Array:
        """Return those rows from samples of the output."""
        return self.combined(self.members(samples))

    def tag(self) -> str:
        """Return the definition as an OpenMDAO variable tag, which recorders store."""
        return TAG_PREFIX + json.dumps({"version": TAG_VERSION, **asdict(self)})

    @classmethod
    def from_tags(cls, tags: Iterable[str]) -> Risk | None:
        """Return the definition among a variable's tags, if there is one."""
        for tag in tags:
            if tag.startswith(TAG_PREFIX):
                fields = json.loads(tag.removeprefix(TAG_PREFIX))
                if fields.pop("version") > TAG_VERSION:
                    raise ValueError("The risk was recorded by a newer openmdao_cribdo. Upgrade.")
                return cls(**fields)
        return None
