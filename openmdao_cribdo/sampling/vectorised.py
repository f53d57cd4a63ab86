"""A vectorised model as a real subsystem: samples and design go in, one row for each sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component

from openmdao_cribdo import _openmdao, progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.cases import load_what_fits, own_variables_of
from openmdao_cribdo.sampling import solvers
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.exposed import ExposingComp
from openmdao_cribdo.sampling.linearisation import has_own_products
from openmdao_cribdo.sampling.picks import Pick
from openmdao_cribdo.sampling.roles import local_name

# OpenMDAO keeps about fifteen copies of each array of a subsystem and passes over all of them in
# every linear solve. Beyond this many samples, batches are several times faster and smaller.
_MOST_AS_SUBSYSTEM = 2**16
_MOST_WITH_DENSE_PARTIALS = 500


def fits_as_subsystem(evaluator: Evaluator, count: int, outputs: list[str]) -> bool:
    """Whether the model can run as a subsystem. If not, it runs in batches in an inner Problem."""
    roles, interface = evaluator.roles, evaluator.roles.interface
    return (
        evaluator.vectorised
        and 1 < count <= _MOST_AS_SUBSYSTEM
        and evaluator.is_plain
        and not roles.picks.margins
        and not (evaluator.keep_going or roles.choices.trim or roles.choices.arguments)
        and _is_the_same_as_subsystem(evaluator)
        and not any(variable.own for variable in (roles.sampled | roles.exposed).values())
        and not (interface.has_dense_partials and count > _MOST_WITH_DENSE_PARTIALS)
        and not any(
            interface.flow.without_derivatives(y, x) for y in outputs for x in roles.exposed
        )
    )


def _is_the_same_as_subsystem(evaluator: Evaluator) -> bool:
    """Whether a subsystem computes what the other copies do, in runs that can be counted."""
    roles, probe = evaluator.roles, evaluator.roles.interface.probe
    return not (
        probe.copy.is_problem
        or roles.discrete
        or evaluator.spec.shapes
        or set(evaluator.spec.model_options) - {"*"}  # A subsystem has another path.
        or roles.interface.takes_differences
        or (evaluator.spec.mode == "auto" and has_own_products(probe.root))
    )


class VectorisedGroup(om.Group):
    """The samples, the design broadcast to them, and the model."""

    def __init__(
        self, evaluator: Evaluator, columns: Mapping[str, Array], names: Mapping[str, str]
    ) -> None:
        super().__init__()
        self._evaluator, self._columns, self._names = evaluator, dict(columns), names
        self._count = len(next(iter(columns.values())))
        self._start: Array | None = None
        self._last: list[Array] = []  # The inputs and outputs that the last run left.
        self.nonlinear_solver = _Guarded(self._solve)

    def setup(self) -> None:
        roles, count = self._evaluator.roles, self._count
        fixed = {name: v for name, v in roles.sampled.items() if name not in roles.perturb}
        if fixed:
            samples = self.add_subsystem("samples", om.IndepVarComp())
            for name, variable in fixed.items():
                value = self._columns[name].reshape(count, *variable.shape)
                samples.add_output(local_name(name), value, units=variable.units)
                self.connect(f"samples.{local_name(name)}", f"model.{name}")
        if roles.exposed:
            self.add_subsystem(
                "design", _Broadcast(self._evaluator, self._columns), promotes_inputs=["*"]
            )
            for name in roles.exposed:
                self.connect(f"design.{local_name(name)}_rows", f"model.{name}")
        known = roles.interface.outputs
        # Those that are picked from an output, as a scalar is from its column.
        picks = {name: roles.picks[name][0] for name in self._names if name in roles.picks}
        for name in self._names:
            if name in known and known[name].size == 1 and known[name].shape:
                picks[name] = Pick(name, np.arange(1))
        promoted = {name: own for name, own in self._names.items() if name not in picks}
        model = self._evaluator.spec.build(count)
        self.add_subsystem("model", model, promotes_outputs=list(promoted.items()))
        for number, (name, (of, entries, *_)) in enumerate(picks.items()):
            flat = _Flatten((count, *known[of].shape), entries, known[of].units)
            self.add_subsystem(f"flat{number}", flat, promotes_outputs=[("y", self._names[name])])
            self.connect(promoted.get(of, f"model.{of}"), f"flat{number}.x")

    def configure(self) -> None:
        _openmdao.forget_optimization(self.model)
        solvers.harden(self.model, reverse_only=self._evaluator.spec.mode == "rev")
        _openmdao.drop_coloring(self.model)
        self._may_be_colored = True  # By what it declares in setup_partials, which is yet to come.
        self._has_state = solvers.has_state(self.model)
        # A driver must not run a part of this group before or after its loop: see _Guarded.
        for component in self.system_iter(typ=Component):
            component.options["always_opt"] = True
        self._built_with = self._plain_options()

    def load_case(self, case: Any) -> None:
        """Load the design and the results. The samples stay the group's own."""
        inputs = own_variables_of(self.design, "input") if self._evaluator.roles.exposed else []
        load_what_fits(self, case, inputs, [self.get_source(own) for own in self._names.values()])

    def _plain_options(self) -> dict[str, Any]:
        return {
            f"option {name!r} of {system.pathname!r}": value
            for system in self.model.system_iter(include_self=True)
            for name, value in system.options.items()
            if isinstance(value, bool | int | float | str)
        }

    def check_unaltered(self) -> None:
        """Refuse a change to this copy of the model alone: nominal and fresh runs use others."""
        roles, now = self._evaluator.roles, self._plain_options()
        changed = [name for name, value in self._built_with.items() if now.get(name) != value]
        for name in roles.interface.inputs.keys() - roles.exposed.keys() - roles.sampled.keys():
            variable, source = roles.interface.inputs[name], self.model.get_source(name)
            given = _openmdao.flat_source(_openmdao.root_of(self), source)
            if not variable.own and np.any(given[: variable.size] != np.ravel(variable.default)):
                changed.append(f"input {name!r}")
        if changed:
            raise RuntimeError(
                f"{self._evaluator.where}: the model's {changed[0]} was changed after the model "
                "was built. Set it in the function that builds the model, or list it in inputs."
            )

    def _solve(self, run: Callable[[], None]) -> None:
        """Run a new design from the same guess as ever, and name a sample that fails."""
        self.check_unaltered()
        if self._may_be_colored:
            self._may_be_colored = False
            _openmdao.drop_coloring(self.model)
        vectors = [vector.asarray() for vector in self.get_nonlinear_vectors()[:2]]
        is_known = self._last and all(map(np.array_equal, vectors, self._last))
        if is_known or self._evaluator.is_paused:
            return
        self._evaluator.cautions.warn(self._design())
        try:
            self._attempt(run, {})
        except (Exception, SystemExit):
            # Run the samples apart. That raises for one that fails, or else gives a better start.
            known = self._evaluator.roles.interface.outputs
            names = [n for n in known if known[n].per_point] if self._has_state else self._names
            solutions = self._evaluator.evaluate(self._design(), self._columns, names).values
            try:
                if not self._has_state:
                    raise
                self._attempt(run, solutions)
            except Exception as error:
                error.add_note(
                    "New copies of the model run these samples, so earlier runs have spoiled the "
                    "one in the problem. Look for a value that a component keeps from call to "
                    "call, or leave vec_size_option out."
                )
                raise
        if not self._evaluator.roles.interface.discrete_inputs:
            self._last = [data.copy() for data in vectors]

    def _attempt(self, run: Callable[[], None], guesses: Mapping[str, Array]) -> None:
        if self._has_state:
            state = self.model.get_nonlinear_vectors()[1]
            if self._start is None:
                self._start = state.asarray(copy=True).real
            state.set_val(self._start)
        for name, guess in guesses.items():
            self.model.set_val(name, guess.reshape(np.shape(self.model.get_val(name))))

        def counted() -> None:
            self._evaluator.count(self._count)
            with progress.runs(self._evaluator.label, self._count) as advance:
                run()
                advance(self._count)

        if self._has_state:
            solvers.solve(self.model, counted, {})
        else:
            counted()
        outputs = self.get_nonlinear_vectors()[1]
        for own in self._names.values():
            if not np.isfinite(outputs[own].sum()) and not np.isfinite(outputs[own]).all():
                raise om.AnalysisError(f"{self.msginfo}: {own} is not finite.")

    def _design(self) -> dict[str, Array]:
        return self.design.read_design() if self._evaluator.roles.exposed else {}

    def use_columns(self, columns: Mapping[str, Array]) -> None:
        """Take other samples, as many as before, for the runs that follow."""
        self._columns.update(columns)
        self._last = []
        for name in self._evaluator.roles.sampled.keys() - self._evaluator.roles.perturb.keys():
            view = self.samples.get_nonlinear_vectors()[1][local_name(name)]
            view[:] = columns[name].reshape(view.shape)

    def check_like_its_copies(self) -> None:
        """Fresh samples go to a new copy of the model. Make sure that this one is like it."""
        design, outputs = self._design(), self.get_nonlinear_vectors()[1]
        again = self._evaluator.evaluate(design, self._columns, self._names, rows=np.arange(2))
        for name, own in self._names.items():
            here = outputs[own].reshape(self._count, -1)
            resolution = 1e-2 * here.std(axis=0).max() + 1e-7 * np.abs(here).max()
            if not np.allclose(again.values[name], here[:2], rtol=0, atol=resolution):
                raise RuntimeError(
                    f"{self._evaluator.where}: a new copy of its model gives other values than the "
                    "one in the problem. Make every change to the model in the function that "
                    "builds it, and make sure that each point's result does not depend on the "
                    "other points."
                )


