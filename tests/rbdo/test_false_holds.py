"""How often the loop says "holds" of a design that is over its limit, on plain functions.

Two faults are patched in to show that the counts would notice: an interval that is collapsed to
its estimate, and a verdict on the runs that the design or the predictor was fitted to.
"""

from functools import cache, partial

import numpy as np
import pytest
from plain_problem import METHODS, PlainProblem, certify, holds, optimized
from scipy import optimize, stats

from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.reliability.estimator import Forecast
from openmdao_cribdo.reliability.monte_carlo import MonteCarlo, SampleEstimate
from openmdao_cribdo.reliability.requirement import Requirement, hazard
from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedEstimate
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate

P, GLITCH, GLITCHED, FREE = 0.02, 0.25, 0.08, 32
JUDGES = [method for method in METHODS if method != "screening"]  # That is the driver's affair.
SLOW = pytest.param(200, marks=pytest.mark.slow)


def most_by_chance(seeds):
    """A count at a rate of 5% is above this once in a hundred times."""
    return stats.binom.isf(0.01, seeds, 0.05)


def noisy(seed, design, u, size=GLITCH, rate=GLITCHED):
    """A curved limit state, with glitches of a solver that no predictor can learn."""
    chance = np.floor(5000 * (u @ [1.0, 1.7]) + seed) ** 2 * 0.61803398875 % 1
    return u[:, 0] + 0.1 * u[:, 1] ** 2 + size * (chance < rate) - design[0]


def noisy_pof(design, size=GLITCH, rate=GLITCHED):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    tails = stats.norm.sf(design - 0.1 * nodes[:, None] ** 2 - [0, size])
    return weights @ tails @ [1 - rate, rate] / weights.sum()


@cache
def design_with(pof):
    return optimize.brentq(lambda design: noisy_pof(design) - pof, 0, 9)


def noisy_problem(start, seed):
    limit = Requirement("pof", threshold=0.0, p=P, high=P)
    return PlainProblem(partial(noisy, seed), 2, [limit], start, count=8192)


def false_holds_of_certify(method, seeds):
    design = design_with(1.005 * P)
    return sum(holds(certify(noisy_problem(design, seed), method, seed)) for seed in range(seeds))


def false_holds_of_optimize(method, seeds):
    """A stage errs most where it is much rougher than the driver's samples, so it is made small."""
    count = None if method == "corrected models" else 600
    loops = (optimized(noisy_problem(3.0, s), method, s, count=count) for s in range(seeds))
    held = [noisy_pof(loop.problem.x[0]) for loop in loops if holds(loop)]
    assert len(held) >= 0.9 * seeds  # Never to hold would be an easy way to pass.
    return sum(pof > P for pof in held)


def false_holds_with_many_variables(method, seeds):
    """Each further variable adds scatter, but on its own samples a driver finds that it helps."""

    def formula(design, u):
        return u[:, 0] + u[:, 1:] @ (design[1:] - 2) - (design.sum() - 2 * FREE)

    count, limit = 0, Requirement("superquantile", p=0.25, high=0.0)
    for seed in range(seeds):
        problem = PlainProblem(formula, FREE + 1, [limit], [2.0] * (FREE + 1), count=100)
        has_held, x = holds(optimized(problem, method, seed, count=100)), problem.x
        count += has_held and hazard(0.25) * np.hypot.reduce([1, *x[1:] - 2]) > x.sum() - 2 * FREE
    return count


@pytest.mark.parametrize("seeds", [12, SLOW])
@pytest.mark.parametrize("method", JUDGES)
def test_certify_seldom_passes_a_design_just_over_its_limit(method, seeds):
    assert false_holds_of_certify(method, seeds) <= most_by_chance(seeds)


@pytest.mark.slow
def test_shocks_that_seldom_cross_the_level_in_a_stage_still_count():
    shocks, limit = {"size": 0.5, "rate": 0.04}, Requirement("pof", threshold=0.0, p=P, high=P)
    design = optimize.brentq(lambda design: noisy_pof(design, **shocks) - 1.005 * P, 0, 9)
    problems = (
        PlainProblem(partial(noisy, 1000 * s, **shocks), 2, [limit], design) for s in range(100)
    )
    assert sum(holds(certify(p, "corrected models", s)) for s, p in enumerate(problems)) <= 5


@pytest.mark.parametrize("seeds", [12, SLOW])
@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_that_holds_is_seldom_over_its_limit(method, seeds):
    assert false_holds_of_optimize(method, seeds) <= most_by_chance(seeds)


@pytest.mark.parametrize("seeds", [6, pytest.param(60, marks=pytest.mark.slow)])
def test_a_design_that_was_fitted_to_its_samples_gains_nothing_by_it(seeds):
    assert false_holds_with_many_variables("sample average", seeds) <= most_by_chance(seeds)


@pytest.fixture
def collapsed(monkeypatch):
    """No interval has any width, neither as it is found nor as it is foreseen."""
    for kind in (SampleEstimate, CorrectedEstimate):

        def interval(self, measure, error, right=kind.interval):
            return Interval(*[right(self, measure, error).estimate] * 3)

        monkeypatch.setattr(kind, "interval", interval)
    monkeypatch.setattr(Forecast, "back_off", property(lambda self: self.bias + 0 * self.luck))


@pytest.mark.parametrize("method", JUDGES)
def test_certify_shows_an_interval_that_is_collapsed(collapsed, method):
    assert false_holds_of_certify(method, 24) > most_by_chance(24)


@pytest.mark.parametrize(
    "method", [*METHODS[:2], *(pytest.param(m, marks=pytest.mark.slow) for m in METHODS[2:])]
)
def test_optimize_shows_an_interval_that_is_collapsed(collapsed, method):
    seeds = 24 if method == "corrected models" else 80
    assert false_holds_of_optimize(method, seeds) > most_by_chance(seeds)


def test_a_verdict_on_the_pilots_runs_shows(monkeypatch):
    """Each fresh run is answered by the prediction, with the error that a run of the pilot has."""
    right = ControlVariate.estimate

    def estimate(self, state, count, seed):
        predicted, pilot = self.prediction.values, self.pilot
        errors = pilot.values - predicted(pilot.points)
        with monkeypatch.context() as patch:
            patch.setattr(state, "values", lambda u: predicted(u) + np.resize(errors, (len(u), 1)))
            return right(self, state, count, seed)

    monkeypatch.setattr(ControlVariate, "estimate", estimate)
    assert false_holds_of_certify("corrected models", 24) > most_by_chance(24)


def test_a_verdict_on_the_drivers_samples_shows(monkeypatch):
    right = MonteCarlo.estimate

    def estimate(self, state, count, seed):
        own = state.values(state.model.points)
        with monkeypatch.context() as patch:
            patch.setattr(state, "values", lambda points: own)
            return right(self, state, count, seed)

    monkeypatch.setattr(MonteCarlo, "estimate", estimate)
    assert false_holds_with_many_variables("sample average", 6) > most_by_chance(6)
