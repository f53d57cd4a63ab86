"""What a study asks of a model: values, both kinds of gradient, true counts, and a stand-in."""

import pickle
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from user_models import Fragile, Root, sampled

import openmdao_cribdo as cr
from openmdao_cribdo.sampling.handover import Handover, handing_over
from openmdao_cribdo.sampling.vectorised import VectorisedGroup

either_path = pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])
X, LOAD = np.array([1.5, 2.0, 3.0]), np.array([2.0, 5.0, -1.0, 0.5])
SCATTER = np.array([[0.9, 1.0, 1.2], [1.1, 0.8, 1.0], [1.0, 1.3, 0.7], [0.6, 1.1, 0.9]])
seen = Counter()


class Stresses(om.ExplicitComponent):
    """stress = load x^2 and mass = sum(x). It counts its points, and cannot take a load of 13."""

    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("size", 3)
        self.options.declare("method", "exact")

    def setup(self):
        n, size, method = self.options["n"], self.options["size"], self.options["method"]
        self.add_input("x", 1.0, shape=(n, size), units="m")
        self.add_input("load", 1.0, shape=n, units="N")
        self.add_output("stress", shape=(n, size))
        self.add_output("mass", shape=n)
        each, point = np.arange(n * size), np.repeat(np.arange(n), size)
        if method != "exact":
            self.declare_partials("*", "*", method=method)
            return
        self.declare_partials("stress", "x", rows=each, cols=each)
        self.declare_partials("stress", "load", rows=each, cols=point)
        self.declare_partials("mass", "x", rows=point, cols=each, val=1.0)

    def compute(self, inputs, outputs):
        seen["runs"] += self.options["n"]
        if np.any(inputs["load"] == 13):
            raise om.AnalysisError("unlucky")
        outputs["stress"] = inputs["load"][:, None] * inputs["x"] ** 2
        outputs["mass"] = inputs["x"].sum(axis=1)

    def compute_partials(self, inputs, partials):
        seen["linearizations"] += self.options["n"]
        partials["stress", "x"] = np.ravel(2 * inputs["load"][:, None] * inputs["x"])
        partials["stress", "load"] = np.ravel(inputs["x"] ** 2)


class Differenced(Stresses):
    compute_partials = om.ExplicitComponent.compute_partials


def ready(samples, model=Stresses, **options):
    prob = started(sampled(model, samples, outputs=["stress"], **options), x=X)
    prob.run_model()
    seen.clear()
    evaluator = prob.model.mc.sampled_model.evaluator
    evaluator.runs = evaluator.linearizations = 0
    return prob, prob.model.mc.sampled_model


def counts(model):
    assert (model.runs, model.linearizations) == (seen["runs"], seen["linearizations"])
    return model.runs, model.linearizations


@either_path
@pytest.mark.parametrize("how", ["add", "multiply"])
def test_one_run_gives_both_kinds_of_gradient(how, way):
    samples = cr.SampleSet({"load": LOAD / 1e3, "x": SCATTER}, units={"load": "kN"})
    _, model = ready(samples, perturb={"x": how}, **way)
    values, by_samples, by_design = model.linearise(samples, {"x": 2 * X}, ["x"])
    x, by_x, by_scatter = (
        (2 * X + SCATTER, 1, 1) if how == "add" else (2 * X * SCATTER, SCATTER, 2 * X)
    )
    slope = 2 * LOAD[:, None] * x
    np.testing.assert_allclose(values["stress"].reshape(4, 3), LOAD[:, None] * x**2)
    np.testing.assert_allclose(by_design["stress"]["x"], (slope * by_x)[:, None] * np.eye(3))
    np.testing.assert_allclose(by_samples["stress"]["x"], (slope * by_scatter)[:, None] * np.eye(3))
    np.testing.assert_allclose(by_samples["stress"]["load"][..., 0], 1e3 * x**2)
    assert counts(model) == (4, 4)
    np.testing.assert_array_equal(model.run(samples, {"x": 2 * X})["stress"], values["stress"])


