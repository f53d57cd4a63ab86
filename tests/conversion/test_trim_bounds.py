"""A sample that cannot be trimmed within the bounds fails every limit."""

import numpy as np
import openmdao.api as om
import pytest
from scipy import stats
from scripts import driven

import openmdao_cribdo as cr

UNCERTAIN = {"weight": cr.normal(50, 3), "gust": cr.normal(100, 10)}
TRIM, MOST = {"alpha": "excess"}, 0.6


def aircraft(count=1, unit=1.0, **bounds):
    """The weight decides whether it can be trimmed, and the gust whether it is overstressed."""
    equations = [
        "excess = 100 * span * sin(alpha) - weight",
        f"over = {unit} * (gust / t - 100)",
        "cost = sum(t) + span",
    ]
    prob, arrays = driven(tol=1e-9), {"t": np.full(count, 2.0), "over": np.ones(count)}
    prob.model.add_subsystem("wing", om.ExecComp(equations, alpha=0.3, **arrays), promotes=["*"])
    prob.model.add_design_var("alpha", lower=0, upper=MOST)
    prob.model.add_design_var("span", lower=0.8, upper=3)
    prob.model.add_design_var("t", lower=0.1, upper=5)
    prob.model.add_constraint("excess", equals=0)
    prob.model.add_constraint("over", **bounds or {"upper": 0})
    prob.model.add_objective("cost")
    return prob


def design_with(untrimmed, overstressed):
    span = stats.norm.isf(untrimmed, 50, 3) / (100 * np.sin(MOST))
    return {"span": span, "t": stats.norm.isf(overstressed, 100, 10) / 100}


def either(design):
    trimmed = stats.norm.cdf(100 * design["span"] * np.sin(MOST), 50, 3)
    return 1 - trimmed * stats.norm.cdf(100 * np.min(design["t"]), 100, 10)


def at(design, script=aircraft, **options):
    prob = cr.under_uncertainty(script, UNCERTAIN, **{"trim": TRIM} | options)
    for name, value in design.items():
        prob[name] = value
    return prob


@pytest.mark.parametrize("system", [None, "series"])
@pytest.mark.parametrize(
    ("p", "method"),
    [(0.1, {}), (1e-4, {"importance_sampling": True}), (1e-4, {"surrogate": True})],
)
def test_two_ways_to_fail_that_are_each_within_the_limit(p, method, system):
    design = design_with(0.8 * p, 0.8 * p)
    found = cr.certify(at(design, pof=p, system=system), **method)
    (risk,) = found.risks.values()
    assert found.verdict == "violated" and risk.estimate == pytest.approx(either(design), rel=0.2)


@pytest.mark.parametrize("count", [1, 3])
def test_the_optimum_shares_the_limit_between_them(count):
    found = cr.optimize(at({}, lambda: aircraft(count), pof=1e-4), 0.95, surrogate=True)
    assert found.verdict == "holds" and 0.6e-4 < either(found.design) < 1e-4


@pytest.mark.parametrize("unit", [1e-6, 1e6, -1.0])
def test_bounds_that_are_far_off_leave_a_bpof_as_it_is(unit):
    def script():
        return aircraft(unit=unit, **{"upper" if unit > 0 else "lower": 5 * unit})

    prob = at(design_with(1e-6, 0.05), script, bpof=0.25, num_samples=64)
    prob.run_model()
    gusts = np.sort(prob.model.mc.options["samples"]["gust"])[-16:]
    assert prob["over.superquantile"] == pytest.approx(unit * (gusts.mean() / prob["t"] - 100))


def test_an_entry_with_two_bounds():
    prob = at(design_with(0.1, 0.5), lambda: aircraft(lower=-10, upper=10), pof=0.5)
    prob.run_model()
    assert prob["over.pof"] == pytest.approx(1 - 0.9 * (1 - 2 * stats.norm.sf(1)), abs=5e-3)


def test_a_trimmed_variable_that_stays_with_the_driver_beside_one_that_leaves():
    def script():
        prob = aircraft()
        prob.model.add_subsystem("tail", om.ExecComp("moment = flap - alpha"), promotes=["*"])
        prob.model.set_input_defaults("alpha", 0.3)
        prob.model.add_design_var("flap", lower=-2, upper=2)
        return prob

    options = {"trim": TRIM | {"flap": "moment"}, "inputs": ["span", "t", "alpha"]}
    prob = at(design := design_with(0.2, 0.2), script, pof=0.5, **options)
    prob.run_model()
    assert prob["over.pof"] == pytest.approx(either(design), abs=5e-3)
