"""Each mistake in a conversion is reported before the costly work, with the line to write."""

import re

import openmdao.api as om
import pytest
from scripts import ROD, WEIGHT, aircraft, changed, tie_rod

import openmdao_cribdo as cr

ONE = cr.normal(1, 0.1)
MISTAKES = {
    "Did you mean 'load'?": {"uncertain": {"laod": ONE}},
    "uncertain names 'stress', which the model computes": {"uncertain": {"stress": ONE}},
    "perturb={'area': 'multiply'}": {"uncertain": {"area": ONE}},
    "uncertain must map names": {"uncertain": [ONE]},
    "Write pof=1e-3 or bpof=1e-3": {"bpof": None},
    "bpof must be a probability": {"bpof": 0},
    "For 5%, write 0.05": {"bpof": {"usage": 5}},
    "pof and bpof are both numbers": {"pof": 0.1},
    "Did you mean 'usage'?": {"bpof": {"useage": 0.1}},
    "is given two limits": {"bpof": {"usage": 0.1}, "pof": {"usage": 0.1}},
    "in both bpof and nominal_constraints": {
        "bpof": {"usage": 0.1},
        "nominal_constraints": ["usage"],
    },
    "limits nothing": {"nominal_constraints": ["usage"]},
    "Did you mean 'series'?": {"system": "serial"},
    "objective must be 'nominal', 'mean' or": {"objective": "mass"},
    "Did you mean 'workers'?": {"worker": 2},
    "Write cr.optimize(prob, surrogate=...)": {"surrogate": True},
    "Write inputs=['area']": {"inputs": []},
    "Use a SamplingGroup with run_driver=True": {"run_driver": True},
    "got the Problem itself": {"model": om.Problem(reports=False)},
    "trim={variable: 'excess'}, where the variable is one of 'alpha', 'span'": {
        "model": aircraft,
        "uncertain": WEIGHT,
    },
    "write nominal_constraints=['excess']": {"model": aircraft, "uncertain": WEIGHT},
    "which is an equality": {"model": aircraft, "uncertain": WEIGHT, "bpof": {"excess": 0.1}},
}


@pytest.mark.parametrize("text", MISTAKES)
def test_the_message(text):
    with pytest.raises((ValueError, TypeError), match=re.escape(text)):
        cr.under_uncertainty(**{"model": tie_rod, "uncertain": ROD, "bpof": 0.1} | MISTAKES[text])


def test_a_connected_input_is_told_its_source():
    def more(prob):
        prob.model.add_subsystem("given", om.IndepVarComp("force", 5e4, units="N"))
        prob.model.connect("given.force", "load")

    with pytest.raises(ValueError, match=re.escape("{'given.force': ...}")):
        cr.under_uncertainty(changed(tie_rod, more), ROD, bpof=0.1)


def test_an_equality_that_nothing_moves_stays():
    def more(prob):
        prob.model.add_subsystem("c", om.ExecComp("side = area**0.5", area={"units": "mm**2"}))
        prob.model.promotes("c", any=["*"])
        prob.model.set_input_defaults("area", 500.0)
        prob.model.add_constraint("side", equals=20)

    found = cr.optimize(cr.under_uncertainty(changed(tie_rod, more), ROD, bpof=0.1))
    assert found.verdict == "holds" and found.design["area"] == pytest.approx(400)


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_a_limit_too_rare_for_plain_sampling(confidence):
    prob = cr.under_uncertainty(tie_rod, ROD, bpof=1e-6)
    with pytest.raises(ValueError, match=r"too rare for plain sampling.*surrogate=True"):
        cr.optimize(prob, confidence)
    assert prob.model.mc.model_runs == 0


def test_a_constant_that_samples_cannot_bound_ends_the_call_early_with_the_fix():
    class Width(om.ExplicitComponent):
        def setup(self):
            self.add_input("area", units="mm**2")
            self.add_input("load", units="N")
            self.add_output("width")
            self.declare_partials("*", "*", method="cs")

        def compute(self, inputs, outputs):
            outputs["width"] = inputs["area"] / 4000

    def more(prob):
        prob.model.add_subsystem("width", Width(), promotes=["*"])
        prob.model.set_input_defaults("area", 500.0, "mm**2")
        prob.model.set_input_defaults("load", 5e4, "N")
        prob.model.add_constraint("width", upper=1)

    prob = cr.under_uncertainty(changed(tie_rod, more), ROD, bpof=0.1)
    with pytest.warns(cr.RiskWarning):
        found = cr.optimize(prob, confidence=0.95)
    assert "nominal_constraints" in str(found)
    assert found.status == "not certified" and found.risks["mc.width"].verdict == "inconclusive"
