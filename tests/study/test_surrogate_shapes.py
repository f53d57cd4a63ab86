"""optimize(surrogate=True) on outputs and models that are awkward for a predictor."""

import warnings

import numpy as np
import openmdao.api as om
import pytest
from few_runs_cases import counted_problem
from scipy import integrate, optimize, stats
from user_models import sampled

import openmdao_cribdo as cr

pytestmark = pytest.mark.filterwarnings("ignore:.*rests on only")
WIND = stats.weibull_min(4.5, scale=11)


def designed(model, marginals, risks, bounds, objective="cost", ref=1.0, **options):
    """``model`` has the design ``x``, and is a function or the arguments of an ExecComp."""
    make = model if callable(model) else lambda: om.ExecComp(model[0], **model[1])
    nominal = ["cost"] if objective == "cost" else []
    prob = sampled(make, cr.Uncertainty(marginals).sample(64), risks, nominal=nominal, **options)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    prob.model.add_design_var("x", *bounds)
    prob.model.add_objective(objective, ref=ref)
    return prob


def certified(prob, seed=0, **options):
    found = cr.optimize(prob.setup(), 0.95, seed=seed, **({"surrogate": True} | options))
    assert found.status == "converged"
    return found


@pytest.mark.filterwarnings("ignore:The following")
@pytest.mark.parametrize("seed", range(8))
def test_an_objective_that_levels_off_in_its_tail(seed):
    risks = {"risk": (cr.SuperquantileComp(alpha=0.9, tail="lower"), "net")}
    model = "net = 0.36 * wind**3 * x - 4 * x**2", {"x": 10.0}
    prob = designed(model, {"wind": WIND}, risks, (1, 30), "risk.superquantile", -500)
    found = certified(prob, seed)
    slope = 0.36 * integrate.quad(lambda v: v**3 * WIND.pdf(v), 0, WIND.ppf(0.1))[0] / 0.1
    truth = slope * found.design["x"] - 4 * found.design["x"] ** 2
    record = found.risks["mc.risk"]
    assert truth > 0.98 * slope**2 / 16 and record.lower < found.objective < record.upper


def test_an_objective_that_fresh_runs_refute_is_not_converged():
    """The model rises by one after the pilot, as no predictor could foresee."""
    loads = []

    class Drifting(om.ExplicitComponent):
        def setup(self):
            self.add_input("load", 0.0)
            self.add_input("x", 0.5)
            self.add_output("y")
            self.declare_partials("*", "*", method="cs")

        def compute(self, inputs, outputs):
            loads.append(inputs["load"].real.item())
            drift = 1.0 * (len(set(loads)) > 40)
            outputs["y"] = inputs["load"] + (inputs["x"] - 1) ** 2 + drift

    risks = {"risk": (cr.QuantileComp(alpha=0.99), "y")}
    prob = designed(Drifting, {"load": cr.normal(0, 1)}, risks, (0, 3), "risk.quantile").setup()
    with pytest.warns(cr.RiskWarning, match="do not bear out"):
        assert cr.optimize(prob, surrogate=True, seed=0).status == "not converged"


@pytest.mark.parametrize("seed", range(6))
def test_a_capped_output_far_inside_its_limit(seed):
    risks = {"risk": (cr.SuperquantileComp(alpha=0.95, limit=5), "y")}
    model = ["y = minimum(load, 1) / x", "cost = x"], {}
    found = certified(designed(model, {"load": cr.normal(0, 1)}, risks, (0.5, 5)), seed)
    record = found.risks["mc.risk"]
    assert found.verdict == "holds" and found.objective == pytest.approx(0.5)
    assert record.lower - 1e-9 <= 2 <= record.upper


