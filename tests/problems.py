"""Problems that several test modules share."""

from functools import cache, partial

import numpy as np
import openmdao.api as om
from openmdao.utils.assert_utils import assert_check_totals

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp

COLUMN = cr.Uncertainty(
    {"F": cr.normal(500, 100), "M": cr.normal(2000, 400), "Y": cr.lognormal(5, 0.5)},
    correlation={("F", "M"): 0.5},
)
column_samples = cache(COLUMN.sample)


def column(risks, samples, optimizer="SLSQP", *, logs=False, objective="area", **options):
    """The short column with these risks of g. It is not set up yet."""
    if isinstance(samples, int):
        samples = column_samples(samples)
    model = partial(ShortColumnComp, log_variables=logs)
    options = {"model": model, "vec_size_option": "vec_size", "nominal": ["area"]} | options
    mc = cr.SamplingGroup(samples=samples, **options)
    for name, risk in (risks if isinstance(risks, dict) else {"risk": risks}).items():
        mc.add_risk(name, risk, of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, maxiter=400))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    for name, bounds in zip(("x1", "x2") if logs else "wh", [(5, 15), (15, 25)], strict=True):
        prob.model.add_design_var(name, *(np.log(bounds) if logs else bounds))
    if objective:
        prob.model.add_objective(objective, ref=200 if objective == "area" else 1)
    return prob


def started(prob, **values):
    prob.setup(force_alloc_complex=values.pop("complex", False), mode=values.pop("mode", "auto"))
    for name, value in values.items():
        prob.set_val(name, value)
    return prob


def limit_state(samples, w, h):
    return (
        4 * samples["M"] / (w * h**2 * samples["Y"]) + (samples["F"] / (w * h * samples["Y"])) ** 2
    )


def assert_totals(prob, of=None, wrt=None, rtol=1e-6, step=1e-6):
    """Analytic totals agree with central differences, and are not all zero."""
    found = prob.check_totals(of, wrt, form="central", step=step, out_stream=None)
    assert_check_totals(found, atol=1e-7, rtol=rtol)
    assert any(np.abs(entry["J_fd"]).max() > 1e-5 for entry in found.values())


def cvxpy_area(samples, alpha):
    """The least area under a superquantile limit, from the convex form by another solver."""
    import cvxpy as cp

    x, gamma = cp.Variable(2), cp.Variable()
    bending, axial = (
        4 * samples["M"] / samples["Y"] / 4000,
        (samples["F"] / samples["Y"] / 200) ** 2,
    )
    # x is measured from (10, 20), so that the cones hold numbers of order one.
    g = bending * cp.exp(-x[0] - 2 * x[1]) + axial * cp.exp(-2 * x[0] - 2 * x[1])
    risk = gamma + cp.sum(cp.pos(g - gamma)) / (len(samples) * (1 - alpha))
    box = [x >= np.log([0.5, 0.75]), x <= np.log([1.5, 1.25])]
    problem = cp.Problem(cp.Minimize(x[0] + x[1]), [risk <= 1, *box])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return 200 * np.exp(problem.value)
