import warnings

import numpy as np
import openmdao.api as om
import pytest
from oracles import ShortColumn, optimal_area
from problems import COLUMN, column, column_samples, limit_state, started

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp


def bpof_limit(limit=0.01, **options):
    return cr.BPoFComp(threshold=1, limit=limit, **options)


def true_column(prob):
    return ShortColumn(prob.get_val("w")[0], prob.get_val("h")[0])


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
def test_the_model_and_the_last_case_are_at_the_result(optimizer):
    prob = column(bpof_limit(), 4096, optimizer)
    prob.driver.options["tol"] = 1e-3
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    certificate = cr.optimize(started(prob))
    prob.cleanup()
    last = om.CaseReader("cases.sql").get_cases("driver")[-1]
    assert certificate.status == "converged"
    for name in ("w", "h"):
        assert last[name] == prob.get_val(name) == certificate.design[name]
    assert last["area"] == certificate.objective == prob.get_val("w") * prob.get_val("h")
    assert last["risk.bpof"][0] == pytest.approx(0.01, rel=2e-3)
    assert certificate.model_runs == prob.model.mc.model_runs


@pytest.mark.parametrize("seed", range(4))
def test_confidence_gives_a_safe_design_at_little_cost(seed):
    prob = started(column(bpof_limit(), COLUMN.sample(2**12, seed=seed)))
    certificate = cr.optimize(prob, confidence=0.95)
    assert certificate.verdict == "holds"
    assert true_column(prob).bpof() <= 0.01
    assert certificate.objective == pytest.approx(222.58, rel=5e-3)
    prob.run_driver()  # The user's own limit is back in force.
    assert prob.get_val("risk.bpof")[0] == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize("measure", ["pof", "quantile", "bpof", "superquantile", "mean"])
def test_confidence_tightens_a_users_own_constraint(measure):
    risk, bound, level = {
        "pof": (cr.PoFComp(threshold=1, smoothing="auto"), 0.05, [1]),
        "bpof": (cr.BPoFComp(threshold=1), 0.05, [1]),
        "quantile": (cr.QuantileComp(alpha=0.95), 1, [0.95]),
        "superquantile": (cr.SuperquantileComp(alpha=0.95), 1, [0.95]),
        "mean": (cr.MeanComp(), 0.6, []),
    }[measure]
    prob = column(risk, 2**14)
    prob.model.add_constraint(f"risk.{measure}", upper=bound, ref=bound)
    assert cr.optimize(started(prob), confidence=0.95).verdict == "holds"
    assert 0.9 * bound < getattr(true_column(prob), measure)(*level) <= bound
    assert prob.model.get_constraints()[f"risk.{measure}"]["upper"] == bound


def test_confidence_on_a_lower_tail_under_cobyla():
    def model(vec_size):
        group = om.Group()
        group.add_subsystem("column", ShortColumnComp(vec_size=vec_size), promotes=["*"])
        margin = om.ExecComp("margin = 1 - g", shape=vec_size, has_diag_partials=True)
        group.add_subsystem("flip", margin, promotes=["*"])
        return group

    prob = column({}, 2**14, "COBYLA", model=model)
    prob.model.mc.add_risk("risk", cr.PoFComp(threshold=0, limit=0.05, tail="lower"), of="margin")
    assert cr.optimize(started(prob), confidence=0.95).verdict == "holds"
    assert 0.045 < true_column(prob).pof() <= 0.05


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
def test_no_feasible_design_is_said_plainly(optimizer):
    prob = started(column(cr.SuperquantileComp(alpha=0.9, limit=0.2), 256, optimizer))
    with pytest.warns(cr.RiskWarning, match=r"INFEASIBLE.*'risk.superquantile' is .*above 0\.2"):
        certificate = cr.optimize(prob, confidence=0.95)
    assert (certificate.status, certificate.feasible) == ("infeasible", False)


@pytest.mark.parametrize("budget", [5_000, 15_000, 25_000, 60_000])
@pytest.mark.parametrize("options", [{}, {"screening": True}, {"importance_sampling": True}])
def test_a_budget_is_kept_and_the_model_matches_its_certificate(budget, options):
    prob = started(column(bpof_limit(), 1024))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        certificate = cr.optimize(prob, 0.95, max_model_runs=budget, num_samples=10**5, **options)
    said = any("OUT OF BUDGET" in str(warning.message) for warning in caught)
    assert certificate.model_runs == prob.model.mc.model_runs <= budget
    assert said == (certificate.status == "out of budget") == (certificate.verdict != "holds")
    g = limit_state(prob.model.mc.options["samples"], *certificate.design.values())
    np.testing.assert_allclose(prob.get_val("g_samples"), g)


