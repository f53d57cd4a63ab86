"""What a script declares carries over, and its constraints become the right risks."""

from functools import partial
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy import stats
from scripts import ROD, bars, changed, driven, tie_rod

import openmdao_cribdo as cr
from openmdao_cribdo import _openmdao

LOADS = cr.SampleSet({"load": np.linspace(0.805, 1.195, 40)})
HIGH, LOW, SHARES = 1.15, 0.85, np.linspace(1, 2, 4)  # The means of the outer quarters.


def constrained(*constraints, count=4):
    def declare(prob):
        for options in constraints:
            prob.model.add_constraint(**{"name": "s"} | options)

    return changed(partial(bars, count), declare)


def optimum(script, **options):
    prob = cr.under_uncertainty(script, LOADS, **{"bpof": 0.25} | options)
    assert prob.run_driver().success
    return prob


def test_indices_aliases_units_and_arrays_of_bounds():
    prob = optimum(
        constrained(
            {"upper": [1e6, 4e6], "indices": [0, -1], "units": "Pa", "ref": 1e6, "alias": "ends"},
            {"upper": [2, np.inf], "lower": [-1e30, 0.2], "indices": om.slicer[1:3], "alias": "in"},
        )
    )
    np.testing.assert_allclose(prob["t"], [HIGH, HIGH * SHARES[1] / 2, 0.1, HIGH / 2], rtol=1e-6)
    assert prob.get_val("in_lower.superquantile") == pytest.approx(LOW * SHARES[2] / 0.1)
    assert prob.get_val("ends.superquantile") == pytest.approx([1e6, 4e6])


def test_a_mapping_goes_before_a_number_and_the_rest_stay_nominal():
    script = constrained(
        *({"upper": 1, "indices": [i], "alias": f"s{i}"} for i in range(3)),
        {"name": "t", "lower": 2.5, "indices": [3], "linear": True},
    )
    prob = optimum(script, bpof={"s0": 0.5})
    np.testing.assert_allclose(prob["t"], [1.1, *SHARES[1:3], 2.5], rtol=1e-6)
    assert _openmdao.driver_metadata(prob)[2]["t"]["linear"]
    found = cr.certify(prob)
    assert set(found.provenance["nominal_constraints"]) == {"s1", "s2", "t"}
    assert "NO limit on their risk: s1 <= 1 MPa, s2 <= 1 MPa" in str(found)
    assert "reaches: t >= 2.5" in str(cr.Certificate.from_json(found.to_json()))

    prob = optimum(script, pof={"s0": 0.5}, nominal_constraints=["s1"])
    np.testing.assert_allclose(prob["t"], [0.995, SHARES[1], HIGH * SHARES[2], 2.5], rtol=1e-4)


def test_two_bounds_share_one_limit():
    script = constrained({"lower": 0.9, "upper": [1.1, 1.5], "indices": [0, 3]})
    prob = cr.under_uncertainty(script, {"load": cr.normal(1, 0.1)}, pof=0.1, num_samples=4096)
    prob["t"] = [1, 1, 1, 2]
    prob.run_model()
    assert prob["s_0.pof"] == pytest.approx(2 * stats.norm.sf(1), abs=1e-3)
    assert prob["s_3.pof"] == pytest.approx(stats.norm.sf(1), abs=1e-3)


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_series_of_several_outputs_and_its_derivatives(vectorised):
    def script(points=1):
        prob, arrays = driven(), {name: np.ones(points) for name in "pqab"}
        model = om.ExecComp(["p = 1e6 * a / x", "q = b * x"], **arrays)
        prob.model.add_subsystem("model", model, promotes=["*"])
        prob.model.add_design_var("x", lower=0.5, upper=2)
        prob.model.add_objective("x")
        prob.model.add_constraint("p", upper=1.1e6)
        prob.model.add_constraint("q", lower=0.8)
        return prob

    samples = cr.Uncertainty({"a": cr.normal(1, 0.1), "b": cr.normal(1, 0.2)}).sample(256)
    way = {"vec_size_option": "points"} if vectorised else {}
    prob = cr.under_uncertainty(script, samples, bpof=0.25, system="series", **way)

    def tail(x):
        margins = np.maximum(samples["a"] / x / 1.1 - 1, 1 - samples["b"] * x / 0.8)
        return np.sort(margins)[-64:].mean()

    prob["x"] = 1.05
    prob.run_model()
    assert prob["system.superquantile"] == pytest.approx(tail(1.05))
    slope = prob.compute_totals("system.superquantile", "x", return_format="array")
    assert slope.item() == pytest.approx((tail(1.05 + 1e-7) - tail(1.05)) / 1e-7, rel=1e-5)


