"""Cases in which a careless certificate would say that an unsafe design holds."""

import numpy as np
import openmdao.api as om
import pytest
from problems import column, started
from scipy import stats
from user_models import Fragile, sampled

import openmdao_cribdo as cr

NORMAL = cr.Uncertainty({"x": cr.normal(0, 1)})


def formula(*lines, **options):
    return lambda n: om.ExecComp(list(lines), shape=n, has_diag_partials=True, **options)


def one_risk(model, risk, samples=None, **options):
    samples = samples or NORMAL.sample(4096)
    return sampled(model, samples, {"risk": (risk, "g")}, vec_size_option="n", **options)


class TwoModes(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        self.add_input("x", shape=(self.options["n"], 20))
        self.add_output("g", shape=(self.options["n"], 2))

    def compute(self, inputs, outputs):
        outputs["g"] = (inputs["x"][:, :2] - [5.3, 4.5]) * [1, 10]


def test_a_steep_mode_of_a_series_system_is_found():
    samples = cr.Uncertainty({"x": cr.normal(np.zeros(20), 1)}).sample(2)
    prob = started(
        one_risk(TwoModes, cr.PoFComp(threshold=0, limit=1e-6, system="series"), samples)
    )
    for seed in range(8):
        risk = cr.certify(prob, seed=seed, importance_sampling=True).risks["mc.risk"]
        assert risk.estimate == pytest.approx(stats.norm.sf([5.3, 4.5]).sum(), rel=0.2)


@pytest.mark.parametrize(
    "risk",
    [
        cr.SuperquantileComp(alpha=0.95, limit=0.1),
        cr.MeanComp(limit=0.01),
        cr.BPoFComp(threshold=1, limit=0.05),
    ],
)
def test_an_output_that_is_nearly_always_zero_is_not_certified(risk):
    prob = started(one_risk(formula("g = 1e6 * maximum(x - 4.5, 0)"), risk))
    found = cr.certify(prob, num_samples=2000)
    assert found.verdict == "inconclusive" and "how large a rarer value" in found.notes[0]


def test_a_deterministic_budget_is_certified():
    prob = column(cr.BPoFComp(threshold=1), 2048, objective="risk.bpof")
    prob.model.mc.add_risk("budget", cr.MeanComp(limit=200), of="area")
    assert cr.optimize(started(prob)).risks["mc.budget"].verdict == "holds"


def test_a_risks_own_weights_are_not_ignored():
    weights = np.exp(NORMAL.sample(4096)["x"])
    prob = started(
        one_risk(formula("g = x"), cr.PoFComp(threshold=3, limit=0.005, weights=weights))
    )
    risk = cr.certify(prob).risks["mc.risk"]
    assert risk.in_sample and risk.verdict != "holds"


def test_a_fresh_sample_fails_when_any_output_does():
    model, risk = (
        formula("g = x", "other = 1 / maximum(2 - x, 0)"),
        cr.PoFComp(threshold=4, limit=0.01),
    )
    with np.errstate(all="ignore"):
        prob = started(one_risk(model, risk, outputs=["other"], on_failure="fail"))
        assert cr.certify(prob).verdict == "violated"


def test_a_safe_failure_value_is_refused_under_a_users_constraint():
    samples = cr.Uncertainty({"a": cr.uniform(-1, 1)}).sample(256)
    risks = {"risk": (cr.QuantileComp(alpha=0.9), "y")}
    prob = sampled(Fragile, samples, risks, on_failure="fail", failure_value=0.0)
    prob.model.add_constraint("risk.quantile", upper=2)
    with pytest.raises(ValueError, match="would count a failed sample as safe"):
        cr.certify(started(prob))


def test_options_changed_after_setup_are_refused():
    prob = started(column(cr.SuperquantileComp(alpha=0.9, limit=1), 1024))
    prob.run_model()
    prob.model.mc.risk.options["alpha"] = 0.95
    for call in (prob.run_driver, lambda: cr.certify(prob)):
        with pytest.raises(RuntimeError, match=r"Call setup\(\) again"):
            call()
    prob.setup().model.mc.options["samples"] = NORMAL.sample(4)
    with pytest.raises(RuntimeError, match=r"Call setup\(\) again"):
        prob.run_model()


def test_a_subsystem_cannot_differ_from_its_copies():
    samples, risks = cr.Uncertainty({"a": cr.uniform(0, 1)}).sample(64), {"r": (cr.MeanComp(), "y")}
    prob = started(sampled(Fragile, samples, risks, vec_size_option="n", inputs=[]))
    prob.set_val("mc.mc_sampled.model.x", 30.0)
    with pytest.raises(RuntimeError, match="input 'x' was changed"):
        prob.run_model()
    prob.setup().model.mc.mc_sampled.model.options["raises"] = True
    with pytest.raises(RuntimeError, match="option 'raises'"):
        prob.run_model()


def test_a_model_that_couples_its_points_is_refused():
    def model(n):
        return om.ExecComp("g = x - sum(x) / 2", shape=n)

    with pytest.raises(RuntimeError, match="does not depend on the other points"):
        cr.certify(started(one_risk(model, cr.MeanComp(), NORMAL.sample(64))))


def test_two_sobol_sets_are_not_paired():
    prob = om.Problem()
    prob.model.add_subsystem("sum", om.ExecComp("g = a + b", shape=64))
    for seed, name in enumerate("ab"):
        samples = cr.Uncertainty({"x": cr.normal(0, 1)}).sample(64, seed=seed)
        group = cr.SamplingGroup(model=lambda: om.ExecComp("g = x"), samples=samples, outputs=["g"])
        prob.model.add_subsystem(name, group)
        prob.model.connect(f"{name}.g_samples", f"sum.{name}")
    prob.model.add_subsystem("risk", cr.MeanComp())
    prob.model.connect("sum.g", "risk.samples")
    with pytest.raises(ValueError, match="strongly dependent"):
        prob.setup().final_setup()


def test_screening_keeps_the_nominal_point_of_measured_data():
    data = cr.SampleSet({"x": NORMAL.sample(2048)["x"]})
    model, risk = (
        formula("g = x - d", "cost = (d - x - 3)**2"),
        cr.QuantileComp(alpha=0.99, limit=0),
    )
    prob = one_risk(model, risk, data, nominal=["cost"])
    prob.driver = om.ScipyOptimizeDriver(disp=False)
    prob.model.add_design_var("d")
    prob.model.add_objective("cost")
    assert cr.optimize(started(prob), screening=True).design["d"] == pytest.approx(3, abs=1e-2)


def test_a_limit_changed_after_setup_outlasts_new_samples():
    class Model(om.Group):
        def setup(self):
            mc = cr.SamplingGroup(
                model=formula("g = x - d"), vec_size_option="n", samples=NORMAL.sample(2048)
            )
            mc.add_risk("risk", cr.QuantileComp(alpha=0.99), of="g")
            self.add_subsystem("mc", mc, promotes=["*"])
            self.add_subsystem("f", om.ExecComp("cost = d"), promotes=["*"])
            self.add_design_var("d")
            self.add_objective("cost")
            self.add_constraint("risk.quantile", upper=0)

    prob = om.Problem(Model(), om.ScipyOptimizeDriver(disp=False)).setup()
    prob.model.set_constraint_options("risk.quantile", upper=-2)
    found = cr.optimize(prob, confidence=0.95)
    assert 0 < found.design["d"] - 2 - stats.norm.ppf(0.99) < 0.1


def test_no_gap_is_claimed_for_a_bpof_that_has_two_uses():
    prob = column(cr.BPoFComp(threshold=1), 2048, logs=True, objective="cost")
    prob.model.add_subsystem("f", om.ExecComp("cost = area / 200 + p"), promotes=["cost", "area"])
    prob.model.connect("risk.bpof", "f.p")
    prob.model.add_constraint("risk.bpof", upper=0.5)
    found = cr.certify(started(prob), convex=True)
    assert found.gap is None and "more than one objective or constraint" in found.notes[-1]


def test_a_spent_budget_leaves_the_users_samples_and_says_infeasible():
    prob = started(column(cr.BPoFComp(threshold=1, limit=0.05), 256), w=5, h=15)
    samples = prob.model.mc.options["samples"]
    with pytest.warns(cr.RiskWarning, match="OUT OF BUDGET"):
        found = cr.optimize(prob, importance_sampling=True, max_model_runs=600)
    assert prob.model.mc.options["samples"] is samples
    assert not found.feasible and found.model_runs <= 600


def test_an_array_with_a_constant_entry_in_a_long_stream():
    def model(n):
        rows = np.linspace(0, 1, 300)
        return om.ExecComp("g = outer(x, rows)", g=np.ones((n, 300)), x=np.ones(n), rows=rows)

    prob = started(one_risk(model, cr.QuantileComp(alpha=0.99, limit=3), NORMAL.sample(1024)))
    risk = cr.certify(prob, num_samples=40_000).risks["mc.risk"]
    assert risk.upper[0] == 0 and risk.verdict == "holds"


def test_a_model_edited_between_two_calls_is_run_again():
    factor = [1.0]

    class Scaled(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", 0.0)
            self.add_output("g")

        def compute(self, inputs, outputs):
            outputs["g"] = factor[0] * inputs["x"]

    measured = cr.SampleSet({"x": np.random.default_rng(0).normal(size=400)})
    prob = sampled(Scaled, measured, {"risk": (cr.PoFComp(threshold=2.0, limit=0.1), "g")})
    prob.setup().run_model()
    assert cr.certify(prob).verdict == "holds"
    factor[0] = 10.0
    assert cr.certify(prob).verdict == "violated"
