"""surrogate=True on vectors of limits and on published problems, against their true answers."""

import logging
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import openmdao.api as om
import published_problems as published
import pytest
from few_runs_cases import column_state, counted_column, counted_problem
from misleading_cases import one_of_many, over_its_limit
from oracles import ShortColumn
from rare_cases import HardCase, standard
from reliability_problems import RELIABILITY
from scipy import stats

import openmdao_cribdo as cr
from openmdao_cribdo.execution.dispatch import Dispatcher

slow = pytest.mark.slow
INDEX = stats.norm.isf(1e-3)


def optimized(prob, **options):
    return cr.optimize(prob.setup(), 0.95, surrogate=True, **options)


def assert_solved(case, most_calls, **options):
    prob, log = case.problem(**options)
    found = optimized(prob)
    design = prob["x"].ravel()
    assert (found.status, found.verdict) == ("converged", "holds")
    assert case.risk(design) <= 1
    assert found.objective <= 1.01 * (case.best or case.optimum(design))
    assert log.total() <= most_calls


@pytest.mark.parametrize("system", [None, "series"])
@pytest.mark.parametrize("budget", [None, 5000])
def test_an_entry_that_is_constant_costs_nothing(system, budget):
    prob, log = counted_problem(
        lambda x, z: z[0] * np.array([1, 0.5, 0]) / x[0] ** 2,
        cr.Uncertainty({"load": cr.normal(10, 1)}),
        cr.PoFComp(threshold=100.0, limit=1e-3, system=system),
        [1.0],
        ([0.1], [2]),
    )
    found = optimized(prob, max_model_runs=budget)
    assert found.verdict == "holds"
    assert 1 <= found.objective / np.sqrt((10 + INDEX) / 100) <= 1.005
    assert log.total() <= 200


@slow
@pytest.mark.parametrize("case", [published.ONE_STRESS, published.BOTH_STRESSES], ids=["1", "2"])
def test_the_stress_vectors_of_the_multipoint_beam(case):
    with pytest.warns(cr.RiskWarning, match="KS_0.KS"):  # The stresses take its place.
        assert_solved(case, 1500)


@slow
@pytest.mark.parametrize("name", ["50 sections, each", "50 sections, series"])
def test_a_series_of_sections_costs_what_a_limit_on_each_does(name):
    assert_solved(published.CANTILEVERS[name], 500)


@slow
def test_side_impact():
    assert_solved(published.IMPACT, 2000)


@pytest.mark.parametrize("name", ["WELD_SERIES", "HS113_SERIES"])
def test_a_series_of_entries_in_unlike_units_reaches_its_optimum(name):
    assert_solved(getattr(published, name), 1100)


@pytest.mark.parametrize("seed", range(3))
def test_a_series_in_unlike_units_has_its_pof_and_nothing_in_mixed_units(seed):
    prob, log = counted_problem(
        lambda x, z: (z - x[0]) * [1e6, 1.0, 1e-4],
        cr.Uncertainty({"z": standard(3)}),
        cr.PoFComp(threshold=0.0, limit=6e-3, system="series"),
        [INDEX],
        ([0], [9]),
    )
    found = cr.certify(prob.setup(), surrogate=True, seed=seed)
    risk = found.risks["mc.risk"]
    assert found.verdict == "holds"
    assert risk.estimate == pytest.approx(1 - 0.999**3, rel=0.05)
    assert risk.bpof is None
    assert risk.quantile is None
    assert log.total() <= 300


def test_a_max_inside_the_model_costs_what_a_series_may():
    assert_solved(published.WELD_AS_ONE, 1100)


@pytest.mark.parametrize("seed", range(3))
def test_a_way_to_fail_that_the_last_step_brings_in_is_found(seed):
    """A gust matters only within 2% of the height of 25, where the column's optimum lies."""

    def index(x):
        return 4.3 + 3 * (25 - x[1])

    def either(x, z):
        return max(column_state(x, z[:3]), 1 + z[3] - index(x), key=np.real)

    inputs = {"F": cr.normal(500, 100), "M": cr.normal(2000, 400), "Y": cr.lognormal(5, 0.5)}
    prob, log = counted_problem(
        either,
        cr.Uncertainty(inputs | {"gust": cr.normal(0, 1)}, correlation={("F", "M"): 0.5}),
        cr.BPoFComp(threshold=1.0, limit=1e-6),
        (10.0, 20.0),
        ([5, 15], [15, 25]),
    )
    assert optimized(prob, seed=seed).verdict == "holds"
    assert ShortColumn(*prob["x"]).bpof() + stats.norm.sf(index(prob["x"])) <= 1e-6
    assert log.total() <= 4000


