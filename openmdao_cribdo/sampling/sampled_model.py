"""What certification and optimization see of a model with uncertain inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Result
from openmdao_cribdo.sampling.cautions import Caution
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.interface import Variable
from openmdao_cribdo.uncertainty.joint import JointDistribution
from openmdao_cribdo.uncertainty.sample_set import SampleSet

Slopes = dict[str, dict[str, Array]]  # By output, and then by input.


@dataclass(frozen=True, eq=False)
class SampledModel:
    """The model of a SamplingGroup or an AdaptivePoFComp, to be run at any samples.

    ``uncertainty`` and ``seed`` are None for measured data. ``design`` returns the exposed inputs
    as the problem's last run had them, flat and in the model's units, and ``varied`` the names of
    those that a design variable reaches. A sample fails if any of ``outputs`` does; it is then NaN
    in all of them.
    """

    path: str
    evaluator: Evaluator
    outputs: tuple[str, ...]
    failure_values: Mapping[str, float]
    uncertainty: JointDistribution | None
    seed: int | None
    design: Callable[[], dict[str, Array]]
    varied: Callable[[], tuple[str, ...]]
    nominal_point: Callable[[], dict[str, Array]]
    nominal_outputs: tuple[str, ...] = ()
    readouts: Callable[[], Sequence[str]] = tuple  # Those of them that no driver reads.

    @property
    def runs(self) -> int:
        return self.evaluator.runs

    @property
    def linearizations(self) -> int:
        return self.evaluator.linearizations

    @property
    def is_vectorised(self) -> bool:
        return self.evaluator.vectorised

    def variable(self, output: str) -> Variable:
        return self.evaluator.roles.variable(output)

    def run(
        self, samples: SampleSet, design: Mapping[str, Array] | None = None
    ) -> dict[str, Array]:
        """Return each output at a design, or else the current one, with a row for each sample."""
        columns = self.evaluator.roles.columns(samples, samples.units)
        return self._stacked(self.evaluator.evaluate(self._at(design), columns, self.outputs))

    def _stacked(self, result: Result) -> dict[str, Array]:
        return {n: v.reshape(self.variable(n).stacked(len(v))) for n, v in result.values.items()}

    def linearise(
        self,
        samples: SampleSet,
        design: Mapping[str, Array] | None = None,
        by_design: Iterable[str] = (),
        entries: Mapping[str, Sequence[int]] | None = None,
        by_samples: bool = True,
    ) -> tuple[dict[str, Array], Slopes, Slopes]:
        """Return the outputs and, from the same runs, their derivatives by the samples and by the
        exposed inputs in ``by_design``.

        Each has the shape (samples, entries of the output, entries of the input), and is zero for a
        failed sample. For an output in ``entries``, the rows that it does not list may be zero.
        """
        roles, design, by_design = self.evaluator.roles, self._at(design), tuple(by_design)
        self.evaluator.check_derivatives(product(self.outputs, by_design))
        columns = roles.columns(samples, samples.units)
        uncertain = tuple(columns) if by_samples else ()
        wrt = tuple(dict.fromkeys(uncertain + by_design))
        result = self.evaluator.evaluate(
            design, columns, self.outputs, wrt, by_samples=True, entries=entries
        )
        ones, zeros = (
            roles.columns({n: np.full_like(samples[n][:1], v) for n in samples}, samples.units)
            for v in (1.0, 0.0)
        )
        of_samples: Slopes = {name: {} for name in self.outputs}
        of_design: Slopes = {name: {} for name in self.outputs}
        for (output, name), block in result.derivatives.items():
            is_product = roles.perturb.get(name) == "multiply"
            if name in by_design:
                of_design[output][name] = block * columns[name][:, None] if is_product else block
            if name in uncertain:
                block = roles.by_column(name, block, design, columns[name])
                of_samples[output][name] = block * (ones[name] - zeros[name])
        return self._stacked(result), of_samples, of_design

    def nominal(
        self,
        design: Mapping[str, Array] | None,
        outputs: Iterable[str],
        by_design: Iterable[str] = (),
    ) -> tuple[dict[str, Array], Slopes]:
        """Return flat outputs at the nominal point, and their matrices of derivatives."""
        outputs, by_design = tuple(outputs), tuple(by_design)
        shown = [name for name in self.readouts() if name in outputs and name not in self.outputs]
        used, point = [name for name in outputs if name not in shown], self.nominal_point()
        self.evaluator.check_derivatives(product(used, by_design))
        result = self.evaluator.evaluate(
            self._at(design), point, used, by_design, nominal=True, readouts=shown
        )
        slopes = {y: {x: result.derivatives[y, x][0] for x in by_design} for y in outputs}
        return {name: values[0] for name, values in result.values.items()}, slopes

    def _at(self, design: Mapping[str, Array] | None) -> dict[str, Array]:
        """Return the current design, with the inputs that are given in place of its own."""
        return self.design() | {name: np.ravel(v) * 1.0 for name, v in (design or {}).items()}

    def has_gradients(self, outputs: Iterable[str]) -> bool:
        """Whether `linearise` gives the true derivatives of these outputs by the samples.

        The first call takes a few runs at the current design.
        """
        return self.evaluator.gradient_check.objection(self.design(), outputs) is None

    def why_no_gradients(self) -> str | None:
        """Return the certificate's sentence if the model's derivatives cannot be used."""
        why = self.evaluator.gradient_check.objection(self.design(), self.outputs)
        return why and (
            f"Finite differences by the uncertain inputs stood in for the derivatives of "
            f"{self.evaluator.label!r}: {why}."
        )

    def is_independent(self, output: str) -> bool:
        """Whether it is certain that no uncertain input affects the output."""
        return not self.evaluator.roles.is_reached(output)

    def cautions(self, limited: Iterable[str]) -> list[Caution]:
        """Return what a user must know before relying on limits on these outputs.

        For a model with equality constraints, it takes a few runs at the current design.
        """
        cautions = self.evaluator.cautions
        found = cautions.on(self.design(), [y for y in limited if y in self.outputs])
        return found + (cautions.outer().unkept() if cautions.outer else [])

    def assumptions(self) -> list[str]:
        """Return clauses for the certificate's first line, each to follow "assuming that"."""
        cautions = self.evaluator.cautions
        outer = cautions.outer and cautions.outer()
        return outer.assumptions(cautions.moved(self.design(), outer.equalities())) if outer else []

    def coarse(self) -> SampledModel | None:
        """Return the ``low_fidelity`` model, at the same design. It counts its own runs."""
        evaluator = self.evaluator.coarse
        return None if evaluator is None else replace(self, evaluator=evaluator)

    def fixed_inputs(self) -> dict[str, tuple[Any, str | None]]:
        """Return (value, units) for each exposed input that differs from the model's default."""
        exposed = self.evaluator.roles.exposed
        return {
            name: (value.reshape(exposed[name].shape), exposed[name].units)
            if name in exposed
            else (value, None)
            for name, value in self.evaluator.changed(self.design()).items()
        }

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Let the rest of the problem run with no samples: their outputs are left as they are."""
        before, self.evaluator.is_paused = self.evaluator.is_paused, True
        try:
            yield
        finally:
            self.evaluator.is_paused = before

    @contextmanager
    def guarded(self, check: Callable[[int], None]) -> Iterator[None]:
        """Tell ``check`` of all runs before they are made. It refuses them by raising."""
        self.evaluator.before_runs = check
        try:
            yield
        finally:
            self.evaluator.before_runs = None
