"""What is asked of a model, and what comes back. Both travel between processes."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import cloudpickle
import numpy as np

from openmdao_cribdo._typing import Array

Kind = Literal["error", "mistake", "not finite", "solver", "driver", "trim", "crash", "timeout"]
_SETTINGS = "<settings>"  # No variable can have this name.


class Failure(str):
    """Why a sample failed. Its first line says what happened.

    A "mistake" is a fault in the model's code that no input explains; an "error" is any other.
    """

    kind: Kind
    timeout: float | None  # The seconds after which the run was stopped, if it was.

    def __new__(cls, kind: Kind, text: str, timeout: float | None = None) -> Failure:
        self = super().__new__(cls, text)
        self.kind, self.timeout = kind, timeout
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.kind, str(self), self.timeout)


@dataclass(frozen=True)
class Job:
    """Samples to evaluate at one design. Every value is flat, and in the model's units."""

    design: Mapping[str, Array]
    columns: Mapping[str, Array]  # Shape (samples, entries).
    perturb: Mapping[str, str]
    outputs: Mapping[str, int]  # The size of each, for one sample.
    wrt: tuple[str, ...] = ()
    keep_going: bool = False
    # Differentiate by the value that an input takes in the model, not by the design around which
    # it scatters. This is the one way to differentiate by an input that is only sampled.
    by_samples: bool = False
    # All that a result depends on and is no array: the `discrete_inputs`, and the `settings`.
    discrete: Mapping[str, Any] = field(default_factory=dict)
    # One row like ``columns``. A sample that fails is tried again from the solution there.
    nominal: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @cached_property
    def discrete_inputs(self) -> dict[str, Any]:
        """Those that the user has changed."""
        return {name: value for name, value in self.discrete.items() if name != _SETTINGS}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """``entries``: by output, the only ones whose derivatives are wanted. ``trim``: the
        equality that each sample solves, by variable. ``trim_is_blind``: it has no derivatives.
        """
        return json.loads(self.discrete.get(_SETTINGS, "{}"))

    def with_settings(self, **settings: Any) -> Job:
        """Return the job with further settings. An empty one is left out."""
        kept = {name: value for name, value in (self.settings | settings).items() if value}
        text = {_SETTINGS: json.dumps(kept, sort_keys=True)} if kept else {}
        return replace(self, discrete=self.discrete_inputs | text)

    def size(self, name: str) -> int:
        """Return the number of entries of one of the model's inputs."""
        return self.design[name].size if name in self.design else self.columns[name].shape[1]

    def part(self, rows: slice | Array) -> Job:
        return replace(self, columns={name: c[rows] for name, c in self.columns.items()})

    def points(self) -> dict[str, Array]:
        """Return the values that the sampled inputs take, scatter and design combined."""
        combine = {"add": np.add, "multiply": np.multiply}
        return {
            name: combine[self.perturb[name]](self.design[name], c) if name in self.perturb else c
            for name, c in self.columns.items()
        }


@dataclass
class Result:
    """Outputs by sample, NaN where one failed; and derivatives, as (samples, of, wrt).

    ``runs`` are those of the samples, and depend on the job alone. ``shared_runs`` are those that
    a process makes once for many samples, less those that it is spared by having just made them.
    """

    values: dict[str, Array]
    derivatives: dict[tuple[str, str], Array]
    failures: dict[int, Failure] = field(default_factory=dict)
    runs: int = 0
    shared_runs: int = 0
    linearizations: int = 0

    @classmethod
    def empty(cls, job: Job) -> Result:
        dtype = np.result_type(float, *job.design.values())
        values = {name: np.full((len(job), n), np.nan, dtype) for name, n in job.outputs.items()}
        derivatives = {
            (name, wrt): np.zeros((len(job), size, job.size(wrt)))
            for name, size in job.outputs.items()
            for wrt in job.wrt
        }
        return cls(values, derivatives)

    def place(self, start: int, part: Result) -> None:
        """Copy in the result of the samples from ``start`` on."""
        for name, values in part.values.items():
            self.values[name][start : start + len(values)] = values
        for pair, block in part.derivatives.items():
            self.derivatives[pair][start : start + len(block)] = block
        self.failures |= {start + index: reason for index, reason in part.failures.items()}
        self.runs += part.runs
        self.shared_runs += part.shared_runs
        self.linearizations += part.linearizations


def value_key(value: Any) -> Hashable:
    """Return something that differs whenever any value does, even by a change in place."""
    try:
        return cloudpickle.dumps(value)
    except Exception:
        if isinstance(value, Mapping):
            return tuple((name, value_key(part)) for name, part in value.items())
        return tuple(map(value_key, value)) if isinstance(value, list | tuple) else id(value)
