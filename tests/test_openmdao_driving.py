"""Each private name of OpenMDAO that it takes to drive a Problem and set it up again."""

import openmdao.api as om
import pytest

from openmdao_cribdo import _openmdao


@pytest.fixture
def prob():
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("c", om.ExecComp(["y = (x - 3)**2", "z = x"]), promotes=["*"])
    prob.model.add_design_var("x")
    prob.model.add_objective("y")
    return prob


def test_driver_name(prob):
    assert _openmdao.driver_name(prob) == "ScipyOptimize_SLSQP"


def test_recorders_on(prob):
    prob.model.add_recorder(recorder := om.SqliteRecorder("cases.sql"))
    assert _openmdao.recorders_on(prob.model) == [recorder]
    assert _openmdao.recorders_on(prob.driver) == []


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.DerivativesWarning")
def test_recolor(prob):
    prob.driver.use_fixed_coloring("missing.pkl")
    _openmdao.recolor(prob.driver)
    assert prob.setup().run_driver().success


def test_submodels():
    class Asking(om.ExecComp):
        def setup(self):
            self.holder = _openmdao.enclosing_submodel(self)
            super().setup()

    inner, outer = om.Problem(), om.Problem()
    inside = inner.model.add_subsystem("c", Asking(["y = x", "z = x"]))
    holder = om.SubmodelComp(problem=inner, inputs=["c.x"], outputs=[("c.y", "y"), ("c.z", "z")])
    outer.model.add_subsystem("sub", holder)
    outside = outer.model.add_subsystem("c", Asking("y = x"))
    outer.model.add_constraint("sub.z", upper=0)
    outer.setup().final_setup()
    assert (inside.holder, outside.holder) == (holder, None)
    assert _openmdao.submodel_of(holder) is inner.model
    assert _openmdao.constrained_inside(holder) == ["c.z"]
    assert not _openmdao.optimizes_itself(holder)
    inner.driver = om.ScipyOptimizeDriver()
    assert _openmdao.optimizes_itself(holder)


def test_watching_driver(prob):
    seen = []
    with _openmdao.watching_driver(prob.setup(), lambda error: seen.append(prob["x"].item())):
        prob.run_driver()
    assert (len(seen), seen[0], seen[-1]) == (prob.driver.iter_count, 1, pytest.approx(3))
    count = len(seen)
    prob.run_driver()
    assert len(seen) == count


def test_watching_driver_sees_an_error_that_the_driver_swallows(prob):
    class Failing(om.ExplicitComponent):
        def setup(self):
            self.add_input("x")
            self.add_output("unused")

        def compute(self, inputs, outputs):
            if inputs["x"] == 2:
                raise om.AnalysisError("no mesh")

    seen = []
    prob.model.add_subsystem("d", Failing(), promotes=["*"])
    prob.driver = om.DOEDriver([[("x", x)] for x in (1.0, 2.0, 3.0)])
    try:
        raise KeyError("that the caller is handling")
    except KeyError:
        with _openmdao.watching_driver(prob.setup(), seen.append):
            prob.run_driver()
    assert [type(error) for error in seen] == [type(None), om.AnalysisError, type(None)]


def test_declared_too_late_and_undeclare(prob):
    prob.setup().model.add_constraint("z", upper=2)
    assert _openmdao.declared_too_late(prob.model) == ["z"]
    _openmdao.undeclare(prob.setup().model, ["z"])
    prob.run_driver()
    assert prob["x"] == pytest.approx(3)


def test_set_up_again(prob):
    prob.model.add_recorder(om.SqliteRecorder("cases.sql"))
    prob.setup(mode="rev", force_alloc_complex=True).run_model("a")
    page = prob.get_reports_dir(force=True) / "page.html"
    page.write_text("kept")
    _openmdao.set_up_again(prob)
    prob.run_model("b")
    prob.set_complex_step_mode(True)
    assert page.read_text() == "kept"
    assert len(om.CaseReader(prob.get_outputs_dir() / "cases.sql").get_cases()) == 2


def test_carry_over_recording_and_approximation():
    old, prob = om.Group(), om.Problem()
    old.add_recorder(om.SqliteRecorder("./cases.sql"))
    old.approx_totals(step=0.5)
    new = prob.model.add_subsystem("g", om.Group(), promotes=["*"])
    new.add_subsystem("c", om.ExecComp("y = x**2"), promotes=["*"])
    prob.setup()
    _openmdao.carry_over_recording_and_approximation(old, new)
    prob.run_model()
    assert len(om.CaseReader("cases.sql").get_cases()) == 1
    assert prob.compute_totals("y", "x", return_format="array") == pytest.approx(2.5)
