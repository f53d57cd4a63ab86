"""Where a model takes finite differences, and with what steps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling import solvers
from openmdao_cribdo.sampling.dependence import components, fills_partials
from openmdao_cribdo.sampling.inner_problem import InnerProblem

_SMALLEST_STEP = 1e-12  # OpenMDAO's own floor for a relative step.


@dataclass(frozen=True)
class Stencil:
    """A difference formula, in the words of ``approx_totals``. The form "cs" is complex step."""

    form: str
    step: float
    step_calc: str

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Stencil:
        if settings["method"] == "cs":
            return cls("cs", 1e-40, "abs")
        defaults: dict[str, Any] = {"form": "forward", "step": 1e-6, "step_calc": "abs"}
        return cls(*(settings.get(name) or default for name, default in defaults.items()))

    def steps(self, value: Array, default: Array) -> Array:
        """Return the step of each entry, for values with a row for each point."""
        size = np.abs(value)
        scale = {
            "abs": np.ones(1),
            "rel_element": size,
            "rel_legacy": np.linalg.norm(size, axis=1, keepdims=True),
            "typical": np.maximum(size, np.where(default == 0, 1.0, np.abs(default))),
        }.get(self.step_calc, size.mean(axis=1, keepdims=True))
        floor = 0.0 if self.step_calc == "abs" else _SMALLEST_STEP
        return np.broadcast_to(np.maximum(self.step * scale, floor), value.shape)


# An optimum is only as accurate as its driver's tolerance, so the step must be large.
_THROUGH_A_DRIVER = Stencil("central", 1e-3, "typical")


class Approximations:
    """The systems of one copy whose derivatives cost runs of the model.

    Complex-step partials of one component among several are exact, and count as any partials do.
    """

    def __init__(self, inner: InnerProblem) -> None:
        self._root = inner.root
        core = _core(inner.root)
        self.systems = _stepping(inner.root, core)
        # The formula for the whole model. It steps only what is needed, and all points at once.
        self.whole: Stencil | None = None
        if inner.runs_driver:
            self.whole = _THROUGH_A_DRIVER
        elif _openmdao.approximates(core):
            self.whole = Stencil.of(_openmdao.approximation(core))
        elif inner.size is not None and isinstance(core, om.ExplicitComponent):
            metas = _openmdao.declared_partials(core)
            if all(meta.get("method") == "fd" for meta in metas):
                stencils = set(map(Stencil.of, metas))
                self.whole = stencils.pop() if len(stencils) == 1 else None
        # Whether the model has derivatives of its own, which cost a linearisation and no run.
        self.has_partials = self.whole is None and any(
            c not in self.systems or fills_partials(c) for c in components(inner.root)
        )
        newtons = filter(solvers.uses_jacobian, inner.root.system_iter(include_self=True))
        needed = {s for newton in newtons for s in newton.system_iter(include_self=True)}
        # A Newton solver shares its partials with the totals, and needs them all.
        self.can_narrow = bool(self.systems) and needed.isdisjoint(self.systems)

    @property
    def are_differences(self) -> bool:
        """Whether any of them is more than complex-step partials."""
        return any(isinstance(s, om.Group) or "fd" in _methods(s) for s in self.systems)

    def stencil(self, wrt: Sequence[str]) -> Stencil | None:
        """Return a formula if these inputs need differences of the whole model.

        A group with ``approx_totals`` gives zero derivatives by its own IndepVarComps.
        """
        if self.whole is None:
            for group in (system for system in self.systems if isinstance(system, om.Group)):
                if any(self._root.get_source(n).startswith(f"{group.pathname}.") for n in wrt):
                    return Stencil.of(_openmdao.approximation(group))
        return self.whole

    def computes(self) -> list[int]:
        """Return how often each of the systems has been stepped or run."""
        return [
            system.iter_count if isinstance(system, om.Group) else system.iter_count_apply
            for system in self.systems
        ]


def _core(system: System) -> System:
    """Return the innermost system that does all of the model's work."""
    working = [s for s in solvers.children(system) if not isinstance(s, om.IndepVarComp)]
    if len(working) != 1 or _openmdao.approximates(system) or solvers.iterates(system):
        return system
    return _core(working[0])


def _methods(component: Component) -> set[str]:
    declared = {meta.get("method", "") for meta in _openmdao.declared_partials(component)}
    return declared & {"fd", "cs"}


def _stepping(system: System, core: System) -> list[System]:
    if isinstance(system, Component):
        return [system] * bool(_methods(system) - (set() if system is core else {"cs"}))
    if _openmdao.approximates(system):
        return [system]
    return [found for child in solvers.children(system) for found in _stepping(child, core)]
