"""Models from other packages, unchanged: sampling them equals a loop over the user's Problem."""

import ast
import importlib
import inspect
import json
import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy import optimize, stats

import openmdao_cribdo as cr

ROOT = Path(__file__).parents[1]
STUDIES = runpy.run_path(str(ROOT / "run_scripts/all_reports.py"))["HEAVY_STUDIES"]
# A run takes up to a second, so these tests take fewer samples than a risk needs.
pytestmark = pytest.mark.filterwarnings("ignore:.*rests on only:openmdao_cribdo.errors.RiskWarning")


def hand_loop(own, samples, design, outputs, *, driver=False, wrt=(), factors=()):
    """Restore the outputs, set the values, run and read: what a user would write."""
    own.final_setup()
    vectors = own.model.get_nonlinear_vectors()
    start = [vector.asarray(copy=True) for vector in vectors]
    values, slopes = {name: [] for name in outputs}, []
    for row in range(len(samples)):
        for vector, initial in zip(vectors, start, strict=True):
            vector.set_val(initial)
        for name, value in design.items():
            own.set_val(name, value)
        for name in samples:
            own.set_val(name, samples[name][row] * (own.get_val(name) if name in factors else 1))
        assert own.run_driver().success if driver else own.run_model() is None
        for name in outputs:
            values[name].append(own.get_val(name).copy())
        if wrt:
            slopes.append(own.compute_totals(outputs[0], list(wrt), return_format="array"))
    return {name: np.squeeze(rows) for name, rows in values.items()}, np.array(slopes)


def assert_like_a_hand_loop(prob, own, design, outputs, rtol=1e-10, **how):
    """Compare values, and unless a driver runs, the first output's derivatives by the design."""
    prob.setup()
    for name, value in design.items():
        prob.set_val(name, value)
    prob.run_model()
    samples, wrt = prob.model.mc.options["samples"], () if how.get("driver") else list(design)
    values, slopes = hand_loop(own, samples, design, outputs, wrt=wrt, **how)
    for name, right in values.items():
        assert np.ptp(right, axis=0).max() > 1e-4 * np.abs(right).max()
        found = prob.get_val(f"{name}_samples").squeeze()
        np.testing.assert_allclose(found, right, rtol=rtol, atol=rtol * np.abs(right).max())
    if wrt:
        found = prob.compute_totals(f"{outputs[0]}_samples", wrt, return_format="array")
        scale = np.abs(slopes).max(axis=(0, 1))
        np.testing.assert_allclose(found.reshape(slopes.shape) / scale, slopes / scale, atol=1e-7)


def test_pycycle_turbojet():
    import turbojet

    prob, own = turbojet.risk_based(2, 0.4), turbojet.turbojet()
    design = {"compressor.PR": 13.0, "T4": 2400.0}
    assert_like_a_hand_loop(prob, own, design, ["performance.TSFC"])
    model, samples = prob.model.mc.sampled_model, turbojet.SCATTER.sample(1)
    assert model.has_gradients(model.outputs)
    right = hand_loop(turbojet.turbojet(), samples, design, model.outputs, wrt=samples.keys())[1]
    found = model.linearise(samples)[1]["performance.TSFC"]
    np.testing.assert_allclose(np.dstack([found[name] for name in samples]), right, rtol=1e-8)


def test_wisdem_tower():
    import wind_tower

    prob, design = wind_tower.risk_based(3, 0.4), {wind_tower.WALL: [[0.02, 0.018, 0.015, 0.01]]}
    outputs = [wind_tower.STRESS, wind_tower.BUCKLING]
    prob.model.mc.options["outputs"] = outputs
    assert_like_a_hand_loop(prob, wind_tower.tower(), design, outputs, factors=["tower.rna_F"])
    assert prob.model.mc.model_runs == 1 + 3 + 3 * (1 + 4)


def test_aviary_mission():
    import aviary_mission as study

    design = {study.av.Aircraft.Wing.ASPECT_RATIO: 11.0}
    outputs = [study.GROSS_MASS, study.av.Mission.TOTAL_FUEL_MASS]
    prob, own = study.risk_based(2), study.aircraft()
    assert_like_a_hand_loop(prob, own, design, outputs, rtol=1e-7, driver=True)


def test_dymos_trajectory():
    import dymos_trajectory as study

    prob, own, thrust = study.risk_based(2), study.climb(), "traj.parameters:T"
    assert_like_a_hand_loop(prob, own, {thrust: 2600.0}, [study.DURATION], 1e-6, driver=True)
    samples = prob.model.mc.options["samples"]
    more, less = (
        hand_loop(own, samples, {thrust: value}, [study.DURATION], driver=True)[0][study.DURATION]
        for value in (2620.0, 2580.0)
    )
    found = prob.compute_totals(f"{study.DURATION}_samples", thrust, return_format="array")
    np.testing.assert_allclose(found.ravel(), (more - less) / 40, rtol=1e-2)


def test_openaerostructs_aerostructural_wing():
    from aerostructural_wing import aerostructural_wing

    flight = cr.Uncertainty({"rho": cr.normal(0.4, 0.03), "v": cr.normal(230, 8)})
    outputs = ["point.wing_perf.failure", "point.fuelburn"]
    prob = om.Problem()
    mc = cr.SamplingGroup(model=aerostructural_wing, samples=flight.sample(3), outputs=outputs)
    mc.options["nominal_constraints"] = ["point.L_equals_W"]
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    design = {"alpha": 5.0, "wing.thickness_cp": [0.05, 0.06, 0.09]}
    assert_like_a_hand_loop(prob, aerostructural_wing(), design, outputs)
    assert mc.sampled_model.has_gradients(outputs)


