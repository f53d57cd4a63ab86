"""Derivatives in the direction that a model supports, and differences at their true cost."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problem_models import Counted, OneWay
from problems import started
from scipy import stats
from user_models import Fragile, sampled

import openmdao_cribdo as cr

A = np.array([1.0, 2.0, 4.0])
either_path = pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])


def totals(prob, of, wrt):
    prob.run_model()
    return prob.compute_totals(of, wrt, return_format="array")


@either_path
@pytest.mark.parametrize("direction", ["fwd", "rev"])
@pytest.mark.parametrize("chosen", ["outside", "in its problem", "nowhere"])
def test_products_in_one_direction_only(chosen, direction, way):
    def problem(n=1):
        prob = om.Problem()
        prob.model.add_subsystem("c", OneWay(n=n, way=direction), promotes=["*"])
        return prob.setup(mode=direction)

    model = problem if chosen == "in its problem" else partial(OneWay, way=direction)
    mode = direction if chosen == "outside" else "auto"
    prob = started(sampled(model, {"a": A}, outputs=["y"], **way), x=[2.0, 1.0], mode=mode)
    np.testing.assert_allclose(totals(prob, "y_samples", "x"), np.outer(A, [4, 3]))


def differenced(where, n=1, **options):
    """``Counted``, with its finite differences asked for in one of several places."""
    group = om.Group()
    method = "fd" if where.startswith("component") else None
    group.add_subsystem("c", Counted(n=n, method=method, **options), promotes=["*"])
    if method is None:
        group.approx_totals(method="cs" if where == "complex step" else "fd")
    if where.endswith("among others"):
        group, inner = om.Group(), group
        group.add_subsystem("inner", inner, promotes=["*"])
        group.add_subsystem("after", om.ExecComp("z = 2 * y", shape=n), promotes=["*"])
    if "problem" not in where:
        return group
    prob = om.Problem(group)
    group.add_design_var("table")
    group.add_objective("y", index=0)
    prob.setup().run_model()
    return prob


PLACES = ["group", "complex step", "problem", "component", "component of a problem"]
PLACES += ["group among others", "component among others", "problem, group among others"]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("where", PLACES)
def test_differences_touch_only_what_is_needed_and_are_counted(where, discrete):
    model = partial(differenced, where, discrete=discrete)
    prob = started(sampled(model, {"load": A}, outputs=["y"]), t=3.0)
    Counted.points = 0
    np.testing.assert_allclose(totals(prob, "y_samples", "t").ravel(), 6 * A, rtol=1e-6)
    assert prob.model.mc.model_runs == Counted.points == len(A) * (1 + 2)
    sampled_model = prob.model.mc.sampled_model
    assert sampled_model.has_gradients(["y"])
    slopes = sampled_model.linearise(cr.SampleSet({"load": A}))[1]
    np.testing.assert_allclose(slopes["y"]["load"], 9.0, rtol=1e-6)
    assert prob.model.mc.model_runs == Counted.points == len(A) * (1 + 2 + 2)


@pytest.mark.parametrize("where", ["group", "problem", "component", "group among others"])
def test_differences_of_a_vectorised_model_are_counted(where):
    model = partial(differenced, where)
    options = {"inputs": ["t"], "vec_size_option": "n"}
    prob = started(sampled(model, {"load": A[:2]}, outputs=["y"], **options), t=3.0)
    Counted.points = 0
    np.testing.assert_allclose(totals(prob, "y_samples", "t").ravel(), 6 * A[:2], rtol=1e-6)
    assert prob.model.mc.model_runs == Counted.points == 2 * (3 if "others" in where else 2)


@pytest.mark.parametrize(
    "settings",
    [
        {"form": "central", "step": 0.1},
        {"form": "backward", "step": 0.1},
        {"step": 0.1, "step_calc": "rel_avg"},
        {"step": 0.1, "step_calc": "rel_element"},
        {"step": 0.1, "step_calc": "rel_legacy"},
    ],
)
def test_differences_are_those_that_the_user_asked_for(settings):
    def model():
        group = om.Group()
        group.add_subsystem("f", om.ExecComp("y = a * sum(x**3)", x=np.ones(2)), promotes=["*"])
        group.approx_totals(**settings)
        return group

    own = started(om.Problem(model()), x=[2.0, -5.0])
    prob = started(sampled(model, {"a": [1.0]}, outputs=["y"]), x=[2.0, -5.0])
    np.testing.assert_allclose(totals(prob, "y_samples", "x"), totals(own, "y", "x"), rtol=1e-12)


class Loss(om.ExplicitComponent):
    """A rare loss, with partials by the design alone."""

    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        for name in ("load", "x"):
            self.add_input(name, 0.0, shape=self.options["n"])
        for name in ("loss", "twice"):
            self.add_output(name, shape=self.options["n"])
        self.declare_partials("loss", "x", diagonal=True, val=1.0)
        self.declare_partials("twice", "load", diagonal=True, val=2.0)

    def compute(self, inputs, outputs):
        outputs["loss"] = inputs["x"] + 1e6 * np.maximum(inputs["load"] - 4, 0)
        outputs["twice"] = 2 * inputs["load"]


def test_a_partial_that_is_left_out_is_no_proof_of_independence():
    normal = stats.norm()
    assert 1e7 * (normal.pdf(4) - 4 * normal.sf(4)) == pytest.approx(71.45, abs=0.01)
    samples = cr.Uncertainty({"load": normal}).sample(256)
    for seed in range(5):
        risks = {"risk": (cr.SuperquantileComp(alpha=0.9, limit=10), "loss")}
        prob = started(sampled(Loss, samples, risks, vec_size_option="n"))
        assert cr.certify(prob, num_samples=2000, seed=seed).verdict != "holds"
    model = prob.model.mc.sampled_model
    assert not model.is_independent("loss") and not model.has_gradients(["loss"])
    assert model.has_gradients(["twice"])


def test_independence_that_is_stated_is_believed():
    def model():
        comp = Loss()
        comp.declare_partials("twice", "x", dependent=False)
        return comp

    prob = started(sampled(model, {"x": A}, outputs=["twice", "loss"]))
    found = prob.model.mc.sampled_model
    assert found.is_independent("twice") and not found.is_independent("loss")


@pytest.mark.parametrize(("weight", "complete"), [(0, True), (1, False)])
def test_a_gap_on_one_of_two_ways_is_tried_out(weight, complete):
    def model():  # Fragile has no partial by a.
        group = om.Group()
        group.add_subsystem("split", om.ExecComp(f"a = 1 + {weight} * x"), promotes=["*"])
        group.add_subsystem("f", Fragile(), promotes=["*"])
        return group

    prob = started(sampled(model, {"x": A}, outputs=["y"]))
    prob.run_model()
    assert prob.model.mc.sampled_model.has_gradients(["y"]) is complete
