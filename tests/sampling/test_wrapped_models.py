"""The ways in which a model run in an inner Problem goes wrong without an exception."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import (
    SellarDis1withDerivatives,
    SellarDis2withDerivatives,
)
from problems import assert_totals, column, started
from user_models import Fragile, Root, sampled, sellar, sellar_problem

import openmdao_cribdo as cr

either_path = pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])
A = np.array([4.0, 900.0, 0.25, 9.0])


@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_sellar_values_and_totals(mode):
    prob = started(sellar_problem(), z=[4.0, 1.5], x=0.7, mode=mode, complex=True)
    prob.run_model()
    plain = om.Problem(sellar()).setup()
    plain.set_solver_print(-1)
    plain.set_val("x", 0.7)
    plain.set_val("z", prob.model.mc.options["samples"]["z"][7] + [4.0, 1.5])
    plain.run_model()
    assert prob.get_val("y1_samples")[7] == pytest.approx(plain.get_val("y1")[0], rel=1e-12)
    for wrt in (["x"], ["x", "z"]):
        assert_totals(prob, ["risk.superquantile"], wrt)
    assert_totals(prob, ["risk.superquantile", "y1_samples"], ["x", "z"])
    stepped = prob.check_totals(["risk.superquantile"], ["z"], method="cs", out_stream=None)
    np.testing.assert_allclose(
        *(stepped["risk.superquantile", "z"][k] for k in ("J_fd", f"J_{mode}"))
    )


@pytest.mark.parametrize("approximate", [False, True])
def test_the_models_own_design_variables_and_inputs_do_not_leak(approximate):
    def model():
        group = om.Group()
        own = group.add_subsystem("own", om.IndepVarComp())
        own.add_output("x", [1.0, 2.0], units="m", ref=7.0)
        own.add_output("a", 1.0)
        group.add_subsystem("f", om.ExecComp("y = a * x**2", x={"units": "m"}, shape=(2,)))
        group.connect("own.x", "f.x")
        group.connect("own.a", "f.a", src_indices=[0, 0])
        group.add_design_var("own.x", units="dm", indices=[1], ref=3.0)
        group.add_constraint("f.y", upper=0.0, indices=[0], scaler=5.0)
        if approximate:
            group.approx_totals(form="central")
        return group

    prob = started(sampled(model, {"own.a": A}, outputs=["f.y"]), **{"own.x": [3.0, 5.0]})
    prob.run_model()
    assert not prob.model.get_design_vars() and not prob.model.get_responses()
    found = prob.compute_totals("f.y_samples", "own.x", return_format="array")
    np.testing.assert_allclose(
        found.reshape(4, 2, 2), A[:, None, None] * np.diag([6, 10]), atol=1e-5
    )


def test_a_vectorised_models_own_constraints_do_not_leak():
    def model(n):
        comp = Fragile(n=n)
        comp.add_constraint("y", upper=0.0)
        return comp

    prob = started(sampled(model, {"a": A}, outputs=["y"], vec_size_option="n"))
    prob.run_model()
    assert not prob.driver.get_constraint_values()


def test_a_cycle_with_no_linear_solver_gets_complete_totals():
    def model():
        group = om.Group()
        group.add_subsystem("d1", SellarDis1withDerivatives(), promotes=["*"])
        group.add_subsystem("d2", SellarDis2withDerivatives(), promotes=["*"])
        group.nonlinear_solver = om.NonlinearBlockGS(atol=1e-14, rtol=1e-14, maxiter=100)
        return group

    prob = started(sampled(model, {"x": A}, outputs=["y1"]), z=[2.0, 1.0])
    prob.run_model()
    assert_totals(prob, ["y1_samples"], ["z"])


def test_a_linear_solver_that_would_stop_short_is_run_to_the_end():
    def model():
        group = sellar()
        group.linear_solver = om.LinearBlockGS(maxiter=1, atol=1e-12, rtol=1e-12)
        return group

    prob = started(sampled(model, {"x": A}, outputs=["y1"]), z=[2.0, 1.0])
    prob.run_model()
    assert_totals(prob, ["y1_samples"], ["z"])


def test_results_do_not_depend_on_the_order_of_the_samples():
    def model():  # From a warm start, Newton's method finds another root of sin(y) = a.
        group = om.Group()
        group.add_subsystem("f", om.ExecComp("s = sin(y)"), promotes=["*"])
        balance = om.BalanceComp("y", val=1.4, lhs_name="s", rhs_name="a", normalize=False)
        group.add_subsystem("balance", balance, promotes=["*"])
        group.nonlinear_solver = om.NewtonSolver(solve_subsystems=True, maxiter=50)
        group.linear_solver = om.DirectSolver()
        return group

    values, found = np.array([0.99, 0.1, 0.9, -0.3, 0.5]), []
    for order in (slice(None), slice(None, None, -1)):
        prob = started(sampled(model, {"a": values[order]}, outputs=["y"]))
        prob.run_model()
        found.append(prob.get_val("y_samples")[order])
    np.testing.assert_array_equal(*found)
    assert np.ptp(found[0]) > 2  # Several roots are in play.


BREAKS = {
    "NaN": (Fragile, "output 'y' is nan"),
    "exception": (partial(Fragile, raises=True), "a is negative"),
    "unconverged": (Root, "failed to converge"),
}


@either_path
@pytest.mark.parametrize(("model", "reason"), BREAKS.values(), ids=BREAKS)
def test_a_failed_sample_is_named(model, reason, way):
    prob = started(
        sampled(model, {"a": [4.0, 9.0, -2.5, 1.0, -3.0]}, outputs=["y"], **way), x=0.125
    )
    with pytest.raises(om.AnalysisError, match=rf"(?s)sample 2 .*{reason}.*a=-2.5.*x=0.125"):
        prob.run_model()


@either_path
def test_a_run_after_a_failure_is_clean(way):
    prob = started(sampled(Root, {"a": A}, outputs=["y"], **way), x=np.nan)
    with pytest.raises(om.AnalysisError):
        prob.run_model()
    prob.set_val("x", 0.0)
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("y_samples"), A**0.5)
    found = prob.compute_totals("y_samples", "x", return_format="array")
    np.testing.assert_allclose(found.ravel(), 0.5 / A**0.5)


@either_path
@pytest.mark.parametrize("model", [model for model, _ in BREAKS.values()], ids=BREAKS)
def test_failed_samples_count_as_failures_and_spoil_no_other(model, way):
    a = np.linspace(1, 9, 40)
    a[[3, 17]] = -5
    risks = {
        "high": (cr.PoFComp(threshold=2.05), "y"),
        "low": (cr.PoFComp(threshold=2.05, tail="lower"), "y"),
        "level": (cr.QuantileComp(alpha=0.75), "y"),
    }
    prob = started(sampled(model, {"a": a}, risks, on_failure="fail", **way))
    prob.run_model()
    y = np.sqrt(np.where(a < 0, np.nan, a))
    np.testing.assert_allclose(prob.get_val("y_samples"), y)
    assert prob.get_val("num_failed")[0] == 2
    assert prob.get_val("high.pof")[0] == (np.sum(y > 2.05) + 2) / 40
    assert prob.get_val("low.pof")[0] == (np.sum(y < 2.05) + 2) / 40
    assert prob.get_val("level.quantile")[0] == pytest.approx(np.sort(y)[29])
    assert_totals(prob, ["level.quantile"], ["x"])


def test_a_magnitude_needs_a_failure_value_on_the_failing_side():
    def run(**options):
        a = np.r_[-1.0, np.ones(19)]
        risks = {"risk": (cr.SuperquantileComp(alpha=0.5, limit=5), "y")}
        prob = started(sampled(Fragile, {"a": a}, risks, on_failure="fail", **options))
        prob.run_model()
        return prob.get_val("risk.superquantile")[0]

    with pytest.raises(ValueError, match="give the SamplingGroup a failure_value"):
        run()
    with pytest.raises(ValueError, match="would count a failed sample as safe"):
        run(failure_value=2.0)
    assert run(failure_value={"y": 11.0}) == pytest.approx(2)


def test_a_design_is_evaluated_once_and_only_its_tail_is_linearised():
    prob = started(sellar_problem(100))
    mc = prob.model.mc
    for _ in range(2):
        prob.run_model()
        tail_only = prob.compute_totals("risk.superquantile", "x", return_format="array")
    assert (mc.model_runs, mc.linearizations) == (125, 25)
    both = prob.compute_totals(["risk.superquantile", "obj_samples"], "x", return_format="array")
    assert mc.linearizations == 100
    assert both[0] == pytest.approx(tail_only[0]) and np.all(both[1:] > 1)


def test_any_other_consumer_gets_complete_derivatives():
    prob = sellar_problem()
    prob.model.add_subsystem("sum", om.ExecComp("total = sum(v)", v=np.ones(40)))
    prob.model.connect("obj_samples", "sum.v")
    started(prob).run_model()
    prob.compute_totals("risk.superquantile", "x")
    assert_totals(prob, ["risk.superquantile", "sum.total"], ["x"])


class BlackBox(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("partials", None)

    def setup(self):
        for name in "whFMY":
            self.add_input(name, 15.0, shape=self.options["n"])
        for name in ("g", "area"):
            self.add_output(name, shape=self.options["n"])
        if self.options["partials"] is not None:
            self.declare_partials("*", "*", **self.options["partials"])

    def compute(self, inputs, outputs):
        w, h, force, moment, strength = (inputs[name] for name in "whFMY")
        outputs["area"] = w * h
        outputs["g"] = 4 * moment / (w * h**2 * strength) + (force / (w * h * strength)) ** 2


@pytest.mark.parametrize("option", [None, "n"])
def test_models_without_analytic_derivatives(option):
    def area(optimizer, **options):
        risk, model = cr.BPoFComp(threshold=1, limit=0.1), partial(BlackBox, **options)
        prob = started(column(risk, 128, optimizer, model=model, vec_size_option=option))
        prob.run_driver()
        return prob.get_val("area")[0]

    assert area("COBYLA") == pytest.approx(area("SLSQP", partials={"method": "fd"}), rel=1e-5)
    for partials in (None, {}):
        with pytest.raises(RuntimeError, match="'model' in the model provides no derivatives"):
            area("SLSQP", partials=partials)
