"""The copy that is sampled computes what the user's own model computes."""

import gc
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils import hooks
from problem_models import Arctan, Usage, bead, circuit, usage_problem
from problems import assert_totals, started
from scipy import stats
from user_models import sampled

import openmdao_cribdo as cr

LOAD = cr.Uncertainty({"load": cr.normal(1, 0.1)})
LOADS = np.array([0.9, 1.3, 1.1, 1.0])
VECTORISED = {"vec_size_option": "n"}
either_path = pytest.mark.parametrize("way", [{}, VECTORISED], ids=["loop", "vec"])
each_stage = pytest.mark.parametrize("stage", ["made", "set up", "run"])


def by_hand(prob, columns, output):
    """Set, run and get, from the same outputs each time."""
    prob.final_setup()
    vector = prob.model.get_nonlinear_vectors()[1]
    start, found = vector.asarray(copy=True), []
    for row in zip(*columns.values(), strict=True):
        vector.set_val(start)
        for name, value in zip(columns, row, strict=True):
            prob.set_val(name, value)
        prob.run_model()
        found.append(prob.get_val(output).copy())
    return np.squeeze(found)


@either_path
def test_model_options_reach_the_model_and_its_verdict(way):
    risks = {"risk": (cr.PoFComp(threshold=1, limit=0.01), "usage")}
    prob = sampled(Usage, LOAD.sample(1024), risks, **way)
    prob.model_options["*"] = {"factor": 1.5}
    risk = cr.certify(started(prob, area=1.3), num_samples=400).risks["mc.risk"]
    assert risk.verdict == "violated"
    assert risk.lower < stats.norm(1, 0.1).sf(1.3 / 1.5) < risk.upper


@either_path
@pytest.mark.parametrize(
    ("path", "factor"),
    [
        ("site.mc.part", 2),
        ("*.part", 2),
        ("site.*", 2),
        ("site.mc", 1),
        ("*model*", 1),
        ("part", 1),
    ],
)
def test_model_options_go_by_the_path_of_the_group(path, factor, way):
    def model(n=1):
        group = om.Group()
        group.add_subsystem("part", Usage(n=n), promotes=["*"])
        return group

    mc = cr.SamplingGroup(model=model, samples=cr.SampleSet({"load": LOADS}), **way)
    mc.options["outputs"] = ["usage"]
    prob = om.Problem()
    prob.model.add_subsystem("site", om.Group()).add_subsystem("mc", mc)
    prob.model_options[path] = {"factor": 2.0}
    prob.setup().run_model()
    np.testing.assert_allclose(prob.get_val("site.mc.usage_samples"), factor * LOADS)


@each_stage
@either_path
def test_a_problem_keeps_its_options_and_values(stage, way):
    model, options = partial(usage_problem, stage), {"perturb": {"area": "multiply"}}
    scatter = {"load": LOADS, "area": LOADS[::-1]}
    prob = started(sampled(model, scatter, outputs=["usage"], nominal=["usage"], **options, **way))
    prob.run_model()
    area = 1.0 if stage == "made" else 2.0
    np.testing.assert_allclose(prob.get_val("usage_samples"), 0.75 * LOADS / (area * LOADS[::-1]))
    assert_totals(prob, ["usage_samples", "usage"], ["area"])


def test_workers_get_the_problem_and_the_outer_discrete_inputs():
    model = partial(usage_problem, "run")
    prob = started(sampled(model, {"load": LOADS}, outputs=["usage"], workers=2))
    try:
        for blades in (6, 9):
            prob.set_val("blades", blades)
            prob.run_model()
            np.testing.assert_allclose(prob.get_val("usage_samples"), 1.5 * LOADS * 1.5 / blades)
    finally:
        prob.cleanup()


@each_stage
def test_the_adaptive_estimate_takes_a_problem_and_discrete_inputs(stage):
    options = {"uncertainty": LOAD, "output": "usage", "threshold": 1.0, "rel_error": 0.02}
    comp = cr.AdaptivePoFComp(model=partial(usage_problem, stage), **options, **VECTORISED)
    prob = om.Problem()
    prob.model.add_subsystem("risk", comp, promotes=["*"])
    started(prob, area=0.75 if stage == "made" else 1.5)
    for blades, truth in ((3, 0.5), (2, 1.0)):
        prob.set_val("blades", blades)
        prob.run_model()
        assert prob.get_val("pof")[0] == pytest.approx(truth, rel=0.06)


@either_path
def test_a_discrete_input_comes_from_the_outer_model(way):
    model = partial(Usage, bladed=True)
    prob = sampled(model, {"load": LOADS}, outputs=["usage"], nominal=["usage"], **way)
    rotor = prob.model.add_subsystem("rotor", om.IndepVarComp(), promotes=["*"])
    rotor.add_discrete_output("blades", 5)
    prob.model.set_order(["rotor", "mc"])
    started(prob).run_model()
    np.testing.assert_allclose(prob.get_val("usage_samples"), LOADS * 3 / 5)
    np.testing.assert_allclose(prob.get_val("usage"), LOADS.mean() * 3 / 5)
    assert_totals(prob, ["usage_samples"], ["area"])


