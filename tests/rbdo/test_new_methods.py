"""A further estimator, or a further approximation, is one class."""

import numpy as np
import pytest
from plain_problem import PlainProblem, holds
from scipy import stats

from openmdao_cribdo.rbdo.approximation import Approximation
from openmdao_cribdo.rbdo.budget import Budget
from openmdao_cribdo.rbdo.design_problem import Solution
from openmdao_cribdo.rbdo.loop import Loop
from openmdao_cribdo.rbdo.sample_average import SampleAverage
from openmdao_cribdo.reliability.estimator import Estimator, Runs
from openmdao_cribdo.reliability.monte_carlo import MonteCarlo, SampleEstimate, stream
from openmdao_cribdo.reliability.requirement import Requirement

P = 0.01
LEAST = np.exp(0.3 * stats.norm.isf(P))


class Inflated(Estimator):
    """Importance samples with twice the standard deviation, and no search."""

    def count(self, error):
        return 20_000

    def estimate(self, state, count, seed):
        rng, runs = np.random.default_rng(seed), Runs("inflated", count, seed)

        def draw(size):
            u = 2 * rng.standard_normal((size, state.dimension))
            return u, np.prod(stats.norm.pdf(u) / stats.norm.pdf(u, scale=2), axis=1)

        found = zip(self.requirements, stream(state, self.requirements, count, draw), strict=True)
        return [SampleEstimate(requirement=own, runs=runs, collector=each) for own, each in found]


class MeanValue(Approximation):
    """The tangent plane at the mean, which underrates this load. The stages make up for that."""

    def solve(self, error):
        (own,), state = self.problem.requirements, self.problem.limit_state()
        values, slopes = state.linearize(np.zeros((1, state.dimension)), own.entries)
        self.seen = own.level - self.back_offs.get(own, 0.0)
        level = values[0, 0] + own.radius(own.p) * np.linalg.norm(slopes)
        self.problem.go_to(self.problem.design() + level - self.seen)
        return Solution()

    def constrained(self, requirement):
        return "quantile", self.seen


def solved(estimator, approximation):
    limit = Requirement("pof", threshold=0.0, p=P, high=P)
    problem = PlainProblem(lambda x, u: np.exp(0.3 * u[:, 0]) - x[0], 1, [limit], 1.0, 4096)
    problem.points = np.random.default_rng(0).standard_normal((4096, 1))
    given = problem, {problem: estimator([limit])}, Budget(problem)
    loop = Loop(*given, 0.95, approximation and approximation(*given), True, seed=0)
    return loop.run(), loop


@pytest.mark.parametrize(
    "classes", [(Inflated, SampleAverage), (MonteCarlo, MeanValue), (Inflated, MeanValue)]
)
def test_the_loop_optimizes_with_them(classes):
    status, loop = solved(*classes)
    assert status == "converged" and holds(loop)
    assert LEAST < loop.problem.x[0] < 1.1 * LEAST


def test_the_loop_certifies_with_a_new_estimator():
    (judgement,) = solved(Inflated, None)[1].judgements
    assert (judgement.verdict, judgement.estimate.runs.method) == ("violated", "inflated")
    assert judgement.interval.lower < 0.5 < judgement.interval.upper
