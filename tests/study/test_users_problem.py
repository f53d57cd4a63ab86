"""What the user has done to their Problem outlasts ``optimize``, or ``optimize`` says so."""

import numpy as np
import openmdao.api as om
import pytest
from oracles import ShortColumn
from problems import column, column_samples, limit_state, started

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp


def bpof_limit(limit=0.01, **options):
    return cr.BPoFComp(threshold=1, limit=limit, **options)


class Section(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("losses", np.ones(2))

    def setup(self):
        self.factor = 1.0
        self.add_input("width", 10.0)
        self.add_discrete_input("plies", 1)
        self.add_output("w")
        self.declare_partials("w", "width", method="fd")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        kept = np.prod(self.options["losses"]) * self.factor * discrete_inputs["plies"]
        outputs["w"] = kept * inputs["width"]


class Model(om.Group):
    def initialize(self):
        self.options.declare("vec_size_option", "vec_size")
        self.setups = 0

    def setup(self):
        self.setups += 1
        self.add_subsystem("section", Section(), promotes=["*"])
        mc = cr.SamplingGroup(
            model=ShortColumnComp,
            vec_size_option=self.options["vec_size_option"],
            samples=column_samples(512),
            nominal=["area"],
        )
        mc.add_risk("risk", bpof_limit(0.05), of="g")
        self.add_subsystem("mc", mc, promotes=["*"])
        self.add_design_var("width", lower=2, upper=15)
        self.add_objective("area", ref=200)


def made_anew(**options):
    return started(om.Problem(Model(**options), om.ScipyOptimizeDriver(disp=False)), h=25)


@pytest.mark.parametrize("option", [{"confidence": 0.95}, {"screening": True}])
def test_an_array_option_and_a_discrete_value_are_kept(option):
    prob = made_anew()
    prob.model.section.options["losses"] = np.array([0.9, 0.5])
    prob.set_val("plies", 2)
    found = cr.optimize(prob, **option)
    assert prob.model.setups > 1
    assert ShortColumn(0.9 * found.design["width"], 25).bpof() == pytest.approx(0.05, rel=0.12)


def test_what_cannot_be_kept_is_named():
    prob = made_anew()
    prob.model.section.factor = 0.9
    with pytest.raises(RuntimeError, match=r"'section.w' is 10, and was 9\b.*before setup"):
        cr.optimize(prob, confidence=0.95)


def test_screening_a_model_that_runs_sample_by_sample_needs_no_setup():
    prob = made_anew(vec_size_option=None)
    prob.model.section.factor = 0.9
    found = cr.optimize(prob, screening=True, num_samples=100)
    g = limit_state(column_samples(512), 0.9 * found.design["width"], 25)
    assert prob.model.setups == 1
    np.testing.assert_allclose(prob.get_val("g_samples"), g)
    assert cr.bpof(g, 1) == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("option", [{}, {"confidence": 0.95}, {"screening": True}])
def test_what_is_declared_after_setup_is_ignored_as_under_run_driver(option):
    prob = made_anew()
    prob.model.add_constraint("w", lower=14)
    prob.model.add_design_var("h", lower=15, upper=30)
    found = cr.optimize(prob, **option)
    assert list(found.design) == ["width"] and found.design["width"] < 9
    assert sum("after setup(), so it is ignored" in note for note in found.notes) == 2


@pytest.mark.parametrize("option", ["vec_size", None])
@pytest.mark.parametrize("count", [256, 2048])
def test_a_loaded_case_brings_the_design_and_leaves_the_samples(count, option):
    first = column(bpof_limit(0.05), 256)
    first.add_recorder(om.SqliteRecorder("./cases.sql"))
    first.recording_options["record_inputs"] = True
    found = cr.optimize(started(first), importance_sampling=True, num_samples=2000)
    first.record("end")
    first.cleanup()
    second = started(column(bpof_limit(0.05), count, vec_size_option=option))
    second.load_case(om.CaseReader("cases.sql").get_case("end"))
    second.run_model()
    g = limit_state(column_samples(count), *found.design.values())
    assert second.get_val("risk.bpof")[0] == pytest.approx(cr.bpof(g, 1), rel=1e-12)


def in_a_submodel(outputs, objective="area"):
    inner = column(cr.SuperquantileComp(alpha=0.9, limit=1), 256)
    inner.driver = om.Problem().driver
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    holder = om.SubmodelComp(problem=inner, inputs=["w", "h"], outputs=outputs)
    prob.model.add_subsystem("sub", holder, promotes=["*"])
    prob.model.add_design_var("w", lower=5, upper=15)
    prob.model.add_objective(objective, ref=200)
    return prob


def test_a_limit_inside_a_submodel_is_never_dropped():
    prob = started(in_a_submodel(["area"]))
    prob.run_model()
    for call in (prob.run_driver, lambda: cr.optimize(prob), lambda: cr.certify(prob)):
        with pytest.raises(ValueError, match="SubmodelComp 'sub'"):
            call()


def test_nor_is_one_in_a_submodel_that_no_response_depends_on():
    prob = in_a_submodel(["area"], objective="mass")
    prob.model.add_subsystem("weigh", om.ExecComp("mass = 20 * w", w=10.0), promotes=["*"])
    prob.model.set_input_defaults("w", 10.0)
    with pytest.raises(ValueError, match="SubmodelComp 'sub'"):
        started(prob).run_driver()


def test_a_submodels_risk_that_is_constrained_outside_is_fine():
    prob = in_a_submodel(["area", ("risk.superquantile", "worst")])
    prob.model.add_constraint("worst", upper=1)
    started(prob).run_driver()
    assert prob.get_val("worst")[0] == pytest.approx(1, abs=1e-5)


def test_constraints_by_alias_and_indices_are_all_tightened():
    def solved(*constraints):
        samples = cr.Uncertainty({"x": cr.normal(np.zeros(2), [1, 2])}).sample(64)
        mc = cr.SamplingGroup(model=lambda: om.ExecComp("g = x - d", shape=2), samples=samples)
        mc.add_risk("risk", cr.SuperquantileComp(alpha=0.8), of="g")
        prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
        prob.model.add_subsystem("mc", mc, promotes=["*"])
        prob.model.add_subsystem("f", om.ExecComp("cost = sum(d)", d=np.ones(2)), promotes=["*"])
        prob.model.add_design_var("d", lower=0, upper=9)
        prob.model.add_objective("cost")
        for options in constraints:
            prob.model.add_constraint("risk.superquantile", upper=0, **options)
        return cr.optimize(prob.setup(), confidence=0.95, seed=1, num_samples=1000)

    whole, apart = solved({}), solved({"indices": [0]}, {"indices": [1], "alias": "second"})
    assert apart.verdict == "holds"
    np.testing.assert_allclose(apart.design["d"], whole.design["d"], rtol=1e-5)
