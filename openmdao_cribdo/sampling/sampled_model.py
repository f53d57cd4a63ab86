"""What certification and optimization see of a model with uncertain inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.interface import Variable
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty


class Caution(NamedTuple):
    """A reason to doubt the samples of some outputs. If ``bars``, no limit on them may hold."""

    text: str
    outputs: tuple[str, ...]
    bars: bool = False


@dataclass(frozen=True, eq=False)
class SampledModel:
    """The model of a SamplingGroup or an AdaptivePoFComp, to be run at any samples.

    ``uncertainty`` and ``seed`` are None for measured data. ``design`` returns the exposed inputs
    as the problem's last run had them, flat and in the model's units. A sample fails if any of
    ``outputs`` does; it is then NaN in all of them.
    """

    path: str
    evaluator: Evaluator
    outputs: tuple[str, ...]
    failure_values: Mapping[str, float]
    uncertainty: Uncertainty | None
    seed: int | None
    design: Callable[[], dict[str, Array]]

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
        return self.evaluator.plan.interface.outputs[output]

    def run(self, samples: SampleSet) -> dict[str, Array]:
        """Return each output at the current design, with a row for each sample."""
        return self.evaluator.outputs_for(self.design(), samples, self.outputs)

    def linearise(self, samples: SampleSet) -> tuple[dict[str, Array], dict[str, dict[str, Array]]]:
        """Return the outputs and, from the same runs, their derivatives by the samples.

        These are by output and then by input, with the shape (samples, entries of the output,
        entries of a sample), and are zero for a failed sample.
        """
        plan, design, count = self.evaluator.plan, self.design(), len(samples)
        columns = plan.columns(samples, samples.units)
        result = self.evaluator.evaluate(
            design, columns, self.outputs, tuple(columns), by_samples=True
        )
        ones, zeros = (
            plan.columns({n: np.full_like(samples[n][:1], v) for n in samples}, samples.units)
            for v in (1.0, 0.0)
        )
        slopes: dict[str, dict[str, Array]] = {name: {} for name in self.outputs}
        for (output, name), block in result.derivatives.items():
            block = block * design[name].real if plan.perturb.get(name) == "multiply" else block
            if block.shape[2] > columns[name].shape[1]:  # One scatter moves a whole array.
                block = block.sum(axis=2, keepdims=True)
            slopes[output][name] = block * (ones[name] - zeros[name])
        values = {n: v.reshape(self.variable(n).stacked(count)) for n, v in result.values.items()}
        return values, slopes

    def has_gradients(self, outputs: Iterable[str]) -> bool:
        """Whether `linearise` gives the true derivatives of these outputs."""
        plan = self.evaluator.plan
        return not any(
            plan.interface.without_derivatives(output, name)
            for output in outputs
            for name in plan.sampled
        )

    def is_independent(self, output: str) -> bool:
        """Whether it is certain that no uncertain input affects the output."""
        plan = self.evaluator.plan
        return not any(plan.interface.may_vary(output, name) for name in plan.sampled)

    def cautions(self, limited: Iterable[str]) -> list[Caution]:
        """Return what a user must know before relying on limits on these outputs."""
        return []

    @contextmanager
    def guarded(self, check: Callable[[int], None]) -> Iterator[None]:
        """Tell ``check`` of all runs before they are made. It refuses them by raising."""
        self.evaluator.before_runs = check
        try:
            yield
        finally:
            self.evaluator.before_runs = None