@pytest.mark.parametrize("seed", range(3))
def test_a_way_to_fail_within_the_shortest_step_is_found(seed):
    """A tolerance of 0.05%, and a mode that exists only about the optimum found without it."""

    def solved(index):
        def either(x, z):
            fit = (100 - x[0]) / 0.05 + z[0] + 0.3 * np.sin(2 * z[1])
            return max(fit, z[2] - index(x[0].real), key=np.real)

        inputs = cr.Uncertainty({"z": cr.normal(np.zeros(3), 1)})
        risk = cr.PoFComp(threshold=0.0, limit=1e-4)
        prob, _ = counted_problem(either, inputs, risk, (100.5,), ([99], [102]))
        with warnings.catch_warnings(action="ignore", category=cr.RiskWarning):
            return optimized(prob, seed=seed, max_model_runs=1500).verdict, prob["x"][0]

    verdict, first = solved(lambda x: 100.0)
    assert verdict == "holds"
    verdict, x = solved(lambda x: 3 + 1e4 * abs(x - first))
    assert verdict != "holds" or stats.norm.sf(3 + 1e4 * abs(x - first)) < 1e-4


@slow
def test_a_ks_of_twenty_sections_converges_from_far_inside_its_limit():
    arm = 1 - np.arange(20) / 20

    def ks(x, z):
        usage = ((1 + 0.1 * z[0]) * arm + (1 + 0.2 * z[1]) * arm**2) / x**2 - 1
        top = usage[np.argmax(usage.real)]
        return top + np.log(np.exp(100 * (usage - top)).sum()) / 100

    inputs, risk = {"z": cr.normal(np.zeros(2), 1)}, cr.BPoFComp(threshold=0.0, limit=0.01)
    bounds = np.full(20, 0.01), np.full(20, 20.0)
    prob, log = counted_problem(ks, cr.Uncertainty(inputs), risk, np.full(20, 10.0), bounds, np.sum)
    found = optimized(prob, seed=0)
    # Each section must meet the limit by itself, and the KS is at most log(20) / 100 above them.
    least = np.sqrt(arm + arm**2 + 2.665 * np.hypot(0.1 * arm, 0.2 * arm**2)).sum()
    assert found.verdict == "holds" and least < found.objective < 1.03 * least
    assert log.total() <= 4000


@slow
def test_a_design_is_sized_for_a_rare_loss_that_dominates_its_bpof():
    def loss(x, z):
        return (5 + z[0] + 1e6 * (z[2].real > 4.2)) / x[0]

    inputs = cr.Uncertainty({"z": cr.normal(np.zeros(3), 1)})
    risk = cr.BPoFComp(threshold=1.0, limit=0.01)
    prob, _ = counted_problem(loss, inputs, risk, (20.0,), ([1], [5000]))
    assert optimized(prob, seed=0).verdict == "holds"
    assert 1 < prob["x"][0] / (5 + 2.665 + 1e6 * stats.norm.sf(4.2) / 0.01) < 2.5


