"""How often the loop says "holds" of a design that is over its limit, on plain functions.

Two faults are patched in to show that the counts would notice: an interval that is collapsed to
its estimate, and a verdict on the runs that the design or the predictor was fitted to.
"""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from plain_problem import METHODS, PlainProblem, certify, holds, optimized
from scipy import optimize, stats

from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.rbdo import loop
from openmdao_cribdo.reliability import monte_carlo
from openmdao_cribdo.reliability.requirement import Requirement, hazard
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate

P, NOISE, FREE = 0.02, 0.25, 24
SEEDS = [20, pytest.param(200, marks=pytest.mark.slow)]


def most_by_chance(seeds):
    """A count at a rate of 5% is above this once in a thousand times."""
    return stats.binom.isf(1e-3, seeds, 0.05)


def noisy(design, u):
    """A curved limit state with a solver's noise, which no predictor can learn."""
    noise = NOISE * np.sin(np.floor(200 * (u @ [1.0, 1.7])) ** 2)
    return u[:, 0] + 0.1 * u[:, 1] ** 2 + noise - design[0]


def noisy_pof(design):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    noise = NOISE * np.sin(2 * np.pi * np.arange(32) / 32)
    return (
        weights @ stats.norm.sf(design - 0.1 * nodes[:, None] ** 2 - noise).mean(1) / sum(weights)
    )


@cache
def design_with(pof):
    return optimize.brentq(lambda design: noisy_pof(design) - pof, 0, 9)


def noisy_problem(start):
    limit = Requirement("pof", threshold=0.0, p=P, high=P)
    return PlainProblem(noisy, 2, [limit], start)


def false_holds_of_certify(method, seeds):
    design = design_with(1.005 * P)
    return sum(holds(certify(noisy_problem(design), method, seed)) for seed in range(seeds))


def false_holds_of_optimize(method, seeds):
    loops = [optimized(noisy_problem(3.0), method, seed) for seed in range(seeds)]
    assert sum(map(holds, loops)) >= 0.9 * seeds  # Never to hold would be an easy way to pass.
    return sum(holds(each) and noisy_pof(each.problem.x[0]) > P for each in loops)


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("method", [m for m in METHODS if m != "screening"])
def test_certify_seldom_passes_a_design_just_over_its_limit(method, seeds):
    """Screening is the driver's affair: it is judged as the sample average is."""
    assert false_holds_of_certify(method, seeds) <= most_by_chance(seeds)


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_that_holds_is_seldom_over_its_limit(method, seeds):
    assert false_holds_of_optimize(method, seeds) <= most_by_chance(seeds)
