"""A partial that is zero at one sample need not be zero at the next."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from scipy import stats
from user_models import sampled

import openmdao_cribdo as cr

# Every tie is slack in some sample, and all but one in the first.
LOADS = np.array([[-1.0, -2.0, 0.5], [2.0, -1.0, 3.0], [1.5, 4.0, -1.0], [-3.0, 0.7, 2.0]])
AREA = np.array([2.0, 3.0, 5.0])
USAGE = "usage = maximum(load, 0) / area"


class Ties(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("shape")
        self.options.declare("method", None)

    def setup(self):
        for name in ("load", "area"):
            self.add_input(name, -np.ones(self.options["shape"]))
        self.add_output("usage", shape=self.options["shape"])

    def setup_partials(self):
        if self.options["method"]:
            self.declare_coloring(method=self.options["method"], show_summary=False)

    def compute(self, inputs, outputs):
        outputs["usage"] = np.where(inputs["load"].real > 0, inputs["load"], 0) / inputs["area"]


def ties(kind, n=None, used=False):
    shape = (3,) if n is None else (n, 3)
    slack = {"load": -np.ones(shape), "area": np.ones(shape), "usage": np.ones(shape)}
    slack["load"].flat[0] = 1.0
    part = om.ExecComp(USAGE, **slack)
    if kind == "declared ExecComp":
        part.declare_coloring(method="cs", show_summary=False)
    elif kind in ("cs", "fd", "group"):
        part = Ties(shape=shape, method=None if kind == "group" else kind)
    elif kind == "submodel":
        inner = om.Problem()
        inner.model.add_subsystem("c", part, promotes=["*"])
        names = {"inputs": ["load", "area"], "outputs": ["usage"]}
        part = om.SubmodelComp(problem=inner, **names)
    group = om.Group()
    group.add_subsystem("ties", part, promotes=["*"])
    double = om.ExecComp("twice = 2 * usage", shape=shape, has_diag_partials=True)
    group.add_subsystem("double", double, promotes=["*"])
    if kind == "group":
        group.approx_totals("cs")
        group.declare_coloring(method="cs", show_summary=False)
    if not used:
        return group
    prob = om.Problem(group).setup()
    prob.set_val("load", slack["load"])
    prob.run_model()
    prob.compute_totals("twice", ["area", "load"])
    return prob


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.DerivativesWarning")
@pytest.mark.parametrize("used", [False, True], ids=["new", "linearised before"])
@pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])
@pytest.mark.parametrize("kind", ["ExecComp", "declared ExecComp", "cs", "fd", "group", "submodel"])
def test_totals_are_right_at_every_sample(kind, way, used):
    prob = sampled(partial(ties, kind, used=used), {"load": LOADS}, outputs=["twice"], **way)
    started(prob, area=AREA).final_setup()
    for loads in (LOADS, -LOADS):
        prob.model.mc.use_samples(cr.SampleSet({"load": loads}))
        prob.run_model()
        right = np.vstack([np.diag(-2 * np.maximum(row, 0) / AREA**2) for row in loads])
        found = prob.compute_totals("twice_samples", "area", return_format="array")
        np.testing.assert_allclose(found, right, atol=1e-5)


def test_a_kink_in_an_array_expression_leaves_the_optimum_right():
    """Stock for a normal demand, where a shortfall costs ten times as much: the 90% quantile."""

    def stock():
        group = om.Group()
        lack = om.ExecComp("lack = maximum(demand - stock, 0)", shape=3)
        cost = om.ExecComp("cost = sum(stock + 10 * lack)", stock=np.ones(3), lack=np.ones(3))
        group.add_subsystem("lacking", lack, promotes=["*"])
        group.add_subsystem("costing", cost, promotes=["*"])
        return group

    samples = cr.Uncertainty({"demand": cr.normal(np.full(3, 10.0), 2.0)}).sample(128, seed=0)
    prob = sampled(stock, samples, {"risk": (cr.MeanComp(), "cost")})
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False, tol=1e-4)
    prob.model.add_design_var("stock", lower=9, upper=20, ref=10)
    prob.model.add_objective("risk.mean", ref=40)
    started(prob, stock=10.0).run_driver()
    best = 3 * (10 + 20 * stats.norm.pdf(stats.norm.ppf(0.9)))
    assert prob.get_val("risk.mean") == pytest.approx(best, rel=0.01)


def test_a_jax_component_keeps_no_sparsity():
    jnp = pytest.importorskip("jax.numpy")

    class JaxTies(om.JaxExplicitComponent):
        def setup(self):
            self.add_input("load", shape=3)
            self.add_input("area", shape=3)
            self.add_output("usage", shape=3)

        def compute_primal(self, load, area):
            return jnp.maximum(load, 0) / area

    prob = started(sampled(JaxTies, {"load": LOADS}, outputs=["usage"]), area=AREA)
    prob.run_model()
    found = prob.compute_totals("usage_samples", "area", return_format="array")
    np.testing.assert_allclose(found.sum(axis=1), -np.ravel(np.maximum(LOADS, 0) / AREA**2))
