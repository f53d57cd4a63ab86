"""``truncated`` and ``kernel_density``, against SciPy's own."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import openmdao_cribdo as cr

P = np.array([1e-6, 1e-3, 0.3, 0.5])  # Further out, SciPy's truncnorm.isf loses its digits.
DATA = np.random.default_rng(0).gumbel(10, 2, 200)


@pytest.mark.parametrize(
    ("made", "same"),
    [
        (cr.truncated(cr.normal(1, 2), 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
        (cr.truncated(stats.Normal(), 10, 12), stats.truncnorm(10, 12)),
        (cr.truncated(stats.expon(), lower=50), stats.expon(50)),
        (cr.truncated(stats.weibull_min(2), 0.3, 2), stats.truncweibull_min(2, 0.3, 2)),
        (cr.truncated(cr.truncated(stats.norm(), -1, 5), upper=2), stats.truncnorm(-1, 2)),
    ],
)
def test_truncated_agrees_with_scipy(made, same):
    x = same.ppf([0.1, 0.6, 0.99])
    for name, given in {"ppf": P, "isf": P, "cdf": x, "sf": x, "pdf": x}.items():
        found, right = getattr(made, name)(given), getattr(same, name)(given)
        np.testing.assert_allclose(found, right, rtol=1e-8, atol=1e-13)
    np.testing.assert_allclose([made.mean(), made.std()], [same.mean(), same.std()], rtol=1e-7)
    assert made.support() == same.support() == (made.ppf(0), made.ppf(1))


def test_truncated_arrays_and_their_correlation():
    made = cr.truncated(cr.normal([0, 5], 1), [-1, 5], np.inf)
    np.testing.assert_allclose(made.mean(), stats.truncnorm([-1, 0], np.inf, [0, 5]).mean())
    x = cr.Uncertainty({"x": made}, {("x[0]", "x[1]"): 0.6}).sample(2**14)["x"]
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.6, abs=2e-3)
    one_parent = cr.truncated(stats.pearson3(1), [0, 30], 40)
    assert (one_parent.rvs((50, 2), 0) >= [0, 30]).all()


def test_a_discrete_variable_may_equal_its_bounds():
    made, mass = cr.truncated(stats.poisson(3), 1, 4), stats.poisson(3).pmf([1, 2, 3, 4])
    np.testing.assert_allclose(made.cdf([1, 2, 3, 4]), np.cumsum(mass) / mass.sum())
    assert made.mean() == pytest.approx(mass @ [1, 2, 3, 4] / mass.sum())
    assert (made.ppf(1e-200), made.isf(1e-200)) == (1, 4)
    assert cr.truncated(stats.poisson(3), 0.5, 4.5).ppf([1e-200, 1 - 1e-16]).tolist() == [1, 4]


def test_a_kernel_density_is_scipys():
    made, same = cr.kernel_density(DATA), stats.gaussian_kde(DATA)
    x = np.linspace(0, 30, 7)
    np.testing.assert_allclose(made.pdf(x), same(x), rtol=1e-10)
    width, z = np.sqrt(same.covariance.item()), np.array([-2.0, 0.1, 2.5, 3.1, 6, 9, 20])
    values = cr.Uncertainty({"x": made}).values_at(z[:, None])["x"]
    beyond = special.ndtr((DATA - values[:, None]) / width).mean(axis=1)
    np.testing.assert_allclose(beyond, special.ndtr(-z), rtol=1e-4)


def test_a_kernel_density_of_many_values_and_of_far_apart_ones():
    many = np.random.default_rng(1).lognormal(0, 0.5, 20_000)
    x = np.array([0.5, 2, 6])
    np.testing.assert_allclose(cr.kernel_density(many).pdf(x), stats.gaussian_kde(many)(x), 1e-3)
    apart = cr.kernel_density([0, 0, 0, 1000], bandwidth=1)
    np.testing.assert_allclose(apart.ppf([0.375, 0.875]), [0, 1000], atol=1e-5)


def test_a_kernel_density_declares_its_tail():
    inputs = cr.Uncertainty({"load": cr.truncated(cr.kernel_density([1, 2, 4]), 0)})
    assert inputs.assumptions == [
        "beyond its data (1 to 4) load has the tail of its kernel density"
    ]
    assert inputs.sample(64)["load"].min() > 0
    assert pickle.loads(pickle.dumps(inputs)).sample(1)["load"] == inputs.sample(1)["load"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cr.truncated(stats.norm(), 2, 1), "lower must be below"),
        (lambda: cr.truncated(stats.norm(), np.nan, 1), "lower must be below"),
        (lambda: cr.truncated(stats.uniform(), 2, 3), "no probability between 2.0 and 3.0"),
        (lambda: cr.truncated(stats.poisson(2), 1.2, 1.8), "no probability"),
        (lambda: cr.truncated(stats.norm, 0, 1), "needs a distribution"),
        (lambda: cr.truncated(cr.normal([0, 1], 1), [0, 0, 0], 1), "shape"),
        (lambda: cr.kernel_density([3, 3]), "two different values"),
        (lambda: cr.kernel_density([1, np.nan]), "NaN"),
        (lambda: cr.kernel_density(np.eye(3)), "one variable"),
        (lambda: cr.kernel_density([1, 2], bandwidth=0), "bandwidth must be positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
