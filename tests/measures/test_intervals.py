import numpy as np
import pytest
from coverage_trials import coverage
from scipy import stats

from openmdao_cribdo.measures import intervals
from openmdao_cribdo.measures.bootstrap import bootstrap_interval, collect
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.empirical import Empirical


@pytest.mark.parametrize("name", ["normal", "lognormal", "exponential", "short column"])
def test_intervals_cover_with_fifty_samples_in_the_tail(name):
    for measure, share in coverage(name, in_tail=50).items():
        assert 0.93 <= share < 0.995, measure


@pytest.mark.parametrize(("spread", "count"), [(1, 50), (2, 200), (2, 2500)])
def test_the_mean_of_a_very_skewed_output_is_bounded(spread, count):
    """Fatigue damage is like this: a high power of a lognormal stress."""
    covered = 0
    for values in np.random.default_rng(0).lognormal(0, spread, (1000, count)):
        collected = Collector(None, None)
        collected.add(values)
        covered += intervals.interval("mean", collected, 0.1).upper > np.exp(spread**2 / 2)
    assert covered >= 950


@pytest.mark.parametrize("failures", [0, 1, 17, 200])
def test_a_count_has_the_exact_interval(failures):
    found = intervals.pof(Empirical(np.arange(200.0)), 199.5 - failures, 0.05)
    exact = stats.binomtest(failures, 200).proportion_ci(0.95, "exact")
    assert found[1:] == pytest.approx(exact)


def test_a_thin_tail_has_no_upper_bound():
    g = Empirical(np.random.default_rng(0).normal(size=100))
    assert intervals.quantile(g, 0.01, 0.05).upper == np.inf
    assert intervals.superquantile(g, 0.05, 0.05).upper == np.inf


@pytest.mark.parametrize("values", [np.zeros(1000), np.linspace(0, 1, 1000)])
def test_no_failure_seen_is_no_proof_of_none(values):
    g = Empirical(values)
    assert intervals.bpof(g, 1e9, 0.05).upper > intervals.pof(g, 1e9, 0.05).upper > 3 / 1000


@pytest.mark.parametrize("measure", ["pof", "quantile", "superquantile", "bpof", "mean"])
@pytest.mark.parametrize("decimals", [1, 12])
def test_a_pruned_stream_gives_the_same_interval(measure, decimals):
    values = np.random.default_rng(1).exponential(size=200_000).round(decimals)
    whole, streamed = Collector(0.01, 5.05), Collector(0.01, 5.05, room=10_000)
    whole.add(values)
    for chunk in np.split(values, 40):
        streamed.add(chunk)
    assert len(streamed.distribution().values) < 20_000
    right = intervals.interval(measure, whole, 0.05)
    assert intervals.interval(measure, streamed, 0.05) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_bootstrap_has_the_width_of_the_asymptotic_interval(weighted):
    values = np.random.default_rng(2).exponential(size=5000)
    collected = collect(values, np.full(5000, 1 / 5000) if weighted else None, 0.1, None)
    _, lower, upper = bootstrap_interval("superquantile", collected, 0.05, seed=0)
    assert upper - lower == pytest.approx(2 * 1.96 * np.sqrt((2 - 0.1) / 500), rel=0.15)
