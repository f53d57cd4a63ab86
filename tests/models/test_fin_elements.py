"""The finite-element model, against what the mathematics says and a plain sparse solve."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

from openmdao_cribdo.models.cooling_fin.assembly import assemble, build_mesh
from openmdao_cribdo.models.cooling_fin.field import temperature_field
from openmdao_cribdo.models.cooling_fin.solver import solve

POINTS = [(5.0, 4.2, 9.1, 1.3, 2.6, 0.47), (0.2, 30.0, 0.3, 7.0, 0.05, 3.0)]


def solve_one(mu, mesh=0.05):
    return solve(np.array(mu)[:, None], reduced=False, mesh=mesh).temperatures[:, 0]


def test_matrices_measure_the_geometry():
    mesh = build_mesh(5)
    terms, load = assemble(mesh)
    x, y = mesh.p
    assert len(load) == 4101
    # The gradient of x has length 1, so its energy is the area.
    np.testing.assert_allclose([x @ term @ x for term in terms[:5]], [4, 1.25, 1.25, 1.25, 1.25])
    assert terms[5].sum() == pytest.approx(2 * 4 + 1 + 4 * 4 * 2.5)
    assert load.sum() == pytest.approx(1)
    assert not y[load != 0].any()
    for level in range(1, 5):
        heights = y[terms[level].diagonal() != 0]
        assert (heights.min(), heights.max()) == pytest.approx((level - 0.25, level))


@pytest.mark.parametrize("mu", [*POINTS, (0.01, 0.02, 5.0, 5.0, 5.0, 40.0)])
def test_folded_banded_solve_equals_a_sparse_solve_of_the_whole_fin(mu):
    terms, load = assemble(build_mesh(5))
    expected = spsolve(sum(m * term for m, term in zip(mu, terms, strict=True)), load)
    np.testing.assert_allclose(temperature_field(mu).temperature, expected, atol=1e-10)
    np.testing.assert_allclose(solve_one(mu), [expected.max(), load @ expected], rtol=1e-10)


@pytest.mark.parametrize("mesh", [0.25, 0.05])
@pytest.mark.parametrize("mu", POINTS)
def test_heat_that_enters_at_the_root_leaves_through_the_surface(mu, mesh):
    x, y, triangles, temperature = temperature_field(mu, mesh)
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges, uses = np.unique(edges, axis=0, return_counts=True)
    a, b = edges[(uses == 1) & (y[edges].max(axis=1) > 0)].T
    lengths = np.hypot(x[a] - x[b], y[a] - y[b])
    assert mu[5] * lengths @ (temperature[a] + temperature[b]) / 2 == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("k", [5.0, 20.0])
def test_convergence_has_the_rate_of_the_reentrant_corners(k):
    # Where a sub-fin (a right angle) meets the post (a straight one) the temperature goes as
    # r^p, and outputs converge as h^2p. For equal conductivities p is 2/3.
    p = brentq(lambda p: 5 * np.tan(p * np.pi) + k * np.tan(p * np.pi / 2), 0.501, 0.999)
    values = [solve_one((5, k, k, k, k, 0.5), 0.25 / layers) for layers in (2, 4, 8, 16)]
    changes = np.diff(values, axis=0)
    rates = np.log2(changes[:-1] / changes[1:])
    assert (changes > 0).all()
    np.testing.assert_allclose(rates[-1], 2 * p, atol=0.05)


def test_field_refuses_bad_parameters():
    with pytest.raises(ValueError, match="six numbers"):
        temperature_field([1, 2, 3, 4])
    with pytest.raises(ValueError, match="'k2' must be positive"):
        temperature_field([5, 1, -1, 1, 1, 0.5])