class _Guarded(om.NonlinearRunOnce):
    """Runs its group once, inside the group's own checks."""

    def __init__(self, guard: Callable[[Callable[[], None]], None]) -> None:
        super().__init__()
        self._guard = guard

    def use_relevance(self) -> bool:
        """Run all of the group or none. The guard resets and remembers it as a whole."""
        return False

    def solve(self) -> None:
        self._guard(super().solve)


class _Broadcast(ExposingComp):
    """Repeats each exposed input for every sample, with its scatter if it is perturbed."""

    def __init__(self, evaluator: Evaluator, columns: Mapping[str, Array]) -> None:
        super().__init__()
        self._evaluator, self._roles, self._columns = evaluator, evaluator.roles, columns
        self._count = len(next(iter(columns.values())))

    def setup(self) -> None:
        super().setup()
        for name, variable in self._roles.exposed.items():
            own, size = local_name(name), variable.size
            count = self._count if variable.per_point else 1
            shape = (count, *variable.shape) if variable.per_point else variable.shape
            self.add_output(f"{own}_rows", shape=shape, units=variable.units)
            rows = np.arange(count * size)
            pattern = {} if size == 1 else {"rows": rows, "cols": rows % size}
            self.declare_partials(f"{own}_rows", own, val=1.0, **pattern)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        self._evaluator.linearizations += self._count  # The model is linearised along with this.
        for name in (name for name, how in self._roles.perturb.items() if how == "multiply"):
            own = local_name(name)
            partials[f"{own}_rows", own].reshape(self._count, -1)[:] = self._columns[name]

    def compute(self, inputs: Any, outputs: Any) -> None:
        for name, value in self.read_design().items():
            own, how = f"{local_name(name)}_rows", self._roles.perturb.get(name)
            if not self._roles.exposed[name].per_point:
                outputs[own] = value.reshape(np.shape(outputs[own]))
                continue
            rows = outputs[own].reshape(self._count, -1)
            if how is None:
                rows[:] = value
            else:
                (np.add if how == "add" else np.multiply)(value, self._columns[name], out=rows)


class _Flatten(om.ExplicitComponent):
    """Takes some entries of each sample. One alone has the shape (samples,)."""

    def __init__(self, shape: tuple[int, ...], entries: Array, units: str | None) -> None:
        super().__init__()
        taken = np.arange(math.prod(shape)).reshape(shape[0], -1)[:, entries]
        self._taken = taken if len(entries) > 1 else taken[:, 0]
        self.add_input("x", shape=shape, units=units)
        self.add_output("y", shape=self._taken.shape, units=units)
        self.declare_partials("y", "x", rows=np.arange(taken.size), cols=taken.ravel(), val=1.0)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["y"] = inputs["x"].ravel()[self._taken]