def test_an_objective_too_small_to_move_the_driver_is_noticed():
    prob = column(bpof_limit(), 1024, objective=None)
    prob.model.add_objective("area", ref=1e7)
    with pytest.warns(cr.RiskWarning, match="did not move from its start"):
        cr.optimize(started(prob, w=15, h=25))


def test_a_counted_pof_is_refused_before_any_run():
    prob = column(cr.PoFComp(threshold=1), 1024)
    prob.model.add_constraint("risk.pof", upper=0.05)
    with pytest.raises(RuntimeError, match="count of samples"):
        cr.optimize(started(prob))
    assert prob.model.mc.model_runs == 0


class Nested(om.Group):
    """Makes its sampling group anew in each setup, behind a solver and a value of the user's."""

    def setup(self):
        up = self.add_subsystem("up", om.Group(), promotes=["*"])
        up.add_subsystem("scale", om.ExecComp("w = factor * u"), promotes=["*"])
        mc = cr.SamplingGroup(
            model=ShortColumnComp,
            vec_size_option="vec_size",
            samples=column_samples(4096),
            nominal=["area"],
        )
        mc.add_risk("risk", bpof_limit(formulation="auxiliary"), of="g")
        self.add_subsystem("mc", mc, promotes=["*"])


@pytest.mark.parametrize("option", ["screening", "importance_sampling"])
def test_new_samples_keep_values_solvers_recorders_and_reports(option, monkeypatch):
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    prob = om.Problem(Nested(), om.ScipyOptimizeDriver(disp=False), reports=["inputs"])
    prob.model.add_design_var("u", lower=2.5, upper=7.5)
    prob.model.add_objective("area", ref=200)
    prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    started(prob, factor=2.0, h=24.0, u=5.0)
    prob.model.up.nonlinear_solver = solver = om.NonlinearBlockGS(iprint=-1)
    certificate = cr.optimize(prob, confidence=0.95, **{option: True})
    assert certificate.verdict == "holds"
    assert 0.008 < ShortColumn(2 * certificate.design["u"], 24).bpof() <= 0.01
    assert prob.model.up.nonlinear_solver is solver
    assert (prob.get_reports_dir() / "inputs.html").exists()
    cases = om.CaseReader(prob.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert (cases[0]["u"], cases[-1]["u"]) == (5, certificate.design["u"])


@pytest.mark.parametrize(("optimizer", "passes"), [("SLSQP", 4), ("COBYLA", 8)])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cr.BPoFComp, {}),
        (cr.PoFComp, {}),
        (cr.PoFComp, {"smoothing": "auto"}),
        (cr.BPoFComp, {"formulation": "auxiliary"}),
    ],
)
def test_screening_gives_the_answer_of_the_full_problem(kind, options, optimizer, passes):
    def solved(screening):
        prob = started(column(kind(threshold=1, limit=0.01, **options), 2**14, optimizer))
        return prob, cr.optimize(prob, screening=screening, num_samples=100)

    (_, full), (prob, screened) = solved(False), solved(True)
    assert screened.objective == pytest.approx(full.objective, rel=1e-5)
    assert prob.model.mc.options["samples"] is column_samples(2**14)
    assert screened.optimization_runs <= (2 if "formulation" in options else 1) * passes * 2**14


def test_screening_repeats_when_the_tail_moves():
    def solved(screening):  # The tail is in a at the start, and in b at the optimum.
        def model(n):
            return om.ExecComp("g = x * a + (1 - x) * b + x", shape=n, has_diag_partials=True)

        samples = cr.Uncertainty(dict.fromkeys("ab", cr.normal(0, 1))).sample(4096)
        mc = cr.SamplingGroup(model=model, vec_size_option="n", samples=samples)
        mc.add_risk("risk", cr.SuperquantileComp(alpha=0.99), of="g")
        prob = om.Problem(mc, om.ScipyOptimizeDriver(disp=False, tol=1e-10))
        mc.add_design_var("x", lower=0, upper=1)
        mc.add_objective("risk.superquantile")
        return cr.optimize(prob.setup(), screening=screening).objective

    assert solved(True) == pytest.approx(solved(False), rel=1e-7)


def test_screening_declines_for_a_mean():
    prob = started(column({"risk": bpof_limit(), "average": cr.MeanComp()}, 2048))
    with pytest.warns(cr.RiskWarning, match="'mc.average' is a mean, which needs every sample"):
        certificate = cr.optimize(prob, screening=True)
    assert certificate.objective == pytest.approx(optimal_area("bpof", 0.01), rel=0.02)
