import json
import re
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from oracles import ShortColumn
from problems import COLUMN, column, column_samples, cvxpy_area, limit_state, started
from scipy import stats
from user_models import Beam, Fragile, sampled

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp


def bpof_limit(limit=0.01, **options):
    return cr.BPoFComp(threshold=1, limit=limit, **options)


def assert_within(risk, truth):
    assert np.all(risk.lower <= truth) and np.all(truth <= risk.upper)


def test_each_measure_against_quadrature():
    risks = {
        "pof": cr.PoFComp(threshold=1, limit=0.01),
        "bpof": bpof_limit(0.005),
        "quantile": cr.QuantileComp(alpha=0.99),
        "superquantile": cr.SuperquantileComp(alpha=0.99, limit=1.05, formulation="auxiliary"),
        "mean": cr.MeanComp(),
    }
    certificate = cr.certify(started(column(risks, 4096), w=9, h=25), 0.999, num_samples=400_000)
    true = ShortColumn(9, 25)
    for name, level in [
        ("pof", [1]),
        ("bpof", [1]),
        ("quantile", [0.99]),
        ("superquantile", [0.99]),
        ("mean", []),
    ]:
        assert_within(certificate.risks[f"mc.{name}"], getattr(true, name)(*level))
    assert [r.verdict for r in certificate.risks.values()] == [
        "holds",
        "violated",
        None,
        "holds",
        None,
    ]
    assert (certificate.verdict, certificate.conservative) == ("violated", False)
    assert certificate.objective == pytest.approx(225)
    assert certificate.model_runs == pytest.approx(404_096, abs=5)
    found = certificate.risks["mc.bpof"]
    assert found.pof == pytest.approx(true.pof(), rel=0.1)
    assert found.buffer == pytest.approx(1 - true.quantile(1 - true.bpof()), rel=0.1)
    assert found.superquantile == pytest.approx(true.superquantile(0.995), rel=0.01)


def test_zero_failures_and_the_samples_that_would_decide():
    prob = started(column(cr.PoFComp(threshold=1, limit=1e-3), 2**14), w=15, h=25)
    risk = cr.certify(prob, num_samples=1000).risks["mc.risk"]
    assert (risk.estimate, risk.verdict) == (0, "inconclusive")
    assert risk.upper == pytest.approx(1 - 0.05 ** (1 / 1000))
    assert 2995 <= risk.samples_needed < 3300
    assert cr.certify(prob, num_samples=risk.samples_needed).verdict == "holds"


def test_the_default_count_follows_the_level_and_the_confidence_is_joint():
    def risk(count, limit):
        risks = {f"r{i}": cr.PoFComp(threshold=1, limit=limit) for i in range(count)}
        return cr.certify(started(column(risks, 256), w=15, h=25)).risks["mc.r0"]

    assert (risk(1, 0.01).num_samples, risk(1, 0.001).num_samples) == (10_000, 100_000)
    assert risk(4, 0.01).upper == pytest.approx(1 - (0.05 / 4) ** (1 / 10_000))


@pytest.mark.parametrize("seed", [None, 0])
def test_fresh_samples_are_not_the_problems_own(seed):
    prob = started(column(cr.MeanComp(), COLUMN.sample(1000, "random", seed=0)))
    risk = cr.certify(prob, num_samples=1000, seed=seed).risks["mc.risk"]
    assert risk.estimate != pytest.approx(risk.sampled_value, rel=1e-6)
    assert risk.estimate == cr.certify(prob, num_samples=1000, seed=seed).risks["mc.risk"].estimate


@pytest.mark.parametrize("option", [None, "vec_size"])
def test_certify_leaves_values_samples_and_recorder_alone(option):
    prob = column(bpof_limit(0.1, formulation="auxiliary"), 256, logs=True, vec_size_option=option)
    recorder = om.SqliteRecorder("./cases.sql")
    for target in (prob.driver, prob.model):
        target.add_recorder(recorder)
    started(prob).run_driver()
    prob.set_val("x1", 2.2)

    def state():
        vectors = [v.asarray().tolist() for v in prob.model.get_nonlinear_vectors()]
        return vectors, Path("cases.sql").read_bytes(), prob.model.mc.options["samples"]

    before = state()
    certificate = cr.certify(prob, num_samples=500, convex=True)
    assert state() == before
    assert certificate.objective == pytest.approx(25 * np.exp(2.2))
    prob.run_model()
    np.testing.assert_allclose(
        prob.get_val("g_samples"), limit_state(column_samples(256), np.exp(2.2), 25)
    )


