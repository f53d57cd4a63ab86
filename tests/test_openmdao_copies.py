"""One test for each private name of OpenMDAO that copies of a model rest on."""

import os

import numpy as np
import openmdao.api as om
import pytest
from problem_models import Arctan, Counted

from openmdao_cribdo import _openmdao


def holding(system):
    prob = om.Problem()
    prob.model.add_subsystem("c", system, promotes=["*"])
    return prob


@pytest.mark.filterwarnings("error:The problem name")
def test_unseen(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    old, environment = om.Problem(name="mine", reports=False), dict(os.environ)
    with _openmdao.unseen(str(tmp_path / "aside")) as is_new:
        assert not is_new(old)
        new = om.Problem(name="mine", reports=["n2"]).setup()
        assert is_new(new) and is_new(om.Problem(name="unused"))
    new.run_model()
    assert new.get_outputs_dir().parent == tmp_path / "aside" and not list(tmp_path.iterdir())
    assert dict(os.environ) == environment
    om.Problem(name="unused", reports=False)


@pytest.mark.parametrize("given", [{}, {"reports": []}, {"name": "a b", "reports": ["n2"]}])
def test_with_its_keywords(given, tmp_path):
    with _openmdao.unseen(str(tmp_path)):
        assert _openmdao.with_its_keywords(lambda: om.Problem(**given))[1] == given


def test_inherited():
    prob = holding(om.ExecComp("y = x"))
    prob.model_options["c"] = {"shape": 2}
    assert _openmdao.inherited(prob.setup(mode="rev").model.c) == ({"c": {"shape": 2}}, "rev")


def test_drop_recorders(tmp_path):
    prob = holding(Arctan()).setup()
    for number, owner in enumerate(
        [prob, prob.driver, prob.model.c, prob.model.c.nonlinear_solver]
    ):
        owner.add_recorder(om.SqliteRecorder(tmp_path / f"{number}.sql"))
    _openmdao.drop_recorders(prob)
    prob.run_driver()
    assert not list(tmp_path.rglob("*.sql"))


def test_unsized_inputs():
    prob = holding(om.ExecComp("y = x + z", shape_by_conn=True)).setup()
    prob.set_val("x", np.ones(3))
    assert _openmdao.unsized_inputs(prob.model) == ["z"]


def test_discrete_sources():
    prob = holding(Counted(discrete=True)).setup()
    prob.final_setup()
    _openmdao.discrete_sources(prob.model)[prob.model.get_source("material")] = ["oak"]
    prob.run_model()
    assert prob.get_val("c.material", from_src=False) == ["oak"]


@pytest.mark.parametrize("asked", [False, True])
def test_is_complex(asked):
    prob = holding(Counted()).setup(force_alloc_complex=asked)
    prob.final_setup()
    assert _openmdao.is_complex(prob.model) is asked


def test_set_up_solver_and_last_residual():
    prob = holding(Arctan()).setup()
    prob.final_setup()
    assert _openmdao.last_residual(prob.model.c) is None
    prob.model.c.linear_solver = solver = om.DirectSolver()
    _openmdao.set_up_solver(solver, prob.model.c)
    prob.set_val("a", 1.0)
    prob.run_model()
    assert _openmdao.last_residual(prob.model.c) == pytest.approx((0, np.pi / 4), abs=1e-9)
    assert prob.compute_totals("x", "a", return_format="array") == pytest.approx(1)


def test_expressions():
    prob = holding(om.ExecComp(["y = sin(x)", "z = a * b"])).setup()
    assert _openmdao.expressions(prob.model.c) == [({"y"}, {"x"}), ({"z"}, {"a", "b"})]


def test_declared_and_independent_pairs():
    comp = Counted()
    comp.declare_partials("*", "*", dependent=False)
    comp.declare_partials("y", "t*", dependent=False)
    comp.declare_partials("y", "t")
    holding(comp).setup().final_setup()
    assert _openmdao.declared_pairs(comp) - {("c.y", "c.y")} == {("c.y", "c.t")}
    assert _openmdao.independent_pairs(comp) == {("c.y", "c.table")}


def test_approximation():
    group = om.Group()
    group.approx_totals(method="cs", step=1e-20)
    assert _openmdao.approximation(group) == {"method": "cs", "step": 1e-20}


def test_forget_relevance_restart_approximations_and_only_between():
    group = holding(Counted()).model
    group.approx_totals()
    prob = holding(group)
    prob.model.add_design_var("load")
    prob.model.add_objective("y")
    prob.setup().run_model()
    _openmdao.forget_relevance(prob.model)
    for wrt, steps in (("t", 1), ("table", 200)):
        Counted.points = 0
        _openmdao.restart_approximations(prob.model)
        with _openmdao.only_between(prob.model, ["y"], [wrt]):
            prob.model.run_linearize()
        assert Counted.points == steps


@pytest.mark.parametrize(("mode", "seeded", "wanted"), [("fwd", "x", "y"), ("rev", "y", "x")])
def test_total_product(mode, seeded, wanted):
    prob = holding(om.ExecComp("y = 3 * x", x={"shape": ()}, y={"shape": (), "ref": 7.0})).setup()
    prob.run_model()
    prob.model.run_linearize()
    found = _openmdao.total_product(prob.model, mode, {seeded: np.array([2.0])}, [wanted])
    assert found[wanted] == pytest.approx([6])


def test_forget_scopes():
    class Renamed(om.Group):
        part = "one"

        def setup(self):
            self.add_subsystem(self.part, om.ExecComp("y = 3 * x"), promotes=["*"])

    prob = holding(Renamed())
    for prob.model.c.part in ("one", "other"):
        prob.setup().run_model()
        _openmdao.forget_scopes(prob.model.c)
        assert prob.compute_totals("y", "x", return_format="array") == 3


def test_drop_coloring():
    prob = holding(om.ExecComp("y = maximum(x, 0)", shape=3)).setup()
    prob.set_val("x", [1.0, -1.0, -1.0])
    prob.run_model()
    prob.compute_totals("y", "x")
    _openmdao.drop_coloring(prob.model)
    prob.set_val("x", 1.0)
    prob.run_model()
    np.testing.assert_allclose(prob.compute_totals("y", "x", return_format="array"), np.eye(3))


def test_declared_variables_and_constraints():
    prob = holding(om.ExecComp("y = x", shape=3, units="m"))
    prob.model.add_design_var("x", lower=1.0, upper=9.0, ref=5.0, units="cm")
    prob.model.add_constraint("y", equals=2.0, ref=4.0, indices=[-1], alias="end")
    prob.model.add_objective("y", index=0)
    prob.setup().final_setup()
    ((system, variable),) = _openmdao.declared_variables(prob.model)
    assert system is prob.model
    assert [variable[key] for key in ("name", "lower", "upper", "units")] == ["x", 1, 9, "cm"]
    ((_, constraint),) = _openmdao.declared_constraints(prob.model)
    assert (constraint["alias"], constraint["equals"]) == ("end", 2.0)
    assert constraint["indices"].shaped_array().tolist() == [2]


def test_a_problem_of_a_subclass_is_known_to_be_new(tmp_path):
    class Aircraft(om.Problem):
        pass

    earlier = Aircraft(name="earlier")
    with _openmdao.unseen(str(tmp_path)) as is_new:
        assert is_new(Aircraft()) and is_new(Aircraft(name="with spaces")) and not is_new(earlier)
