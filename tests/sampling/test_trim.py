"""Each sample solves the model's equalities, and derivatives follow the solution."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from scipy import optimize, stats
from user_models import sampled

import openmdao_cribdo as cr

either_path = pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])
WEIGHTS = cr.Uncertainty({"W": cr.normal(50, 3)}).sample(32)
W = WEIGHTS["W"]
seen = Counter()


class Wing(om.ExplicitComponent):
    """lift = 100 t sin(alpha), printed to some digits. It cannot be run beyond ``stall``."""

    def initialize(self):
        for name, default in {"n": 1, "method": "exact", "digits": None, "stall": 9.0}.items():
            self.options.declare(name, default)

    def setup(self):
        n, method = self.options["n"], self.options["method"]
        self.add_input("alpha", 0.1, shape=n, units="rad")
        self.add_input("W", 50.0, shape=n, units="kN")
        self.add_input("t", 1.0, shape=n)
        self.add_output("excess", shape=n, units="kN")
        self.add_output("stress", shape=n)
        if method is not None:
            self.declare_partials("*", "*", diagonal=True, method=method)

    def compute(self, inputs, outputs):
        seen["runs"] += self.options["n"]
        alpha, weight, t = inputs.values()
        if np.any(alpha.real > self.options["stall"]):
            raise om.AnalysisError("stalled")
        lift, digits = 100 * t * np.sin(alpha), self.options["digits"]
        outputs["excess"] = (lift if digits is None else np.round(lift, digits)) - weight
        outputs["stress"] = alpha * weight / t


class ExactWing(Wing):
    def compute_partials(self, inputs, partials):
        seen["linearizations"] += self.options["n"]
        alpha, weight, t = inputs.values()
        slopes = {"alpha": 100 * t * np.cos(alpha), "W": -1.0, "t": 100 * np.sin(alpha)}
        others = {"alpha": weight / t, "W": alpha / t, "t": -alpha * weight / t**2}
        for name in slopes:
            partials["excess", name], partials["stress", name] = slopes[name], others[name]


def wing(n=1, upper=80.0, equals=0.0, **options):
    group = om.Group()
    kind = Wing if "method" in options else ExactWing
    group.add_subsystem("wing", kind(n=n, **options), promotes=["*"])
    group.add_design_var("alpha", lower=-10, upper=upper, units="deg")
    group.add_constraint("excess", equals=equals, units="N", alias="level")
    return group


def trimmed(model=wing, samples=WEIGHTS, t=0.8, **options):
    options = {"trim": {"alpha": "level"}, "outputs": ["stress", "alpha"]} | options
    prob = started(sampled(model, samples, **options), t=t, complex=True)
    seen.clear()
    prob.run_model()
    return prob


def stress(weight, t=0.8):
    return np.arcsin(weight / (100 * t)) * weight / t


def slope(function, at):
    return np.imag(function(at + 1e-30j)) * 1e30


@either_path
@pytest.mark.parametrize("method", [{}, {"method": "fd"}], ids=["exact", "fd"])
def test_values_and_derivatives(method, way):
    prob = trimmed(partial(wing, **method), nominal=["stress", "alpha"], **way)
    rtol, model = 2e-5 if method else 1e-7, prob.model.mc.sampled_model
    np.testing.assert_allclose(prob.get_val("stress_samples"), stress(W), rtol=3e-8)
    np.testing.assert_allclose(prob.get_val("alpha"), np.arcsin(50 / 80), rtol=3e-8)
    totals = prob.compute_totals(["stress_samples", "stress", "alpha"], "t")
    by_t = slope(partial(stress, W), 0.8)
    np.testing.assert_allclose(totals["stress_samples", "t"].ravel(), by_t, rtol)
    np.testing.assert_allclose(totals["stress", "t"], slope(partial(stress, 50), 0.8), rtol)
    np.testing.assert_allclose(totals["alpha", "t"], slope(lambda t: np.arcsin(0.5 / t), 0.8), rtol)
    assert model.has_gradients(model.outputs)
    _, by_samples, by_design = model.linearise(WEIGHTS, by_design=["t"])
    np.testing.assert_allclose(by_samples["stress"]["W"].ravel(), slope(stress, W), rtol)
    np.testing.assert_allclose(by_design["stress"]["t"].ravel(), by_t, rtol)
    assert (model.runs, model.linearizations) == (seen["runs"], seen["linearizations"])


def test_it_takes_a_few_runs_a_sample():
    model = trimmed().model.mc.sampled_model
    assert model.evaluator.price() <= 4.1 and model.runs <= 4.1 * len(W) + 6
    assert model.linearizations <= 3


def test_the_nominal_point_starts_from_the_last_gradient_if_that_is_near():
    def at(t):
        before = seen.total()
        (alpha,) = model.nominal({"t": t}, ["alpha"], ["t"])[0]["alpha"]
        assert alpha == pytest.approx(np.arcsin(0.5 / t), 3e-8)
        return seen.total() - before

    model = trimmed(partial(wing, upper=720.0)).model.mc.sampled_model
    cold, near, *_ = map(at, [0.8, 0.801, 0.501, 3.0, 0.51, 0.8])
    assert near == 3 and cold >= 7


def test_the_start_follows_the_arguments_too():
    def model(W):
        return om.ExecComp(f"gap = 10 * alpha - {W}")

    prob = started(
        sampled(model, WEIGHTS, trim={"alpha": "gap"}, outputs=["alpha"], arguments=["W"])
    )
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("alpha_samples"), W / 10, 1e-8)
    assert prob.model.mc.sampled_model.evaluator.price() == 1


@either_path
def test_complex_step_goes_through_it(way):
    found = trimmed(**way).check_totals("stress_samples", "t", method="cs", out_stream=None)
    by_t = slope(partial(stress, W), 0.8)
    np.testing.assert_allclose(found["stress_samples", "t"]["J_fd"].ravel(), by_t, 1e-7)


def test_the_equality_has_its_own_value_and_units():
    prob = trimmed(partial(wing, equals=2000.0))
    np.testing.assert_allclose(prob.get_val("alpha_samples"), np.arcsin((W + 2) / 80), 3e-8)


@pytest.mark.parametrize("digits", [None, 4])
def test_a_program_with_no_derivatives_and_few_digits(digits):
    prob = trimmed(partial(wing, method=None, digits=digits))
    np.testing.assert_allclose(prob.get_val("stress_samples"), stress(W), 1e-5 if digits else 3e-8)
    assert "provides none" in prob.model.mc.sampled_model.why_no_gradients()


def test_no_order_engine_or_store_changes_a_result(tmp_path):
    def results(order=slice(None), **options):
        prob = trimmed(samples={"W": W}, outputs=["stress"], **options)
        model, samples = prob.model.mc.sampled_model, cr.SampleSet({"W": W[order]})
        values, by_samples, _ = model.linearise(samples)
        prob.cleanup()
        return np.array([values["stress"][order], by_samples["stress"]["W"][order, 0, 0]])

    serial, store = results(), tmp_path / "runs.db"
    np.testing.assert_array_equal(results(slice(None, None, -1)), serial)
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(results(executor=executor), serial)
    np.testing.assert_allclose(results(vec_size_option="n"), serial, rtol=1e-13)
    held = {"trim": {}, "nominal_constraints": ["level"], "outputs": ["stress"], "inputs": ["t"]}
    trimmed(samples={"W": W}, store=store, **held).cleanup()
    for _ in range(2):
        np.testing.assert_array_equal(results(store=store), serial)
    assert seen["runs"] < len(W)


@either_path
@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"upper": 45.0}, "its bound of 0.785"),
        ({"upper": 170.0}, "off by"),
        ({"stall": 0.8}, "off by"),
    ],
)
def test_a_sample_with_no_solution_fails(limits, words, way):
    weights = np.array([50.0, 20.0, 81.0, 56.0, 3.0])
    with pytest.raises(om.AnalysisError, match=f"(?s)sample 2 .*no solution.*{words}.*Widen"):
        trimmed(partial(wing, **limits), {"W": weights}, **way)
    prob = trimmed(partial(wing, **limits), {"W": weights}, on_failure="fail", **way)
    right = stress(np.where(weights < 80, weights, np.nan))
    np.testing.assert_allclose(prob.get_val("stress_samples"), right, 1e-7)


def test_samples_are_trimmed_where_the_nominal_point_cannot_be():
    prob = trimmed(samples={"W": [70.0, 200.0]}, on_failure="fail")
    np.testing.assert_allclose(prob.get_val("stress_samples"), [stress(70), np.nan], 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_hard_equations_give_a_root_or_a_failure(seed):
    """Flat starts, steep ends, jumps, and roots of any size or at zero."""
    rng = np.random.default_rng(seed)
    unit, loads = 10.0 ** rng.integers(-7, 8), np.append(rng.normal(0.5, 1.5, 15), 0.0)
    formula, function = [
        ("(x/u)**3 - 1", lambda x: x**3 - 1),
        ("exp(2*x/u) - 1", lambda x: np.exp(2 * x) - 1),
        ("2*tanh(x/u)", lambda x: 2 * np.tanh(x)),
        ("x/u + (x/u > 1)", lambda x: x + (x > 1)),
    ][seed % 4]

    def model():
        comp = om.ExecComp(f"gap = {formula} - load", x=0.0, u=unit)
        comp.add_design_var("x", lower=-9 * unit, upper=9 * unit, ref=unit)
        return comp

    options = {"trim": {"x": "gap"}, "outputs": ["x"], "on_failure": "fail"}
    prob = started(sampled(model, {"load": loads}, **options))
    prob.run_model()
    for load, found in zip(loads, prob.get_val("x_samples") / unit, strict=True):
        right = np.nan
        if function(-9) < load < function(9):
            root = optimize.brentq(
                lambda x, load=load: function(x) - load, -9, 9, xtol=1e-14, maxiter=500
            )
            right = root if abs(function(root) - load) < 1e-9 else np.nan
        np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-6)


def aircraft():
    """Two of three flaps and a tail, for two entries of a vector and a moment, behind a solver."""
    prob = om.Problem()
    add = partial(prob.model.add_subsystem, promotes=["*"])
    add("own", om.IndepVarComp("tail", 0.0))
    arrays = {"flap": np.array([0.0, 0.7, 0.0]), "lift": np.ones(3), "W": np.ones(3)}
    add("air", om.ExecComp("lift = flap + 0.1 * flap**3 + 0.2 * tail - 0.1 * sag - W", **arrays))
    add("beam", om.ExecComp("sag = (sum(lift + W) + tail**2) / t", lift=np.ones(3), W=np.ones(3)))
    add("pitch", om.ExecComp("moment = tail + 0.3 * flap[0] * sag", flap=arrays["flap"]))
    prob.model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-14, rtol=1e-14, maxiter=99)
    prob.model.add_design_var("flap", indices=[0, -1], lower=-5, upper=[5, 6])
    prob.model.add_constraint("lift", indices=om.slicer[::2], equals=[0.1, -0.2])
    prob.model.add_constraint("lift", indices=[1], upper=9, alias="middle")
    return prob.setup()


def test_several_variables_and_parts_of_arrays():
    samples = cr.Uncertainty({"W": cr.normal(np.array([1.0, 2.0, 1.5]), 0.2)}).sample(8)
    options = {"trim": {"flap": "lift", "tail": "moment"}, "inputs": ["t", "flap"]}
    prob = started(sampled(aircraft, samples, outputs=["sag"], **options), t=4.0)
    prob.run_model()

    def sag(weight, t=4.0, middle=0.7):
        def gaps(z):
            flap, tail, sag = np.array([z[0], middle, z[1]]), z[2], z[3]
            lift = flap + 0.1 * flap**3 + 0.2 * tail - 0.1 * sag - weight
            beam = sag - (np.sum(lift + weight) + tail**2) / t
            return [lift[0] - 0.1, lift[2] + 0.2, tail + 0.3 * flap[0] * sag, beam]

        return optimize.fsolve(gaps, np.ones(4), xtol=1e-12)[3]

    def each(**changed):
        return np.array([sag(weight, **changed) for weight in samples["W"]])

    np.testing.assert_allclose(prob.get_val("sag_samples"), each(), 1e-7)
    totals = prob.compute_totals("sag_samples", ["t", "flap"], return_format="array")
    right = [each(t=4.0001) - each(t=3.9999), 0, each(middle=0.7001) - each(middle=0.6999), 0]
    np.testing.assert_allclose(totals.T, np.array(np.broadcast_arrays(*right)) / 2e-4, 1e-6)


def test_a_declaration_that_does_not_fit_a_copy_matters_only_to_trim():
    def model(n):
        comp = om.ExecComp("gap = x - W", shape=n)
        comp.add_constraint("gap", upper=np.zeros(10))
        comp.add_design_var("x", indices=[9])
        return comp

    options = {"outputs": ["gap"], "vec_size_option": "n"}
    prob = started(sampled(model, WEIGHTS, **options))
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("gap_samples"), 1 - W)
    with pytest.raises(ValueError, match="'x', whose indices, bounds or units do not fit"):
        sampled(model, WEIGHTS, trim={"x": "gap"}, **options).setup()


def level_flight(**options):
    """Lift is 10 rho alpha, and it must equal W."""

    def model():
        return om.ExecComp(["gap = 10*rho*alpha - W", "stress = 10*rho*alpha/t", "mass = t"])

    samples = cr.Uncertainty({"W": cr.normal(50, 3), "rho": cr.normal(1, 0.01)}).sample(256)
    risks = {"risk": (cr.SuperquantileComp(alpha=0.8, limit=100.0), "stress")}
    prob = sampled(model, samples, risks, nominal=["mass", "gap"], **options)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    prob.model.add_design_var("t", lower=0.1, upper=2)
    prob.model.add_design_var("alpha", lower=0, upper=10)
    prob.model.add_constraint("gap", equals=0)
    prob.model.add_objective("mass")
    return prob.setup()


@pytest.mark.parametrize("inputs", [None, ["t", "alpha"]])
def test_a_script_keeps_its_variable_and_its_equality(inputs):
    prob = level_flight(trim={"alpha": "gap"}, inputs=inputs)
    prob.run_model()
    assert prob.get_val("gap") == pytest.approx(10 - 50)
    assert not prob.compute_totals("stress_samples", "alpha", return_format="array").any()
    prob.run_driver()
    assert prob.get_val("alpha") == pytest.approx(5)
    right = (50 + 3 * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2) / 100
    assert prob.get_val("t") == pytest.approx(right, rel=1e-3)
    model = prob.model.mc.sampled_model
    assert model.assumptions() == model.cautions(["stress"]) == []


def test_an_equality_on_the_outer_problem_alone_is_an_assumption():
    prob = level_flight()
    with pytest.warns(
        cr.RiskWarning, match=r"trim={'alpha': 'gap'}.*nominal_constraints=\['gap'\]"
    ):
        prob.run_model()
    model = prob.model.mc.sampled_model
    ((clause,), (caution,)) = model.assumptions(), model.cautions(["stress"])
    assert clause.startswith("alpha is the same in every sample") and not caution.bars
    prob = level_flight(nominal_constraints=["gap"])
    prob.run_model()
    assert prob.model.mc.sampled_model.assumptions() == []


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (wing, {"trim": {"alfa": "level"}}, "no input of the model. Did you mean 'alpha'"),
        (wing, {"trim": {"alpha": "levle"}}, "Did you mean 'level'"),
        (wing, {"trim": {"W": "level"}}, "both sampled and in trim"),
        (wing, {"trim": {"alpha": "level", "t": "level"}}, "1 equations .* for 2 unknowns"),
        (wing, {"trim": {"alpha": ["level"]}}, "must map each variable"),
        (wing, {"trim": {"alpha": "level"}, "nominal_constraints": ["level"]}, "Keep one"),
        (wing, {"nominal_constraints": ["levle"]}, "Did you mean 'level'"),
        (aircraft, {"trim": {"tail": "middle"}}, "neither an equality constraint nor an output"),
        (lambda: om.ExecComp(["y = W", "z = a"]), {"trim": {"a": "y"}}, "does not reach"),
    ],
)
def test_mistakes_are_named_at_setup(model, options, words):
    samples = {"W": np.ones((2, 3)) if model is aircraft else W}
    with pytest.raises((ValueError, TypeError), match=words):
        sampled(model, samples, outputs=["stress"], **options).setup()
