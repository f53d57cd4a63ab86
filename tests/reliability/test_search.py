import numpy as np
import pytest
from plain_functions import BETA, CASES, CUT_SETS, Plain, column, mean_of, substation_parts
from scipy import optimize, stats

from openmdao_cribdo.reliability import planes
from openmdao_cribdo.reliability.regions import Regions
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.search import FRUGAL, THOROUGH, Search

both_ways = pytest.mark.parametrize("gradients", [True, False])


def points_of(function, cut_sets=((0,),), radius=None, effort=THOROUGH, known=None, explore=True):
    regions = Regions(Requirement("pof", cut_sets), -np.inf if radius else 0.0, radius)
    search = Search(function, [regions], np.random.default_rng(0), effort)
    search.locate(known)
    if explore:
        search.explore()
    return search.points[0]


def nearest_by_slsqp(formula, start):
    limit = {"type": "ineq", "fun": lambda u: formula(u[None])[0]}
    return optimize.minimize(lambda u: u @ u, start, constraints=limit, tol=1e-12).x


@both_ways
@pytest.mark.parametrize("name", ["short column", "curved away"])
def test_the_design_point_is_that_of_another_solver(name, gradients):
    case = CASES[name]
    found = points_of(case.plain(gradients))[0]
    expected = nearest_by_slsqp(case.formula, np.ones(case.dimension))
    assert found.converged
    assert found.index == pytest.approx(np.linalg.norm(expected), abs=2e-3)
    assert found.point == pytest.approx(expected, abs=0.03)


@both_ways
def test_the_highest_point_of_a_sphere_inverts_the_nearest_point(gradients):
    nearest = points_of(Plain(column, 3, True))[0]
    highest = points_of(Plain(column, 3, gradients), radius=nearest.index)[0]
    assert highest.point == pytest.approx(nearest.point, abs=0.03)
    assert highest.value == pytest.approx(0, abs=1e-3)


@both_ways
def test_the_highest_point_on_a_narrow_ridge(gradients):
    """Der Kiureghian and De Stefano's two oscillators are worst where they are in tune."""
    means = np.array([1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 30])
    spreads = np.sqrt(np.log1p(np.array([0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]) ** 2))

    def force(u):
        mp, ms, kp, ks, zp, zs, power, strength = (means * np.exp(spreads * (u - spreads / 2))).T
        wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
        wa, za = (wp + ws) / 2, (zp + zs) / 2
        tuning = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
        coupling = (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
        return 3 * ks * np.sqrt(np.pi * power / (4 * zs * ws**3) * tuning * coupling) - strength

    sphere = {"type": "eq", "fun": lambda u: u @ u - 4.265**2}
    best = optimize.minimize(lambda u: -force(u[None])[0], np.full(8, -0.1), constraints=sphere)
    found = points_of(Plain(force, 8, gradients), radius=4.265, explore=False)[0]
    assert found.converged and found.value == pytest.approx(-best.fun, abs=0.02 * found.slope)


def test_a_warm_start_takes_a_few_runs():
    options = {"radius": 4.0, "effort": FRUGAL, "explore": False}
    known = points_of(Plain(column, 3, True), **options)
    moved = Plain(lambda u: column(u, width=11), 3, True)
    assert points_of(moved, known=[known], **options)[0].converged
    assert moved.runs <= 4


@both_ways
@pytest.mark.parametrize("effort", [FRUGAL, THOROUGH])
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_a_steep_input_is_found_behind_gentle_ones(effort, correlation, gradients):
    case = CASES["19 loads and a lognormal"].with_idle(20, correlation)
    indices = [point.index for point in points_of(case.plain(gradients), effort=effort)]
    assert indices == pytest.approx([4.63, 5.49], abs=0.02)


@both_ways
def test_every_one_of_many_regions_has_a_point(gradients):
    function = CASES["largest size of 20"].plain(gradients)
    found = np.array([point.point for point in points_of(function)])
    assert sorted(found @ np.arange(1, 21) / stats.norm.isf(2.5e-8)) == pytest.approx(
        [*range(-20, 0), *range(1, 21)], rel=0.02
    )
    assert function.runs > 4 * function.calls


@both_ways
def test_each_cut_set_has_its_corner(gradients):
    found = points_of(Plain(substation_parts, 12, gradients), CUT_SETS)
    assert {point.cut_set for point in found} == set(CUT_SETS)
    for point in (point for point in found if 9 not in point.cut_set):
        edge = stats.norm.ppf(np.exp(-365 * 18 * np.exp(-14)))
        assert point.point == pytest.approx(edge * np.isin(range(12), point.cut_set), abs=0.03)


@both_ways
def test_a_corner_within_one_output(gradients):
    found = points_of(CASES["corner behind a plane"].plain(gradients))
    assert [point.index for point in found[:2]] == pytest.approx([3.1 * np.sqrt(2), 5], abs=0.1)


@pytest.mark.parametrize(
    "spoil",
    [np.zeros_like, lambda s: s * np.nan],
    ids=["zero", "not a number"],
)
def test_missing_gradients_are_not_believed(spoil):
    found = points_of(Plain(lambda u: mean_of(u) - BETA, 6, spoil))
    assert found[0].point == pytest.approx(np.full(6, BETA / np.sqrt(6)), abs=0.02)


def test_noise_does_not_cost_good_gradients_or_spoil_differences():
    case = CASES["solver noise"]
    assert points_of(case.plain())[0].index == pytest.approx(BETA, abs=0.15)
    exact = case.plain(lambda slopes: np.full_like(slopes, 6**-0.5))
    assert points_of(exact, effort=FRUGAL)[0].direction == pytest.approx(np.full(6, 6**-0.5))


def test_the_index_is_negative_where_the_origin_fails():
    assert points_of(Plain(lambda u: u[:, 0] + 1, 2))[0].index == pytest.approx(-1)


def test_the_design_point_of_planes_is_that_of_another_solver():
    rng = np.random.default_rng(0)
    for _ in range(10):
        slopes, offsets = rng.standard_normal((3, 5)) * [[1], [1e3], [1e-3]], -rng.random(3)
        offsets *= np.linalg.norm(slopes, axis=1)
        point, _ = planes.nearest(offsets, slopes)
        expected = nearest_by_slsqp(lambda u, a=slopes, b=offsets: u @ a.T / -b - 1, np.ones(5))
        assert point == pytest.approx(expected, abs=1e-5)
        assert planes.highest(offsets, slopes, np.linalg.norm(point))[0] == pytest.approx(
            point, abs=0.02
        )
    assert planes.nearest(np.array([-1.0, -1.0]), np.array([[1.0], [-1.0]])) is None


@both_ways
def test_the_nearest_point_of_a_thin_curved_band(gradients):
    def band(u):
        height = u[:, 0] - np.sum(u[:, 1:] ** 2, axis=1)
        return np.column_stack([height - 3.5, 3.52 - height])

    (found,) = points_of(Plain(band, 5, gradients), cut_sets=((0, 1),), explore=False)
    assert found.index == pytest.approx(3.5, abs=2e-3)
