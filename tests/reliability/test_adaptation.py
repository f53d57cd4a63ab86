import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from plain_functions import BETA, CASES, Plain, mean_of
from scipy import stats

from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import pof
from openmdao_cribdo.reliability.importance import fitting
from openmdao_cribdo.reliability.importance.adaptation import Adaptation
from openmdao_cribdo.reliability.importance.objections import objections
from openmdao_cribdo.reliability.importance.subset import subset_sampling
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.search import THOROUGH


def explored(function, p, at_threshold=True, seed=0, **options):
    requirement, rng = Requirement("pof", threshold=0.0, p=p), np.random.default_rng(seed)
    return Adaptation(function, [requirement], rng, at_limit=not at_threshold, **options)


def judged(function, proposal, count):
    points = proposal.draw(count, "random", np.random.default_rng(1))
    return Empirical(function.values(points)[:, 0], proposal.likelihood_ratios(points) / count)


@pytest.mark.parametrize(("gradients", "at_threshold"), [(True, False), (False, True)])
@pytest.mark.parametrize("name", CASES)
def test_hard_cases_are_within_narrow_intervals(name, gradients, at_threshold):
    case = CASES[name]
    function = case.plain(gradients)
    exploration = explored(function, case.pof, at_threshold)
    g = judged(function, exploration.proposal, exploration.count)
    found = pof(g, 0.0, 1e-3)
    assert 0.4 * case.pof < found.lower <= case.pof <= found.upper < 2.5 * case.pof
    assert function.runs <= 15_000 * max(1, case.dimension / 20)
    assert not list(objections(exploration, 0, g))


def test_memory_grows_no_faster_than_the_number_of_inputs():
    peaks = []
    for dimension in (1500, 3000):
        function = Plain(lambda u: mean_of(u) - BETA, dimension)
        tracemalloc.start()
        explored(function, 1e-6)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2.1 * peaks[0]


def test_an_earlier_exploration_is_not_forgotten():
    case = CASES["steep mode behind a gentle one"]
    earlier, function = explored(case.plain(), case.pof), case.plain()
    blind = replace(THOROUGH, corners=(0, 0), most_extremes=0)
    forgetful = explored(function, case.pof, effort=blind)
    mindful = explored(function, case.pof, effort=blind, earlier=earlier)
    assert (len(forgetful.points[0]), len(mindful.points[0])) == (1, 2)
    assert judged(function, mindful.proposal, 9000).pof(0) == pytest.approx(case.pof, rel=0.1)


def test_samples_that_miss_a_region_are_objected_to():
    case = CASES["19 loads and a lognormal"]
    function = case.plain()
    exploration = explored(function, case.pof)
    gentle = Proposal.at(exploration.points[0][1].point[None], np.ones(1))
    assert "the pilot samples" in objections(exploration, 0, judged(function, gentle, 9000))


def test_likelihood_ratios_are_those_of_scipy():
    rng = np.random.default_rng(0)
    centres, spreads = rng.standard_normal((3, 4)), rng.uniform(0.6, 2, (3, 4))
    proposal = Proposal(centres, spreads, np.array([0.2, 0.3, 0.5]))
    points = proposal.draw(4096, "sobol", rng)
    density = stats.norm.pdf(points[:, None], centres, spreads).prod(axis=2) @ proposal.shares
    expected = stats.norm.pdf(points).prod(axis=1) / density
    assert proposal.likelihood_ratios(points) == pytest.approx(expected)
    assert points.mean(axis=0) == pytest.approx(proposal.shares @ centres, abs=0.02)


def test_a_fit_keeps_what_stands_out_and_drops_the_noise():
    centre, spread = 4.0 * (np.arange(300) == 7), 1 + (np.arange(300) == 9)
    points = centre + spread * np.random.default_rng(0).standard_normal((100, 300))
    found = fitting.single_normal(points, np.ones(100))
    assert np.linalg.norm(found.centres - centre) < 0.4 * np.linalg.norm(points.mean(0) - centre)
    assert found.spreads[0] == pytest.approx(spread, rel=0.25)


def test_subset_sampling_reaches_a_rare_tail():
    found = subset_sampling(mean_of, 30, 2000, BETA, 1e-9, np.random.default_rng(0))
    assert found.level == BETA and np.all(mean_of(found.points) > BETA)
    assert 0.4e-6 < found.probability < 2.5e-6


def test_many_small_curvatures_do_not_hide_the_tail():
    # Its design points are at 9 or more, yet one sample in a million fails.
    weights = np.linspace(0.2, 1.8, 400)
    limit = np.exp(0.125) * (weights.sum() + 5 * np.sqrt(np.expm1(0.25) * weights @ weights))
    function = Plain(lambda u: np.exp(0.5 * u) @ weights - limit, 400, gradients=True)
    exploration = explored(function, 1e-6)
    found = pof(judged(function, exploration.proposal, exploration.count), 0.0, 1e-3)
    along = Proposal.at(4.7 * weights[None] / np.linalg.norm(weights), np.ones(1))
    assert exploration.points[0][0].index > 7
    assert found.lower < judged(function, along, 20_000).pof(0) < found.upper < 3 * found.lower