@pytest.mark.parametrize(
    ("objective", "factor"),
    [("nominal", 1.0), ("mean", 1.0), (cr.SuperquantileComp(alpha=0.75), LOW)],
)
def test_an_objective_that_is_maximised(objective, factor):
    def script():
        prob = driven(tol=1e-10)
        model = om.ExecComp(["gain = load * x - x**2", "g = load * x"], x=[0.1, 0.1], shape=2)
        prob.model.add_subsystem("model", model, promotes=["*"])
        prob.model.add_design_var("x", lower=0, upper=2, indices=[1])
        prob.model.add_objective("gain", index=-1, ref=-1)
        prob.model.add_constraint("g", upper=5)
        return prob

    loads = cr.SampleSet({"load": np.tile(LOADS["load"], (2, 1)).T})
    prob = cr.under_uncertainty(script, loads, bpof=0.25, objective=objective)
    prob.run_driver()
    np.testing.assert_allclose(prob["x"], [0.1, factor / 2], rtol=1e-5)


def test_start_values_scaling_and_approx_totals():
    def more(prob):
        prob.model.approx_totals(method="cs")
        prob.model.set_design_var_options("area", lower=80, ref=300, ref0=10)
        prob.setup(force_alloc_complex=True)
        prob.set_val("area", 4, "cm**2")

    prob = cr.under_uncertainty(changed(tie_rod, more), ROD, bpof=0.2, num_samples=64)
    prob.run_model()
    assert prob.driver.get_design_var_values()["area"] == pytest.approx((400 - 10) / 290)
    assert _openmdao.driver_metadata(prob)[0]["area"]["lower"] == 80
    totals = prob.compute_totals(["usage.superquantile", "stress"], "area", return_format="array")
    right = -np.array([prob["usage.superquantile"], prob["stress"]]) / 400
    np.testing.assert_allclose(totals, right)


@pytest.mark.parametrize("has_run", [False, True])
def test_recorders_and_load_case(has_run):
    def more(prob):
        prob.driver.add_recorder(recorder := om.SqliteRecorder("cases.sql"))
        prob.driver.recording_options["includes"] = ["stress"]
        prob.add_recorder(recorder)
        prob.model.add_recorder(om.SqliteRecorder("model.sql"))
        prob.setup()
        if has_run:
            prob.run_model()

    prob, other = (
        cr.under_uncertainty(script, ROD, bpof=0.2, num_samples=64)
        for script in (changed(tie_rod, more), tie_rod)
    )
    prob.run_driver()
    prob.record("end")
    prob.cleanup()
    reader = om.CaseReader(prob.get_outputs_dir() / "cases.sql")
    assert reader.get_cases("driver")[-1]["stress"] == pytest.approx(5e4 / prob["area"])
    assert om.CaseReader(prob.get_outputs_dir() / "model.sql").get_cases("root")
    other.final_setup()
    other.load_case(reader.get_case("end"))
    assert other["area"] == prob["area"] != 500
    om.n2(prob, show_browser=False)


