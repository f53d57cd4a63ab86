"""All that this package needs of a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import openmdao.api as om

from openmdao_cribdo.execution.job import Job, Result


class Runner(Protocol):
    """Runs jobs in one process. Another process makes its own from ``spec`` and ``batch``."""

    spec: Any
    batch: int

    def __init__(self, spec: Any, batch: int) -> None: ...

    def prepare(self, job: Job) -> om.Problem:
        """Set up the copy of the model that the job's first batch needs, and return it."""

    def run(self, job: Job, advance: Callable[[int], object] = ...) -> Result:
        """Evaluate the job. Unless it says to keep going, stop at the first failed sample."""


class Interface(Protocol):
    """The model's variables. Each has a ``shape``, ``units`` and a ``default``."""

    @property
    def inputs(self) -> Mapping[str, Any]: ...

    @property
    def outputs(self) -> Mapping[str, Any]: ...

    @property
    def discrete_inputs(self) -> Mapping[str, Any]: ...

    @property
    def probe(self) -> Any: ...
