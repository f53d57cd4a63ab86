"""The loop on fitted inputs, against direct draws of the parameters and closed forms."""

import json

import numpy as np
import pytest
from fitted_cases import P, coupons, fitted, rope, runs_if_known, trial
from plain_problem import METHODS, PlainProblem, certify, holds, optimized
from scipy import stats

import openmdao_cribdo as cr
from openmdao_cribdo.reliability.requirement import Requirement, hazard

JUDGES = [method for method in METHODS if method != "screening"]
LIMITS = {
    "pof": (Requirement("pof", threshold=0.0, p=P, high=P), stats.norm.isf(P)),
    "bpof": (Requirement("bpof", threshold=0.0, p=0.01, high=0.01), hazard(0.01)),
    "quantile": (Requirement("quantile", p=0.1, high=0.0), stats.norm.isf(0.1)),
    "superquantile": (Requirement("superquantile", p=0.01, high=0.0), hazard(0.01)),
    "mean": (Requirement("mean", high=0.0), 0.0),
}


def parameters(data, factor=1):
    """Return draws of the true means and standard deviations, (draws, inputs)."""
    rng, size = np.random.default_rng(1), factor * data.shape[1]
    stds = data.std(1, ddof=1) * np.sqrt((size - 1) / rng.chisquare(size - 1, (200_000, len(data))))
    return rng.normal(data.mean(1), stds / np.sqrt(size)), stds


def strengths(data, radius, factor=1):
    """Return each draw's mean strength of the strands, less so many of its standard deviations."""
    means, stds = parameters(data, factor)
    return means.mean(axis=1) - radius * np.linalg.norm(stds, axis=1) / len(data)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("measure", LIMITS)
def test_the_optimum_breaks_its_limit_in_just_under_5_percent_of_the_draws(measure, method):
    (limit, radius), data = LIMITS[measure], coupons(8, 3, 0)
    if measure == "mean" and method in ("screening", "weighted samples"):
        pytest.skip("A mean has no tail to screen or to aim at.")
    loop = optimized(rope(fitted(data), limit), method, 0)
    assert holds(loop)
    assert 0.01 < np.mean(strengths(data, radius) < 50 / loop.problem.x[0]) < 0.05


@pytest.mark.parametrize("method", JUDGES)
def test_the_parts_of_the_back_off(method):
    data, radius = coupons(8, 3, 0), LIMITS["pof"][1]
    (judgement,) = optimized(rope(fitted(data)), method, 0).judgements
    fit = json.loads(json.dumps(judgement.estimate.fit))
    as_fitted = data.mean() - radius * np.linalg.norm(data.std(1, ddof=1)) / 3
    now, later = (np.quantile(strengths(data, radius, factor), 0.05) for factor in (1, 2))
    assert fit["data"] == {"S0": 8, "S1": 8, "S2": 8} and 0.8 < fit["back_off"] < 1
    assert fit["level_back_off"] * fit["back_off"] == pytest.approx(as_fitted - now, rel=0.15)
    assert fit["level_back_off"] * fit["saved"] == pytest.approx(later - now, rel=0.2)


@pytest.mark.parametrize("method", JUDGES)
@pytest.mark.parametrize("is_shared", [False, True])
def test_limits_that_bind_share_the_error_unless_they_share_their_data(method, is_shared):
    """Each of three bars has its own area and limit. A fourth limit is slack."""
    data = coupons(8, 3, 1)[[0, 0, 0] if is_shared else [0, 1, 2]]
    limits = [Requirement("pof", ((i,),), 0.0, 0.01, high=0.01) for i in range(4)]

    def formula(x, s):
        return np.column_stack([50 / x - s, 40 / x[0] - s[:, 0]])

    loop = optimized(PlainProblem(formula, fitted(data), limits, [2.5] * 3, 2**14), method, 0)
    means, stds = parameters(data[:1] if is_shared else data)
    is_over = means - stats.norm.isf(0.01) * stds < 50 / loop.problem.x
    assert holds(loop) and 0.025 < is_over.any(axis=1).mean() < 0.05


