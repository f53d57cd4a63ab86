"""What is asked of a model, and what comes back. Both travel between processes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np

from openmdao_cribdo._typing import Array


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
    discrete: Mapping[str, Any] = field(default_factory=dict)  # Inputs that the user has changed.
    # One row like ``columns``. A sample that fails is tried again from the solution there.
    nominal: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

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

    The first line of a failure's reason says what happened. ``runs`` are those of the samples, and
    depend on the job alone. ``shared_runs`` are those that a process makes once for many samples.
    """

    values: dict[str, Array]
    derivatives: dict[tuple[str, str], Array]
    failures: dict[int, str] = field(default_factory=dict)
    runs: int = 0
    shared_runs: int = 0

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


def value_key(value: Any) -> Hashable:
    """Return something that differs whenever any value does, even by a change in place."""
    try:
        return cloudpickle.dumps(value)
    except Exception:
        if isinstance(value, Mapping):
            return tuple((name, value_key(part)) for name, part in value.items())
        return tuple(map(value_key, value)) if isinstance(value, list | tuple) else id(value)
