import numpy as np
import pytest
from oracles import ShortColumn
from problems import COLUMN, column, column_samples, started
from rare_cases import CASES, rare_problem, trials
from scipy import stats

import openmdao_cribdo as cr

AREAS = {cr.BPoFComp: 316.30, cr.PoFComp: 307.14}


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
@pytest.mark.parametrize("kind", AREAS)
@pytest.mark.slow
def test_the_short_column_at_one_in_a_million(kind, optimizer):
    good = 0
    for seed in range(20):
        prob = column(kind(threshold=1, limit=1e-6), COLUMN.sample(1024, seed=seed), optimizer)
        found = cr.optimize(started(prob), importance_sampling=True)
        good += abs(found.objective / AREAS[kind] - 1) <= 3e-3 and found.model_runs <= 1e5
    assert good >= 19


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_closed_forms_are_within_their_intervals(name):
    certificates, truths = trials(name, 60)
    for measure, truth in truths.items():
        risks = [certificate.risks[f"mc.{measure}"] for certificate in certificates]
        misses = sum(not risk.lower <= truth <= risk.upper for risk in risks)
        assert stats.binom.sf(misses - 1, 60, 0.05) > 0.005, measure
        assert np.mean([risk.estimate for risk in risks]) == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_sample_by_sample_with_screening_and_confidence():
    risk = cr.SuperquantileComp(alpha=1 - 1e-5, limit=1, formulation="auxiliary")
    prob = started(column(risk, 64, vec_size_option=None))
    found = cr.optimize(prob, 0.95, importance_sampling=True, screening=True, num_samples=3000)
    assert found.verdict == "holds"
    assert 0.7e-5 < ShortColumn(*found.design.values()).bpof() <= 1e-5
    assert cr.certify(prob, num_samples=1000).risks["mc.risk"].method == "importance sampling"


def test_several_limits_and_a_mean_share_one_proposal():
    risks = {
        "high": cr.PoFComp(threshold=stats.norm.isf(1e-6), limit=2e-6),
        "low": cr.PoFComp(threshold=-7, limit=1e-11, tail="lower"),
        "mean": cr.MeanComp(),
    }
    prob = rare_problem(lambda x: x[:, 1], cr.normal(np.zeros(3), 1), risks)
    found = cr.certify(prob, 0.99, importance_sampling=True)
    assert found.verdict == "holds"
    for name, truth in {"high": 1e-6, "low": stats.norm.sf(7), "mean": 0}.items():
        assert found.risks[f"mc.{name}"].lower <= truth <= found.risks[f"mc.{name}"].upper


@pytest.mark.parametrize(("threshold", "verdict"), [(2, "violated"), (30, "holds")])
def test_a_design_far_from_its_limit(threshold, verdict):
    risks = {"risk": cr.BPoFComp(threshold=threshold, limit=1e-6)}
    prob = rare_problem(lambda x: x[:, 0], cr.normal(np.zeros(2), 1), risks)
    assert cr.certify(prob, importance_sampling=True).verdict == verdict


def test_degenerate_weights_certify_nothing():
    # Failure lies outside a sphere in 60 dimensions, which a few shifted normals cannot cover.
    risks = {"risk": cr.PoFComp(threshold=stats.chi2.isf(1e-7, 60), limit=1e-6)}
    prob = rare_problem(lambda x: np.sum(x**2, axis=1), cr.normal(np.zeros(60), 1), risks)
    with pytest.warns(cr.RiskWarning, match="weights of 'mc.risk' have degenerated"):
        found = cr.certify(prob, importance_sampling=True, num_samples=500)
    assert found.verdict == "inconclusive"


def test_measured_data_is_refused():
    data = column_samples(64)
    prob = column(cr.PoFComp(threshold=1, limit=0.2), cr.SampleSet({k: data[k] for k in data}))
    with pytest.raises(ValueError, match="no distribution behind them"):
        cr.optimize(started(prob), importance_sampling=True)