def test_fresh_samples_see_a_discrete_input():
    risks = {"risk": (cr.BPoFComp(threshold=1, limit=0.1), "usage")}
    prob = sampled(partial(Usage, bladed=True), LOAD.sample(256), risks, **VECTORISED)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    prob.model.add_design_var("area", lower=0.1, upper=10)
    prob.model.add_objective("area", alias="size")
    found = cr.optimize(started(prob, blades=2), confidence=0.95)
    assert found.verdict == "holds" and prob.get_val("blades") == 2
    assert prob.get_val("area")[0] == pytest.approx(1.5 * 1.1755, rel=0.03)


def test_an_integer_input_is_sampled():
    blades = cr.Uncertainty({"blades": stats.randint(2, 6)}).sample(16)
    model = partial(Usage, bladed=True)
    prob = started(sampled(model, blades, outputs=["usage"], nominal=["usage"]))
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("usage_samples"), 3 / blades["blades"])
    assert prob.get_val("usage")[0] == 3 / 4
    assert_totals(prob, ["usage_samples"], ["area"])
    with pytest.raises(ValueError, match=r"'blades' is a whole number, but a sample of it is 2\.5"):
        started(sampled(model, {"blades": [3, 2.5]}, outputs=["usage"]))


def test_a_discrete_input_that_the_model_changes_in_place_spoils_no_other_sample():
    class Stack(om.ExplicitComponent):
        def setup(self):
            self.add_input("load")
            self.add_discrete_input("layers", ["skin"])
            self.add_output("count")

        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            discrete_inputs["layers"].append("paint")
            outputs["count"] = len(discrete_inputs["layers"])

    prob = started(sampled(Stack, {"load": LOADS}, outputs=["count"]))
    for count in (2, 3):
        prob.run_model()
        np.testing.assert_array_equal(prob.get_val("count_samples"), count)
        prob.get_val("layers").append("core")


def test_guesses_from_set_val_hold_for_every_sample():
    currents = {"circuit.I_in": np.array([0.1, 0.12, 0.07])}
    prob = started(sampled(circuit, currents, outputs=["circuit.n1.V"]))
    prob.run_model()
    right = by_hand(circuit(), currents, "circuit.n1.V")
    np.testing.assert_array_equal(prob.get_val("circuit.n1.V_samples"), right)
    assert right[0] == pytest.approx(9.908, abs=1e-3)


def test_dymos_state_values_set_after_setup_are_kept():
    model, gravity = partial(bead, False, solve_segments="forward"), np.array([9.0, 10.5])
    output, columns = "phase.timeseries.y", {"phase.parameters:g": gravity}
    prob = started(sampled(model, columns, outputs=[output]))
    prob.run_model()
    found = prob.get_val(f"{output}_samples").squeeze()
    np.testing.assert_allclose(found, by_hand(model(), columns, output), rtol=1e-12)
    assert np.all(found[:, 0] == 10)


@pytest.mark.parametrize(
    "way", [{}, VECTORISED, VECTORISED | {"on_failure": "fail"}], ids=["loop", "vec", "batches"]
)
def test_a_sample_that_fails_cold_is_tried_from_the_nominal_solution(way):
    samples = cr.Uncertainty({"a": cr.normal(1.2, 0.15)}).sample(32)
    assert np.sum(samples["a"] > 1.4) >= 2
    prob = started(sampled(Arctan, samples, outputs=["x"], **way))
    Arctan.computes = 0
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("x_samples"), samples["a"], atol=1e-9)
    if not way:
        assert prob.model.mc.model_runs == Arctan.computes == 32 + np.sum(samples["a"] > 1.392) + 1
    found = prob.compute_totals("x_samples", "shift", return_format="array")
    np.testing.assert_allclose(found, 1.0)


def test_a_start_at_the_solution_is_no_failure_where_rounding_hides_the_tolerance():
    def model():
        prob = om.Problem()
        formula = om.ExecComp("force = 1e9 * (u**3 + 0.1 * u - a)")
        prob.model.add_subsystem("f", formula, promotes=["*"])
        balance = om.BalanceComp("u", val=3.0, lhs_name="force", rhs_val=1 / 3, normalize=False)
        prob.model.add_subsystem("balance", balance, promotes=["*"])
        prob.model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=30)
        prob.model.linear_solver = om.DirectSolver()
        prob.setup().run_model()
        return prob

    prob = started(sampled(model, {"a": [1.0, 0.5, 1.5]}, outputs=["u"]))
    prob.run_model()
    u = prob.get_val("u_samples")
    np.testing.assert_allclose(u**3 + 0.1 * u, [1.0, 0.5, 1.5], rtol=1e-7)


