"""Importance sampling through `certify` and `optimize`, on models with hidden ways to fail."""

from dataclasses import replace

import numpy as np
import openmdao.api as om
import plain_functions as plain
import pytest
from oracles import ShortColumn
from problems import column, started
from rare_cases import (
    HARD_CASES,
    UNSEEN,
    HardCase,
    sized,
    standard,
    substation,
    substation_bpof,
    three_limits,
)
from scipy import optimize, stats

import openmdao_cribdo as cr

LOADS = HARD_CASES["19 loads and a lognormal"]


def certified(prob, confidence=0.999, **options):
    return cr.certify(prob.setup(), confidence, seed=0, importance_sampling=True, **options)


@pytest.mark.parametrize("name", [name for name in HARD_CASES if name != "sum of 1,000"])
def test_a_design_at_twice_its_limit_is_violated(name):
    case = HARD_CASES[name]
    found = certified(case.problem())
    risk = found.risks["mc.risk"]
    assert found.verdict == "violated" and risk.lower <= case.pof <= risk.upper
    assert found.model_runs <= (30_000 if "100" in name else 15_000)


def test_the_certificate_says_what_it_assumes_and_how_it_fails():
    found = certified(LOADS.problem(vectorised=False), num_samples=1000)
    risk = found.risks["mc.risk"]
    assert "the 2 failure regions found for 'mc' are all there are" in str(found).splitlines()[0]
    assert risk.num_samples == 1000
    surge, loads = risk.design_points
    assert surge["surge"] > 4 and loads["loads"].sum() > 5.4
    assert surge["surge"] + surge["loads"].sum() == pytest.approx(5.5, abs=0.05)
    assert risk.importance["surge"] > 0.9 and sum(risk.importance.values()) == pytest.approx(1)


def test_every_measure_of_a_lower_tail_with_two_regions():
    def excess(level):
        def beyond(z):
            room = level - 0.005 * np.exp(1.5 * z)
            return stats.norm.pdf(room) - room * stats.norm.sf(room)

        return plain.expectation(beyond)

    least = optimize.minimize_scalar(lambda x: x + excess(x) / LOADS.pof, (4, 7))
    bpof = optimize.minimize_scalar(lambda x: excess(x) / (9 - x), bounds=(0, 8.9)).fun
    lower = {"tail": "lower"}
    risks = {
        "pof": cr.PoFComp(threshold=-5.5, **lower),
        "bpof": cr.BPoFComp(threshold=-9, **lower),
        "quantile": cr.QuantileComp(alpha=1 - LOADS.pof, **lower),
        "superquantile": cr.SuperquantileComp(alpha=1 - LOADS.pof, **lower),
    }
    mirrored = replace(LOADS, function=lambda **inputs: -LOADS.function(**inputs))
    found = certified(mirrored.problem(risks)).risks
    for name, truth in zip(risks, [LOADS.pof, bpof, -5.5, -least.fun], strict=True):
        risk = found[f"mc.{name}"]
        assert risk.lower <= truth <= risk.upper and risk.upper - risk.lower < abs(truth), name


@pytest.mark.parametrize("gentle", [0, 1])
@pytest.mark.parametrize("slopes", [None, {"x": np.zeros_like}, {"x": np.negative}])
def test_a_huge_rare_loss_is_found_whatever_the_partials_say(slopes, gentle):
    def loss(x):
        return gentle * x[:, 0] + 1e6 * np.maximum(x[:, 5] - 4, 0)

    wrong = slopes and {"x": lambda x: slopes["x"](x)}
    case = HardCase(loss, {"x": standard(12)}, 0, 0, slopes=wrong)
    found = certified(case.problem({"risk": cr.SuperquantileComp(alpha=0.9, limit=10)}))
    risk = found.risks["mc.risk"]
    assert found.verdict == "violated" and risk.lower <= 71.45 + 1.755 * gentle <= risk.upper


RARE_LOSSES = {
    "step": (lambda x: 1e8 * (x[:, 5] > 5), 1e8 * stats.norm.sf(5)),
    "corner": (lambda x: 1e6 * (x[:, 4:6].min(axis=1) > 2.7), 1e6 * stats.norm.sf(2.7) ** 2),
    "ramp": (
        lambda x: 1e8 * np.maximum(x[:, 5] - 4.5, 0),
        1e8 * (stats.norm.pdf(4.5) - 4.5 * stats.norm.sf(4.5)),
    ),
}