def first_order_pof(margin, marginals):
    """FORM by HL-RF steps and forward differences. ``margin`` takes the inputs by name."""

    def g(u):
        pairs = zip(marginals.items(), stats.norm.cdf(u), strict=True)
        return margin({name: float(marginal.ppf(level)) for (name, marginal), level in pairs})

    u = np.zeros(len(marginals))
    for _ in range(3):
        value = g(u)
        slope = np.array([g(u + step) - value for step in 1e-3 * np.eye(len(u))]) / 1e-3
        u = slope * (slope @ u - value) / (slope @ slope)
    return stats.norm.sf(np.linalg.norm(u))


def test_the_wing_in_trim_holds_by_form_on_the_users_own_problem():
    import aerostructural_wing as study

    prob, deterministic = study.risk_based(), study.aerostructural_wing().run_driver()
    found = cr.optimize(prob, confidence=0.95, surrogate=True)
    assert (found.status, found.verdict) == ("converged", "holds")
    calls = prob.model.mc.model_runs + prob.model.mc.linearizations
    assert calls <= 15 * (deterministic.model_evals + deterministic.deriv_evals)

    def failure(inputs):
        own = study.aerostructural_wing(inputs.pop("E"), inputs.pop("strength"))
        for name, value in (found.design | inputs).items():
            own.set_val(name, value)

        def gap(alpha):
            own.set_val("alpha", alpha)
            own.run_model()
            return own.get_val(study.TRIM).item()

        gap(optimize.newton(gap, 5.0, tol=1e-9))
        return own.get_val(study.FAILURE).item()

    pof = first_order_pof(failure, study.UNCERTAIN)
    assert found.risks["mc.point_wing_perf_failure"].pof == pytest.approx(pof, rel=0.2)
    assert pof < 1e-6 / np.e  # The bPoF of a normal tail is about e times its PoF.


def test_one_control_history_for_all_samples():
    import dymos_shooting as study

    found, own = cr.optimize(study.risk_based(), 0.95, surrogate=True), study.brachistochrone()
    assert (found.status, found.verdict) == ("converged", "holds")

    def shortfall(state, least, inputs):
        for name, value in (found.design | inputs).items():
            own.set_val(name, value)
        own.run_model()
        return least - own.get_val(f"slide.timeseries.{state}")[-1, 0]

    for state, least in (("x", 10.0), ("y", 5.0)):
        pof = first_order_pof(partial(shortfall, state, least), study.UNCERTAIN)
        assert 0.6e-4 < pof < 1e-4
        assert found.risks[f"mc.slide_{state}_final"].estimate == pytest.approx(pof, rel=0.15)


def test_an_aviary_component_that_model_options_configure():
    import aviary.api as av
    from aviary.subsystems.mass.flops_based.furnishings import TransportFurnishingsGroupMass

    fuselage, design = av.Aircraft.Fuselage, av.Aircraft.CrewPayload.Design
    options = {design.NUM_FIRST_CLASS: 11, design.NUM_BUSINESS_CLASS: 0}
    options |= {design.NUM_ECONOMY_CLASS: 158, av.Aircraft.CrewPayload.NUM_FLIGHT_CREW: 2}
    sizes = {fuselage.PASSENGER_COMPARTMENT_LENGTH: 85.5, fuselage.MAX_WIDTH: 12.33}
    sizes |= {fuselage.MAX_HEIGHT: 13.17}
    samples = cr.SampleSet({av.Aircraft.Furnishings.MASS_SCALER: [1.1, 1.0]})
    mass, model = av.Aircraft.Furnishings.MASS, TransportFurnishingsGroupMass
    prob, own = om.Problem(), om.Problem()
    mc = cr.SamplingGroup(model=model, samples=samples, outputs=[mass])
    for problem, system in ((prob, mc), (own, model())):
        problem.model.add_subsystem("mc", system, promotes=["*"])
        problem.model_options["*"] = options
    assert_like_a_hand_loop(prob, own.setup(), sizes, [mass])
    assert prob.get_val(f"{mass}_samples", "lbm")[0] == pytest.approx(15_517, abs=1)


@pytest.mark.parametrize("study", STUDIES)
def test_the_risk_takes_at_most_15_lines(study):
    (function,) = ast.parse(inspect.getsource(importlib.import_module(study).risk_based)).body
    assert sum(1 + step.end_lineno - step.lineno for step in function.body[1:-1]) <= 15


@pytest.mark.parametrize("study", STUDIES)
def test_run_script(study, monkeypatch):
    monkeypatch.setattr(sys, "argv", [study, "--quick"])
    runpy.run_path(str(ROOT / "run_scripts" / f"{study}.py"), run_name="__main__")
    folder = Path("reports", study)
    assert json.loads((folder / "results.json").read_text())
    assert [path.name for path in Path().iterdir()] == ["reports"]
    assert {p.name for p in folder.iterdir()} == {p.name for p in (ROOT / folder).iterdir()}