def test_lower_tail_array_output_units_and_a_users_own_constraint():
    samples = cr.Uncertainty({"load": cr.normal(1, 0.1)}, units={"load": "kN"}).sample(512)
    risks = {"low": (cr.QuantileComp(alpha=0.9, tail="lower", units="MPa"), "stress")}
    prob = sampled(Beam, samples, risks, vec_size_option="n")
    prob.model.add_constraint("low.quantile", lower=200, indices=[1], units="kPa", ref=7)
    risk = cr.certify(started(prob, size=[0.1, 0.2]), num_samples=4000).risks["mc.low"]
    assert_within(risk, np.array([2, 0.25]) * stats.norm.ppf(0.1, 1, 0.1))
    np.testing.assert_allclose(risk.limit, [np.nan, 0.2])
    assert risk.verdict == "holds"


def test_samples_that_pass_through_a_users_component_are_fresh_too():
    prob = column(cr.MeanComp(), 1024)
    margin = om.ExecComp("margin = 1 - g", shape=1024, has_diag_partials=True)
    prob.model.add_subsystem("own", margin)
    prob.model.add_subsystem("outside", cr.PoFComp(threshold=0, tail="lower", limit=0.1))
    prob.model.connect("g_samples", "own.g")
    prob.model.connect("own.margin", "outside.samples")
    prob.model.add_constraint("risk.std", upper=1)
    certificate = cr.certify(started(prob), 0.99, num_samples=50_000)
    risk = certificate.risks["outside"]
    assert_within(risk, ShortColumn(10, 20).pof())
    assert (risk.num_samples, risk.in_sample) == (50_000, False)
    assert "'risk.std' depends on the samples but is no limit" in certificate.notes[0]
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("g_samples"), limit_state(column_samples(1024), 10, 20))


def test_measured_data_gets_an_in_sample_bootstrap():
    data = column_samples(4096)
    prob = started(column(bpof_limit(0.1), cr.SampleSet({k: data[k] for k in data})), w=9, h=25)
    certificate = cr.certify(prob)
    risk = certificate.risks["mc.risk"]
    assert (risk.method, risk.in_sample, risk.estimate) == ("bootstrap", True, risk.sampled_value)
    assert_within(risk, ShortColumn(9, 25).bpof())
    assert "(in-sample)" in str(certificate)


def test_failed_samples_count_against_the_design():
    samples = cr.Uncertainty({"a": cr.uniform(-0.25, 1)}).sample(256)
    risks = {"risk": (cr.PoFComp(threshold=5, limit=0.1), "y")}
    certificate = cr.certify(started(sampled(Fragile, samples, risks, on_failure="fail")), 0.99)
    assert_within(certificate.risks["mc.risk"], 0.2)
    assert certificate.verdict == "violated"
    assert "could not be evaluated" in certificate.notes[0]


def test_an_adaptive_estimate_is_certified():
    options = {"vec_size_option": "vec_size", "output": "g", "threshold": 1, "rel_error": 0.1}
    prob = om.Problem()
    prob.model.add_subsystem(
        "risk", cr.AdaptivePoFComp(model=ShortColumnComp, uncertainty=COLUMN, **options)
    )
    prob.model.add_constraint("risk.pof", upper=0.01)
    risk = cr.certify(prob.setup(), 0.99).risks["risk"]
    assert_within(risk, ShortColumn(10, 20).pof())
    assert risk.verdict == "violated"


def test_a_broken_bound_is_reported():
    certificate = cr.certify(started(column(bpof_limit(), 1024), w=16, h=25))
    assert not certificate.feasible
    assert str(certificate).startswith("INFEASIBLE")


@pytest.mark.parametrize("formulation", ["direct", "auxiliary", "slack"])
def test_the_gap_at_the_optimum_closes_below_cvxpy(formulation):
    prob = column(bpof_limit(0.07, formulation=formulation), 200, logs=True)
    prob.driver.options["tol"] = 1e-9
    certificate = cr.optimize(started(prob), convex=True)
    assert 0 <= certificate.gap < 1e-6
    assert certificate.lower_bound <= cvxpy_area(column_samples(200), 0.93) * (1 + 1e-9)
    assert "strongly certifiable" in str(certificate)


def test_a_poor_design_shows_its_real_gap_and_an_infeasible_one_none():
    prob = started(column(bpof_limit(0.07), 200, logs=True), x1=np.log(14), x2=np.log(20))
    best, certificate = cvxpy_area(column_samples(200), 0.93), cr.certify(prob, convex=True)
    assert best * (1 - 1e-6) < certificate.lower_bound <= best * (1 + 1e-9)
    assert certificate.gap == pytest.approx(1 - best / 280, rel=1e-5)
    prob.set_val("x1", np.log(6))
    assert cr.certify(prob, convex=True).gap is None


