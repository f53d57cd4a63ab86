"""One call of ``optimize``: the problem, its tightened limits, and the model runs it has left."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.certify import runs_of
from openmdao_cribdo.certification.feasibility import violations
from openmdao_cribdo.certification.resampling import resample
from openmdao_cribdo.certification.subjects import (
    Subject,
    constrained_entries,
    evaluators_of,
    groups_of,
    own_variables,
    subjects_of,
)
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.uncertainty.sample_set import SampleSet, whole

_MOST_ATTEMPTS = 4


class OutOfRuns(Exception):
    """The next evaluation would pass the budget of model runs."""


class Study:
    """Runs the user's driver, and keeps what must outlast a new setup of the problem."""

    def __init__(self, prob: om.Problem, budget: float) -> None:
        self.prob, self.budget = prob, budget
        self.subjects = subjects_of(prob)
        self.notes: list[str] = []
        self.converged = False
        self.broken: list[str] = []
        # For each risk, how far inside its limit the driver has to stay.
        self.margins: dict[str, Array] = {}
        # Runs kept back so that the model can always be left evaluated at its result.
        self.reserve = 0.0
        self._start, self._driver_runs = runs_of(prob), 0

    @property
    def runs(self) -> int:
        return runs_of(self.prob) - self._start

    @property
    def runs_left(self) -> float:
        return self.budget - self.runs

    def samples(self) -> dict[str, SampleSet]:
        return {group.pathname: group.options["samples"] for group in groups_of(self.prob)}

    def one_pass(self) -> int:
        """The runs that it takes to evaluate the samples, or the sets that they are parts of."""
        return sum(len(whole(samples)) + 1 for samples in self.samples().values())

    def subjects_in(self, group: Any) -> list[Subject]:
        return [subject for subject in self.subjects if group in subject.sources]

    def note(self, text: str, warn: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if warn:
                warnings.warn(text, RiskWarning, stacklevel=4)

    @contextmanager
    def within_budget(self) -> Iterator[None]:
        def check(runs: int) -> None:
            if runs + self.reserve > self.runs_left:
                raise OutOfRuns

        evaluators = evaluators_of(self.prob)
        try:
            for evaluator in evaluators:
                evaluator.before_runs = check
            yield
        finally:
            for evaluator in evaluators:
                evaluator.before_runs = None

    def use(self, samples: Mapping[str, SampleSet]) -> None:
        """Give groups other samples, unless they have them already."""
        current = self.samples()
        if any(current[path] is not new for path, new in samples.items()):
            resample(self.prob, samples)
            self.subjects = subjects_of(self.prob)
            self.reserve = self.reserve and self.one_pass()

    def evaluate(self) -> None:
        """Run the model at the current design, for no recorder."""
        with _openmdao.unrecorded(self.prob.model):
            self.prob.model.run_solve_nonlinear()

    def record(self) -> None:
        """Run the model at the current design, as the driver's latest case."""
        self._driver_runs += 1
        _openmdao.run_as_driver_case(self.prob, f"result{self._driver_runs}")

    def design(self) -> dict[str, Array]:
        """Return the values of the user's design variables, by a name that outlasts a setup."""
        hidden, variables = own_variables(self.prob), _openmdao.driver_metadata(self.prob)[0]
        return {
            name: self.prob.get_val(meta["source"], copy=True)
            for name, meta in variables.items()
            if meta["source"] not in hidden
        }

    def go_to(self, design: Mapping[str, Array]) -> None:
        for name, value in design.items():
            self.prob.set_val(_openmdao.driver_metadata(self.prob)[0][name]["source"], value)

    def solve(self) -> bool:
        """Run the driver, leave the model at its result, and return whether that is feasible.

        A driver that stops outside is started again from there, while that makes progress.
        """
        worst = np.inf
        with self._tightened():
            for _ in range(_MOST_ATTEMPTS):
                self._run_driver()
                found = violations(self.prob)
                self.broken = [text for _, text in found.values()]
                size = max((size for size, _ in found.values()), default=0.0)
                if size == 0 or size > 0.9 * worst:
                    break
                worst = size
        return not self.broken

    def _run_driver(self) -> None:
        prob, start = self.prob, self.design()
        first, self._driver_runs = self._driver_runs == 0, self._driver_runs + 1
        self.converged = prob.run_driver(None if first else f"run{self._driver_runs}").success
        optimum = _openmdao.scipy_optimum(prob)
        if optimum is not None and np.isfinite(optimum).all():
            _openmdao.set_design(prob, optimum, scaled=True)
        self.record()
        if first and all(np.allclose(start[name], v, 1e-9, 0) for name, v in self.design().items()):
            (size,) = np.abs(np.concatenate(list(prob.driver.get_objective_values().values())))
            if 0 < size < 1e-2 or size > 1e4:
                self.note(
                    f"The driver did not move from its start, where the scaled objective is "
                    f"{size:.3g}. Give the objective a ref that brings it near 1.",
                    warn=True,
                )

    @contextmanager
    def _tightened(self) -> Iterator[None]:
        saved = []
        for subject in self.subjects:
            margin, meta = self.margins.get(subject.name), subject.constraint
            if margin is not None and meta is None:
                subject.component._margin = margin
            elif margin is not None and meta is not None:
                step = margin[constrained_entries(meta, len(margin))] * (meta["unit_scaler"] or 1)
                for side, direction in (("upper", -1), ("lower", 1)):
                    if meta[side] is not None and (
                        side == "upper" or not subject.risk.is_probability
                    ):
                        saved.append((meta, side, meta[side]))
                        meta[side] = meta[side] + direction * step
        try:
            yield
        finally:
            for meta, side, bound in saved:
                meta[side] = bound
            for subject in self.subjects:
                if subject.name in self.margins and subject.constraint is None:
                    subject.component._margin = 0.0
                    subject.component._pose_limit()