def test_only_the_wanted_entries_are_solved_for_and_a_store_knows_which(tmp_path):
    samples = cr.SampleSet({"load": LOAD})
    prob, model = ready(samples, store=tmp_path / "runs.db")
    for wanted in ([0], [-1], [0]):
        found = model.linearise(samples, None, ["x"], {"stress": wanted}, by_samples=False)
        right = 2 * LOAD[:, None, None] * np.diag(X * np.eye(3)[wanted[0]])
        np.testing.assert_allclose(found[2]["stress"]["x"], right)
        assert found[1] == {"stress": {}}
    assert seen["linearizations"] == 2 * 4
    prob.cleanup()


@either_path
def test_a_gradient_where_the_model_has_just_run_takes_no_run(way):
    one, other = cr.SampleSet({"load": [7.0]}), cr.SampleSet({"load": [8.0]})
    _, model = ready({"load": LOAD}, **way)
    model.run(one)
    np.testing.assert_allclose(
        model.linearise(one, None, ["x"])[2]["stress"]["x"][0], np.diag(14 * X)
    )
    assert counts(model) == (1, 1)
    design = {"x": X.copy()}
    model.run(other, design)
    design["x"] += 1
    np.testing.assert_allclose(
        model.linearise(other, design)[0]["stress"].ravel(), 8 * (X + 1) ** 2
    )
    assert counts(model) == (3, 2)


@either_path
@pytest.mark.parametrize("kind", [Stresses, partial(Differenced, method="fd")], ids=["exact", "fd"])
@pytest.mark.parametrize("threads", [False, True])
def test_the_counts_are_the_models_own(threads, kind, way):
    """With spare rows, a sample that fails and is tried again, and a subsystem's own gradients."""
    loads = np.arange(37.0)
    with ThreadPoolExecutor(1) as executor:
        more = {"executor": executor} if threads else {}
        prob, model = ready({"load": loads + 0.5}, kind, nominal=["mass"], **way, **more)
        prob.compute_totals(["stress_samples", "mass"], "x")
        counts(model)
        model.evaluator.keep_going = True
        for rows in (slice(None), slice(1), slice(13, 14)):
            model.run(cr.SampleSet({"load": loads[rows]}))
            model.linearise(cr.SampleSet({"load": loads[rows]}), by_design=["x"])
            assert counts(model)[0] > 37
        prob.cleanup()


def test_a_vectorised_model_that_cannot_take_one_point():
    def squeezed(n):
        return om.ExecComp("y = 2 * a + 0 * a[1]", shape=n)

    prob = started(
        sampled(squeezed, {"a": LOAD}, outputs=["y"], nominal=["y"], vec_size_option="n")
    )
    prob.run_model()
    assert prob.get_val("y") == 2 * LOAD.mean()


@either_path
def test_the_nominal_point_is_the_nominal_components(way):
    options = {"nominal_at": {"load": 9.0}, "perturb": {"x": "multiply"}} | way
    _, model = ready({"load": LOAD, "x": SCATTER}, **options)
    values, slopes = model.nominal({"x": 2 * X}, ["mass", "stress"], ["x"])
    mean = SCATTER.mean(axis=0)
    np.testing.assert_allclose(values["stress"], 9 * (2 * X * mean) ** 2)
    np.testing.assert_allclose(slopes["mass"]["x"], [mean])
    assert counts(model) == (1, 1) and model.nominal_outputs == ()


@either_path
def test_varied_inputs_are_those_that_a_design_variable_reaches(way):
    def three(n=1):
        return om.ExecComp("y = a * b * c * d", shape=n, has_diag_partials=True)

    prob = sampled(three, {"a": LOAD}, outputs=["y"], **way)
    prob.model.add_subsystem("before", om.ExecComp("b = 2 * u"), promotes=["*"])
    prob.model.add_design_var("u")
    prob.model.add_design_var("d")
    started(prob).final_setup()
    assert prob.model.mc.sampled_model.varied() == ("b", "d")


