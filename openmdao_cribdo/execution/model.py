"""The user's model as it is now in their process, and all that this package needs of it."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import openmdao.api as om

from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.shipment import Shipment
from openmdao_cribdo.execution.survey import Survey, changes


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

    inputs: dict[str, Any]
    outputs: dict[str, Any]
    discrete_inputs: dict[str, Any]
    probe: Any


def declared_files(problem: om.Problem, kind: str) -> frozenset[str] | None:
    """Return the real paths that its external codes list as "input" or "output", if it has any."""
    codes = list(problem.model.system_iter(typ=(om.ExternalCodeComp, om.ExternalCodeImplicitComp)))
    files = (file for code in codes for file in code.options[f"external_{kind}_files"])
    return frozenset(map(os.path.realpath, files)) if codes else None


class Model:
    """Tells the user's edits, which come between jobs, from what runs do to the model."""

    def __init__(self, runner: Runner, problem: om.Problem) -> None:
        self.runner, self._make = runner, partial(type(runner), runner.spec, runner.batch)
        systems = list(problem.model.system_iter(include_self=True))
        self.declared_inputs = declared_files(problem, "input") or frozenset()
        self.declared_outputs = declared_files(problem, "output")
        # Where the copies write and what their group is called do not bear on any result.
        self._roots = {k: v for k, v in vars(runner.spec).items() if k not in ("folder", "path")}
        self._roots["systems"] = list(dict.fromkeys(map(type, systems)))
        makers = [*self._roots["systems"], runner.spec.factory]
        self._packages = {(getattr(m, "__module__", None) or "").partition(".")[0] for m in makers}
        self._packages -= {"openmdao", __name__.partition(".")[0], *sys.stdlib_module_names}
        self.survey = Survey(self._packages).follow(self._roots)
        self._loaded = set(sys.modules)
        self.state = dict(self.survey.digests)  # As the user left it.
        self.scratch: set[str] = set()  # The addresses of counters and caches, which runs change.
        self.renewals = 0

    def was_edited(self) -> bool:
        """Whether its code, or a value that it can reach, differs from last time."""
        if changed := self._look_again():
            self.state = dict(self.survey.digests)
        return bool(changed)

    def note_runs(self) -> None:
        before, changed = self._loaded, self._look_again()
        imported = tuple(f"{module}." for module in self._loaded - before) if changed else ()
        for address in changed:
            if address.startswith(imported) and address in self.survey.digests:
                self.state[address] = self.survey.digests[address]
            else:
                self.scratch.add(address)

    def renew(self) -> None:
        """Have the next run set the model up anew, and read again what it has cached."""
        for cache in self.survey.caches:
            cache.cache_clear()
        self.runner = self._make()
        self.renewals += 1

    def packed(self, largest: float = float("inf")) -> Shipment:
        return Shipment(self._make, self.survey, largest)

    def _look_again(self) -> set[str]:
        before, self.survey = self.survey, Survey(self._packages).follow(self._roots)
        if len(self._loaded) != len(sys.modules):
            self._loaded = set(sys.modules)
        return changes(before.digests, self.survey.digests)