@pytest.mark.parametrize("method", ["importance_sampling", "surrogate"])
@pytest.mark.parametrize("name", RARE_LOSSES)
def test_a_loss_far_beyond_a_common_tail_counts_in_its_superquantile(name, method):
    loss, expected = RARE_LOSSES[name]
    case = HardCase(lambda x: x[:, 0] + loss(x), {"x": standard(12)}, 0, 0)
    prob = case.problem({"risk": cr.SuperquantileComp(alpha=0.9, limit=10)}).setup()
    for seed in range(3):
        found = cr.certify(prob, seed=seed, **{method: True})
        assert found.verdict == "violated"
        assert found.risks["mc.risk"].estimate == pytest.approx(1.755 + expected / 0.1, rel=0.5)


@pytest.mark.parametrize("name", RARE_LOSSES)
def test_a_rare_loss_counts_in_an_entry_that_is_otherwise_far_from_its_limit(name):
    def entries(x):
        return np.column_stack([8 + x[:, 1], x[:, 0] + RARE_LOSSES[name][0](x)])

    model = HardCase(entries, {"x": standard(12)}, 0, 0)
    prob = model.problem({"risk": cr.SuperquantileComp(alpha=0.9, limit=10)}, entries=2).setup()
    assert cr.certify(prob, seed=0, surrogate=True).verdict == "violated"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("inputs", [[2], [0, 1, 2, 3]])
def test_a_rare_penalty_keeps_a_mean_from_holding(inputs, sign):
    """Beyond three deviations of an input or of a sum, 1e4 adds 13.5 to a mean of zero."""

    def cost(x):
        return sign * (x[:, 0] + 1e4 * (x[:, inputs].sum(axis=1) > 3 * len(inputs) ** 0.5))

    risk = cr.MeanComp(limit=sign * 7.0, tail="upper" if sign > 0 else "lower")
    prob = HardCase(cost, {"x": standard(4)}, 0, 0).problem({"risk": risk}).setup()
    for seed in range(4):
        found = cr.certify(prob, seed=seed, surrogate=True)
        assert found.verdict != "holds" and found.assumptions
        assert any("rare losses" in note for note in found.notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_moderate_step_beyond_the_tail_counts_in_its_superquantile(seed):
    """It adds 150 times its probability over 0.1, which is 0.35, to a normal's 1.755."""
    case = HardCase(lambda x: x[:, 0] + 150 * (x[:, 2] > 3.5), {"x": standard(4)}, 0, 0)
    prob = case.problem({"risk": cr.SuperquantileComp(alpha=0.9, limit=2.0)}).setup()
    assert cr.certify(prob, seed=seed, surrogate=True).verdict != "holds"


@pytest.mark.parametrize("kind", [cr.PoFComp, cr.BPoFComp, cr.SuperquantileComp])
def test_the_design_point_is_that_of_openturns(kind):
    ot = pytest.importorskip("openturns")
    correlation = ot.CorrelationMatrix(3)
    correlation[0, 1] = 0.5
    strength = ot.LogNormalMuSigma(5, 0.5).getDistribution()
    marginals = [ot.Normal(500, 100), ot.Normal(2000, 400), strength]
    inputs = ot.JointDistribution(marginals, ot.NormalCopula(correlation))
    g = ot.SymbolicFunction(["F", "M", "Y"], ["4*M/(6250*Y) + (F/(250*Y))^2"])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(inputs)), ot.Greater(), 1)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(inputs.getMean())
    form = ot.FORM(solver, event)
    form.run()
    expected = form.getResult()

    options = {"alpha": 0.99, "limit": 1} if kind is cr.SuperquantileComp else {"threshold": 1}
    prob = started(column(kind(**options), 2), w=10, h=25)
    risk = cr.certify(prob, importance_sampling=True).risks["mc.risk"]
    assert risk.reliability_index == pytest.approx(expected.getHasoferReliabilityIndex(), abs=1e-3)
    (point,) = risk.design_points
    assert [point[name] for name in "FMY"] == pytest.approx(
        list(expected.getPhysicalSpaceDesignPoint()), rel=2e-3
    )


def test_a_discrete_input_has_its_part_in_the_design_point():
    counts, hits = stats.poisson(2), np.arange(60)
    truth = counts.pmf(hits) @ stats.norm.sf(22 - 2 * hits)
    case = HardCase(lambda x, n: x + 2 * n, {"x": cr.normal(0, 1), "n": counts}, 22, truth)
    risk = certified(case.problem()).risks["mc.risk"]
    assert risk.lower <= truth <= risk.upper
    assert risk.importance["n"] > 0.9 and risk.design_points[0]["n"] in (10, 11)


