"""How samples move with the inputs' means and standard deviations."""

import numpy as np
import pytest
from scipy import special, stats

import openmdao_cribdo as cr
from openmdao_cribdo.uncertainty.shifts import MOMENTS, moved, value_shifts

DATA = [4.1, 5.3, 4.8, 6.0, 5.1]
POINTS = np.random.default_rng(0).uniform(-3, 3, (6, 4))


def flat(joint, points):
    return np.column_stack(list(joint.values_at(points).values()))


def shifts_of(joint, points, name, entry=None):
    return dict(zip(MOMENTS, value_shifts(joint, points, name, entry), strict=True))


def with_others(marginal):
    marginals = {
        "w": cr.lognormal(2, 1),
        "x": marginal,
        "y": cr.conditional(lambda x: cr.gumbel(x**2, 1), given="x"),
        "z": cr.conditional(lambda w, y: cr.uniform(y, y + w), given=["w", "y"]),
    }
    return cr.Uncertainty(marginals, {("w", "x"): 0.5})


@pytest.mark.parametrize("family", [cr.normal, cr.lognormal, cr.gumbel, cr.weibull])
def test_a_family_gets_new_moments_and_keeps_its_correlation(family):
    shifts = shifts_of(with_others(family(5, 2)), POINTS, "x")
    for moment, step in {"mean": np.array([1e-3, 0]), "std": np.array([0, 1e-3])}.items():
        up, down = (flat(with_others(family(*np.add([5, 2], h))), POINTS) for h in (step, -step))
        np.testing.assert_allclose(shifts[moment], (up - down) / 2e-3, rtol=1e-4, atol=1e-7)


OTHERS = [
    cr.uniform(3, 7),
    cr.truncated_normal(5, 1, 4, 8),
    cr.truncated(cr.weibull(5, 2), upper=7),
    cr.kernel_density(DATA),
    stats.lognorm(0.3, scale=5),
]


@pytest.mark.parametrize("marginal", OTHERS)
def test_any_other_input_is_shifted_and_stretched(marginal):
    joint = with_others(marginal)
    shifts, x = shifts_of(joint, POINTS, "x"), joint.values_at(POINTS)["x"]
    np.testing.assert_allclose(shifts["mean"][:, :3], np.transpose([0 * x, x**0, 2 * x]), 1e-7)
    np.testing.assert_allclose(shifts["std"][:, 1], (x - marginal.mean()) / marginal.std(), 1e-6)


@pytest.mark.parametrize("name", ["x", "y"])
def test_one_moment_moves_and_the_other_is_held(name):
    joint = with_others(cr.fitted(DATA, "weibull"))
    points = special.ndtri(stats.qmc.Sobol(4, rng=1).random(2**15))
    before = joint.values_at(points)[name]
    for change in ([0.1, 0], [0, 0.1]):
        after = moved(joint, name, *change).values_at(points)[name]
        found = [after.mean() - before.mean(), after.std() - before.std()]
        np.testing.assert_allclose(found, change, atol=2e-4)


def test_the_rods_probability_of_failure_has_its_exact_derivatives():
    def index(load, load_std, strength, strength_std):
        first, second = np.log1p([(load_std / load) ** 2, (strength_std / strength) ** 2])
        median = np.log(290 * strength / load) + (first - second) / 2
        return median / np.sqrt(first + second), np.sqrt([first, second] / (first + second))

    moments = np.array([5e4, 5e3, 250, 15])
    joint = cr.Uncertainty({"L": cr.lognormal(5e4, 5e3), "S": cr.lognormal(250, 15)})
    beta, direction = index(*moments)
    direction *= [1, -1]
    point = beta * direction[None]
    by_input = np.array([1, -1]) / flat(joint, point)[0]  # Of log(L / S), which is linear.
    scale = np.sqrt(np.log1p([0.1**2, 0.06**2]).sum())
    found = [-x[0] @ by_input / scale for name in "LS" for x in value_shifts(joint, point, name)]
    exact = [index(*moments + 1e-20j * axis)[0].imag / 1e-20 for axis in np.eye(4)]
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_the_moving_bound_of_a_uniform_counts():
    """For X uniform on (0, b), P(X > 0.99) has the slope 0.99 by b at 1."""
    shifts = shifts_of(cr.Uncertainty({"x": cr.uniform(0, 1)}), special.ndtri([[0.99]]), "x")
    assert (shifts["mean"] / 2 + shifts["std"] / np.sqrt(12)).item() == pytest.approx(0.99)


def test_arrays_and_heavy_tails():
    marginals = {"k": cr.normal([1, 2], [0.5, 0.25]), "n": stats.poisson(4), "c": stats.cauchy()}
    joint = cr.Uncertainty(marginals)
    np.testing.assert_allclose(shifts_of(joint, POINTS, "k")["mean"][0], [1, 1, 0, 0])
    np.testing.assert_allclose(shifts_of(joint, POINTS, "k", 1)["std"], POINTS * [0, 1, 0, 0])
    np.testing.assert_allclose(shifts_of(joint, POINTS, "c")["mean"][0], [0, 0, 0, 1])
    assert np.isnan(shifts_of(joint, POINTS, "c")["std"]).all()
