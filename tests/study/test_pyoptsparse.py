"""pyOptSparseDriver reads its start before any evaluation, and uses sparse Jacobians."""

import openmdao.api as om
import pytest
from oracles import ShortColumn, optimal_area
from problems import column, column_samples, cvxpy_area, started
from published_problems import CANTILEVERS

import openmdao_cribdo as cr

pytest.importorskip("pyoptsparse", reason="pyOptSparse is not installed; see environment.yml")


def solved(risk, optimizer, **options):
    prob = column(risk, 200, **options)
    prob.driver = om.pyOptSparseDriver(optimizer=optimizer, print_results=False)
    return prob, cr.optimize(started(prob), num_samples=100)


@pytest.mark.parametrize("option", [None, "vec_size"])
@pytest.mark.parametrize("kind", [cr.SuperquantileComp, cr.BPoFComp])
@pytest.mark.parametrize(
    ("optimizer", "formulation"),
    [("SLSQP", "direct"), ("SLSQP", "auxiliary"), ("SLSQP", "slack"), ("IPOPT", "slack")],
)
def test_buffered_measures(optimizer, formulation, kind, option):
    level = {"threshold": 1, "limit": 0.07} if kind is cr.BPoFComp else {"alpha": 0.93, "limit": 1}
    _, found = solved(kind(formulation=formulation, **level), optimizer, vec_size_option=option)
    assert found.objective == pytest.approx(cvxpy_area(column_samples(200), 0.93), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cr.PoFComp, {"threshold": 1, "limit": 0.07}),
        (cr.QuantileComp, {"alpha": 0.93, "limit": 1}),
        (cr.MeanComp, {"limit": 0.7}),
    ],
)
def test_other_measures_match_scipy(kind, options):
    scipys = cr.optimize(started(column(kind(**options), 200)), num_samples=100).objective
    assert solved(kind(**options), "SLSQP")[1].objective == pytest.approx(scipys, rel=1e-4)


def test_a_counted_pof_is_refused():
    prob = column(cr.PoFComp(threshold=1), 200)
    prob.driver = om.pyOptSparseDriver(optimizer="SLSQP", print_results=False)
    prob.driver.opt_settings["MAXIT"] = 2  # The driver raises an error only once it has ended.
    prob.model.add_constraint("risk.pof", upper=0.05)
    with pytest.raises(RuntimeError, match="count of samples"):
        started(prob).run_driver()


def test_confidence_and_importance_sampling():
    prob = column(cr.BPoFComp(threshold=1, limit=1e-6, formulation="auxiliary"), 64)
    prob.driver = om.pyOptSparseDriver(optimizer="SLSQP", print_results=False)
    found = cr.optimize(started(prob), 0.95, importance_sampling=True)
    assert found.verdict == "holds"
    assert found.objective == pytest.approx(316.30, rel=5e-3)


@pytest.mark.parametrize("optimizer", ["SLSQP", "IPOPT"])
@pytest.mark.parametrize(
    ("method", "limit"),
    [(None, 0.05), ("screening", 0.05), ("importance_sampling", 1e-6), ("surrogate", 1e-6)],
)
def test_the_column_is_certified_by_each_method(optimizer, method, limit):
    prob = column(cr.BPoFComp(threshold=1, limit=limit), 1024)
    prob.driver = om.pyOptSparseDriver(optimizer=optimizer, print_results=False)
    found = cr.optimize(started(prob), 0.95, seed=1, **({method: True} if method else {}))
    assert (found.status, found.verdict) == ("converged", "holds")
    least = optimal_area("bpof", limit)
    assert ShortColumn(found.design["w"], found.design["h"]).bpof() <= limit
    assert least <= found.objective <= 1.015 * least


def test_ipopt_sizes_a_series_of_sections():
    case = CANTILEVERS["50 sections, series"]
    prob, log = case.problem("IPOPT")
    found = cr.optimize(prob.setup(), 0.95, surrogate=True)
    assert (found.status, found.verdict) == ("converged", "holds")
    assert case.risk(prob["x"].ravel()) <= 1 and found.objective <= 1.01 * case.best
    assert log.total() <= 500
