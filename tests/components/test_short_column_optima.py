"""Every formulation of the paper, solved as an OpenMDAO problem."""

from functools import cache

import numpy as np
import openmdao.api as om
import pytest
from oracles import ShortColumn, optimal_area
from problems import COLUMN, column, column_samples, cvxpy_area, limit_state, started

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp

CORNERS = [(5, 15), (5, 25), (15, 15), (15, 25)]
right_area = cache(optimal_area)


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
@pytest.mark.parametrize("target", [0.05, 0.01, 0.001])
@pytest.mark.parametrize(("measure", "kind"), [("pof", cr.PoFComp), ("bpof", cr.BPoFComp)])
@pytest.mark.slow
def test_optimal_area_from_every_corner(measure, kind, target, optimizer):
    prob = started(column(kind(threshold=1, limit=target), 2**18, optimizer))
    for w, h in CORNERS:
        prob.set_val("w", w)
        prob.set_val("h", h)
        prob.run_driver()
        assert prob.get_val("area")[0] == pytest.approx(right_area(measure, target), rel=3e-3)
        assert prob.get_val(f"risk.{measure}")[0] <= target * (1 + 1e-4)


@pytest.mark.parametrize(
    ("measure", "kind"), [("pof", cr.QuantileComp), ("bpof", cr.SuperquantileComp)]
)
@pytest.mark.parametrize("smoothing", [None, "auto", 0.01])
def test_quantile_and_superquantile_limits(measure, kind, smoothing):
    prob = started(column(kind(alpha=0.99, limit=1, smoothing=smoothing), 2**16))
    prob.run_driver()
    assert prob.get_val("area")[0] == pytest.approx(right_area(measure, 0.01), rel=3e-3)


@pytest.mark.parametrize("logs", [False, True])
@pytest.mark.parametrize("formulation", ["direct", "auxiliary", "slack"])
@pytest.mark.parametrize("measure", ["superquantile", "bpof"])
def test_formulations_agree_with_cvxpy(measure, formulation, logs):
    if measure == "bpof":
        risk = cr.BPoFComp(threshold=1, limit=0.07, formulation=formulation)
    else:
        risk = cr.SuperquantileComp(alpha=0.93, limit=1, formulation=formulation)
    prob = column(risk, 200, logs=logs)
    prob.driver.options["tol"] = 1e-9
    started(prob).run_driver()
    assert prob.get_val("area")[0] == pytest.approx(cvxpy_area(column_samples(200), 0.93), rel=1e-6)
    assert prob.get_val(f"risk.{measure}")[0] == pytest.approx(
        0.07 if measure == "bpof" else 1, 1e-5
    )


class ScaledColumn(om.Group):
    def initialize(self):
        self.options.declare("vec_size", 1)
        self.options.declare("factor", 1.0)

    def setup(self):
        size = self.options["vec_size"]
        self.add_subsystem("column", ShortColumnComp(vec_size=size), promotes_inputs=["*"])
        self.promotes("column", outputs=["area"])
        scale = om.ExecComp(
            f"g = {self.options['factor']} * raw", shape=size, has_diag_partials=True
        )
        self.add_subsystem("scale", scale, promotes_outputs=["g"])
        self.connect("column.g", "scale.raw")


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
@pytest.mark.parametrize("measure", ["superquantile", "bpof"])
@pytest.mark.parametrize("factor", [1e8, 1e-6, -1e8])
def test_auxiliary_form_needs_no_scaling(factor, measure, optimizer):
    options = {"formulation": "auxiliary", "tail": "upper" if factor > 0 else "lower"}
    if measure == "bpof":
        risk = cr.BPoFComp(threshold=factor, limit=0.01, **options)
    else:
        risk = cr.SuperquantileComp(alpha=0.99, limit=factor, **options)
    prob = column(risk, 2**14, optimizer, model=lambda **kw: ScaledColumn(factor=factor, **kw))
    started(prob, w=5, h=15).run_driver()
    assert prob.get_val("h")[0] == pytest.approx(25, abs=1e-3)
    g = limit_state(column_samples(2**14), prob.get_val("w"), 25)
    assert cr.superquantile(g, 0.99) == pytest.approx(1, abs=2e-4)


def with_budget(risk, budget, objective, optimizer="SLSQP"):
    """Minimize a risk of g under a limit on the area, which is a risk of the area's samples."""
    prob = column(risk, 2**15, optimizer, objective=None)
    prob.model.mc.add_risk("budget", budget, of="area")
    prob.model.add_objective(f"risk.{objective}", ref=1 if objective == "superquantile" else 0.01)
    started(prob).run_driver()
    return prob


@pytest.mark.parametrize("formulation", ["direct", "auxiliary"])
def test_superquantile_objective_under_a_superquantile_budget(formulation):
    risk = cr.SuperquantileComp(alpha=0.99, formulation=formulation)
    prob = with_budget(risk, cr.SuperquantileComp(alpha=0.9, limit=250), "superquantile")
    np.testing.assert_allclose([prob.get_val("w"), prob.get_val("h")], [[10], [25]], rtol=1e-4)
    assert prob.get_val("risk.superquantile")[0] == pytest.approx(0.836283, rel=2e-3)


@pytest.mark.parametrize(
    ("measure", "kind", "options", "optimizer"),
    [
        ("pof", cr.PoFComp, {"smoothing": "auto"}, "SLSQP"),
        ("pof", cr.PoFComp, {}, "COBYLA"),
        ("bpof", cr.BPoFComp, {}, "SLSQP"),
        ("bpof", cr.BPoFComp, {"formulation": "auxiliary"}, "SLSQP"),
        ("bpof", cr.BPoFComp, {"smoothing": "auto"}, "SLSQP"),
    ],
)
def test_probability_objective_under_a_mean_budget(measure, kind, options, optimizer):
    prob = with_budget(kind(threshold=1, **options), cr.MeanComp(limit=200), measure, optimizer)
    np.testing.assert_allclose([prob.get_val("w"), prob.get_val("h")], [[8], [25]], rtol=2e-3)
    right = getattr(ShortColumn(8, 25), measure)()
    assert prob.get_val(f"risk.{measure}")[0] == pytest.approx(right, rel=0.03)


def test_the_adaptive_estimate_under_cobyla():
    adaptive = cr.AdaptivePoFComp(
        model=ShortColumnComp,
        vec_size_option="vec_size",
        uncertainty=COLUMN,
        output="g",
        threshold=1,
    )
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="COBYLA", tol=1e-3, disp=False))
    prob.model.add_subsystem("risk", adaptive, promotes_inputs=["*"])
    prob.model.add_subsystem("area", om.ExecComp("area = w * h", w=10.0, h=20.0), promotes=["*"])
    prob.model.add_design_var("w", 5, 15)
    prob.model.add_design_var("h", 15, 25)
    prob.model.add_objective("area", ref=200)
    prob.model.add_constraint("risk.pof", upper=0.05, ref=0.05)
    started(prob).run_driver()
    assert prob.get_val("area")[0] == pytest.approx(right_area("pof", 0.05), rel=3e-3)
    assert 0.009 < prob.get_val("risk.rel_error")[0] <= 0.01
    assert prob.get_val("risk.num_samples")[0] == pytest.approx(0.95 / 0.05 / 0.01**2, rel=0.15)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP")
    with pytest.raises(RuntimeError, match="no gradient"):
        prob.run_driver()
    prob.set_val("w", 12)
    with pytest.warns(cr.RiskWarning, match="max_samples=1,000,000"):
        prob.run_model()
