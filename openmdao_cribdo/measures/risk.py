"""What a risk is, apart from any model: a measure, its level, and an optional limit."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.validation import as_levels, orientation

TAG_PREFIX = "cribdo_risk:"
TAG_VERSION = 1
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
    system: str | None = None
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
    def level(self) -> Any:
        """The value of the output that is not to be passed: the threshold, or else the limit."""
        return self.threshold if self.is_probability else self.limit

    def entry_shape(self, samples_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the array of risks; () when there is one."""
        return () if self.system or samples_shape[1:] == (1,) else tuple(samples_shape[1:])

    def levels(self, samples_shape: tuple[int, ...], what: str = "The risk's level") -> Array:
        """Return ``level`` for each entry, oriented like `columns`; NaN where there is none."""
        shape = self.entry_shape(samples_shape)
        if self.level is None:
            return np.full(int(np.prod(shape)), np.nan)
        return self.sign * as_levels(what, self.level, shape)

    def columns(self, samples: Array) -> Array:
        """Return one row for each risk entry, with large values bad and failed samples infinite."""
        rows = samples.reshape(len(samples), -1).T
        rows = rows if self.sign > 0 else -rows
        if self.system and len(rows) > 1:
            rows = rows.max(axis=0, keepdims=True)
        return np.where(np.isnan(rows), np.inf, rows) if np.isnan(rows.max()) else rows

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
