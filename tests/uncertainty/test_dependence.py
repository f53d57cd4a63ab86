"""Correlations that are hard to get right: of discrete inputs, at 1, and of ranks."""

import numpy as np
import pytest
from scipy import stats

import openmdao_cribdo as cr


def pair(a, b, count=2**16, **dependence):
    given = {key: {("a", "b"): value} for key, value in dependence.items()}
    samples = cr.Uncertainty({"a": a, "b": b}, **given).sample(count)
    return samples["a"], samples["b"]


@pytest.mark.parametrize("target", [-0.99, 0.3, 0.9, 0.919, 0.95, 0.9999])
def test_two_coins_match_sheppards_formula(target):
    inputs = cr.Uncertainty(dict.fromkeys("ab", stats.bernoulli(0.5)), {("a", "b"): target})
    assert 2 / np.pi * np.arcsin(inputs.copula.pairs[0, 1]) == pytest.approx(target, abs=1e-8)


@pytest.mark.parametrize(
    ("a", "b", "target"),
    [
        (stats.bernoulli(0.2), stats.bernoulli(0.25), 0.85),
        (stats.poisson(0.7), stats.binom(3, 0.6), -0.7),
        (stats.poisson(2), stats.poisson(2), 0.99),
        (stats.bernoulli(0.3), cr.normal(0, 1), 0.75),
        (stats.geom(0.002), stats.randint(0, 900), 0.8),
        (stats.beta(0.05, 0.05), stats.beta(0.05, 0.05), 0.97),
    ],
)
def test_samples_have_the_correlation(a, b, target):
    assert np.corrcoef(*pair(a, b, correlation=target))[0, 1] == pytest.approx(target, abs=1.5e-3)


@pytest.mark.parametrize(
    "distribution", [stats.triang(0.3), stats.laplace(), stats.t(3), stats.poisson(2)]
)
def test_a_correlation_of_one_gives_equal_columns(distribution):
    np.testing.assert_array_equal(*pair(distribution, distribution, 256, correlation=1))


def test_moments_that_scipy_lacks_do_not_matter():
    a, b = pair(stats.rice(110), stats.laplace(), 2**11, correlation=0.6)
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(0.6, abs=5e-3)


def test_a_correlation_of_minus_one_gives_mirrored_columns():
    a, b = pair(stats.t(4), stats.t(4, loc=1, scale=2), 256, correlation=-1)
    np.testing.assert_allclose(b, 1 - 2 * a, atol=1e-9)


def test_equal_inputs_share_a_third_partner():
    pairs = {("a", "b"): 1, ("a", "c"): 0.5, ("b", "c"): 0.5}
    s = cr.Uncertainty(dict.fromkeys("abc", cr.gumbel(0, 1)), pairs).sample(2**14)
    np.testing.assert_allclose(s["a"], s["b"], atol=1e-12)
    assert np.corrcoef(s["a"], s["c"])[0, 1] == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize(
    ("a", "b", "target"),
    [
        (stats.cauchy(), cr.lognormal(1, 3), -0.8),
        (stats.cauchy(), cr.lognormal(1, 3), 1),
        (stats.poisson(1), stats.cauchy(), 0.7),
        (stats.poisson(1), stats.bernoulli(0.4), 0.6),
    ],
)
def test_rank_correlation_is_spearmans(a, b, target):
    found = stats.spearmanr(*pair(a, b, rank_correlation=target)).statistic
    assert found == pytest.approx(target, abs=1.5e-3)


@pytest.mark.parametrize(
    ("a", "b", "dependence", "message"),
    [
        (stats.bernoulli(0.1), stats.bernoulli(0.5), {"correlation": 0.5}, "-0.3333 to 0.3333"),
        (stats.bernoulli(0.5), stats.norm(), {"rank_correlation": 0.9}, "rank.*to 0.8660"),
        (stats.expon(), stats.norm(), {"correlation": 1}, "rank_correlation of 1"),
        (stats.t(2), stats.norm(), {"correlation": 0.1}, "'a' has variance inf.*rank_correlation"),
        (stats.bernoulli(1), stats.norm(), {"correlation": 0.1}, "'a' has variance 0"),
        (stats.norm(), stats.norm(), {"correlation": 0.1, "rank_correlation": 0.1}, "not both"),
    ],
)
def test_what_cannot_be_is_refused(a, b, dependence, message):
    with pytest.raises(ValueError, match=message):
        pair(a, b, **dependence)


def test_too_many_inputs_for_sobol():
    inputs = cr.Uncertainty({"x": cr.normal(np.zeros(22_000), 1)})
    with pytest.raises(ValueError, match='method="lhs"'):
        inputs.sample(4)
    assert inputs.sample(4, "lhs")["x"].shape == (4, 22_000)