def test_cut_sets_with_a_threshold_for_each_entry():
    thresholds = [3.0, 30.0, 0.5, 4.8]
    case = HardCase(lambda x: x * [1, 10, 0.1, 1], {"x": standard(4)}, 0, 0)
    risks = {
        "sets": cr.PoFComp(threshold=thresholds, system=[[0, 1], [3]]),
        "parallel": cr.PoFComp(threshold=[1, 10, 0.1, 1], system="parallel"),
        "each": cr.PoFComp(threshold=thresholds),
    }
    found, tail = certified(case.problem(risks, entries=4)).risks, stats.norm.sf
    truths = [tail(3) ** 2 + tail(4.8), tail(1) ** 4, tail([3, 3, 5, 4.8])]
    for name, truth, index in zip(risks, truths, [np.sqrt(18), 2, [3, 3, 5, 4.8]], strict=True):
        risk = found[f"mc.{name}"]
        assert np.all((risk.lower <= truth) & (truth <= risk.upper)), name
        assert risk.reliability_index == pytest.approx(index, abs=0.01)


def test_a_probe_that_crashes_the_model_is_no_error_but_a_sample_is():
    def fragile(beyond):
        def function(x):
            if np.any(x[:, 1] > beyond):
                raise om.AnalysisError("out of range")
            return x[:, 0]

        return HardCase(function, {"x": standard(40)}, 4.0, stats.norm.sf(4))

    assert certified(fragile(6.4).problem(vectorised=False), num_samples=1000).verdict == "violated"
    with pytest.raises(om.AnalysisError, match="out of range"):
        certified(fragile(4).problem(vectorised=False), num_samples=1000)


def test_own_samples_that_contradict_the_interval_bar_holds():
    case = UNSEEN
    prob = case.problem({"risk": cr.PoFComp(threshold=case.threshold, limit=1e-6)}).setup()
    prob.model.mc.options["samples"] = cr.Uncertainty(case.marginals).sample(2**19)
    with pytest.warns(cr.RiskWarning, match="own samples that its interval cannot account"):
        assert certified(prob, 0.95, num_samples=2000).verdict == "inconclusive"


@pytest.mark.parametrize("name", ["19 loads and a lognormal", "largest of 10"])
def test_a_capacity_is_sized_for_every_region(name):
    loads = HARD_CASES[name]
    marginals = {f"_{k}" if k == "x" else k: v for k, v in loads.marginals.items()}

    def margin(x, **inputs):
        return loads.function(*inputs.values()) - x

    case = HardCase(margin, marginals, 0, 0, slopes={"x": None})
    prob = sized(case, {"risk": cr.PoFComp(threshold=0, limit=loads.pof)}, [10], (1, 20))
    found = cr.optimize(prob, 0.95, importance_sampling=True)
    assert found.verdict == "holds" and found.model_runs < 100_000
    assert loads.threshold < found.objective < 1.05 * loads.threshold


@pytest.mark.parametrize("start", [(10, 20), (5, 15)])
def test_a_rare_bpof_is_minimized(start):
    prob = column(cr.BPoFComp(threshold=1), 8192, objective="mc.risk.bpof")
    prob.model.add_constraint("area", upper=290, ref=290)
    found = cr.optimize(started(prob, w=start[0], h=start[1]), importance_sampling=True)
    assert found.status == "converged" and found.model_runs < 100_000
    assert [found.design["w"], found.design["h"]] == pytest.approx([11.6, 25], rel=1e-3)
    assert found.risks["mc.risk"].estimate == pytest.approx(ShortColumn(11.6, 25).bpof(), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_several_counted_limits_take_few_runs(seed):
    found = cr.optimize(three_limits(seed), importance_sampling=True)
    assert found.status == "converged" and found.model_runs < 47_000
    assert found.risks["mc.risk"].estimate[:2] == pytest.approx([1.35e-3] * 2, rel=0.2)


@pytest.mark.slow
def test_the_substation_with_its_cut_sets():
    found = cr.optimize(substation(), 0.95, importance_sampling=True)
    assert found.verdict == "holds" and substation_bpof(found.design["x"]) <= 1e-3
    assert found.objective < 1.01 * 36.01 and found.model_runs < 100_000
