"""One test for each thing that the package takes from OpenMDAO's private names."""

import re
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

from openmdao_cribdo import _openmdao


class Probe(om.ExplicitComponent):
    """y = 2 x and z = u. It notes what ``look`` sees during each compute and linearisation."""

    look = staticmethod(lambda component: None)

    def setup(self):
        self.seen = {"compute": [], "partials": []}
        self.add_input("x", 1.0)
        self.add_input("u", 1.0)
        self.add_output("y")
        self.add_output("z")
        self.declare_partials("y", "x", val=2.0)

    def compute(self, inputs, outputs):
        self.seen["compute"].append(self.look(self))
        outputs["y"], outputs["z"] = 2 * inputs["x"], inputs["u"]

    def compute_partials(self, inputs, partials):
        self.seen["partials"].append(self.look(self))


@pytest.fixture
def prob():
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("c", Probe(), promotes=["*"])
    prob.model.add_design_var("x", lower=0, upper=5, ref=4)
    prob.model.add_objective("y")
    prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    return prob.setup(mode="rev", force_alloc_complex=True)


def test_every_function_is_tested():
    here = "".join(path.read_text() for path in Path(__file__).parent.glob("test_openmdao_*.py"))
    here += (Path(__file__).parent / "study" / "test_pyoptsparse_stops.py").read_text()
    for name in re.findall(r"^def ([a-z]\w+)", Path(_openmdao.__file__).read_text(), re.M):
        assert f"_openmdao.{name}" in here


def chain(kind, mode, solver):
    """Long arrays go whole, scaled, converted and reversed, from one output to several inputs."""
    size = _openmdao.BlockTransfers.SHORTEST_BLOCK
    ramp, group = np.linspace(1, 2, size), kind()
    group.add_subsystem("make", Ramps(ramp=ramp), promotes=["x"])
    wires = [("y", "m", None), ("y", "m", None), ("z", "m", None), ("y", "cm", None)]
    for number, (source, units, indices) in enumerate([*wires, ("y", "m", om.slicer[::-1])]):
        group.add_subsystem(f"sum{number}", Weighed(ramp=ramp, units=units))
        group.connect(f"make.{source}", f"sum{number}.v", src_indices=indices)
    group.linear_solver = solver()
    prob = om.Problem()
    prob.model.add_subsystem("g", group)
    prob.setup(mode=mode, force_alloc_complex=True).run_model()
    of = [f"g.sum{number}.total" for number in range(5)]
    totals = prob.compute_totals(of, "g.x", return_format="array").ravel()
    return prob, np.ravel([prob.get_val(name) for name in of]), totals


