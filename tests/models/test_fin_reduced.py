"""The reduced solver and its error bound, against the finite-element model."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.stats import truncnorm

from openmdao_cribdo.models.cooling_fin import shared
from openmdao_cribdo.models.cooling_fin.banded import factorization_count
from openmdao_cribdo.models.cooling_fin.batched_cholesky import solve_batched
from openmdao_cribdo.models.cooling_fin.region import Region
from openmdao_cribdo.models.cooling_fin.solver import solve

SIGMA = np.array([0.1, 0.1, 0.1, 0.1, 0.1, 0.02])[:, None]
EXTREMES = SIGMA * np.array(list(itertools.product([-4, 2], repeat=6))).T
CORNERS = list(itertools.product([1.0, 10.0], repeat=4))
ROUNDING = 1e-11


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def scatter(design, count, rng):
    """The paper's noise around one design or `count` of them, the 64 extreme samples first."""
    batch = SIGMA * truncnorm(-4, 2).rvs((6, count), random_state=rng)
    batch[:, :64] = EXTREMES
    batch[1:5] += np.reshape(design, (4, -1))
    batch[[0, 5]] += [[5.0], [0.5]]
    return batch


def check_against_full(batch, checked, tolerance=1e-5, mesh=0.05):
    """Check some samples and those of largest bound. Return the share not solved in full."""
    reduced = solve(batch, tolerance=tolerance, mesh=mesh)
    checked = np.r_[checked, np.argsort(reduced.bound)[-8:]]
    full = solve(batch[:, checked], reduced=False, mesh=mesh)
    error = np.abs(reduced.temperatures[:, checked] - full.temperatures)
    assert reduced.bound.max() <= tolerance
    assert error.max() <= tolerance
    assert (error <= reduced.bound[checked] + ROUNDING).all()
    return np.mean(reduced.bound > 0)


@pytest.mark.parametrize("design", CORNERS)
def test_corners_of_the_design_box_with_extreme_samples(design, rng):
    assert check_against_full(scatter(design, 2000, rng), np.arange(80)) > 0.98


def test_random_designs(rng):
    for design in rng.uniform(1, 10, (8, 4)):
        assert check_against_full(scatter(design, 2000, rng), np.arange(0, 128, 3)) > 0.98


def test_one_batch_over_the_whole_design_box(rng):
    designs = rng.uniform(1, 10, (4, 5000))
    designs[:, :64] = np.tile(CORNERS, (4, 1)).T
    assert check_against_full(scatter(designs, 5000, rng), np.arange(300)) > 0.98


@pytest.mark.parametrize("design", [(0.45, 3, 0.45, 0.45), (40, 0.5, 200, 15)])
def test_designs_outside_the_box(design, rng):
    assert check_against_full(scatter(design, 3000, rng), np.arange(80)) > 0.95


def test_outliers_are_not_extrapolated_to(rng):
    batch = scatter((4, 4, 1, 1), 2000, rng)
    for sample, (row, value) in enumerate(itertools.product(range(6), [1e-3, 0.1, 30, 1e4])):
        batch[row, sample] = value
    assert 0.98 < check_against_full(batch, np.arange(24)) < 1


def test_parameters_over_orders_of_magnitude(rng):
    check_against_full(10 ** rng.uniform(-1.5, 1.5, (6, 600)), np.arange(600), mesh=0.125)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-7, 1e-14])
def test_tolerance_is_honoured(tolerance, rng):
    check_against_full(scatter((2, 3, 1, 8), 300, rng), np.arange(100), tolerance, mesh=0.125)


@pytest.mark.parametrize("size", [2, 4, 7, 12])
def test_bound_holds_for_poor_bases_far_from_their_region(size, rng):
    near = scatter((4, 4, 1, 1), 200, rng)
    batch = near * np.exp(rng.normal(size=near.shape) * np.linspace(0, 1.2, 200))
    model = shared.reduced_model(2, Region.around(near, np.arange(200)), 16, size)
    temperatures, bound, _ = model.evaluate(batch, derivatives=False)
    error = np.abs(temperatures - solve(batch, reduced=False, mesh=0.125).temperatures)
    assert (error <= bound + ROUNDING).all()
    assert np.median(bound / error.max(axis=0)) < 30


def test_no_bound_is_claimed_without_the_maximum_principle(rng):
    batch = scatter((4, 4, 1, 1), 100, rng)
    batch[4] *= 1e-3
    assert not solve(batch).bound.any()


def test_results_do_not_depend_on_earlier_calls(rng):
    batch = scatter((4, 4, 1, 1), 500, rng)
    shared.clear_shared()
    first = solve(batch)
    shared.clear_shared()
    solve(1.01 * batch)
    solve(batch, tolerance=1e-8)
    np.testing.assert_allclose(solve(batch).temperatures, first.temperatures, rtol=1e-13)


def test_a_large_batch_needs_few_factorizations_and_a_repeat_needs_none(rng):
    batch = scatter((4, 4, 1, 1), 20_000, rng)
    shared.clear_shared()
    start = factorization_count()
    solve(batch)
    built = factorization_count()
    solve(batch, derivatives=True)
    assert 0 < built - start < 40
    assert factorization_count() == built


def test_identical_samples():
    batch = np.tile([[5], [1], [2], [3], [4], [0.5]], 100)
    assert check_against_full(batch, [0]) == 1


def test_memory_grows_only_with_the_results(rng):
    batch = scatter((4, 4, 1, 1), 10_000, rng)
    solve(batch)
    peaks = []
    for repeated in (np.tile(batch, 2), np.tile(batch, 12)):
        tracemalloc.start()
        solve(repeated)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Two temperatures, a bound and an index make 32 bytes a sample.
    assert (peaks[1] - peaks[0]) / 100_000 < 48


@pytest.mark.parametrize("size", [1, 2, 9])
def test_batched_cholesky_agrees_with_lapack(size, rng):
    factors = rng.normal(size=(20, size, size + 3))
    matrices, right = factors @ factors.mT, rng.normal(size=(20, size, 2))
    columns = np.concatenate([matrices, right], axis=2).transpose(1, 2, 0).copy()
    np.testing.assert_allclose(solve_batched(columns).T, np.linalg.solve(matrices, right))