def test_importance_samples_decide_the_bpof_of_a_capped_output():
    risks = {"risk": (cr.BPoFComp(threshold=5, limit=0.05), "y")}
    model = ["y = minimum(load, 1) / x", "cost = x"], {}
    prob = designed(model, {"load": cr.normal(0, 1)}, risks, (0.5, 5)).setup()
    assert cr.certify(prob, importance_sampling=True).verdict == "holds"


@pytest.mark.parametrize(
    ("method", "seeds"), [("surrogate", range(5)), ("importance_sampling", range(1))]
)
def test_no_sample_lies_where_a_table_has_long_ended(method, seeds):
    class Table(om.ExplicitComponent):
        def setup(self):
            self.add_input("load")
            self.add_input("x", 4.0)
            self.add_output("y")
            self.add_output("cost")
            self.declare_partials("*", "*", method="cs")

        def compute(self, inputs, outputs):
            if abs(inputs["load"].real) > 6.6:
                raise om.AnalysisError("beyond the table")
            outputs["y"], outputs["cost"] = inputs["load"] - inputs["x"], inputs["x"]

    for seed in seeds:
        risks = {"risk": (cr.PoFComp(threshold=0, limit=1e-3), "y")}
        prob = designed(Table, {"load": cr.normal(0, 1)}, risks, (0, 5))
        found = certified(prob, seed, **({"surrogate": False} | {method: True}))
        assert 0.7e-3 < stats.norm.sf(found.objective) < 1e-3


def test_a_series_of_a_deflection_and_a_stress():
    allowed, scatter = np.array([0.01, 2e8, 1]), np.array([0.1, 0.2, 0.15])
    ones = dict.fromkeys(["y", "load", "x"], np.ones(3))
    model = ["y = load * allowed / x", "cost = sum(x)"], ones | {"allowed": allowed}
    risks = {"risk": (cr.PoFComp(threshold=allowed, limit=1e-3, system="series"), "y")}
    found = certified(designed(model, {"load": cr.normal(np.ones(3), scatter)}, risks, (0.7, 5)))

    def room(x):
        return np.log(1e-3 / -np.expm1(stats.norm.logcdf((x - 1) / scatter).sum()))

    best = optimize.minimize(np.sum, found.design["x"], constraints={"type": "ineq", "fun": room})
    assert room(found.design["x"]) > 0 and found.objective < 1.01 * best.fun
    assert found.model_runs < 1000


def test_margins_on_unlike_scales_get_a_warning():
    ones = dict.fromkeys(["y", "load"], np.ones(2))
    model = ["y = (load - x) * size", "cost = x"], ones | {"size": np.array([1e-2, 1e8]), "x": 3.0}
    risks = {"risk": (cr.BPoFComp(threshold=0, limit=1e-3, system="series"), "y")}
    prob = designed(model, {"load": cr.normal(np.zeros(2), 1)}, risks, (0, 5)).setup()
    with pytest.raises(cr.RiskWarning, match="different scales"):
        cr.optimize(prob, surrogate=True)


@pytest.mark.parametrize("solver", [om.NonlinearRunOnce, om.NonlinearBlockGS])
def test_risks_that_are_only_reported_have_their_values(solver):
    risks = {
        "risk": (cr.BPoFComp(threshold=1, limit=1e-3), "y"),
        "level": (cr.QuantileComp(alpha=0.95, tail="lower"), "y"),
        "often": (cr.PoFComp(threshold=0.8), "y"),
    }
    prob = designed((["y = load / x", "cost = x"], {}), {"load": cr.normal(1, 0.1)}, risks, (1, 9))
    prob.model.nonlinear_solver = solver()
    truth = stats.norm(np.array(1) / (x := certified(prob).objective), 0.1 / x)
    assert prob.get_val("level.quantile") == pytest.approx(truth.ppf(0.05), rel=0.005)
    assert prob.get_val("often.pof") == pytest.approx(truth.sf(0.8), rel=0.05)


