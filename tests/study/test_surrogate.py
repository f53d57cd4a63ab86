"""optimize(surrogate=True) against quadrature and closed forms, with runs counted in the model."""

import numpy as np
import openmdao.api as om
import pytest
from few_runs_cases import (
    BAR_WEIGHTS,
    bars_pof,
    column_state,
    counted_column,
    counted_problem,
    three_bars,
)
from oracles import ShortColumn, optimal_area
from problems import COLUMN, column
from scipy import optimize, stats

import openmdao_cribdo as cr
from openmdao_cribdo.reporting import write_report

pytestmark = pytest.mark.filterwarnings("ignore:.*rests on only")


def bpof(limit=1e-3, **options):
    return cr.BPoFComp(threshold=1.0, limit=limit, **options)


def pof(limit=1e-3, **options):
    return cr.PoFComp(threshold=1.0, limit=limit, **options)


def certified(prob, **options):
    found = cr.optimize(prob.setup(), 0.95, surrogate=True, seed=0, **options)
    assert (found.verdict, found.status) == ("holds", "converged")
    return found


def excess(found, measure, target):
    return found.objective / optimal_area(measure, target) - 1


@pytest.mark.parametrize(
    ("risk", "measure", "target", "margin"),
    [
        (lambda: bpof(1e-2), "bpof", 1e-2, 0.006),
        (lambda: pof(1e-6), "pof", 1e-6, 0.01),
        (lambda: cr.QuantileComp(alpha=0.99, limit=1.0), "pof", 1e-2, 0.01),
        (
            lambda: cr.SuperquantileComp(alpha=0.999, limit=1.0, formulation="slack"),
            "bpof",
            1e-3,
            0.006,
        ),
    ],
)
def test_the_column_is_certified_in_a_few_hundred_runs(risk, measure, target, margin):
    prob, log = counted_column(risk())
    found = certified(prob)
    assert 0 < excess(found, measure, target) < margin
    assert found.model_runs < log.total() <= 500
    record, truth = found.risks["mc.risk"], ShortColumn(*found.design["x"])
    assert record.method == "surrogate" and "assuming" in str(found).splitlines()[0]
    assert getattr(record, measure) == pytest.approx(getattr(truth, measure)(), rel=0.1)


def test_no_run_is_paid_for_twice():
    prob, log = counted_column(bpof())
    prob.setup().final_setup()
    log.clear()
    found = cr.optimize(prob, 0.95, surrogate=True, seed=0)
    runs = [count for key, count in log.items() if key[0] == "run"]
    assert found.model_runs == sum(runs) <= len(runs) + 2


def test_cobyla_on_a_model_with_no_derivatives():
    prob, log = counted_column(bpof(), optimizer="COBYLA", gradients=False)
    assert 0 < excess(certified(prob), "bpof", 1e-3) < 0.01 and log.total() <= 1000


def test_pyoptsparse():
    pytest.importorskip("pyoptsparse")
    driver = om.pyOptSparseDriver(optimizer="SLSQP", print_results=False)
    assert 0 < excess(certified(counted_column(bpof(), optimizer=driver)[0]), "bpof", 1e-3) < 0.006


def test_a_small_budget_widens_the_margin():
    budget = 150
    prob, log = counted_column(bpof(1e-2))
    prob.setup().final_setup()
    log.clear()
    found = cr.optimize(prob, 0.95, surrogate=True, max_model_runs=budget, seed=0)
    assert found.verdict == "holds" and log.total() <= budget
    assert 0.006 < excess(found, "bpof", 1e-2) < 0.04


def test_a_budget_that_nothing_fits_into_is_kept_and_says_so():
    prob, _ = counted_column(bpof())
    with pytest.warns(cr.RiskWarning, match="budget"):
        found = cr.optimize(prob.setup(), 0.95, surrogate=True, max_model_runs=20)
    assert (found.status, found.verdict) == ("out of budget", "inconclusive")
    assert found.model_runs <= 20