def test_the_column_takes_25_rounds_of_32_workers():
    watch = mock.patch.object(Dispatcher, "run", autospec=True, side_effect=Dispatcher.run)
    with ThreadPoolExecutor(1) as executor, watch as run:
        prob, _ = counted_column(cr.BPoFComp(threshold=1.0, limit=1e-6), executor=executor)
        assert optimized(prob, seed=0).verdict == "holds"
        prob.cleanup()
    assert sum(-(-len(call.args[1]) // 32) for call in run.call_args_list) <= 25


@slow
def test_lee_jung_reaches_a_local_optimum_from_the_middle_of_its_box():
    assert_solved(published.LEE_JUNG_MIDDLE, 1500)


@slow
def test_a_larger_budget_never_gives_a_worse_design():
    case, costs = published.HS113, []
    for budget in (500, 800, 1600):
        prob, _ = case.problem()
        found = optimized(prob, max_model_runs=budget)
        assert found.verdict == "holds"
        assert found.model_runs <= budget
        assert case.risk(prob["x"]) <= 1
        costs.append(found.objective)
    assert costs == sorted(costs, reverse=True)
    assert costs[0] <= 1.02 * case.best


@slow
@pytest.mark.parametrize("seed", range(24, 30))
def test_all_three_regions_of_rp35_count(seed):
    """Its limit is its PoF with nothing added to the margin, so less than nothing is unsafe."""
    case = RELIABILITY["RP35"]
    prob, _ = case.problem(case.pof, start=1.0)
    assert optimized(prob, seed=seed).verdict == "holds"
    assert 0 <= prob["x"][0] < 0.2


@slow
def test_a_smooth_shaft_is_never_called_flat():
    case = RELIABILITY["RP14"]
    for seed in range(12):
        prob, log = case.problem(case.pof, reach=30.0, start=1.0)
        found = optimized(prob, seed=seed)
        assert found.verdict == "holds"
        assert not any("flat" in note for note in found.notes)
        assert log.total() <= 750


@slow
@pytest.mark.parametrize("seed", [6, 7, 17])
def test_a_wavy_margin_converges_at_its_limit(seed):
    case = RELIABILITY["RP53"]
    prob, _ = case.problem(case.pof, reach=4.25, start=0.85, gradients="x", ref=[0.85])
    found = optimized(prob, seed=seed)
    assert (found.status, found.verdict) == ("converged", "holds")
    assert 0.6 <= case.quadrature(prob["x"][0]) / case.pof <= 1


def test_tolerances_as_design_variables_reach_their_optimum():
    """With the norm of x fixed, the cost is least where x is in proportion to (1, 2, 3)."""
    prob, _ = counted_problem(
        np.dot,
        cr.Uncertainty({"z": standard(3)}),
        cr.PoFComp(threshold=1.0, limit=1e-3),
        [0.1] * 3,
        ([0.01] * 3, [1] * 3),
        lambda x: np.sum([1, 8, 27] / x) / 100,
    )
    assert optimized(prob).verdict == "holds"
    size = np.linalg.norm(prob["x"])
    assert 0.97 <= size * INDEX <= 1
    best = size * np.array([1, 2, 3]) / 14**0.5
    assert np.sum([1, 8, 27] / prob["x"]) == pytest.approx(np.sum([1, 8, 27] / best), rel=1e-3)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_sum_of_exponentials_at_half_its_limit_holds(seed):
    case = RELIABILITY["RP54"]
    prob, _ = case.problem(2 * case.pof, gradients=False)
    found = cr.certify(prob.setup(), surrogate=True, seed=seed)
    assert found.verdict == "holds"
    assert found.risks["mc.risk"].upper >= case.pof


METHODS = pytest.mark.parametrize("method", ["surrogate", "importance_sampling"])


@METHODS
def test_a_probe_is_not_listed_as_a_design_point(method):
    inputs = {"load": (10, 2), "span": (8, 0.1), "modulus": (1e-4, 2e-5), "strength": (6e5, 1e5)}
    mc = cr.SamplingGroup(
        model=lambda: om.ExecComp("g = modulus * strength - load * span / 4"),
        samples=cr.Uncertainty({k: cr.normal(*v) for k, v in inputs.items()}).sample(8),
    )
    mc.add_risk("risk", cr.PoFComp(threshold=0.0, tail="lower", limit=1.66e-3), of="g")
    found = cr.certify(om.Problem(mc).setup(), seed=1, **{method: True})
    assert len(found.risks["risk"].design_points) == 1


@METHODS
@pytest.mark.filterwarnings("ignore:The importance weights")
def test_a_thin_band_has_its_index(method):
    def sides(x):
        height = x[:, 0] - np.sum(x[:, 1:] ** 2, axis=1)
        return np.column_stack([height - 3.5, 3.52 - height])

    risk = cr.PoFComp(threshold=0.0, system="parallel", limit=1.7e-7)
    prob = HardCase(sides, {"x": standard(5)}, 0.0, 2.24e-7).problem({"risk": risk}, entries=2)
    found = cr.certify(prob.setup(), seed=1, **{method: True})
    assert found.verdict != "holds"
    assert found.risks["mc.risk"].reliability_index == pytest.approx(3.5, abs=0.02)


def test_the_cost_is_told_early_and_is_right_within_a_factor_of_two(caplog):
    prob, log = counted_column(cr.BPoFComp(threshold=1.0, limit=1e-6))
    told = []

    def note(record):
        if said := re.search(
            r"will take about ([\d,]+) runs and gradients, or ", record.getMessage()
        ):
            told.append((log.total(), int(said[1].replace(",", ""))))
        return True

    caplog.handler.addFilter(note)
    with caplog.at_level(logging.INFO, "openmdao_cribdo"):
        optimized(prob)
    caplog.handler.removeFilter(note)
    assert told[0][0] <= log.total() / 4
    assert 0.5 <= log.total() / told[-1][1] <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_gap_that_closes_in_an_entry_that_is_far_to_first_order(seed):
    prob, truth = one_of_many("hinge")
    found = cr.certify(prob, surrogate=True, seed=seed)
    assert found.verdict != "holds" and found.risks["mc.risk"].upper[-1] > truth


@pytest.mark.parametrize("seed", range(2))
def test_a_heavy_tail_that_a_plane_in_the_inputs_foretells_has_its_own_region(seed):
    prob, truth = over_its_limit("19 loads and a lognormal", "pof")
    found = cr.certify(prob, surrogate=True, seed=seed)
    assert found.verdict != "holds"
    assert found.risks["mc.risk"].estimate == pytest.approx(truth, rel=0.2)