def test_the_deviation_of_a_skewed_output():
    model = ["y = (load / x)**3", "cost = x"], {}
    prob = designed(model, {"load": cr.lognormal(1, 0.3)}, {"risk": (cr.MeanComp(), "y")}, (1, 9))
    prob.model.add_constraint("risk.std", upper=0.5)
    truth = np.sqrt(1.09**15 - 1.09**6) / certified(prob).objective ** 3
    assert truth == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_on_the_mean_of_a_skewed_output(seed):
    model, risks = (["y = (load / x)**4", "cost = x"], {}), {"risk": (cr.MeanComp(limit=1), "y")}
    found = certified(designed(model, {"load": cr.lognormal(1, 0.3)}, risks, (0.5, 10)), seed)
    assert found.verdict == "holds" and found.objective > 1.09**1.5


@pytest.mark.parametrize("budget", [100, 300, 600])
def test_a_budget_covers_the_steps_of_finite_differences(budget):
    calls = []

    class Differenced(om.ExplicitComponent):
        def setup(self):
            self.add_input("load", np.ones(20))
            self.add_input("x", np.ones(20))
            self.add_output("y")
            self.add_output("cost")
            self.declare_partials("*", "*", method="fd")

        def compute(self, inputs, outputs):
            calls.append(1)
            outputs["y"] = np.mean(inputs["load"] / inputs["x"])
            outputs["cost"] = inputs["x"].mean()

    risks = {"risk": (cr.PoFComp(threshold=1, limit=1e-3), "y")}
    prob = designed(Differenced, {"load": cr.normal(np.ones(20), 0.1)}, risks, (0.5, 4)).setup()
    prob.final_setup()
    calls.clear()
    with pytest.warns(cr.RiskWarning, match="budget"):
        found = cr.optimize(prob, 0.95, surrogate=True, max_model_runs=budget)
    assert len(calls) == found.model_runs <= budget


def test_a_driver_stays_in_the_valley_that_was_predicted():
    """Lee and Jung's limit has many feasible islands, and SLSQP's first step can leave its own."""
    inputs = cr.Uncertainty({"z": cr.normal(np.zeros(2), 0.1)})

    def margin(x, z):
        a, b = (x + z).T
        return a * np.sin(4 * a) + 1.1 * b * np.sin(2 * b)

    risk, box = cr.PoFComp(threshold=0, limit=1.35e-3), ([0, 0], [3.7, 4])
    prob, log = counted_problem(
        margin, inputs, risk, [2.97, 3.4], box, lambda x: np.sum((x - [3.7, 4]) ** 2)
    )
    x = certified(prob).design["x"]
    assert x == pytest.approx([2.8, 3.12], abs=0.15) and log.total() < 1500
    assert 0.6 < np.mean(margin(x, inputs.sample(2**20)["z"]) > 0) / 1.35e-3 < 1


@pytest.mark.parametrize("seed", range(8))
def test_a_budget_that_ends_the_rounds_never_says_infeasible(seed):
    """A tuned absorber is safe from a damping of 0.031, but its resonance is hard to predict."""

    def amplitude(x, z):
        one, two, mass = 1 / z[0] ** 2, 1 / z[1] ** 2, z[2]
        stiff = 1 - mass * one - one - two + one * two
        return np.sqrt((1 - two) ** 2 / (stiff**2 + 4 * x[0] ** 2 * one * (1 - two) ** 2))

    inputs = cr.Uncertainty({"z": cr.normal([1, 1, 0.01], [0.025, 0.025, 0.0005])})
    risk = cr.PoFComp(threshold=14.75, limit=0.01)
    prob, _ = counted_problem(amplitude, inputs, risk, [0.03], ([0.005], [0.1]), np.sum)
    with warnings.catch_warnings(action="ignore"):
        found = cr.optimize(prob.setup(), 0.95, surrogate=True, max_model_runs=300, seed=seed)
    assert found.status != "infeasible" and found.model_runs <= 300
    assert found.notes or found.objective < 0.04
