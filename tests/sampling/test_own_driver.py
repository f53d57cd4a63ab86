"""Models whose optimizer closes their equations: run with it, or be told that they are not."""

import warnings
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problem_models import bead, closed_by_optimizer
from problems import started
from user_models import sampled

import openmdao_cribdo as cr

A = np.array([1.0, 4.0, 2.25])
UNCERTAIN = cr.Uncertainty({"a": cr.uniform(1, 4)})
GRAVITY, TIME = "phase.parameters:g", "phase.timeseries.time"


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
def test_each_sample_is_optimized_and_differenced(optimizer):
    model = partial(closed_by_optimizer, optimizer, tol=1e-10)
    prob = started(sampled(model, {"a": A}, outputs=["y", "u"], run_driver=True), x=4.0)
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("u_samples"), 2 * A**0.5, rtol=1e-7)
    found = prob.compute_totals("y_samples", "x", return_format="array")
    np.testing.assert_allclose(found.ravel(), A**0.5 / 2, rtol=1e-4)
    assert prob.model.mc.model_runs == len(A) * (1 + 3)


@pytest.mark.parametrize(("a", "limits"), [(400.0, {}), (50.0, {"maxiter": 2})])
def test_a_driver_that_ends_infeasible_or_unconverged_fails_the_sample(a, limits):
    model = partial(closed_by_optimizer, **limits)
    options = {"outputs": ["y"], "run_driver": True}
    with pytest.raises(om.AnalysisError, match=r"sample 1 .* the model's driver"):
        started(sampled(model, {"a": [1.0, a]}, **options)).run_model()
    prob = started(sampled(model, {"a": [1.0, a]}, on_failure="fail", **options))
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("y_samples"), [2, np.nan])


def test_a_driver_that_claims_success_off_its_constraints_is_not_believed():
    class Careless(om.ScipyOptimizeDriver):
        def run(self):
            self._problem().model.run_solve_nonlinear()
            return False

    def model():
        prob = closed_by_optimizer()
        prob.driver = Careless()
        return prob

    with pytest.raises(om.AnalysisError, match="ended infeasible: 'gap' is off by 3"):
        started(sampled(model, {"a": A}, outputs=["y"], run_driver=True)).run_model()


def test_bad_uses_of_run_driver():
    with pytest.raises(ValueError, match="Problem with an optimizer"):
        started(sampled(partial(om.ExecComp, "y = a"), {"a": A}, outputs=["y"], run_driver=True))
    with pytest.raises(ValueError, match="'u', which the model's own driver sets"):
        started(sampled(closed_by_optimizer, {"u": A}, outputs=["y"], run_driver=True))


def test_a_collocated_phase_obeys_its_dynamics():
    gravity = np.array([9.0, 9.80665, 10.5])
    prob = started(sampled(bead, {GRAVITY: gravity}, outputs=[TIME], run_driver=True))
    prob.run_model()
    right = 1.8016 * np.sqrt(9.80665 / gravity)  # The cycloid's.
    np.testing.assert_allclose(prob.get_val(f"{TIME}_samples")[:, -1, 0], right, rtol=1e-3)


def test_dropped_defects_are_named_and_bar_a_verdict():
    samples = cr.Uncertainty({GRAVITY: cr.normal(9.80665, 0.2)}).sample(64)
    risks = {"late": (cr.PoFComp(threshold=1.81, limit=0.4, system="series"), TIME)}
    prob = started(sampled(bead, samples, risks))
    with pytest.warns(cr.RiskWarning) as caught:
        found = cr.certify(prob, num_samples=100)
    for texts in ([str(warning.message) for warning in caught], found.notes):
        assert any("defects:v" in text and "run_driver=True" in text for text in texts)
    assert found.verdict != "holds"


def test_only_outputs_that_a_dropped_equality_would_settle_are_barred():
    limited = {name: (cr.PoFComp(threshold=50, limit=0.4), name) for name in ("y", "other")}
    risks = {f"{name}_risk": risk for name, risk in limited.items()}
    prob = started(sampled(closed_by_optimizer, UNCERTAIN.sample(64), risks))
    with pytest.warns(cr.RiskWarning) as caught:
        prob.run_model()
    assert "move: 'gap'" in str(caught[0].message)
    (dropped,) = prob.model.mc.sampled_model.cautions(limited)
    assert dropped.bars and dropped.outputs == ("y",)


def test_an_equality_that_does_not_move_is_no_matter():
    def model():
        comp = om.ExecComp(["y = a * x", "gap = x - 1 + 0 * a"])
        comp.add_constraint("gap", equals=0.0)
        return comp

    risks = {"risk": (cr.PoFComp(threshold=5, limit=0.4), "y")}
    prob = started(sampled(model, UNCERTAIN.sample(64), risks))
    assert cr.certify(prob, num_samples=100).verdict == "holds"


def test_a_limited_output_that_no_uncertain_input_reaches():
    model = partial(om.ExecComp, ["y = load * x", "unused = a"])
    prob = started(sampled(model, UNCERTAIN.sample(64), {"risk": (cr.MeanComp(limit=5), "y")}))
    with pytest.warns(cr.RiskWarning, match="No uncertain input of 'mc' reaches 'y'"):
        prob.run_model()


def test_a_risk_behind_the_users_own_component_is_barred_too():
    prob = sampled(closed_by_optimizer, UNCERTAIN.sample(64), outputs=["y"])
    prob.model.add_subsystem("own", om.ExecComp("z = 2 * v", shape=64, has_diag_partials=True))
    prob.model.add_subsystem("risk", cr.PoFComp(threshold=50, limit=0.4))
    prob.model.connect("y_samples", "own.v")
    prob.model.connect("own.z", "risk.samples")
    with pytest.warns(cr.RiskWarning, match="'gap'"):
        found = cr.certify(started(prob), num_samples=128)
    assert found.verdict != "holds"


def test_a_model_that_silences_warnings_does_not_silence_ours():
    def model():
        warnings.simplefilter("ignore")
        return closed_by_optimizer()

    with pytest.warns(cr.RiskWarning, match="'gap'"):
        started(sampled(model, {"a": A}, outputs=["y"])).run_model()
