"""What one run of a driver leaves: its design, its cases, its output and the user's settings."""

import numpy as np
import openmdao.api as om
import pytest
from problems import column, column_samples, cvxpy_area, started

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp

LOADS = cr.Uncertainty({"F": cr.normal(10, 1)}).sample(256)
WORST = cr.superquantile(LOADS["F"], 0.95)


class Bar(om.Group):
    """It declares its variable and responses in setup, where OpenMDAO's setters do not reach."""

    def initialize(self):
        self.options.declare("given")

    def setup(self):
        variable, constraint = self.options["given"]
        mc = cr.SamplingGroup(
            model=lambda: om.ExecComp(["u = F / a", "cost = a"], a={"val": 20.0, "units": "m"}),
            samples=LOADS,
            nominal=["cost"],
        )
        mc.add_risk("risk", cr.SuperquantileComp(alpha=0.95), of="u")
        self.add_subsystem("mc", mc, promotes=["*"])
        self.add_design_var("a", **{"lower": 5, "upper": 30} | variable)
        self.add_constraint("risk.superquantile", upper=1.0, **constraint)
        self.add_objective("cost", ref=10)


@pytest.mark.parametrize(
    "given",
    [
        ({}, {"scaler": -1.0}),
        ({}, {"ref": -2.0}),
        ({}, {"ref0": 2.0, "ref": 1.0}),
        ({"ref": -20.0}, {}),
        ({"units": "cm", "lower": 500, "upper": 3000, "scaler": -1e-3, "adder": 7.0}, {}),
    ],
)
def test_a_negative_scaler_does_not_reverse_a_bound(given):
    prob = om.Problem(Bar(given=given), om.ScipyOptimizeDriver(disp=False)).setup()
    prob.run_model()
    before = prob.driver.get_design_var_values() | prob.driver.get_constraint_values()
    found = cr.optimize(prob, num_samples=100, seed=1)
    assert (found.status, found.objective) == ("converged", pytest.approx(WORST, rel=1e-5))
    assert any("negative scaler" in note for note in found.notes)
    prob.set_val("a", 20)
    prob.run_model()
    after = prob.driver.get_design_var_values() | prob.driver.get_constraint_values()
    np.testing.assert_allclose([*after.values()], [*before.values()])


def test_case_names_are_unique_over_several_calls():
    prob = column(cr.SuperquantileComp(alpha=0.9, limit=1), 256)
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    started(prob).run_driver()
    for options in {}, {"screening": True}, {}:
        found = cr.optimize(prob, num_samples=100, **options)
    prob.cleanup()
    reader = om.CaseReader("cases.sql")
    names = reader.list_cases(out_stream=None)
    assert len(set(names)) == len(names) > 10
    assert reader.get_case(names[-1])["area"] == found.objective


@pytest.mark.parametrize("disp", [False, True])
def test_disp_false_silences_the_driver_but_not_the_model(disp, capsys):
    class Talking(ShortColumnComp):
        def compute(self, inputs, outputs):
            print("meshing")
            super().compute(inputs, outputs)

    prob = column(cr.SuperquantileComp(alpha=0.9, limit=1), 256, model=Talking)
    prob.driver.options.set(maxiter=2, disp=disp)
    with pytest.warns(cr.RiskWarning):
        cr.optimize(started(prob, w=15, h=15), num_samples=100)
    lines = set(capsys.readouterr().out.splitlines())
    assert "Optimization FAILED." in lines if disp else lines == {"meshing"}


def test_a_result_beyond_its_bounds_is_clipped():
    prob = column(cr.SuperquantileComp(alpha=0.9, limit=0.01), 256, "COBYLA")
    prob.driver.options["invalid_desvar_behavior"] = "raise"
    with pytest.warns(cr.RiskWarning):
        found = cr.optimize(started(prob), num_samples=100)
    assert (found.status, found.design) == ("infeasible", {"w": 15, "h": 25})


def test_an_evaluation_that_was_cut_short_is_no_best_design():
    """Its objective is already the new design's, while its risk is still the last one's."""
    tried = []

    def interrupt(w):
        tried.append(w[0].real)
        if w[0].real < 8:
            raise KeyboardInterrupt
        return w

    class Gate(om.ExplicitComponent):
        def setup(self):
            self.add_input("size")
            self.add_output("w")
            self.declare_partials("w", "size", val=1.0)

        def compute(self, inputs, outputs):
            outputs["w"] = interrupt(inputs["size"])

    mc = cr.SamplingGroup(model=ShortColumnComp, samples=column_samples(256))
    mc.add_risk("risk", cr.SuperquantileComp(alpha=0.9, limit=1), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("f", om.ExecComp("cost = 100 * size"), promotes=["*"])
    prob.model.add_subsystem("gate", Gate(), promotes=["*"])
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_design_var("size", lower=5, upper=15)
    prob.model.add_objective("cost")
    with pytest.raises(KeyboardInterrupt) as caught:
        cr.optimize(started(prob, size=14, h=25))
    assert min(tried) < 8 and caught.value.certificate.design == {"size": 14}


def test_the_checks_cost_the_rest_of_the_model_one_evaluation():
    def counted():
        prob = column(cr.SuperquantileComp(alpha=0.9, limit=1), 256, objective="cost")
        cost = om.ExecComp("cost = area / 200")
        prob.model.add_subsystem("f", cost, promotes=["*"])
        return started(prob), cost

    (plain, plains), (prob, cost) = counted(), counted()
    plain.run_driver()
    found = cr.optimize(prob, num_samples=100)
    assert cost.iter_count <= plains.iter_count + 1
    assert found.objective == pytest.approx(cvxpy_area(column_samples(256), 0.9) / 200, rel=1e-5)


@pytest.mark.parametrize("formulation", ["direct", "auxiliary"])
def test_a_limit_of_zero_in_a_problem_with_no_scaling(formulation):
    """The driver looks for scaling before it starts, and the limit's comes only then."""
    mc = cr.SamplingGroup(model=lambda: om.ExecComp("u = 1e3 * (F - a)", a=20.0), samples=LOADS)
    mc.add_risk("risk", cr.SuperquantileComp(alpha=0.95, limit=0, formulation=formulation), of="u")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_subsystem("f", om.ExecComp("cost = a", a=20.0), promotes=["*"])
    prob.model.add_design_var("a", lower=5, upper=30)
    prob.model.add_objective("cost")
    assert prob.setup().run_driver().success
    np.testing.assert_allclose(prob.get_val("a"), WORST, rtol=1e-5)
