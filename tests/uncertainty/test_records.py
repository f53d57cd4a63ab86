"""Uncertain inputs through JSON and back."""

import json

import numpy as np
import pytest
from scipy import stats

import openmdao_cribdo as cr
from openmdao_cribdo.uncertainty import records

NORMAL = stats.Normal(mu=1 / 3, sigma=2)


def stored(uncertainty):
    record = records.record_of_distributions(uncertainty)
    return json.loads(json.dumps(record, allow_nan=False, sort_keys=True))


@pytest.mark.parametrize(
    "distribution",
    [
        cr.weibull([5, 6], 1),
        cr.truncated_normal(1, 2, 0, np.inf),
        stats.hypergeom(30, 12, 6, loc=2),
        stats.poisson_binom([0.1, 0.6]),
        stats.rv_histogram(([1, 3], [0, 1, 3]), density=False),
        stats.rv_discrete(values=([1.5, 5], [0.25, 0.75]))(loc=1),
        cr.truncated(cr.kernel_density([1, 2, 4.5]), 0),
        stats.Normal(mu=[1 / 3, -1e-20], sigma=2),
        1 - stats.exp(NORMAL) / 3,
        stats.truncate(NORMAL, lb=0),
        stats.Mixture([NORMAL, stats.Normal()], weights=[1 / 3, 2 / 3]),
        stats.make_distribution(stats.gamma)(a=2.5),
        2 * stats.make_distribution(stats.t)(df=5),
    ],
)
def test_the_same_samples_come_from_the_record(distribution):
    marginals = {"z": cr.normal([0, 1], 1), "a": distribution, "m": cr.gumbel(3, 1)}
    first = cr.Uncertainty(marginals, units={"m": "kN"}, rank_correlation={("m", "z[1]"): 0.4})
    samples, again = first.sample(64), records.rebuilt_uncertainty(stored(first)).sample(64)
    for name in marginals:
        np.testing.assert_allclose(again[name], samples[name], rtol=1e-13)
    assert again.units == {"m": "kN"}


def test_a_users_own_distribution_says_that_it_cannot_be_rebuilt():
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    record = stored(cr.Uncertainty({"x": Ramp(a=0, b=1, name="uniform")()}))
    found = record["inputs"]["x"]
    assert found["distribution"]["kind"] == "not rebuildable"
    assert found["mean"] == pytest.approx(2 / 3)
    with pytest.raises(ValueError, match=r"'x' \(.*Ramp\) cannot be rebuilt"):
        records.rebuilt_uncertainty(record)


@pytest.mark.parametrize(
    "record",
    [
        {"kind": "expression", "expression": "open('made', 'w')"},
        {"kind": "expression", "expression": "Normal().sample()"},
        {"kind": "scipy", "family": "describe", "parameters": {"a": [1, 2]}},
    ],
)
def test_a_record_gives_distributions_and_nothing_else(record):
    with pytest.raises(ValueError, match=r"SciPy|cannot be rebuilt"):
        records.rebuilt(record, "x")


def test_the_checksum_of_data_follows_values_and_weights_but_not_the_order_of_columns():
    def checksum(mapping, weights=None):
        return records.record_of_data(cr.SampleSet(mapping, weights))["data"]["sha256"]

    a, b = [1.0, 2.0], [3.0, 4.0]
    assert checksum({"a": a, "b": b}) == checksum({"b": b, "a": a})
    others = [{"a": a, "b": b}, {"a": b, "b": a}, {"a": a, "b": [3, 4 + 1e-15]}]
    assert len({*map(checksum, others), checksum(others[0], [1, 2])}) == 4
