"""A badly scaled problem ends at its optimum, or does not end as "converged"."""

import warnings

import numpy as np
import openmdao.api as om
import pytest

import openmdao_cribdo as cr

LOAD = cr.Uncertainty({"load": cr.normal(1, 0.1)}).sample(256)
WORST = cr.superquantile(LOAD["load"], 0.9)


def beside_a_bar(cost, before=None, **variables):
    """A bar whose least size is WORST, and further variables given as (start, lower, upper)."""
    mc = cr.SamplingGroup(model=lambda: om.ExecComp("g = load / size", size=2.0), samples=LOAD)
    mc.add_risk("risk", cr.SuperquantileComp(alpha=0.9, limit=1), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    if before:
        prob.model.add_subsystem("before", before, promotes=["*"])
    prob.model.add_subsystem("f", om.ExecComp(f"cost = {cost}", size=2.0), promotes=["*"])
    prob.model.add_design_var("size", lower=0.5, upper=5)
    for name, (_, lower, upper) in variables.items():
        prob.model.add_design_var(name, lower=lower, upper=upper)
    prob.model.add_objective("cost")
    prob.setup()
    for name, (start, _, _) in variables.items():
        prob.set_val(name, start)
    return prob


def outcome(prob):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.RiskWarning)
        return cr.optimize(prob, num_samples=100, seed=0)


@pytest.mark.parametrize(
    ("term", "x"),
    [
        ("(x / 2e4 - 1)**2", (1.0, 0, 1e5)),
        ("(x / 2e4 - 1)**2", (1.0, 0.5, 1e5)),
        ("(x / 3e5 + 1)**2", (0.0, -1e9, 1e9)),
        ("(x / 2e4 - 1)**2", (1.0, None, None)),
        ("(x**2 - 1)**2", (0.0, -3, 3)),
    ],
)
def test_a_variable_that_the_driver_cannot_feel_is_not_left_at_its_start(term, x):
    found = outcome(beside_a_bar(f"size + {term}", x=x))
    assert found.status != "converged" or found.objective == pytest.approx(WORST, rel=5e-3)
    assert found.objective < WORST + 0.99


@pytest.mark.parametrize("lower", [1e-5, 0])
def test_a_variable_far_smaller_than_its_unit(lower):
    prob = beside_a_bar("size + (1e3 * x - 2)**2", x=(1.7e-3, lower, 1))
    prob.driver.run = lambda: False  # It reports success wherever it starts.
    prob.set_val("size", WORST)
    found = outcome(prob)
    assert found.status != "converged" or found.objective == pytest.approx(WORST, rel=2e-3)


@pytest.mark.filterwarnings("ignore:The following design variables have no impact")
@pytest.mark.parametrize("factor", [0, -1])
def test_a_derivative_that_is_missing_or_has_the_wrong_sign(factor):
    class Penalty(om.ExplicitComponent):
        def setup(self):
            self.add_input("x")
            self.add_output("penalty")
            self.declare_partials("penalty", "x")

        def compute(self, inputs, outputs):
            outputs["penalty"] = (inputs["x"] - 3) ** 2

        def compute_partials(self, inputs, partials):
            partials["penalty", "x"] = factor * 2 * (inputs["x"] - 3)

    prob = beside_a_bar("size + penalty", Penalty(), x=(1.0, 0, 9))
    prob.driver.options["maxiter"] = 3
    found = outcome(prob)
    assert found.status == "not converged" and "Check the derivatives" in found.notes[0]


def test_wide_bounds_cost_an_optimum_nothing():
    runs = []
    for bound in 10, 1e9:
        found = outcome(beside_a_bar("size + (x - 3)**2", x=(3.0, -bound, bound)))
        assert (found.status, found.objective) == ("converged", pytest.approx(WORST, rel=1e-5))
        runs.append(found.model_runs)
    assert runs[1] <= runs[0] + 5 * len(LOAD)


def test_tolerances_as_design_variables():
    """The quantile of normal errors is k |x|, so the least sum(c / x) has x ~ c^(1/3)."""
    errors = cr.Uncertainty({"z": cr.normal(np.zeros(3), 1)}).sample(2**14)

    class Stack(om.ExplicitComponent):
        def initialize(self):
            self.options.declare("n", 1)

        def setup(self):
            self.add_input("z", shape=(self.options["n"], 3))
            self.add_input("x", np.full(3, 0.1))
            self.add_output("g", shape=self.options["n"])
            self.declare_partials("g", "x")

        def compute(self, inputs, outputs):
            outputs["g"] = inputs["z"] @ inputs["x"]

        def compute_partials(self, inputs, partials):
            partials["g", "x"] = inputs["z"]

    mc = cr.SamplingGroup(model=Stack, vec_size_option="n", samples=errors)
    mc.add_risk("risk", cr.PoFComp(threshold=1, limit=0.05), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False, tol=1e-2))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    cost = om.ExecComp("cost = (1 / x[0] + 8 / x[1] + 27 / x[2]) / 1e4", x=np.full(3, 0.1))
    prob.model.add_subsystem("f", cost, promotes=["*"])
    prob.model.add_design_var("x", lower=0.01, upper=1)
    prob.model.add_objective("cost")
    found = outcome(prob.setup())
    best = np.array([1, 2, 3]) / np.sqrt(14) / 1.6448536
    assert found.status == "converged"
    assert found.objective == pytest.approx(np.sum([1, 8, 27] / best) / 1e4, rel=1e-2)


def test_a_limit_is_scaled_by_its_tail_where_the_safe_side_reaches_far():
    strengths = cr.Uncertainty({"z": cr.lognormal(1, 20)}).sample(2048)
    least = 1 / cr.quantile(strengths["z"], 0.98, tail="lower")
    mc = cr.SamplingGroup(model=lambda: om.ExecComp("g = a * z", a=least), samples=strengths)
    mc.add_risk("risk", cr.PoFComp(threshold=1, tail="lower", limit=0.02), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_subsystem("f", om.ExecComp("cost = a", a=least), promotes=["*"])
    prob.model.add_design_var("a", lower=least / 9, upper=9 * least, ref=least)
    prob.model.add_objective("cost", ref=least)
    prob.setup().set_val("a", 5 * least)
    assert outcome(prob).objective == pytest.approx(least, rel=1e-3)
