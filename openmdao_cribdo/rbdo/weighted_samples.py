"""The driver sees importance samples, which are adapted again when the design has moved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.intervals import tail_size
from openmdao_cribdo.rbdo.budget import Budget
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model, Solution
from openmdao_cribdo.rbdo.sample_average import OnSamples
from openmdao_cribdo.reliability.estimator import Estimator
from openmdao_cribdo.reliability.importance.estimator import ImportanceSampling
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.search import THOROUGH

# The samples, and the part of them on design points that may come to matter. Far from the optimum
# a rough risk is enough. A system, or a gradient-free driver, takes several times as many
# evaluations, and gets half the samples for each. The substation needs all of this.
_ROUGH, _FINE, _MOST_ROUNDS = (512, 0.4), (2048, 0.15), 8
# Those counts suit a sample of this relative variance, which is that of two or three planes.
_USUAL_VARIANCE, _MOST_DOUBLINGS, _HANDED_ON = 16, 3, 8
# A gain of this part of the objective is far below what another set of samples would change.
_TOLERANCE = 2e-5


class WeightedSamples(OnSamples):
    def __init__(
        self,
        problem: DesignProblem,
        estimators: Mapping[Model, Estimator],
        budget: Budget,
        rng: np.random.Generator,
        screening: bool = False,
    ) -> None:
        super().__init__(problem, estimators, budget)
        self._samplers = {m: e for m, e in estimators.items() if isinstance(e, ImportanceSampling)}
        self._rng, self._screening = rng, screening
        # For each model the driver's proposal and its points.
        self._drawn: dict[Model, tuple[Proposal, Array]] = {}
        self._is_settled, self._sizes = False, np.empty(0)

    def solve(self, error: float | None) -> Solution:
        problem = self.problem
        if not self._drawn:
            problem.prepare(with_samples=False)
            self._adapt(*_ROUGH)
            self.drive(is_rough=True)
            self._hand_on()
            self.gaps.measure()
        for _ in range(_MOST_ROUNDS):
            if not self._is_settled:
                self._adapt(*_FINE)
            solution = self.drive(_TOLERANCE, self._screening)
            self._hand_on()
            self._is_settled = bool(np.all(self._tail_sizes() >= 0.5 * self._sizes))
            if self._is_settled and (self.back_offs or self.gaps.measure()):
                return solution
        problem.note("The importance samples did not settle: the tail moved at each round.", True)
        return solution

    def _adapt(self, count: int, anchored: float) -> None:
        problem, samples = self.problem, {}
        is_slow = any(len(own.entries) > 1 for own in problem.requirements)
        count //= 2 if is_slow or not problem.follows_gradients else 1
        options: dict[str, Any] = {"effort": replace(THOROUGH, tolerance=0.1), "anchored": anchored}
        for model, sampler in self._samplers.items():
            sampler.adapt(model.limit_state(), self._rng, at_limit=True, **options)
            assert sampler.adaptation is not None
            proposal, variance = sampler.adaptation.proposal, sampler.adaptation.variance
            # Tails that are hard to sample, and a mean, need more samples.
            needed = max(variance / _USUAL_VARIANCE, 1) + 3 * (
                sampler.tailed != sampler.requirements
            )
            size = count * 2 ** min(round(np.log2(needed)), _MOST_DOUBLINGS)
            points = proposal.draw(size, "sobol", self._rng)
            self._drawn[model] = proposal, points
            is_limited = any(own.is_limited for own in model.requirements)
            samples[model] = self._samples(model, under_fit=not is_limited)
            if model.fit is not None and is_limited:
                self.gaps.points[model] = points
        self.budget.check(sum(len(mass) + 2 for _, mass in samples.values()))
        problem.use_points(samples)
        self._sizes = self._tail_sizes()
        progress.stage("optimizing", 10 * problem.sample_count())

    def _samples(self, model: Model, under_fit: bool) -> tuple[Array, Array]:
        """Return the points, and their masses under the fit or else the widened fit."""
        proposal, points = self._drawn[model]
        mass = proposal.likelihood_ratios(points) / len(points)
        if model.fit is None:
            return points, mass
        points = model.fit.wide.to_fitted(points, 0)
        return points, mass * np.exp(-model.fit.wide.log_ratios(points, 0) * under_fit)

    def keeps_samples(self, model: Model) -> bool:
        return model not in self._samplers

    def return_to_fit(self) -> None:
        if fitted := [model for model in self._drawn if model in self.gaps.points]:
            self.problem.use_points({model: self._samples(model, True) for model in fitted})
        super().return_to_fit()

    def _hand_on(self) -> None:
        """Give the next search the heaviest samples in each tail at the new design."""
        for model, (_, points) in self._drawn.items():
            sampler, rows = self._samplers[model], set[int]()
            for own in sampler.tailed:
                g = self.problem.sampled(own)
                if g is not None and g.mass is not None and len(g.values) == len(points):
                    level = g.quantile(own.p) if own.p else own.level
                    mass = np.where(g.values > level, g.mass, 0)
                    heavy = np.argsort(mass)[-_HANDED_ON:]
                    rows.update(heavy[mass[heavy] > 0.02 * mass.sum()])
            assert sampler.adaptation is not None
            sampler.adaptation.seen_in_tail = points[sorted(rows)]

    def _tail_sizes(self) -> Array:
        sizes = []
        for own in (own for sampler in self._samplers.values() for own in sampler.tailed):
            if (g := self.problem.sampled(own)) is not None and np.ptp(g.values) != 0:
                sizes.append(tail_size(g, own.p or min(getattr(g, own.measure)(own.level), 1.0)))
        return np.array(sizes)