def test_a_cycle_in_a_problem_that_was_run_gets_complete_totals():
    def model():
        prob = om.Problem()
        prob.model.add_subsystem("one", om.ExecComp("y = a * x + 0.5 * z"), promotes=["*"])
        prob.model.add_subsystem("two", om.ExecComp("z = 0.5 * y"), promotes=["*"])
        prob.model.nonlinear_solver = om.NonlinearBlockGS(maxiter=50, iprint=-1)
        prob.setup().run_model()
        return prob

    prob = started(sampled(model, {"a": LOADS}, outputs=["y"]))
    prob.run_model()
    found = prob.compute_totals("y_samples", "x", return_format="array")
    np.testing.assert_allclose(found.ravel(), LOADS / 0.75)


class Dynamic(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        self.add_input("load", shape_by_conn=True)
        self.add_input("t", shape_by_conn=True)
        self.add_output("total")
        self.add_output("each", copy_shape="t")

    def setup_partials(self):
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        outputs["each"] = inputs["load"].sum() * inputs["t"] ** 2
        outputs["total"] = outputs["each"].sum()


@pytest.mark.parametrize("sized_by", ["its problem", "the outer set_val", "a connection"])
def test_inputs_with_shape_by_conn(sized_by):
    t, loads = np.array([1.0, 2.0, 3.0]), LOADS.reshape(2, 2)

    def problem():
        inner = om.Problem()
        inner.model.add_subsystem("c", Dynamic(), promotes=["*"])
        return started(inner, t=t, load=np.ones(2))

    model = problem if sized_by == "its problem" else Dynamic
    risks = {"risk": (cr.MeanComp(), "each")}
    prob = sampled(model, {"load": loads}, risks, outputs=["total"], nominal=["each"])
    if sized_by == "a connection":
        prob.model.add_subsystem("given", om.IndepVarComp("t", t), promotes=["*"])
        prob.model.set_order(["given", "mc"])
    started(prob, t=t).run_model()
    right = np.outer(loads.sum(axis=1), t**2)
    np.testing.assert_allclose(prob.get_val("each_samples"), right)
    np.testing.assert_allclose(prob.get_val("risk.mean"), right.mean(axis=0))
    np.testing.assert_allclose(prob.get_val("each"), right.mean(axis=0))
    assert_totals(prob, ["total_samples"], ["t"])


def test_a_problem_must_be_new_each_time():
    made = usage_problem("run")
    with pytest.raises(TypeError, match="function that builds a new Problem"):
        cr.SamplingGroup(model=made)
    with pytest.raises(ValueError, match="move the lines that build it into the function"):
        started(sampled(lambda: made, {"load": LOADS}, outputs=["usage"]))
    assert made.model.get_design_vars()


def test_copies_are_unseen_and_leave_no_files(monkeypatch, tmp_path):
    def model():
        prob = usage_problem("made")
        prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
        prob.model.add_recorder(om.SqliteRecorder(tmp_path / "mine.sql"))
        prob.setup().get_outputs_dir("results", mkdir=True)
        return prob

    seen, scratch = [], tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(hooks, "_hooks", {})
    hooks._register_hook("final_setup", "Problem", post=lambda problem: seen.append(id(problem)))  # noqa: SLF001
    mc = cr.SamplingGroup(model=model, samples=cr.SampleSet({"load": LOADS}), outputs=["usage"])
    prob = om.Problem(mc, reports=False).setup()
    prob.run_model()
    assert seen == [id(prob)] and list(scratch.iterdir())
    del prob, mc
    gc.collect()
    assert list(tmp_path.rglob("*")) == [scratch]


def test_openmdaos_commands_describe_the_users_problem():
    Path("script.py").write_text(
        "import openmdao.api as om, openmdao_cribdo as cr\n"
        "def model():\n"
        "    prob = om.Problem()\n"
        "    prob.model.add_subsystem('hidden', om.ExecComp('y = 2 * a'), promotes=['*'])\n"
        "    prob.setup().run_model()\n"
        "    return prob\n"
        "prob = om.Problem()\n"
        "mc = cr.SamplingGroup(model=model, samples=cr.SampleSet({'a': [1, 2]}), outputs=['y'])\n"
        "prob.model.add_subsystem('outer', mc)\n"
        "prob.setup().run_model()\n"
    )
    code = "from openmdao.utils.om import openmdao_cmd; openmdao_cmd()"
    command = [sys.executable, "-c", code, "tree", "script.py"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "outer_sampled" in shown and "hidden" not in shown


def test_empty_and_shapeless_inputs():
    class Ballasted(om.ExplicitComponent):
        def setup(self):
            self.add_input("load", 1.0, shape=())
            self.add_input("arm", 2.0, shape=())
            self.add_input("ballast", np.zeros(0))
            self.add_output("moment", shape=())
            self.declare_partials("moment", "arm", method="fd")

        def compute(self, inputs, outputs):
            outputs["moment"] = inputs["load"] * inputs["arm"] + inputs["ballast"].sum()

    prob = started(sampled(Ballasted, {"load": LOADS}, outputs=["moment"]), arm=3.0)
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("moment_samples"), 3 * LOADS)
    assert_totals(prob, ["moment_samples"], ["arm"])