def test_a_lower_tail():
    risk = cr.BPoFComp(threshold=0.0, limit=1e-3, tail="lower")
    prob, _ = counted_column(risk, formula=lambda x, z: 1 - column_state(x, z))
    assert 0 < excess(certified(prob), "bpof", 1e-3) < 0.006


@pytest.mark.parametrize(
    ("measure", "start"),
    [("bpof", (5, 15)), ("bpof", (10, 20)), ("pof", (15, 25)), ("superquantile", (10, 20))],
)
def test_a_risk_as_the_objective(measure, start):
    risk = {"bpof": bpof, "pof": pof}.get(measure, lambda _: cr.SuperquantileComp(alpha=0.999))
    prob, log = counted_column(risk(None), start, objective=f"risk.{measure}")
    prob.model.add_constraint("cost", upper=290, ref=290)
    found = cr.optimize(prob.setup(), surrogate=True, seed=0)
    assert found.status == "converged" and log.total() <= 700
    assert found.design["x"] == pytest.approx([11.6, 25], rel=1e-3)
    best = ShortColumn(11.6, 25)
    truth = best.superquantile(0.999) if measure == "superquantile" else getattr(best, measure)()
    record = found.risks["mc.risk"]
    assert record.lower < truth < record.upper
    assert found.objective == pytest.approx(truth, rel=0.1 if truth < 0.1 else 0.003)


def test_a_mean_as_the_objective_beside_a_limit_and_a_risk_that_is_only_reported():
    inputs = cr.Uncertainty({"z": cr.normal(np.zeros(2), 0.5)})
    risks = {"mean": cr.MeanComp(), "seen": cr.QuantileComp(alpha=0.9)}
    prob, _ = counted_problem(
        lambda x, z: np.exp(x[0] + z[0]) - 2 * x[0] + z[1],
        inputs,
        risks,
        [0.0],
        ([-2], [2]),
        np.sum,
        objective="mean.mean",
    )
    found = cr.optimize(prob.setup(), surrogate=True, seed=0)
    assert found.design["x"] == pytest.approx(np.log(2) - 0.125, abs=0.02)
    assert found.risks["mc.seen"].estimate > found.risks["mc.mean"].upper


def test_three_active_limits_as_the_users_own_constraint():
    targets = np.array([1e-3, 1e-4, 1e-5])
    prob, log = three_bars(pof(None))
    prob.model.add_constraint("risk.pof", upper=targets, ref=targets)
    found = certified(prob)
    ratios = [bars_pof(found.design["x"], [[i]]) for i in range(3)] / targets
    assert np.all((ratios > 0.75) & (ratios < 1)) and log.total() <= 1000


@pytest.mark.parametrize("system", ["series", [[0, 1], [2]]])
def test_a_system_shares_its_risk_as_quadrature_does(system):
    cut_sets = [[0], [1], [2]] if system == "series" else system
    found = certified(three_bars(pof(1e-4, system=system))[0])
    room = {"type": "ineq", "fun": lambda x: np.log(1e-4 / bars_pof(x, cut_sets))}
    best = optimize.minimize(
        BAR_WEIGHTS.dot, found.design["x"], bounds=[(0.5, 20)] * 3, constraints=room
    )
    assert bars_pof(found.design["x"], cut_sets) < 1e-4
    assert best.fun < found.objective < 1.015 * best.fun


def test_two_regions_of_one_output():
    inputs = cr.Uncertainty({"z": cr.normal(np.zeros(2), 1)})
    prob, _ = counted_problem(
        lambda x, z: (z[0] + 0.1) ** 2 / x[0] ** 2, inputs, pof(1e-4), [8.0], ([1], [9]), np.sum
    )
    reach = certified(prob).design["x"]
    assert 0.75e-4 < stats.norm.sf(reach - 0.1) + stats.norm.sf(reach + 0.1) < 1e-4


