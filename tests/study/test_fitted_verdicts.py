"""Verdicts that cover the error of a fit, through OpenMDAO."""

import warnings

import numpy as np
import openmdao.api as om
import pytest
from scipy import stats

import openmdao_cribdo as cr

COUPONS = np.array([251.0, 243.5, 262.1, 248.8, 255.4, 239.9, 258.0, 246.2])
MEAN, STD = COUPONS.mean(), COUPONS.std(ddof=1)
FACTOR = stats.nct.ppf(0.95, 7, stats.norm.isf(1e-3) * np.sqrt(8)) / np.sqrt(8)
AREA = 5e4 / (MEAN - FACTOR * STD)  # The classical tolerance bound: 240.68.
METHODS = [{}, {"screening": True}, {"importance_sampling": True}, {"surrogate": True}]
RAN = []


class Rod(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("vec_size", 1)

    def setup(self):
        n = self.options["vec_size"]
        self.add_input("area", 300.0)
        self.add_input("S", np.full(n, 250.0))
        self.add_input("F", np.full(n, 5e4))
        self.add_output("g", shape=n)
        self.declare_partials("g", "area")
        self.declare_partials("g", ["S", "F"], rows=np.arange(n), cols=np.arange(n))

    def compute(self, inputs, outputs):
        outputs["g"] = inputs["F"] / inputs["area"] - inputs["S"]
        RAN.append(inputs["S"].copy())

    def compute_partials(self, inputs, partials):
        partials["g", "area"] = -inputs["F"] / inputs["area"] ** 2
        partials["g", "S"], partials["g", "F"] = -1.0, 1 / inputs["area"]


def rod(uncertain=None, risk=None, area=300.0, objective="area"):
    samples = cr.Uncertainty(uncertain or {"S": cr.fitted(COUPONS, "normal")}).sample(2**15)
    group = cr.SamplingGroup(model=Rod, samples=samples, vec_size_option="vec_size")
    group.add_risk("risk", risk or cr.PoFComp(threshold=0.0, limit=1e-3), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
    prob.model.add_subsystem("rod", group, promotes=["area"])
    prob.model.add_design_var("area", lower=100, upper=1000, ref=250)
    prob.model.add_objective("area", ref=250)
    prob.setup()
    prob.set_val("area", area)
    return prob


def only_risk(certificate):
    return certificate.risks["rod.risk"]


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("load", ["known", "lognormal"])
def test_the_area_is_just_above_the_tolerance_bound(method, load):
    """The area for the lognormal load is by quadrature over the draws of the parameters."""
    uncertain = {"S": cr.fitted(COUPONS, "lognormal"), "F": cr.lognormal(5e4, 5e3)}
    prob, least = (rod(), AREA) if load == "known" else (rod(uncertain), 284.4)
    certificate = cr.optimize(prob, confidence=0.95, **method)
    assert (certificate.status, certificate.verdict) == ("converged", "holds")
    assert least <= certificate.design["area"] <= 1.02 * least
    assert cr.Certificate.from_json(certificate.to_json()).verdict == "holds"


@pytest.mark.parametrize("method", METHODS[:1] + METHODS[2:], ids=str)
@pytest.mark.parametrize(
    ("area", "verdict"), [(1.025 * AREA, "holds"), (0.99 * AREA, "inconclusive"), (204, "violated")]
)
def test_certify_covers_the_data(method, area, verdict):
    certificate = cr.certify(rod(area=area), **method)
    risk, factor = only_risk(certificate), (MEAN - 5e4 / area) / STD
    assert certificate.verdict == verdict
    assert risk.estimate == pytest.approx(stats.norm.sf(factor), rel=0.4)
    for end, side in ((risk.upper, stats.nct.cdf), (risk.lower, stats.nct.sf)):
        index = np.clip(stats.norm.isf(end), -9, 12)
        assert side(factor * np.sqrt(8), 7, index * np.sqrt(8)) >= 0.95
    if verdict == "inconclusive":
        assert risk.samples_needed is None and "Test more specimens" in " ".join(certificate.notes)


@pytest.mark.parametrize("method", METHODS[:1] + METHODS[2:], ids=str)
def test_fresh_samples_are_those_that_were_run(method):
    prob = rod(area=243.0)
    RAN.clear()
    certificate = cr.Certificate.from_json(cr.certify(prob, **method).to_json())
    samples = certificate.fresh_samples()
    assert np.isin(samples["S"].round(8), np.concatenate(RAN).round(8)).all()
    if not method.get("surrogate"):  # Their weights are those of the fit.
        pof = cr.pof(5e4 / 243.0 - samples["S"], 0.0, weights=samples.weights)
        assert pof == pytest.approx(only_risk(certificate).estimate, rel=0.01)


@pytest.mark.parametrize("method", METHODS[2:], ids=str)
def test_a_rare_bpof_is_given_under_the_fit_and_bounded_over_the_data(method):
    prob = rod(risk=cr.BPoFComp(threshold=0.0, limit=1e-6))
    certificate = cr.optimize(prob, confidence=0.95, **method)
    factor = (MEAN - 5e4 / certificate.design["area"]) / STD
    least = stats.nct.ppf(0.95, 7, 4.94833 * np.sqrt(8)) / np.sqrt(8)
    assert certificate.verdict == "holds" and least < factor < 1.05 * least
    assert only_risk(certificate).estimate == pytest.approx(np.e * stats.norm.sf(factor), 0.3, 0)


@pytest.mark.parametrize("method", METHODS[2:], ids=str)
def test_design_points_are_in_the_inputs_own_values(method):
    risk = only_risk(cr.certify(rod(area=243.0), **method))
    assert risk.design_points[0]["S"] == pytest.approx(5e4 / 243.0, rel=1e-3)
    assert risk.reliability_index == pytest.approx((MEAN - 5e4 / 243.0) / STD, rel=1e-2)


@pytest.mark.parametrize("method", METHODS[:3], ids=str)
def test_the_problem_is_left_with_samples_of_the_fit(method):
    prob = rod(risk=cr.SuperquantileComp(alpha=0.9, limit=0.0))
    certificate = cr.optimize(prob, confidence=0.95, **method)
    expected = 5e4 / certificate.design["area"] - MEAN + STD * stats.norm.pdf(1.28155) / 0.1
    assert prob.get_val("rod.risk.superquantile") == pytest.approx(expected, abs=0.1 * STD)
    prob.run_model()
    assert prob.get_val("rod.risk.superquantile") == pytest.approx(expected, abs=0.1 * STD)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_with_no_confidence_the_fit_is_optimized_and_does_not_hold(method):
    certificate = cr.optimize(rod(), **method)
    assert certificate.design["area"] == pytest.approx(5e4 / (MEAN - 3.0902 * STD), rel=5e-3)
    assert certificate.verdict == "inconclusive"


@pytest.mark.parametrize("method", METHODS[::2], ids=str)
def test_the_last_pass_is_within_the_budget(method):
    most = cr.optimize(rod(), confidence=0.95, **method).model_runs - 1000
    with warnings.catch_warnings(action="ignore", category=cr.RiskWarning):
        assert cr.optimize(rod(), confidence=0.95, max_model_runs=most, **method).model_runs <= most


def test_a_risk_behind_another_component_covers_the_data():
    samples = cr.Uncertainty({"S": cr.fitted(COUPONS, "normal")}).sample(2**14)
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
    group = cr.SamplingGroup(model=Rod, samples=samples, vec_size_option="vec_size", outputs=["g"])
    prob.model.add_subsystem("rod", group, promotes=["*"])
    twice = om.ExecComp("h = 2 * g", shape=2**14, has_diag_partials=True)
    prob.model.add_subsystem("twice", twice, promotes=["*"])
    prob.model.add_subsystem("risk", cr.PoFComp(threshold=0.0, limit=1e-2))
    prob.model.connect("h", "risk.samples")
    prob.model.connect("g_samples", "g")
    prob.model.add_design_var("area", lower=100, upper=1000, ref=250)
    prob.model.add_objective("area", ref=250)
    prob.setup()
    certificate = cr.optimize(prob, confidence=0.95)
    least = 5e4 / (MEAN - STD * stats.nct.ppf(0.95, 7, 2.32635 * np.sqrt(8)) / np.sqrt(8))
    assert certificate.verdict == "holds" and least <= certificate.design["area"] <= 1.02 * least


@pytest.mark.parametrize("method", METHODS[2:], ids=str)
def test_the_index_and_the_design_point_are_both_those_of_the_fit(method):
    load, area = cr.lognormal(5e4, 5e3), 300.0
    risk = only_risk(
        cr.certify(rod({"S": cr.fitted(COUPONS, "normal"), "F": load}, area=area), **method)
    )
    forces = np.linspace(6e4, 8e4, 20_001)
    distances = np.hypot(stats.norm.isf(load.sf(forces)), (forces / area - MEAN) / STD)
    force = forces[distances.argmin()]
    assert risk.reliability_index == pytest.approx(distances.min(), rel=2e-3)
    assert risk.design_points[0] == pytest.approx({"F": force, "S": force / area}, rel=2e-3)


def test_a_refused_verdict_has_no_interval_and_points_to_the_few_data():
    with pytest.warns(cr.RiskWarning, match="nothing is certified"):
        certificate = cr.certify(rod(area=243.0), num_samples=40, importance_sampling=True)
    risk = only_risk(certificate)
    assert (risk.verdict, risk.lower, risk.upper, risk.curve) == ("inconclusive", 0, 1, {})
    assert "as so few data allow: {'S': 8}" in " ".join(certificate.notes)


@pytest.mark.parametrize(("limit", "is_noted"), [(1e-3, True), (0.25, False)])
def test_a_kernel_density_that_holds_beyond_its_data_says_so(limit, is_noted):
    strength = cr.truncated(cr.kernel_density(COUPONS[:5]), lower=0)
    certificate = cr.certify(rod({"S": strength}, cr.PoFComp(threshold=0.0, limit=limit)))
    assert certificate.verdict == "holds"
    assert ("'S' has 5 values, too few" in " ".join(certificate.notes)) == is_noted


@pytest.mark.parametrize("method", METHODS[::2], ids=str)
def test_a_probability_in_the_users_own_constraint_covers_the_data(method):
    prob = rod(risk=cr.BPoFComp(threshold=0.0))
    prob.model.add_constraint("rod.risk.bpof", upper=0.01, ref=0.01)
    prob.setup()
    prob.set_val("area", 220.0)
    certificate = cr.optimize(prob, confidence=0.95, **method)
    least = 5e4 / (MEAN - STD * stats.nct.ppf(0.95, 7, 2.66521 * np.sqrt(8)) / np.sqrt(8))
    assert certificate.verdict == "holds" and least <= certificate.design["area"] <= 1.02 * least


@pytest.mark.parametrize(("room", "verdict"), [(0.98, "inconclusive"), (3, "holds")])
def test_a_mean_between_two_limits_covers_students_interval(room, verdict):
    """The draws with the furthest means have the most scatter, so their weights widen it more."""
    prob, reach = rod(risk=cr.MeanComp()), room * stats.t.isf(0.025, 7) * STD / np.sqrt(8)
    centre = 5e4 / 300 - MEAN
    prob.model.add_constraint("rod.risk.mean", lower=centre - reach, upper=centre + reach)
    risk = only_risk(cr.certify(prob.setup()))
    assert risk.verdict == verdict
    assert risk.lower < centre - reach / room and centre + reach / room < risk.upper


def test_two_groups_of_fits_behind_one_component_cover_the_data():
    prob, data = om.Problem(), {"a": COUPONS, "b": 0.9 * COUPONS + 25}
    for seed, (name, own) in enumerate(data.items()):
        samples = cr.Uncertainty({"S": cr.fitted(own, "normal")}).sample(2**14, "random", seed)
        group = cr.SamplingGroup(
            model=Rod, samples=samples, vec_size_option="vec_size", outputs=["g"]
        )
        prob.model.add_subsystem(name, group)
        prob.model.connect(f"{name}.g_samples", f"both.{name}")
    prob.model.add_subsystem("both", om.ExecComp("g = a + b", shape=2**14, has_diag_partials=True))
    prob.model.add_subsystem("risk", cr.QuantileComp(alpha=0.9, limit=0.0))
    prob.model.connect("both.g", "risk.samples")
    rng = np.random.default_rng(0)
    stds = STD * np.array([1, 0.9]) * np.sqrt(7 / rng.chisquare(7, (10**5, 2)))
    means = rng.normal([own.mean() for own in data.values()], stds / np.sqrt(8)).sum(axis=1)
    quantiles = 1e5 / 300 - means + stats.norm.isf(0.1) * np.linalg.norm(stds, axis=1)
    assert 0.02 < np.mean(quantiles > cr.certify(prob.setup()).risks["risk"].upper) < 0.05
