"""The copies of a model that one process keeps, and what it has worked out for each."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Job, value_key
from openmdao_cribdo.sampling.arguments import built_for
from openmdao_cribdo.sampling.dependence import fills_partials
from openmdao_cribdo.sampling.inner_problem import InnerProblem, State, Tally
from openmdao_cribdo.sampling.linearisation import Linearisation
from openmdao_cribdo.sampling.model_spec import ModelSpec
from openmdao_cribdo.sampling.solvers import uses_jacobian
from openmdao_cribdo.sampling.trim_equations import TrimEquations

_CACHED_POINTS, _CACHED_PROBLEMS = 2**17, 40
# OpenAeroStruct's moment doubles its partials at each call. Once they are infinite, OpenMDAO's
# report of the singular matrix may never return, so a copy is looked at now and then and replaced.
_RUNAWAY, _PASSES_BETWEEN_LOOKS = 1e100, 8


class Key(NamedTuple):
    size: int | None
    is_complex: bool
    arguments: tuple[tuple[float, ...], ...] = ()  # None of them, if all are at their centre.


class Slot:
    """An inner Problem, and what has been worked out for it."""

    def __init__(self, key: Key, inner: InnerProblem) -> None:
        self.key, self.inner = key, inner
        self.solved: tuple[Hashable, State | None] | None = None
        self._next_look = _PASSES_BETWEEN_LOOKS
        self._equations: dict[Hashable, TrimEquations] = {}

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.inner)

    @cached_property
    def _partials(self) -> list[dict[str, Any]]:
        """Those that go into a factorisation, and that a component writes itself."""
        groups = self.inner.root.system_iter(include_self=True)
        direct = (
            s for s in groups if isinstance(s.linear_solver, om.DirectSolver) or uses_jacobian(s)
        )
        found = {c for s in direct for c in s.system_iter(include_self=True, typ=Component)}
        own = (c for c in found if not isinstance(c, om.ExecComp) and fills_partials(c))
        return [meta for c in own for meta in _openmdao.declared_partials(c)]

    def is_worn(self) -> bool:
        if self.inner.passes < self._next_look:
            return False
        self._next_look = self.inner.passes + _PASSES_BETWEEN_LOOKS
        values = (meta["val"] for meta in self._partials if meta["val"] is not None)
        return any(np.size(value) and np.max(abs(value)) > _RUNAWAY for value in values)

    def equations(self, job: Job) -> TrimEquations:
        key = tuple(job.settings["trim"].items())
        if key not in self._equations:
            self._equations[key] = TrimEquations(self.inner, job.settings["trim"])
        return self._equations[key]

    def nominal_solution(self, job: Job) -> State | None:
        """Return the solution at the job's design and nominal point, if the model finds it."""
        values = {**job.design, **replace(job, columns=job.nominal).points()}
        key = value_key([values, job.discrete_inputs])
        if self.solved is None or self.solved[0] != key:
            try:
                with self.inner.tally.shared():
                    self.inner.run(values, job.discrete_inputs, self.inner.start)
                self.solved = (key, self.inner.state())
            except (Exception, SystemExit):
                self.solved = (key, None)
        return self.solved[1]


class Copies:
    """One for each size of batch, and one for the latest values of the model's arguments."""

    def __init__(self, spec: ModelSpec, probe: InnerProblem | None) -> None:
        self._spec, self.tally = spec, Tally()
        self._slots: dict[Key, Slot] = {}
        self.fewest = 1  # Points in a vectorised copy. Some models cannot be made for just one.
        if probe is not None:
            self._keep(Key(probe.size, False), probe)

    def get(self, count: int, is_complex: bool, values: Mapping[str, Array]) -> Slot:
        """Return the copy for a batch. Its arguments, if it has any, are among ``values``."""
        spec, arguments = self._spec, tuple[tuple[float, ...], ...]()
        if values and any(np.any(values[n] != a.value.ravel()) for n, a in spec.arguments.items()):
            arguments = tuple(tuple(values[name][0].tolist()) for name in spec.arguments)
        key = Key(max(count, self.fewest) if spec.vec_size_option else None, is_complex, arguments)
        if (slot := self._slots.get(key)) is not None:
            return (slot.is_worn() and self.renewed(slot)) or slot
        try:
            return self._made(key)
        except Exception:
            if key.size != 1:
                raise
            slot, self.fewest = self._made(key._replace(size=2)), 2
            return slot

    def renewed(self, old: Slot) -> Slot | None:
        """Replace a copy that earlier runs may have spoiled, or that is too small for its model."""
        try:
            new = self._made(old.key._replace(size=old.key.size and max(old.key.size, 2)))
        except Exception:  # The user's function may have only one model to give.
            return None
        if new.key != old.key:
            self.drop(old)
        elif old.solved and old.solved[1]:
            new.solved = old.solved
        return new

    def drop(self, slot: Slot) -> None:
        self._slots.pop(slot.key, None)

    def _made(self, key: Key) -> Slot:
        given = dict(zip(self._spec.arguments, map(np.array, key.arguments), strict=False))
        return self._keep(key, built_for(self._spec, given, key.size, key.is_complex))

    def _keep(self, key: Key, inner: InnerProblem) -> Slot:
        slots = self._slots = {k: slot for k, slot in self._slots.items() if not k.arguments}
        while len(slots) >= _CACHED_PROBLEMS or sum(k.size or 0 for k in slots) > _CACHED_POINTS:
            del slots[next(iter(slots))]
        inner.tally, slots[key] = self.tally, Slot(key, inner)
        return slots[key]
