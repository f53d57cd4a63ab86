"""certify(surrogate=True): right intervals, and no "holds" for a design that is over its limit."""

import numpy as np
import openmdao.api as om
import pytest
from few_runs_cases import column_state, counted_column
from misleading_cases import over_its_limit
from oracles import ShortColumn
from plain_functions import CASES, expectation
from rare_cases import HardCase, standard
from scipy import stats

import openmdao_cribdo as cr

pytestmark = pytest.mark.filterwarnings("ignore:.*rests on only")
TRUTH = ShortColumn(10, 25)


def judged(risks, **options):
    prob, log = counted_column(risks, (10, 25), **options)
    prob.setup().final_setup()
    log.clear()
    return cr.certify(prob, surrogate=True, seed=0), log


def test_a_corner_does_not_hide_the_plane_below_it():
    known = CASES["corner behind a plane"]
    case = HardCase(lambda x: known.formula(x), {"x": standard(known.dimension)}, 0.0, known.pof)
    prob = case.problem({"risk": cr.PoFComp(threshold=0.0, limit=2 * known.pof)}).setup()
    found = cr.certify(prob, surrogate=True, seed=0)
    assert (found.verdict, found.risks["mc.risk"].method) == ("holds", "surrogate")
    assert found.risks["mc.risk"].estimate == pytest.approx(known.pof, rel=0.1)
    assert found.model_runs < 600


def test_all_four_measures_from_one_set_of_runs():
    risks = {
        "pof": cr.PoFComp(threshold=1.0),
        "bpof": cr.BPoFComp(threshold=1.0),
        "quantile": cr.QuantileComp(alpha=0.99),
        "superquantile": cr.SuperquantileComp(alpha=0.99),
    }
    found, log = judged(risks)
    assert log.total() < 600
    for name in risks:
        record = found.risks[f"mc.{name}"]
        truth = getattr(TRUTH, name)(*[0.99] * name.endswith("quantile"))
        assert record.method == "surrogate" and record.lower < truth < record.upper
        assert record.estimate == pytest.approx(truth, rel=0.05 if truth < 0.1 else 0.003)
    assert found.risks["mc.pof"].reliability_index == pytest.approx(
        -stats.norm.ppf(TRUTH.pof()), 0.01
    )
    (point,) = found.risks["mc.pof"].design_points
    assert column_state((10, 25), [point[name] for name in "FMY"]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "ratio", "verdict"),
    [
        (cr.BPoFComp, 1e-2, "holds"),
        (cr.PoFComp, 0.85, "holds"),
        (cr.BPoFComp, 1.3, "violated"),
        (cr.PoFComp, 1e4, "violated"),
    ],
)
def test_verdicts_near_the_limit_and_far_from_it(kind, ratio, verdict):
    truth = getattr(TRUTH, kind.measure)()
    found, log = judged(kind(threshold=1.0, limit=truth / ratio))
    record = found.risks["mc.risk"]
    assert found.verdict == verdict and record.lower <= truth <= record.upper
    assert log.total() < 400


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("short column, 1e-6", "bpof"),
        ("kink with a region of its own", "pof"),
        ("steep kink, 1e-2", "bpof"),
        ("noise of 1%", "pof"),
        ("optimistic coarse model", "bpof"),
        ("coarse model without an input", "pof"),
        ("largest of 10", "pof"),
    ],
)
def test_a_design_over_its_limit_does_not_hold(name, measure):
    prob, truth = over_its_limit(name, measure)
    record = cr.certify(prob, surrogate=True, seed=0).risks["mc.risk"]
    assert record.verdict != "holds" and record.estimate == pytest.approx(truth, rel=0.15)


def test_a_coarse_model_that_knows_the_curvature_saves_runs_and_is_counted_apart():
    def curved(x):
        return x[:, 0] + 0.04 * np.sum(x[:, 1:] ** 2, axis=1)

    case = HardCase(curved, {"x": standard(25)}, 3.0, 0.0)  # Too many inputs for kriging.
    risks = [{"risk": cr.QuantileComp(alpha=0.999)} for _ in range(2)]
    coarse = HardCase(lambda x: 0.9 * curved(x) - 1, case.marginals, 0.0, 0.1).problem()
    plain = cr.certify(case.problem(risks[0]).setup(), surrogate=True, seed=0)
    prob = case.problem(risks[1], low_fidelity=coarse.model.mc.options["model"]).setup()
    helped = cr.certify(prob, surrogate=True, seed=0)
    assert plain.low_fidelity_runs == 0 < helped.model_runs < helped.low_fidelity_runs
    assert helped.model_runs == prob.model.mc.model_runs < plain.model_runs
    level = helped.risks["mc.risk"].estimate
    pof = expectation(lambda s: stats.norm.sf(level - 0.04 * s), stats.chi2(24))
    assert pof == pytest.approx(1e-3, rel=0.12)


def test_importance_sampling_takes_over_from_a_step_and_says_so():
    case = HardCase(lambda x: 1.0 * (x.sum(axis=1) > 5), {"x": standard(2)}, 0.5, 1e-3)
    found = cr.certify(case.problem().setup(), surrogate=True, seed=0)
    record = found.risks["mc.risk"]
    assert record.method == "importance sampling" and "took over" in " ".join(found.notes)
    assert record.estimate == pytest.approx(stats.norm.sf(5 / 2**0.5), rel=0.2)


def test_runs_that_fail_in_the_tail_are_failures():
    def fragile(x):
        if np.any(x[:, 1] > 2.6):
            raise om.AnalysisError("No solution.")
        return x[:, 0]

    case = HardCase(fragile, {"x": standard(2)}, 3.0, 6e-3)  # The limit is 3e-3.
    found = cr.certify(case.problem(on_failure="fail").setup(), surrogate=True, num_samples=1000)
    assert found.verdict == "violated"


def test_the_problem_is_left_as_it_was_and_the_seed_repeats():
    prob, _ = counted_column(cr.BPoFComp(threshold=1.0, limit=0.01))
    prob.setup().run_model()
    before = prob.get_val("g_samples").copy()
    first, again = (cr.certify(prob, num_samples=90, seed=3, surrogate=True) for _ in range(2))
    assert np.array_equal(prob.get_val("g_samples"), before)
    assert first.risks["mc.risk"].upper == again.risks["mc.risk"].upper
    assert cr.Certificate.from_json(first.to_json()).risks["mc.risk"].num_samples == 90