def test_bounded_inputs_near_their_ends():
    inputs = cr.Uncertainty({"z": cr.uniform(np.zeros(2), 1)})
    prob, log = counted_problem(
        lambda x, z: (z[0] + 2 * z[1]) / x[0], inputs, pof(), [9.0], ([1], [30]), np.sum
    )
    assert 0.8e-3 < (3 - certified(prob).objective) ** 2 / 4 < 1e-3 and log.total() <= 500


def test_scatter_about_the_design():
    inputs = cr.Uncertainty({"x": cr.lognormal(np.ones(2), 0.05), "z": cr.lognormal(1, 0.1)})
    prob, _ = counted_problem(
        lambda x, z: z[0] / (x[0] * x[1]),
        inputs,
        pof(1e-4),
        [2, 2],
        ([0.5, 0.5], [4, 4]),
        np.sum,
        perturb={"x": "multiply"},
    )
    part, load = np.log1p(0.05**2), np.log1p(0.1**2)
    area = np.exp(part - load / 2 + stats.norm.isf(1e-4) * np.sqrt(2 * part + load))
    assert 0 < certified(prob).objective / (2 * np.sqrt(area)) - 1 < 0.005


def test_a_vectorised_model_and_a_recorder_and_the_problem_afterwards():
    prob = column(bpof(), 1024)
    prob.model.add_constraint("h", upper=24)
    prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    found = certified(prob)
    truth = ShortColumn(found.design["w"], found.design["h"])
    assert found.design["h"] == pytest.approx(24) and 0.8e-3 < truth.bpof() < 1e-3
    assert prob.get_val("risk.bpof") == pytest.approx(truth.bpof(), rel=0.05)
    assert np.isnan(prob.get_val("g_samples")).all() and found.model_runs < 500
    prob.run_model()
    assert len(prob.get_val("g_samples")) == 1024 and np.isfinite(prob.get_val("g_samples")).all()
    prob.cleanup()
    run = cr.read_run(prob.get_outputs_dir() / "cases.sql")
    assert run.certificate.verdict == "holds" and run.objective == pytest.approx(found.objective)
    write_report(run, "report.html")


@pytest.mark.parametrize(
    ("budget", "words"), [(12_000, "Importance sampling took over"), (100, "ran out")]
)
def test_a_pass_or_fail_output_goes_on_by_importance_sampling(budget, words):
    prob, _ = counted_column(
        cr.PoFComp(threshold=0.5, limit=1e-2),
        formula=lambda x, z: float(column_state(x, z) > 1),
        start=(12, 25),
        optimizer="COBYLA",
        gradients=False,
    )
    with pytest.warns(cr.RiskWarning):
        found = cr.optimize(prob.setup(), 0.95, surrogate=True, max_model_runs=budget, seed=0)
    assert any(words in note for note in found.notes)
    assert found.verdict != "holds" and found.model_runs <= budget


def test_limits_that_cannot_be_met():
    prob, _ = counted_column(cr.BPoFComp(threshold=0.3, limit=1e-3))
    with pytest.warns(cr.RiskWarning):
        found = cr.optimize(prob.setup(), surrogate=True, seed=0)
    assert found.status == "infeasible" and not (found.feasible and found.verdict == "holds")


def test_what_it_cannot_serve_is_refused():
    data = cr.SampleSet({name: COLUMN.sample(64)[name] for name in "FMY"})
    with pytest.raises(ValueError, match=r"surrogate cannot serve 'mc\.risk'.*no distribution"):
        cr.optimize(column(bpof(), data).setup(), surrogate=True)
    with pytest.raises(ValueError, match="alpha below 1"):
        cr.optimize(column(cr.QuantileComp(alpha=1.0, limit=1.0), 64).setup(), surrogate=True)
    with pytest.raises(ValueError, match="screening"):
        cr.optimize(column(bpof(), 64).setup(), surrogate=True, screening=True)
