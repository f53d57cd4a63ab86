"""Strands whose strengths are fitted to simulated coupons, for the tests and the benchmark."""

import warnings

import numpy as np
from plain_problem import PlainProblem, holds, optimized
from scipy import stats

import openmdao_cribdo as cr
from openmdao_cribdo.reliability.requirement import Requirement

MEAN, STDS, P = 25.0, np.array([0.8, 0.5, 1.1]), 1e-3


def coupons(size, inputs, seed):
    return MEAN + STDS[:inputs, None] * np.random.default_rng(seed).standard_normal((inputs, size))


def fitted(data, family="normal"):
    with warnings.catch_warnings(action="ignore", category=cr.RiskWarning):  # As 1% of sets are.
        return cr.Uncertainty({f"S{i}": cr.fitted(own, family) for i, own in enumerate(data)})


def rope(joint, requirement=None, count=2**15):
    """The area of strands that share a load of 50."""
    requirement = requirement or Requirement("pof", threshold=0.0, p=P, high=P)
    return PlainProblem(lambda x, s: 50 / x[0] - s.mean(axis=1), joint, [requirement], 2.5, count)


def true_pof(area, inputs):
    return stats.norm.cdf(50 / area, MEAN, np.linalg.norm(STDS[:inputs]) / inputs)


def trial(method, size, inputs, seed):
    """Return whether the optimum holds, whether it does so over its true limit, and the runs."""
    problem = rope(fitted(coupons(size, inputs, seed)))
    has_held = holds(optimized(problem, method, seed))
    return has_held, has_held and true_pof(problem.x[0], inputs) > P, problem.runs


def runs_if_known(method, inputs, seed):
    problem = rope(cr.Uncertainty({f"S{i}": cr.normal(MEAN, STDS[i]) for i in range(inputs)}))
    optimized(problem, method, seed)
    return problem.runs
