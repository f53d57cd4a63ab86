"""What certification and optimization see of a model with uncertain inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.cautions import Caution
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.interface import Variable
from openmdao_cribdo.sampling.run_memory import RunMemory
from openmdao_cribdo.uncertainty.joint import JointDistribution
from openmdao_cribdo.uncertainty.sample_set import SampleSet

_STEP, _AGREEMENT = 1e-3, 1e-2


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
    uncertainty: JointDistribution | None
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
        return self.evaluator.roles.interface.outputs[output]

    def run(self, samples: SampleSet) -> dict[str, Array]:
        """Return each output at the current design, with a row for each sample."""
        return self.evaluator.outputs_for(self.design(), samples, self.outputs)

    def linearise(self, samples: SampleSet) -> tuple[dict[str, Array], dict[str, dict[str, Array]]]:
        """Return the outputs and, from the same runs, their derivatives by the samples.

        These are by output and then by input, with the shape (samples, entries of the output,
        entries of a sample), and are zero for a failed sample.
        """
        roles, design, count = self.evaluator.roles, self.design(), len(samples)
        columns = roles.columns(samples, samples.units)
        result = self.evaluator.evaluate(
            design, columns, self.outputs, tuple(columns), by_samples=True
        )
        ones, zeros = (
            roles.columns({n: np.full_like(samples[n][:1], v) for n in samples}, samples.units)
            for v in (1.0, 0.0)
        )
        slopes: dict[str, dict[str, Array]] = {name: {} for name in self.outputs}
        for (output, name), block in result.derivatives.items():
            block = block * design[name].real if roles.perturb.get(name) == "multiply" else block
            if block.shape[2] > columns[name].shape[1]:  # One scatter moves a whole array.
                block = block.sum(axis=2, keepdims=True)
            slopes[output][name] = block * (ones[name] - zeros[name])
        values = {n: v.reshape(self.variable(n).stacked(count)) for n, v in result.values.items()}
        return values, slopes

    def has_gradients(self, outputs: Iterable[str]) -> bool:
        """Whether `linearise` gives the true derivatives of these outputs.

        Where partials are left out on the way, two runs show whether they are missed.
        """
        roles, flow = self.evaluator.roles, self.evaluator.roles.interface.flow
        pairs = [(y, x) for y in outputs for x in roles.sampled if flow.depends(y, x)]
        if roles.sampled.keys() & roles.interface.discrete_inputs.keys():
            return False
        if not all(flow.has_partials(*pair) for pair in pairs):
            return False
        return all(y in self._confirmed for y, x in pairs if flow.has_gaps(y, x))

    @cached_property
    def _confirmed(self) -> set[str]:
        """The outputs whose derivatives predict a small step from one sample towards another."""
        given = self.evaluator.samples
        start = {name: given[name][:1] for name in given}
        step = {name: _STEP * (given[name][-1:] - start[name]) for name in given}
        if not all(np.all(entries != 0) for entries in step.values()):
            return set()
        here, slopes = self.linearise(SampleSet(start, units=given.units))
        there = self.run(SampleSet({n: start[n] + step[n] for n in given}, units=given.units))
        confirmed = set()
        for output, by_input in slopes.items():
            terms = np.hstack([by_input[name][0] * step[name].ravel() for name in given])
            error = np.ravel(there[output] - here[output]) - terms.sum(axis=1)
            if np.abs(error).max() <= _AGREEMENT * np.abs(terms).sum(axis=1).max():
                confirmed.add(output)
        return confirmed

    def is_independent(self, output: str) -> bool:
        """Whether it is certain that no uncertain input affects the output."""
        roles = self.evaluator.roles
        return not any(roles.interface.flow.depends(output, name) for name in roles.sampled)

    def cautions(self, limited: Iterable[str]) -> list[Caution]:
        """Return what a user must know before relying on limits on these outputs.

        For a model with equality constraints, it takes a few runs at the current design.
        """
        self.evaluator.has_warned = True  # The caller tells the user.
        return self.evaluator.cautions(self.design(), [y for y in limited if y in self.outputs])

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

    def release_store(self) -> None:
        """Leave its store as one file that another study may open."""
        self.evaluator.release_store()

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """Within the block, make no run again that has lately been made at the same design."""
        before, self.evaluator.memory = self.evaluator.memory, RunMemory()
        try:
            yield
        finally:
            self.evaluator.memory = before

    @contextmanager
    def guarded(self, check: Callable[[int], None]) -> Iterator[None]:
        """Tell ``check`` of all runs before they are made. It refuses them by raising."""
        self.evaluator.before_runs = check
        try:
            yield
        finally:
            self.evaluator.before_runs = None
