"""Families that are fitted to data, and draws of their true parameters."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import openmdao_cribdo as cr
from openmdao_cribdo.uncertainty.records import rebuilt_uncertainty, record_of_distributions

COUPONS = np.array([251.0, 243.5, 262.1, 248.8, 255.4, 239.9, 258.0, 246.2])
FAMILIES = ["normal", "lognormal", "gumbel", "weibull"]
pytestmark = pytest.mark.filterwarnings("ignore:.*contradict the family")


def by_scipy(family, data):
    if family == "normal":
        return stats.norm(data.mean(), data.std(ddof=1))
    if family == "lognormal":
        return stats.lognorm(np.log(data).std(ddof=1), scale=stats.gmean(data))
    if family == "gumbel":
        return stats.gumbel_r(*stats.gumbel_r.fit(data))
    location, scale = stats.gumbel_l.fit(np.log(data))
    return stats.weibull_min(1 / scale, scale=np.exp(location))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("data", [COUPONS, 1e9 * COUPONS, np.array([1, 1, 1, 1.1, 900.0])])
def test_a_fit_is_the_distribution_that_scipy_finds(family, data):
    own, expected, tails = cr.fitted(data, family), by_scipy(family, data), [1e-30, 1e-9, 0.3]
    np.testing.assert_allclose(own.ppf(tails), expected.ppf(tails), rtol=1e-6)
    np.testing.assert_allclose(own.isf(tails), expected.isf(tails), rtol=1e-6)
    assert (own.mean(), own.std()) == pytest.approx((expected.mean(), expected.std()), rel=1e-6)


def test_a_column_brings_its_units_until_it_is_changed():
    Path("a.csv").write_text("S [MPa]\n" + "\n".join(map(str, COUPONS)))
    column = cr.SampleSet.read("a.csv")["S"]

    def units(data, **options):
        return cr.Uncertainty({"S": cr.fitted(data, "normal")}, **options).sample(2).units

    assert units(column) == units(column[column > 240]) == units(np.sort(column)) == {"S": "MPa"}
    scaled = column.copy()
    scaled *= 1e6
    assert units(column * 1e6) == units(scaled) == units(column, units={"S": None}) == {}
    assert type(column.mean()) is np.float64 and type(column > 0) is np.ndarray
    with pytest.raises(ValueError, match="in 'Pa', but its data are in 'MPa'"):
        units(column, units={"S": "Pa"})


@pytest.mark.parametrize(
    ("data", "family", "message"),
    [
        ([1, 2], "normal", "at least 3 values, got 2"),
        ([0.3, 0.3, 0.1 + 0.2], "gumbel", "all equal to 0.3"),
        ([1, 0, 2], "weibull", "positive.*0 at index 1"),
        ([1, 2, -3], "lognormal", "positive.*-3 at index 2"),
        ([1, np.nan, 2], "normal", "NaN"),
        ([[1, 2], [3, 4]], "normal", "one variable"),
        (COUPONS, "weibul", "Did you mean 'weibull'"),
        (cr.SampleSet({"S": [1, 2, 4]}, [1, 5, 1])["S"], "normal", "have weights"),
    ],
)
def test_data_that_allow_no_fit(data, family, message):
    with pytest.raises(ValueError, match=message):
        cr.fitted(data, family)


@pytest.mark.parametrize("family", FAMILIES)
def test_two_batches_contradict_a_family_and_its_own_samples_seldom_do(family):
    rng, truth = np.random.default_rng(0), by_scipy(family, COUPONS)
    with pytest.warns(cr.RiskWarning, match="16 values contradict.*fit no family"):
        cr.fitted([*COUPONS, *COUPONS + 150], family)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for data in truth.rvs((400, 12), rng):
            cr.fitted(data, family)
    assert len(caught) <= stats.binom.ppf(0.999, 400, 0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_record_rebuilds_the_fit_with_its_data(family):
    own = cr.fitted(COUPONS, family)
    joint = cr.Uncertainty({"a": own, "b": cr.truncated(own, 240), "c": cr.normal(0, 1)})
    again = rebuilt_uncertainty(json.loads(json.dumps(record_of_distributions(joint))))
    assert again.fitted == joint.fitted == ["a", "b"]
    assert all(np.array_equal(again.sample(8)[n], joint.sample(8)[n]) for n in "abc")


def drawn_quantiles(data, family, z, count, **options):
    joint = cr.Uncertainty({"S": cr.fitted(data, family)})
    draws = joint.draws(count, np.random.default_rng(0), method="sobol", **options)
    return joint.values_at(draws.to_fitted(np.array([z]), np.arange(count)))["S"]


@pytest.mark.parametrize("probability", [0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize(("family", "scale"), [("normal", np.positive), ("lognormal", np.log)])
def test_one_input_gives_the_classical_tolerance_bound(probability, factor, family, scale):
    z, n, y = special.ndtri(probability), 8 * factor, scale(COUPONS)
    bound = np.quantile(drawn_quantiles(COUPONS, family, z, 2**14, data_factor=factor), 0.05)
    expected = stats.nct.ppf(0.95, n - 1, -z * np.sqrt(n)) / np.sqrt(n)
    assert (y.mean() - scale(bound)) / y.std(ddof=1) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("family", "z"), [("gumbel", 3.0), ("weibull", -3.0), ("weibull", 2.0)])
def test_the_bound_covers_the_true_quantile_in_95_of_100_data_sets(family, z):
    truth, rng = by_scipy(family, COUPONS), np.random.default_rng(1)
    bound = np.quantile(drawn_quantiles(COUPONS, family, z, 2**14), 0.95 if z > 0 else 0.05)
    scale, sign, law = (np.log, -1, stats.gumbel_r)
    scale, sign = (scale, sign) if family == "weibull" else (np.positive, 1)
    location, spread = law.fit(sign * scale(COUPONS))
    factor = (sign * scale(bound) - location) / spread  # the same for all data of this size
    fits = np.array([law.fit(sign * scale(data)) for data in truth.rvs((3000, 8), rng)])
    margins = sign * (fits @ [1, factor]) - scale(truth.ppf(special.ndtr(z)))
    assert np.mean(z * margins > 0) == pytest.approx(0.95, abs=0.012)  # three standard errors


def test_pivots_of_many_data_have_the_asymptotic_scatter():
    data = cr.gumbel(5, 1).rvs(9000, np.random.default_rng(0))
    draws = cr.Uncertainty({"x": cr.fitted(data, "gumbel")}).draws(1000, np.random.default_rng(0))
    scatter = np.std(draws.pivots["x"], axis=1) * np.sqrt(9000)
    np.testing.assert_allclose(scatter, np.sqrt([1.1087, 6 / np.pi**2]), rtol=0.07)


def under_draw(family, a, b):
    own = cr.fitted(COUPONS, family)
    location, scale = own.location - a * own.scale / b, own.scale / b
    return {
        "normal": stats.norm(location, scale),
        "lognormal": stats.lognorm(scale, scale=np.exp(location)),
        "gumbel": stats.gumbel_r(location, scale),
        "weibull": stats.weibull_min(1 / scale, scale=np.exp(-location)),
    }[family]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("bounds", [None, (235, None), (200, 265)])
def test_the_maps_keep_the_values_and_give_the_ratio_of_densities(family, bounds):
    def joint(marginal):
        marginals = {
            "S": cr.truncated(marginal, *bounds) if bounds else marginal,
            "T": cr.conditional(lambda s: cr.normal(s, 3), given="S"),
            "F": cr.gumbel(50, 5),
        }
        return cr.Uncertainty(marginals, rank_correlation={("S", "F"): 0.5})

    fit, rng = joint(cr.fitted(COUPONS, family)), np.random.default_rng(0)
    draws = fit.draws(4, rng)
    points = rng.uniform(-1, 1, (12, 3)) * (3.5 if bounds else 12)
    for k in range(len(draws)):
        truth = joint(under_draw(family, *(pivot[k] for pivot in draws.pivots["S"])))
        mapped = draws.to_fitted(points, k)
        for name, values in truth.values_at(points).items():
            np.testing.assert_allclose(fit.values_at(mapped)[name], values, rtol=1e-7)
        log_determinant = draws.log_ratios(mapped, k) - np.sum(mapped**2 - points**2, axis=1) / 2
        ends = [[draws.to_fitted(points + s * h, k) for s in (1, -1)] for h in 1e-4 * np.eye(3)]
        jacobians = np.stack([(up - down) / 2e-4 for up, down in ends], axis=-1)
        np.testing.assert_allclose(-np.linalg.slogdet(jacobians)[1], log_determinant, atol=1e-4)


def test_several_inputs_are_drawn_apart_and_weights_average_to_one():
    marginals = {"F": cr.normal(0, 1)} | {f: cr.fitted(np.tile(COUPONS, 9), f) for f in FAMILIES}
    joint = cr.Uncertainty(marginals, {("F", "gumbel"): 0.4, ("normal", "weibull"): -0.3})
    draws = joint.draws(2000, rng := np.random.default_rng(0))
    correlations = np.corrcoef([ratios for _, ratios in draws.pivots.values()])
    assert np.abs(correlations - np.eye(4)).max() < 0.08
    points = 1.4 * rng.standard_normal((40_000, 5))
    own = np.log(1.4**5) - np.sum(points**2, axis=1) * (1 - 1.4**-2) / 2
    weights = np.exp(draws.log_ratios(points, np.arange(3)[:, None]) + own)
    np.testing.assert_allclose(weights.mean(axis=1), 1, atol=0.03)


def test_without_a_fit_every_draw_is_the_distribution_itself():
    draws = cr.Uncertainty({"F": cr.normal(0, 1)}).draws(3, np.random.default_rng(0))
    assert draws.to_fitted(np.array([[1.5]]), 2) == 1.5
    assert not draws.log_ratios(np.array([[1.5]]), np.arange(3)).any()


def test_a_fitted_input_needs_scatter_of_its_own():
    marginals = {"S": cr.fitted(COUPONS, "normal"), "F": cr.normal(0, 1)}
    with pytest.raises(ValueError, match=r"'S' is fitted.*no scatter of its own"):
        cr.Uncertainty(marginals, {("S", "F"): 1})
