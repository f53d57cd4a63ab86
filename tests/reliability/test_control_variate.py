"""The corrected estimates against closed forms, with predictors that are right, noisy or wrong."""

import numpy as np
import pytest
from oracles import closed_forms
from scipy import stats

from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedTail
from openmdao_cribdo.reliability.surrogate.predicted_tail import PredictedTail
from openmdao_cribdo.reliability.surrogate.sizing import economical

P = 1e-4
QUANTILE, SUPERQUANTILE = closed_forms("normal", P)
TRUTHS = {
    "pof": (QUANTILE, P),
    "quantile": (P, QUANTILE),
    "bpof": (SUPERQUANTILE, P),
    "superquantile": (P, SUPERQUANTILE),
}
# The true output is u[0], a standard normal.
PREDICTORS = {
    "exact": lambda u: u[:, 0],
    "optimistic": lambda u: u[:, 0] - 0.15,
    "pessimistic": lambda u: 1.03 * u[:, 0],
    "noisy": lambda u: u[:, 0] + 0.1 * u[:, 1],
    "sometimes blind": lambda u: u[:, 0] - 0.3 * (u[:, 1] > 1.7),
}


def predicted_tail(name, rng, count=2**13, order=0, known_errors=0):
    u = rng.standard_normal((count, 2))
    u[:, 0] = QUANTILE + 1.3 * u[:, 0]
    mass = stats.norm.pdf(u[:, 0]) / stats.norm.pdf(u[:, 0], QUANTILE, 1.3) / count
    guess = PREDICTORS[name](u)
    errors = (u[:, 0] - guess)[:known_errors] if known_errors else np.zeros(1)
    return u[:, 0], PredictedTail(guess, mass, P, order, errors, np.zeros(count, dtype=bool))


def corrected(name, rng, count=120):
    true, predicted = predicted_tail(name, rng)
    chances = predicted.chances  # The stage does not know how wrong the predictor is.
    picked = rng.choice(len(true), count, p=chances)
    return CorrectedTail(predicted, count * chances, picked, true[picked])


@pytest.mark.parametrize("name", PREDICTORS)
def test_estimates_are_unbiased_and_bounds_cover(name):
    rng, trials = np.random.default_rng(0), 100
    stages = [corrected(name, rng) for _ in range(trials)]
    for order, truth in enumerate([P, P * (SUPERQUANTILE - QUANTILE)]):
        estimate, lower, upper = np.array([c.bounds(QUANTILE, order, 0.1) for c in stages]).T
        assert abs(estimate.mean() - truth) < 3.5 * estimate.std() / np.sqrt(trials)
        most = stats.binom.isf(0.01, trials, 0.1)
        assert np.sum(upper < truth) <= most and np.sum(lower > truth) <= most


@pytest.mark.parametrize("measure", TRUTHS)
def test_every_measure_is_corrected(measure):
    argument, truth = TRUTHS[measure]
    found = corrected("optimistic", np.random.default_rng(1), 2000).interval(
        measure, argument, 1e-3
    )
    assert found.lower < truth < found.upper
    assert found.upper - found.lower < (0.5 * P if measure.endswith("pof") else 0.12)


def test_no_disagreement_gives_the_rule_of_three():
    values = np.linspace(0, 1, 10**6)
    predicted = PredictedTail(values, np.full(len(values), 1e-6), 0.1, 0, np.zeros(1), values < 0)
    picked = np.arange(0, len(values), 10**4)
    found = CorrectedTail(predicted, np.full(len(values), 1e-4), picked, values[picked])
    estimate, _, upper = found.pof(0.9, 0.05)
    assert upper - estimate == pytest.approx(1 - 0.05 ** (1 / 100), rel=0.02)


def test_a_large_error_that_changed_no_verdict_still_widens_the_bound():
    stage = corrected("exact", np.random.default_rng(2))
    before = stage.pof(QUANTILE, 0.05)
    assert not len(stage.surprises())
    stage = corrected("exact", np.random.default_rng(2))
    failing = int(np.argmax((stage.true > QUANTILE) & (stage.true < QUANTILE + 0.2)))
    stage.true[failing] += 1.5
    after = stage.pof(QUANTILE, 0.05)
    assert after.estimate == before.estimate and after.upper > 2 * before.upper
    assert stage.surprises().tolist() == [failing]


def test_a_failed_run_is_a_failure():
    stage = corrected("exact", np.random.default_rng(3))
    safe = int(np.argmin(stage.guess))
    stage.true[safe] = np.inf
    assert stage.pof(QUANTILE, 0.05).estimate > stage.mass[safe] > P
    assert stage.interval("superquantile", P, 0.05).upper == np.inf
    assert stage.interval("bpof", SUPERQUANTILE, 0.05).upper == 1


@pytest.mark.parametrize("order", [0, 1])
def test_the_foreseen_back_off_is_enough_and_not_much_more(order):
    rng, reached = np.random.default_rng(4), []
    true, predicted = predicted_tail("noisy", rng, 2**15, order, known_errors=200)
    count = int(economical(predicted, 0.15, 0.05))
    for _ in range(30):
        picked = rng.choice(len(true), count, p=predicted.chances)
        stage = CorrectedTail(predicted, count * predicted.chances, picked, true[picked])
        found = stage.interval("superquantile" if order else "quantile", P, 0.05)
        reached.append(found.upper - (SUPERQUANTILE if order else QUANTILE))
    back_off = predicted.forecast(count, 0.05).back_off
    assert np.quantile(reached, 0.8) < back_off < 4 * np.median(reached)