class Ramps(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("ramp")

    def setup(self):
        self.add_input("x", 1.5)
        self.add_output("y", self.options["ramp"], units="m")
        self.add_output("z", self.options["ramp"], units="m", ref=7.0)
        self.declare_partials("*", "x", method="cs")

    def compute(self, inputs, outputs):
        outputs["y"] = self.options["ramp"] * inputs["x"] ** 2
        outputs["z"] = self.options["ramp"] / inputs["x"]


class Weighed(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("ramp")
        self.options.declare("units")

    def setup(self):
        self.add_input("v", self.options["ramp"], units=self.options["units"])
        self.add_output("total")
        self.declare_partials("total", "v", val=self.options["ramp"][None])

    def compute(self, inputs, outputs):
        outputs["total"] = self.options["ramp"] @ inputs["v"]


@pytest.mark.parametrize("solver", [om.LinearRunOnce, om.LinearBlockJac])
@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_block_transfers_give_what_a_plain_group_does(mode, solver):
    _, *right = chain(om.Group, mode, solver)
    prob, *found = chain(_openmdao.BlockTransfers, mode, solver)
    np.testing.assert_allclose(found, right, rtol=1e-10)
    assert set(vars(prob.model.g)["_blocks"]) == {"g.sum0.v", "g.sum1.v"}
    prob.set_complex_step_mode(True)
    prob.set_val("g.x", 1.5 + 1e-30j)
    prob.run_model()
    assert prob.get_val("g.sum0.total").imag / 1e-30 == pytest.approx(found[1][0])


def test_root_of(prob):
    assert _openmdao.root_of(prob.model.c) is prob.model


def test_driver_step(prob):
    prob.model.c.look = _openmdao.driver_step
    prob.run_model()
    prob.run_driver()
    name = "ScipyOptimize_SLSQP"
    assert prob.model.c.seen["compute"][:3] == [None, (name, 0), (name, 1)]


def test_total_derivative_seeds(prob):
    prob.model.c.look = _openmdao.total_derivative_seeds
    prob.run_model()
    prob.compute_totals("y", "x")
    prob.model.run_linearize()
    assert prob.model.c.seen["partials"] == [({"c.y"}, {prob.model.get_source("x")}), None]


def test_wiring_ignores_missing_partials(prob):
    prob.final_setup()
    assert {("c.u", "c"), ("c", "c.z")} <= set(_openmdao.wiring(prob.model).edges)
    assert list(_openmdao.derivative_wiring(prob.model).successors("c.u")) == []
    assert list(_openmdao.derivative_wiring(prob.model).successors("c.x")) == ["c.y"]


def test_is_indexed():
    prob = om.Problem()
    prob.model.add_subsystem("a", om.IndepVarComp("v", [1.0, 2.0]))
    prob.model.add_subsystem("c", Probe())
    prob.model.connect("a.v", "c.x", src_indices=[1])
    prob.setup().final_setup()
    assert [_openmdao.is_indexed(prob.model, name) for name in ("c.x", "c.u")] == [True, False]


def test_flat_source_and_overwrite_input(prob):
    prob.model.c.look = lambda component: _openmdao.overwrite_input(component, "u", 7.0)
    prob.final_setup()
    _openmdao.flat_source(prob.model, "x")[:] = 3
    prob.run_model()
    assert [prob.get_val(name)[0] for name in "uzy"] == [7, 7, 6]


def test_set_options_acts_on_values_and_derivatives(prob):
    prob.run_model()
    variables, objectives, constraints = _openmdao.driver_metadata(prob)
    assert (list(objectives), constraints) == (["y"], {})
    before = {"ref": 4, "ref0": None, "lower": 0, "upper": 5}
    with _openmdao.with_options(prob.model, variables["x"], upper=3):
        assert _openmdao.options_of(variables["x"]) == before | {"upper": 3}
        _openmdao.set_options(prob.model, variables["x"], adder=np.ones(1), scaler=10.0)
        assert prob.driver.get_design_var_values()["x"] == 20
        assert prob.compute_totals(driver_scaling=True)["y", "x"] == pytest.approx(0.2)
    assert _openmdao.options_of(variables["x"]) == before
    assert prob.driver.get_design_var_values()["x"] == 0.25
    assert isinstance(_openmdao.scalar_if_single(np.ones(1)), float)


def test_is_evaluating(prob):
    prob.model.c.look = lambda component: _openmdao.is_evaluating(prob.model)
    prob.run_model()
    prob.compute_totals()
    assert prob.model.c.seen == {"compute": [True], "partials": [True]}
    assert not _openmdao.is_evaluating(prob.model)


def test_forget_optimization(prob):
    _openmdao.forget_optimization(prob.model)
    prob.final_setup()
    assert not prob.model.get_design_vars() and not prob.model.get_responses()


def test_approximates(prob):
    assert not _openmdao.approximates(prob.model)
    prob.model.approx_totals(step=1e-3)
    assert _openmdao.approximates(prob.model)


def test_declared_partials(prob):
    prob.final_setup()
    assert [meta["val"].item() for meta in _openmdao.declared_partials(prob.model.c)] == [2]


def test_unrecorded_and_run_as_driver_case(prob):
    prob.final_setup()
    (recorder,) = _openmdao.recorders(prob)
    with _openmdao.unrecorded(prob.model):
        _openmdao.run_as_driver_case(prob, None)
    assert _openmdao.recorded_cases(recorder) == 0
    _openmdao.run_as_driver_case(prob, "last")
    (case,) = om.CaseReader(_openmdao.recorder_path(recorder)).list_cases(out_stream=None)
    assert case.startswith("last_") and _openmdao.recorded_cases(recorder) == 1


def test_setup_state(prob):
    assert not _openmdao.is_set_up(om.Problem()) and not _openmdao.is_set_up(om.Problem(prob.model))
    assert _openmdao.is_set_up(prob) and not _openmdao.is_finally_set_up(prob)
    prob.final_setup()
    assert _openmdao.is_finally_set_up(prob)
    arguments = {"mode": "rev", "force_alloc_complex": True, "derivatives": True}
    assert _openmdao.setup_arguments(prob) == arguments


def test_set_design_and_scipy_optimum(prob):
    assert _openmdao.scipy_optimum(prob) is None
    prob.run_driver()
    assert "successfully" in _openmdao.scipy_message(prob)
    assert _openmdao.scipy_optimum(prob) == pytest.approx([0])
    for scaled, right in ((True, 2), (False, 0.5)):
        _openmdao.set_design(prob, np.array([0.5]), scaled)
        assert prob.get_val("x") == right


def test_set_design_follows_indices_units_and_scaling():
    prob = om.Problem()
    prob.model.add_subsystem("c", om.ExecComp("y = t", shape=(2, 2), units="degC"), promotes=["*"])
    prob.model.add_design_var("t", indices=([1, 0], [0, 1]), units="degF", ref0=32, ref=50)
    prob.setup().final_setup()
    _openmdao.set_design(prob, np.array([2.0, 3.0]), scaled=True)
    np.testing.assert_allclose(prob.get_val("t"), [[1, 30], [20, 1]])


def test_release():
    solver = om.NewtonSolver(solve_subsystems=False, iprint=-1)
    solver.linear_solver = om.DirectSolver()
    for _ in range(2):
        prob = om.Problem()
        prob.model.add_subsystem("c", om.ExecComp("y = 2 * x"))
        prob.model.nonlinear_solver = _openmdao.release(solver)
        prob.setup().run_model()
        assert prob.get_val("c.y") == pytest.approx(2)