def test_a_system_inside_the_model_is_recorded_at_the_nominal_point():
    def more(prob):
        prob.model.rod.add_recorder(om.SqliteRecorder("rod.sql"))
        prob.model.nonlinear_solver.add_recorder(om.SqliteRecorder("solver.sql"))

    with pytest.warns(cr.RiskWarning, match="on the solver of 'the model' is left out"):
        prob = cr.under_uncertainty(changed(tie_rod, more), ROD, bpof=0.2, num_samples=64)
    prob.run_driver()
    prob.cleanup()
    first, *_, last = om.CaseReader(prob.get_outputs_dir() / "rod.sql").get_cases("root.mc")
    assert first["stress"] == pytest.approx(100) and "usage_samples" not in last.outputs
    assert last["stress"] == pytest.approx(5e4 / prob["area"])


@pytest.mark.filterwarnings("error:The problem name")
def test_a_name_is_kept_and_a_default_one_is_not_repeated():
    def script(name=None):
        return om.Problem(tie_rod().model, name=name)

    for each in (script, tie_rod, partial(script, "my rod")):
        prob = cr.under_uncertainty(each, ROD, bpof=0.2)
    assert prob.get_outputs_dir().name == "my rod_out"


@pytest.mark.filterwarnings("error:.*report")
@pytest.mark.parametrize(
    ("asked", "files"),
    [({}, ["inputs.html"]), ({"reports": False}, []), ({"reports": ["n2"]}, ["n2.html"])],
)
def test_the_scripts_choice_of_reports(asked, files, monkeypatch):
    def script():
        return om.Problem(tie_rod().model, **asked)

    monkeypatch.setenv("OPENMDAO_REPORTS", "inputs")
    prob = cr.under_uncertainty(script, ROD, bpof=0.2, num_samples=64)
    prob.run_model()
    om.clear_reports(prob)
    assert [file.name for file in Path().rglob("*.html")] == files


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.DerivativesWarning")
def test_a_fixed_colouring_is_computed_anew():
    script = constrained({"upper": 1})
    own = script()
    own.driver.declare_coloring(show_summary=False)
    own.setup().run_driver()
    file = str(own.get_coloring_dir("output") / "total_coloring.pkl")
    prob = optimum(changed(script, lambda prob: prob.driver.use_fixed_coloring(file)))
    np.testing.assert_allclose(prob["t"], HIGH * SHARES, rtol=1e-6)


def test_an_output_that_is_only_shown_costs_nothing_and_may_be_nan():
    class Note(om.ExplicitComponent):
        def setup(self):
            self.add_input("area", 500.0, units="mm**2")
            self.add_output("note")

        def compute(self, inputs, outputs):
            outputs["note"] = np.nan

    more = changed(tie_rod, lambda prob: prob.model.add_subsystem("n", Note(), promotes=["*"]))
    probs = [cr.under_uncertainty(script, ROD, bpof=1e-3) for script in (tie_rod, more)]
    plain, noted = (cr.optimize(prob, confidence=0.95, surrogate=True) for prob in probs)
    assert noted.model_runs == plain.model_runs and np.isnan(probs[1]["note"])


@pytest.mark.parametrize(("count", "is_apart"), [(11, True), (200, False)])
def test_the_certificate_is_short_and_begins_with_what_binds(count, is_apart):
    apart = ({"upper": 1, "indices": [i], "alias": f"s{i}"} for i in range(count))
    script = constrained(*(apart if is_apart else [{"upper": 1}]), count=count)
    prob = cr.under_uncertainty(script, {"load": cr.normal(1, 0.1)}, bpof=0.1, num_samples=128)
    prob["t"][7] = 1.1 * np.linspace(1, 2, count)[7]
    lines = str(cr.certify(prob)).splitlines()
    assert len(lines) < 40 and lines[2].split()[:2] == ["risk", "measure"]
    assert lines[3].startswith("mc.s7 " if is_apart else "mc.s[7] ") and "violated" in lines[3]
