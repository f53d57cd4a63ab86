"""The optimum against the limit."""

import numpy as np
import openmdao.api as om
import pytest
from oracles import optimal_area
from problems import column
from scipy import stats

import openmdao_cribdo as cr

FEW = {"confidence": 0.95, "surrogate": True}


def two_rods():
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
    parts = ["left = load / a", "right = 2 * load / b", "mass = a + b"]
    prob.model.add_subsystem("rods", om.ExecComp(parts, a=20.0, b=40.0), promotes=["*"])
    for name, usage in (("a", "left"), ("b", "right")):
        prob.model.add_design_var(name, lower=1, upper=100, ref=20)
        prob.model.add_constraint(usage, upper=1.0)
    prob.model.add_objective("mass", ref=50)
    return prob


def test_the_columns_frontier_is_certified_in_fewer_runs_than_separate_calls():
    def problem(limit):
        return column(cr.BPoFComp(threshold=1.0, limit=limit), 1024).setup()

    limits, prob = [1e-4, 1e-2, 1e-3, 1e-6, 1e-5], problem(0.05)
    found = cr.frontier(prob, limits, **FEW)
    for limit, certificate in zip(limits, found, strict=True):
        assert (certificate.verdict, certificate.risks["mc.risk"].limit) == ("holds", limit)
        assert 1 <= certificate.objective / optimal_area("bpof", limit) < 1.01
    apart = [cr.optimize(problem(limit), **FEW) for limit in limits]
    assert sum(c.model_runs for c in found) < sum(c.model_runs for c in apart)

    assert prob.get_val("w") == problem(0.05).get_val("w")
    prob.run_driver()
    assert prob.get_val("area") == pytest.approx(optimal_area("bpof", 0.05), rel=0.01)


def test_the_limits_of_a_converted_script_move_together_or_one_by_name():
    prob = cr.under_uncertainty(two_rods, {"load": cr.normal(10, 1)}, pof=0.01)
    loads = stats.norm.isf([1e-2, 1e-3, 1e-5], 10, 1)
    together = cr.frontier(prob, [1e-3, 1e-5], **FEW)
    np.testing.assert_allclose([c.objective for c in together], 3 * loads[1:], rtol=0.01)
    (one,) = cr.frontier(prob, [1e-5], risk="left", **FEW)
    assert one.objective == pytest.approx(loads[2] + 2 * loads[0], rel=0.01)


def test_a_limit_on_a_value():
    prob = column(cr.SuperquantileComp(alpha=0.99, limit=1.0), 2**14).setup()
    loose, tight = cr.frontier(prob, [1.02, 0.98])
    slope = (loose.objective - tight.objective) / 0.04
    prices = [c.risks["mc.risk"].price for c in (loose, tight)]
    assert np.mean(prices) == pytest.approx(slope, rel=0.005)


def test_a_limit_in_the_users_own_constraint_is_moved_and_restored():
    prob = column(cr.BPoFComp(threshold=1.0), 1024)
    prob.model.add_constraint("risk.bpof", upper=0.05, ref=0.05)
    for limit, found in zip(
        [1e-2, 1e-4], cr.frontier(prob.setup(), [1e-2, 1e-4], **FEW), strict=True
    ):
        assert found.objective == pytest.approx(optimal_area("bpof", limit), rel=0.01)
    meta = prob.model.get_constraints()["risk.bpof"]
    assert (meta["upper"], meta["ref"]) == (0.05, 0.05)


def test_the_limit_is_restored_after_an_error():
    prob = column(cr.BPoFComp(threshold=1.0, limit=0.05), 4096).setup()
    with pytest.raises(TypeError, match="surogate"):
        cr.frontier(prob, [0.01], surogate=True)
    assert cr.certify(prob).risks["mc.risk"].limit == 0.05


@pytest.mark.parametrize(
    ("limits", "risk", "message"),
    [
        ([], "a", "list of numbers"),
        (0.01, "a", "list of numbers"),
        ([0.1, 2], "a", "Each limit on 'mc.a'"),
        ([0.1], None, "Say with risk="),
        ([0.1], "c", "not one of the risks"),
    ],
)
def test_bad_arguments(limits, risk, message):
    risks = {n: cr.BPoFComp(threshold=1.0, limit=p) for n, p in (("a", 0.1), ("b", 0.2))}
    with pytest.raises(ValueError, match=message):
        cr.frontier(column(risks, 1024).setup(), limits, risk)