@pytest.mark.parametrize(
    ("risk", "logs", "reason"),
    [
        (bpof_limit, False, r"objective 'area' is not convex.*tangent plane at \(w=.*at \(w="),
        (lambda: cr.PoFComp(threshold=1, limit=0.01), True, "is a PoF, which is not convex"),
        (lambda: cr.QuantileComp(alpha=0.99, limit=1), True, "is a quantile"),
    ],
)
def test_a_bound_is_refused_with_the_reason(risk, logs, reason):
    certificate = cr.optimize(started(column(risk(), 1024, logs=logs)), convex=True)
    assert (certificate.lower_bound, certificate.gap, certificate.convex) == (None, None, False)
    assert re.search(reason, certificate.notes[-1])


def test_a_bpof_objective_is_bounded_by_bisection():
    prob = column(cr.BPoFComp(threshold=1), 2048, logs=True, objective=None)
    prob.model.add_objective("risk.bpof", ref=0.05)
    prob.model.add_constraint("area", upper=200, ref=200)
    prob.driver.options["tol"] = 1e-10
    best = cr.bpof(limit_state(column_samples(2048), 8, 25), 1)
    certificate = cr.optimize(started(prob), convex=True)
    assert certificate.gap < 1e-6 and certificate.lower_bound <= best
    prob.set_val("x1", np.log(7.5))
    assert 0.99 * best < cr.certify(prob, convex=True).lower_bound <= best


VERSION_1 = """{"format": "openmdao_cribdo.certificate", "format_version": 1,
"verdict": "inconclusive",
"risks": {"mc.risk": {"measure": "superquantile", "alpha": 0.9, "threshold": null, "tail": "upper",
"system": null, "units": "Pa", "estimate": [1.0, 2.0], "lower": [0.5, 1.5], "upper": [1.5, "inf"],
"limit": [3.0, "nan"], "verdict": "inconclusive", "samples_needed": 900, "method": "fresh samples",
"num_samples": 100, "in_sample": false, "effective_tail_samples": 10.0, "sampled_value": [1.1, 2.1],
"pof": null, "bpof": null, "quantile": [0.9, 1.9], "superquantile": [1.0, 2.0], "buffer": null}},
"confidence": 0.95, "design": {"w": 2.5, "t": [1.0, 2.0]}, "objective": 7.0, "feasible": true,
"units": {"w": "m"},
"conservative": true, "convex": true, "lower_bound": 6.3, "gap": 0.1, "status": "converged",
"model_runs": 300, "optimization_runs": 200, "notes": ["A note."]}"""


def test_a_version_1_certificate_opens_whole():
    cr.Certificate.from_json(VERSION_1).write("c.json")
    certificate = cr.Certificate.read("c.json")
    assert json.loads(certificate.to_json()) == json.loads(VERSION_1)
    np.testing.assert_array_equal(certificate.risks["mc.risk"].upper, [1.5, np.inf])
    assert "about 900 samples would decide it" in str(certificate)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1]", "no certificate"),
        (VERSION_1[:200], "damaged"),
        (VERSION_1.replace('n": 1,', 'n": 99,'), "Upgrade"),
    ],
)
def test_other_files_are_refused(text, message):
    Path("c.json").write_text(text)
    with pytest.raises(ValueError, match=f"c.json: .*{message}"):
        cr.Certificate.read("c.json")


def test_bad_arguments():
    prob = column(bpof_limit(), 1024)
    with pytest.raises(RuntimeError, match=r"prob.setup\(\)"):
        cr.certify(prob)
    with pytest.raises(ValueError, match=r"write 0\.95"):
        cr.certify(prob.setup(), confidence=95)
    with pytest.raises(ValueError, match="no risk component"):
        cr.certify(column({}, 16, outputs=["g"]).setup())


def test_design_and_objective_are_in_the_models_units():
    samples = cr.Uncertainty({"load": cr.normal(1000, 100)}).sample(64)
    prob = sampled(Beam, samples, {"risk": (cr.MeanComp(), "moment")}, nominal=["volume"])
    prob.model.add_design_var("length", units="mm", lower=1000, upper=3000)
    prob.model.add_objective("volume", units="L")
    found = cr.certify(started(prob), num_samples=30, convex=True)
    assert (found.design, found.units) == ({"length": 2}, {"length": "m", "objective": "m**3"})
    assert (found.objective, found.lower_bound) == pytest.approx((0.02, 0.01))
