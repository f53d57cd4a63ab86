import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import openmdao_cribdo as cr


@pytest.mark.parametrize(
    ("measure", "count", "level", "options", "right"),
    [
        (cr.superquantile, 5, 0.75, {}, 3.8),
        (cr.superquantile, 5, 0.75, {"weights": np.ones(5)}, 3.8),
        (cr.superquantile, 5, 0.75, {"method": "paper"}, 3.8),
        (cr.superquantile, 10, 0.95, {}, 9),
        (cr.superquantile, 10, 0.9, {}, 9),
        (cr.superquantile, 10, 0.0, {}, 4.5),
        (cr.superquantile, 10, 1.0, {}, 9),
        (cr.quantile, 100, 0.07, {}, 6),
        (cr.quantile, 100, 0.07, {"weights": np.full(100, 0.3)}, 6),
        (cr.quantile, 100, 0.95, {}, 94),
        (cr.quantile, 100, 0.95, {"method": "paper"}, 95),
        (cr.quantile, 100, 0.0, {}, 0),
        (cr.bpof, 10, 7.7, {"method": "paper"}, 0.3),
        (cr.bpof, 10, 4.5, {"method": "paper"}, 1),
        (cr.pof, 10, 7, {}, 0.2),
        (cr.pof, 10, 7, {"tail": "lower"}, 0.7),
    ],
)
def test_small_cases_by_hand(measure, count, level, options, right):
    assert measure(np.arange(count), level, **options) == pytest.approx(right, abs=1e-12)


@pytest.mark.parametrize("t", np.linspace(-1.2, 1.2, 25))
def test_bpof_of_three_values_is_continuous(t):
    right = 1 if t < -0.7 else 0.3 / (t + 1) if t < 0.5 else 0.1 / t if t < 1 else 0
    assert cr.bpof([-1, 0, 1], t, weights=[0.8, 0.1, 0.1]) == pytest.approx(right)


def test_exponential_bpof_is_e_times_pof():
    values = stats.expon.ppf((np.arange(200_000) + 0.5) / 200_000)
    assert cr.bpof(values, 4) / cr.pof(values, 4) == pytest.approx(np.e, rel=1e-3)


def test_likelihood_ratios_are_not_renormalised():
    x = 5 + stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    options = {"likelihood_ratios": np.exp(12.5 - 5 * x)}
    p = stats.norm.sf(5)
    assert cr.pof(x, 5, **options) == pytest.approx(p, rel=1e-3)
    assert cr.quantile(x, 1 - p, **options) == pytest.approx(5, abs=1e-3)
    assert cr.bpof(x, stats.norm.pdf(5) / p, **options) == pytest.approx(p, rel=1e-3)


def test_samples_lie_along_axis_0_and_are_left_alone():
    values = np.random.default_rng(0).normal(size=(50, 2, 3))
    before = values.copy()
    result = cr.superquantile(values, 0.9)
    np.testing.assert_allclose(result, np.sort(values, axis=0)[-5:].mean(axis=0))
    np.testing.assert_array_equal(cr.pof(values, [0, 1, 2]), (values > [0, 1, 2]).mean(axis=0))
    np.testing.assert_array_equal(values, before)


def test_infinite_values_are_failures():
    values = [0.0, 1.0, 2.0, np.inf]
    assert (cr.pof(values, 5), cr.quantile(values, 0.75)) == (0.25, 2)
    assert (cr.superquantile(values, 0.5), cr.bpof(values, 5)) == (np.inf, 1)
    assert cr.superquantile(values, 0.5, weights=[1, 1, 2, 0]) == 2


VALUES = st.lists(st.integers(-20, 20).map(lambda i: i / 4), min_size=1, max_size=40)
LEVEL = st.integers(-44, 44).map(lambda i: i / 8)
ALPHA = st.integers(0, 100).map(lambda i: i / 100)


@st.composite
def weighted(draw):
    values = draw(VALUES)
    counts = draw(st.lists(st.integers(0, 4), min_size=len(values), max_size=len(values)))
    assume(any(counts))
    return np.array(values), np.array(counts)


@given(weighted(), LEVEL, ALPHA)
def test_buffered_measures_are_the_conservative_ones(sample, t, alpha):
    values, weights = sample
    assert cr.pof(values, t, weights) <= cr.bpof(values, t, weights) + 1e-12
    assert cr.quantile(values, alpha, weights) <= cr.superquantile(values, alpha, weights)


@given(weighted(), LEVEL, ALPHA)
def test_the_two_equivalences(sample, t, alpha):
    values, weights = sample
    assume(alpha > 0)
    p = 1 - alpha + 1e-12
    assert (cr.quantile(values, alpha, weights) <= t) == (cr.pof(values, t, weights) <= p)
    within = cr.superquantile(values, alpha, weights) <= t + 1e-12
    assert within == (cr.bpof(values, t, weights) <= p)


@given(weighted(), LEVEL, ALPHA)
def test_integer_weights_equal_repeated_samples(sample, t, alpha):
    values, counts = sample
    for measure, level in [
        (cr.pof, t),
        (cr.bpof, t),
        (cr.quantile, alpha),
        (cr.superquantile, alpha),
    ]:
        repeated = measure(np.repeat(values, counts), level)
        assert measure(values, level, counts) == pytest.approx(repeated, abs=1e-12)


@given(weighted(), LEVEL, ALPHA)
def test_the_lower_tail_mirrors_the_upper(sample, t, alpha):
    values, weights = sample
    for measure in (cr.pof, cr.bpof):
        assert measure(values, t, weights, "lower") == measure(-values, -t, weights)
    for measure in (cr.quantile, cr.superquantile):
        assert measure(values, alpha, weights, "lower") == -measure(-values, alpha, weights)


@given(VALUES, LEVEL, ALPHA)
def test_measures_are_the_minima_that_define_them(values, t, alpha):
    values = np.array(values)
    excess = np.maximum(values[:, None] - values, 0).mean(axis=0)
    if alpha < 1:
        assert cr.superquantile(values, alpha) == pytest.approx(min(values + excess / (1 - alpha)))
    if t < values.max():
        below = values < t
        assert cr.bpof(values, t) == pytest.approx(min([1, *excess[below] / (t - values[below])]))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2], 95), {}, r"alpha.*95.*write 0\.95"),
        (([1, np.nan, np.nan], 0.5), {}, "2 NaN.*index 1"),
        (([], 0.5), {}, "no samples"),
        (([1, 2], 0.5), {"weights": [1, -1]}, "negative.*-1 at index 1"),
        (([1, 2], 0.5), {"weights": [0, 0]}, "all zero"),
        (([1, 2], 0.5), {"weights": [1]}, "2 samples"),
        (([1, 2], 0.5), {"tail": "uper"}, "Did you mean 'upper'"),
        (([1, 2], 0.5), {"weights": [1, 2], "method": "paper"}, "equally likely"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        cr.superquantile(*arguments, **options)


def test_nan_threshold_is_not_safe():
    with pytest.raises(ValueError, match="threshold must be a finite number"):
        cr.pof([1, 2], np.nan)
