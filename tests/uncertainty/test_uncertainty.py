import numpy as np
import pandas as pd
import pytest
from scipy import stats

import openmdao_cribdo as cr
from openmdao_cribdo.uncertainty.uncertainty import from_normal


@pytest.mark.parametrize("family", [cr.normal, cr.lognormal, cr.gumbel, cr.weibull])
def test_mean_and_std_are_those_of_the_variable(family):
    distribution = family([5.0, 200.0], [0.5, 90.0])
    np.testing.assert_allclose(distribution.mean(), [5, 200])
    np.testing.assert_allclose(distribution.std(), [0.5, 90])
    values = cr.Uncertainty({"x": distribution}).sample(2**14)["x"]
    np.testing.assert_allclose(values.mean(axis=0), [5, 200], rtol=1e-3)
    np.testing.assert_allclose(values.std(axis=0), [0.5, 90], rtol=5e-3)


def test_bounds_are_in_the_variables_units():
    assert cr.uniform(2, 5).support() == (2, 5)
    assert cr.truncated_normal(10, 2, 7, np.inf).support() == (7, np.inf)


@pytest.mark.parametrize("method", ["sobol", "lhs", "random"])
@pytest.mark.parametrize(
    "distribution",
    [
        stats.beta(2, 5),
        stats.lognorm(0.4, loc=-3, scale=2),
        stats.Normal(mu=1, sigma=2),
        stats.rv_histogram(([1, 3], [0, 1, 2])),
    ],
)
def test_samples_follow_any_scipy_distribution(distribution, method):
    values = cr.Uncertainty({"x": distribution}).sample(3001, method)["x"]
    assert values.shape == (3001,)
    assert stats.kstest(values, distribution.cdf).pvalue > 0.01


def test_sampling_is_seeded_by_default():
    uncertainty = cr.Uncertainty({"x": cr.normal(0, 1)})
    np.testing.assert_array_equal(uncertainty.sample(1)["x"], uncertainty.sample(1)["x"])
    assert uncertainty.sample(1, seed=1)["x"] != uncertainty.sample(1)["x"]


def test_correlation_is_pearson_in_the_variables():
    marginals = {"a": cr.lognormal(1, 0.8), "b": cr.gumbel([0, 1], 1), "c": stats.poisson(2)}
    pairs = {("a", "b[1]"): -0.5, ("c", "a"): 0.4}
    s = cr.Uncertainty(marginals, pairs).sample(2**17)
    right = np.eye(4)
    right[[0, 2, 0, 3], [2, 0, 3, 0]] = -0.5, -0.5, 0.4, 0.4
    found = np.corrcoef(np.column_stack([s["a"], s["b"], s["c"]]).T)
    np.testing.assert_allclose(found, right, atol=4e-3)
    np.testing.assert_array_equal(cr.Uncertainty(marginals, right).sample(2**17)["c"], s["c"])


def test_two_lognormals_match_the_closed_form():
    pair = cr.Uncertainty({"a": cr.lognormal(1, 1), "b": cr.lognormal(1, 1)}, {("a", "b"): 0.5})
    logs = np.log(from_normal(pair, np.array([[0.0, 0.0], [1.0, 0.0]]))["b"])
    assert (logs[1] - logs[0]) / np.log(2) ** 0.5 == pytest.approx(np.log(1.5) / np.log(2))


def test_a_labelled_matrix_is_matched_by_name():
    frame = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], list("cab"), list("cab"))
    s = cr.Uncertainty({name: cr.normal(0, 1) for name in "abc"}, frame).sample(2**12)
    assert np.corrcoef(s["a"], s["c"])[0, 1] == pytest.approx(0.8, abs=0.01)


def test_perfect_correlation():
    s = cr.Uncertainty({"a": cr.normal(0, 1), "b": cr.normal(0, 2)}, {("a", "b"): 1}).sample(64)
    np.testing.assert_allclose(s["b"], 2 * s["a"], atol=1e-9)


def test_far_tails_do_not_saturate():
    values = from_normal(cr.Uncertainty({"x": stats.expon()}), np.array([[9.0], [-9.0]]))["x"]
    np.testing.assert_allclose(values, [-stats.norm.logsf(9), stats.norm.sf(9)])


N, L = cr.normal(0, 1), cr.lognormal(1, 2)
TRIANGLE = {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cr.normal(1, -2), "std.*positive.*-2"),
        (lambda: cr.lognormal(-1, 2), "mean must be positive"),
        (lambda: cr.uniform(2, 1), "lower must be below"),
        (lambda: cr.normal([1, 2], [1, 2, 3]), "shapes"),
        (lambda: cr.Uncertainty({"x": stats.norm(0, -1)}), "'x' has invalid parameters"),
        (lambda: cr.Uncertainty({"x": stats.norm}), "'x' needs a distribution"),
        (lambda: cr.Uncertainty({"x": 3.0}), "'x' needs a distribution"),
        (lambda: cr.Uncertainty({"load": N, "b": N}, {("laod", "b"): 0.5}), "mean 'load'"),
        (lambda: cr.Uncertainty({"a": N, "b": N}, {("a", "b"): 1.5}), r"\[-1, 1\], got 1.5"),
        (lambda: cr.Uncertainty({"a": L, "b": L}, {("a", "b"): -0.9}), "allow only -0.2000"),
        (lambda: cr.Uncertainty(dict.fromkeys("abc", N), TRIANGLE), "not positive definite"),
        (lambda: cr.Uncertainty({"a": N, "b": N}, [[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: cr.Uncertainty({"a": N, "b": stats.cauchy()}, {("a", "b"): 0.1}), "variance"),
        (lambda: cr.Uncertainty({"a": N}).sample(0), "at least 1"),
        (lambda: cr.Uncertainty({"a": N}).sample(10**13), "GiB of memory"),
        (lambda: cr.SampleSet({"a": [1, 2], "b": [1]}), "same number of samples"),
        (lambda: cr.SampleSet({"a": [1, np.nan]}), "'a' has 1 NaN"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
