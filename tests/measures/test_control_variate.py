"""The corrected estimates against closed forms, with predictors that are right, noisy or wrong."""

import numpy as np
import pytest
from oracles import closed_forms
from scipy import stats

from openmdao_cribdo.measures.control_variate import CorrectedTail
from openmdao_cribdo.measures.margin_forecast import MarginForecast
from openmdao_cribdo.measures.predicted_tail import PredictedTail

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


def predicted_tail(name, rng, count=2**13):
    u = rng.standard_normal((count, 2))
    u[:, 0] = QUANTILE + 1.3 * u[:, 0]
    mass = stats.norm.pdf(u[:, 0]) / stats.norm.pdf(u[:, 0], QUANTILE, 1.3) / count
    return u[:, 0], PredictedTail(PREDICTORS[name](u), mass, P)


def looked_at(name, rng, count=120):
    true, predicted = predicted_tail(name, rng)
    chances = predicted.chances(0.0)  # The look does not know how wrong the predictor is.
    picked = rng.choice(len(true), count, p=chances)
    return CorrectedTail(predicted, count * chances, picked, true[picked])


@pytest.mark.parametrize("name", PREDICTORS)
def test_estimates_are_unbiased_and_bounds_cover(name):
    rng, trials = np.random.default_rng(0), 100
    looks = [looked_at(name, rng) for _ in range(trials)]
    for order, truth in enumerate([P, P * (SUPERQUANTILE - QUANTILE)]):
        estimate, lower, upper = np.array([c.bounds(QUANTILE, order, 0.1) for c in looks]).T
        assert abs(estimate.mean() - truth) < 3.5 * estimate.std() / np.sqrt(trials)
        most = stats.binom.isf(0.01, trials, 0.1)
        assert np.sum(upper < truth) <= most and np.sum(lower > truth) <= most


@pytest.mark.parametrize("measure", TRUTHS)
def test_every_measure_is_corrected(measure):
    argument, truth = TRUTHS[measure]
    found = looked_at("optimistic", np.random.default_rng(1), 2000).interval(
        measure, argument, 1e-3
    )
    assert found.lower < truth < found.upper
    assert found.upper - found.lower < (0.5 * P if measure.endswith("pof") else 0.12)


def test_no_disagreement_gives_the_rule_of_three():
    values = np.linspace(0, 1, 10**6)
    predicted = PredictedTail(values, np.full(len(values), 1e-6), 0.1)
    picked = np.arange(0, len(values), 10**4)
    corrected = CorrectedTail(predicted, np.full(len(values), 1e-4), picked, values[picked])
    estimate, _, upper = corrected.pof(0.9, 0.05)
    assert upper - estimate == pytest.approx(1 - 0.05 ** (1 / 100), rel=0.02)


def test_a_large_error_that_changed_no_verdict_still_widens_the_bound():
    look = looked_at("exact", np.random.default_rng(2))
    before = look.pof(QUANTILE, 0.05)
    assert not len(look.surprises())
    look = looked_at("exact", np.random.default_rng(2))
    failing = int(np.argmax((look.true > QUANTILE) & (look.true < QUANTILE + 0.2)))
    look.true[failing] += 1.5
    after = look.pof(QUANTILE, 0.05)
    assert after.estimate == before.estimate and after.upper > 2 * before.upper
    assert look.surprises().tolist() == [failing]


def test_a_failed_run_is_a_failure():
    look = looked_at("exact", np.random.default_rng(3))
    safe = int(np.argmin(look.guess))
    look.true[safe] = np.inf
    assert look.pof(QUANTILE, 0.05).estimate > look.mass[safe] > P
    assert look.interval("superquantile", P, 0.05).upper == np.inf
    assert look.interval("bpof", SUPERQUANTILE, 0.05).upper == 1


@pytest.mark.parametrize("order", [0, 1])
def test_the_foreseen_margin_is_enough_and_not_much_more(order):
    rng, reached = np.random.default_rng(4), []
    true, predicted = predicted_tail("noisy", rng, 2**15)
    forecast = MarginForecast(predicted, (true - predicted.values)[:200], order)
    count = forecast.economical_count(0.05, 1.65)
    for _ in range(30):
        picked = rng.choice(len(true), count, p=forecast.chances)
        look = CorrectedTail(predicted, count * forecast.chances, picked, true[picked])
        found = look.interval("superquantile" if order else "quantile", P, 0.05)
        reached.append(found.upper - (SUPERQUANTILE if order else QUANTILE))
    margin = forecast.margin(count, 0.05, 1.65)
    assert np.quantile(reached, 0.8) < margin < 4 * np.median(reached)