def test_a_failure_has_a_kind():
    def kind(model, a):
        prob = started(sampled(model, {"a": [4.0]}, outputs=["y"]))
        prob.run_model()
        found = prob.model.mc.sampled_model
        (failure,) = found.evaluator.probe(found.design(), {"a": a}, ["y"]).failures.values()
        copy = pickle.loads(pickle.dumps(failure))
        assert (copy.kind, copy) == (failure.kind, failure)
        return failure.kind

    class Misleading(om.ExecComp):
        def compute(self, inputs, outputs):
            if inputs["a"] < 0:
                raise ValueError("Solver 'mine' failed to converge")

    negative = np.array([[-1.0]])
    assert kind(Root, negative) == "solver"
    assert kind(partial(Misleading, "y = a"), negative) == "error"
    assert kind(Fragile, negative) in ("error", "not finite")


class Plane:
    def __init__(self, size):
        self.matrix = np.random.default_rng(0).normal(size=(size, size))

    def values(self, design, nominal):
        return {"stress": self.matrix @ design["x"], "mass": np.array([5.0])}

    def derivatives(self, design, nominal):
        return {} if nominal else {("stress", "x"): self.matrix[None]}


@either_path
@pytest.mark.parametrize(("size", "rows"), [(3, 8), (100, 128)], ids=["dense", "sparse"])
def test_a_stand_in_answers_for_the_model(size, rows, way):
    samples = cr.SampleSet({"load": np.linspace(1, 2, rows)})
    risks = {"risk": (cr.MeanComp(), "stress")}
    prob = sampled(partial(Stresses, size=size), samples, risks, nominal=["mass"], **way)
    started(prob).run_model()
    prob.compute_totals("risk.mean", "x")
    group, plane, x = prob.model.mc, Plane(size), np.linspace(1, 3, size)
    evaluator = group.sampled_model.evaluator

    def set_up_again():
        with handing_over({"mc": Handover(evaluator, samples)}):
            started(prob, x=x).final_setup()
        return isinstance(group.mc_sampled, VectorisedGroup)

    evaluator.stand_in, before = plane, group.model_runs
    assert not set_up_again()
    group.use_samples(cr.SampleSet({"load": [1.0]}))
    prob.run_model()
    totals = prob.compute_totals(["risk.mean", "mass"], "x")
    np.testing.assert_allclose(prob.get_val("risk.mean").ravel(), plane.matrix @ x)
    np.testing.assert_allclose(totals["risk.mean", "x"], plane.matrix)
    assert prob.get_val("mass") == 5 and not totals["mass", "x"].any()
    assert group.model_runs == before
    evaluator.stand_in = None
    group.use_samples(samples)
    for _ in range(2):
        prob.run_model()
        found = prob.compute_totals("risk.mean", "x", return_format="array")
        np.testing.assert_allclose(found, np.diag(3 * x), atol=1e-12)
        assert set_up_again() == bool(way)


@pytest.mark.parametrize("solver", [om.LinearRunOnce, om.DirectSolver, om.ScipyKrylov])
def test_long_partials_under_any_linear_solver(solver):
    loads, x = np.linspace(1, 2, 400), np.linspace(1, 3, 52)
    risks = {"risk": (cr.SuperquantileComp(alpha=0.95), "stress")}
    prob = sampled(partial(Stresses, size=52), {"load": loads}, risks)
    prob.model.linear_solver = solver()
    started(prob)
    for sign in (1, -1):
        prob.set_val("x", x)
        prob.final_setup()
        prob.model.mc.use_samples(cr.SampleSet({"load": loads[::sign]}))
        prob.run_model()
        found = prob.compute_totals("risk.superquantile", "x", return_format="array")
        np.testing.assert_allclose(found, np.diag(2 * x * loads[-20:].mean()), atol=1e-8)