@pytest.mark.parametrize("method", JUDGES)
def test_two_limits_on_opposite_tails_of_one_input(method):
    data, radius = coupons(8, 1, 2), stats.norm.isf(0.01)
    limits = [Requirement("quantile", ((i,),), p=0.01, high=0.0) for i in range(2)]
    problem = PlainProblem(lambda x, s: (s - 25) * [1, -1] - x, fitted(data), limits, [4, 4], 2**14)
    assert holds(optimized(problem, method, 0))
    means, stds = parameters(data)
    is_over = (means - 25) * [1, -1] + radius * stds > problem.x
    assert 0.025 < is_over.any(axis=1).mean() < 0.05


def test_a_weibull_strength_has_its_b_basis():
    """SciPy's estimates from simulated samples give the tolerance factor."""
    data, rng = 25 * np.random.default_rng(3).weibull(20, (1, 10)), np.random.default_rng(4)
    at, scale = stats.gumbel_l.fit(np.log(data[0]))
    pivots = np.array([stats.gumbel_l.fit(y) for y in np.log(rng.exponential(size=(1500, 10)))])
    bases = np.exp(at + scale * (stats.gumbel_l.ppf(0.1) - pivots[:, 0]) / pivots[:, 1])
    for method in JUDGES:
        loop = optimized(rope(fitted(data, "weibull"), LIMITS["quantile"][0], 4096), method, 0)
        assert holds(loop) and 0.025 < np.mean(bases < 50 / loop.problem.x[0]) < 0.06


def test_gradients_pass_through_the_widened_fit():
    marginals = {"F": cr.lognormal(5, 1), "S": cr.fitted(coupons(8, 1, 0)[0], "gumbel")}
    problem = rope(cr.Uncertainty(marginals, {("F", "S"): 0.6}))
    certify(problem, "sample average", 0, count=100)
    state, points = problem.limit_state(), np.array([[0.7, -1.9], [-1.2, 2.4]])
    ahead = [state.values(points + h) - state.values(points - h) for h in 1e-4 * np.eye(2)]
    found = state.linearize(points, np.array([0]))[1]
    np.testing.assert_allclose(found, np.stack(ahead, axis=2) / 2e-4, 1e-4)


@pytest.mark.parametrize("family", ["lognormal", "gumbel", "weibull"])
@pytest.mark.parametrize("correlation", [None, {("F", "S"): 0.6, ("S", "T"): -0.3}])
def test_the_table_of_ratios_is_that_of_each_draw(family, correlation):
    data, rng = coupons(8, 2, 0), np.random.default_rng(0)
    marginals = {"F": cr.normal(5, 1), "S": cr.fitted(data[0], family)}
    marginals["T"] = cr.fitted(data[1], "normal")
    draws = cr.Uncertainty(marginals, correlation).draws(900, rng)
    points, which = rng.standard_normal((100, 3)), np.arange(900)[::-1]
    table = np.vstack(list(draws.log_ratio_rows(draws.coordinates(points), which)))
    np.testing.assert_allclose(table, draws.log_ratios(points[:, None], which), 1e-9, 1e-9)


def test_a_confidence_beyond_the_draws_certifies_nothing():
    problem = rope(fitted(coupons(8, 1, 0)), LIMITS["quantile"][0])
    problem.go_to([50.0])
    assert not holds(certify(problem, "sample average", 0, 1 - 1e-6, count=200))


@pytest.mark.parametrize("sets", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_designs_from_simulated_coupons_are_seldom_over_their_true_limit(sets):
    """Half of them would be, if the fit were taken as known."""
    held, over, runs = np.transpose([trial("corrected models", 8, 3, s) for s in range(sets)])
    assert held.all() and over.sum() <= stats.binom.isf(0.01, sets, 0.05)
    assert runs.mean() <= 2 * runs_if_known("corrected models", 3, 0)


def test_a_stage_that_one_heavy_weight_spoils_is_taken_again():
    """A tenth of the sets of eight coupons for three inputs meet one."""
    assert all(trial("weighted samples", 8, 3, seed)[0] for seed in range(6))
