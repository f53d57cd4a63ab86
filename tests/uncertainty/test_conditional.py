"""Inputs whose distributions depend on others."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import openmdao_cribdo as cr
from openmdao_cribdo.uncertainty.records import rebuilt_uncertainty, record_of_distributions


def period(height):
    spread = 0.04 + 0.1748 * np.exp(-0.2243 * height)
    return stats.lognorm(spread, scale=np.exp(0.1 + 1.489 * height**0.1901))


SEA = {"Hs": stats.weibull_min(1.471, 0.8888, 2.776), "Tz": cr.conditional(period, given="Hs")}
WIND = {
    "sigma": cr.conditional(lambda v: cr.lognormal(0.14 * (0.75 * v + 3.8), 0.196), given="V"),
    "V": stats.rayleigh(scale=10 * np.sqrt(2 / np.pi)),
}


def chain():
    marginals = {
        "c": cr.conditional(lambda a, b: cr.normal(a[:, None] * b, [1, 2]), given=["a", "b"]),
        "a": cr.conditional(lambda x: cr.gumbel(x**2, 0.1 * x), given="x"),
        "b": cr.conditional(lambda y: cr.weibull(2 + y**2, 0.5), given="y"),
        "x": cr.lognormal(2, 0.3),
        "y": cr.normal([0.5, 1.0], 0.4),
    }
    return cr.Uncertainty(marginals, {("x", "y[1]"): 0.6})


@pytest.mark.parametrize(
    ("marginals", "load", "probability", "level"),
    [
        (SEA, lambda Hs, Tz: Hs**2 * Tz, 3 / (25 * 365.25 * 24), 3142.7),
        (WIND, lambda sigma, V: 242 * V**2 / (11**4 + V**4) * (1 + sigma), 1 / 2_629_800, 3.8613),
    ],
)
def test_return_levels_of_waves_and_wind(marginals, load, probability, level):
    joint = cr.Uncertainty(marginals)
    own = [bool(marginal.given) for marginal in joint.marginals.values()].index(True)
    parent = np.linspace(-8, 8, 801)

    def beyond(level):
        """Bisect for the conditional input's normal at the level, and sum over the other's."""
        points, step = np.insert(parent[:, None], own, 0.0, axis=1), 15.0
        for _ in range(32):
            points[:, own] += np.where(load(**joint.values_at(points)) < level, step, -step)
            step /= 2
        return integrate.trapezoid(stats.norm.pdf(parent) * special.ndtr(-points[:, own]), parent)

    found = optimize.brentq(lambda c: np.log(beyond(c) / probability), 0.9 * level, 1.1 * level)
    assert found == pytest.approx(level, rel=3e-5)


@pytest.mark.parametrize(
    "family",
    [
        lambda x: cr.normal(x, 0.2 * x),
        lambda x: cr.lognormal(x, 0.5),
        lambda x: cr.weibull(x, 0.5),
        lambda x: cr.gumbel(x, 0.5),
        lambda x: cr.uniform(0, x),
        lambda x: cr.truncated(cr.normal(x, 1), lower=0),
        lambda x: stats.gamma(x),
        lambda x: stats.f(5 + x, 9),
        lambda x: stats.poisson(x),
        lambda x: stats.Normal(mu=x, sigma=2),
        lambda x: cr.gumbel(3, 1),
    ],
)
def test_each_row_has_the_quantile_of_its_own_distribution_far_into_the_tails(family):
    joint = cr.Uncertainty({"x": cr.lognormal(3, 0.6), "y": cr.conditional(family, given="x")})
    points = np.array([[0.3, -0.7], [-4.0, 9.0], [5.0, -7.0], [2.0, 14.0]])
    values = joint.values_at(points)
    for x, y, z in zip(*values.values(), points[:, 1], strict=True):
        alone = cr.Uncertainty({"y": family(x)}).values_at(np.array([[z]]))["y"]
        assert y == pytest.approx(alone[0], rel=1e-6)


def test_arrays_of_weibulls_have_their_moments():
    std = np.geomspace(1e-3, 1e3, 25)
    np.testing.assert_allclose(cr.weibull(1, std).std(), std, rtol=1e-8)


def test_gradients_pass_through_a_chain():
    joint, rng = chain(), np.random.default_rng(0)
    points, weights = 1.5 * rng.standard_normal((4, 8)), rng.standard_normal((3, 8))

    def outputs(u):
        return np.column_stack(list(joint.values_at(u).values())) @ weights.T

    by_input = {name: np.tile(weights[:, own], (4, 1, 1)) for name, own in joint.slices.items()}
    steps = [(outputs(points + h) - outputs(points - h)) / 2e-5 for h in 1e-5 * np.eye(8)]
    found = joint.normal_gradients(points, by_input)
    np.testing.assert_allclose(found, np.stack(steps, axis=-1), rtol=1e-6, atol=1e-6)


def test_moments_and_the_steepest_direction_count_what_is_given():
    given = cr.conditional(lambda a, b: cr.normal(a * b, 2), given=("a", "b"))
    marginals = {"a": cr.normal(3, 1), "b": cr.normal(4, 2), "y": given}
    y = cr.Uncertainty(marginals, {("a", "b"): 0.5}).marginals["y"]
    assert y.mean() == pytest.approx(12 + 0.5 * 2, rel=1e-4)
    assert y.std() == pytest.approx(np.sqrt(16 + 36 + 24 + 5 + 4), rel=1e-3)
    direction = cr.Uncertainty(marginals).extreme_directions([2])[0]
    np.testing.assert_allclose(direction, np.array([4, 6, 2]) / np.sqrt(56))


def test_samples_are_stored_and_a_record_says_what_it_cannot_rebuild():
    samples = chain().sample(16)
    samples.write("a.npz")
    assert np.array_equal(cr.SampleSet.read("a.npz")["c"], samples["c"])
    record = json.loads(json.dumps(record_of_distributions(chain())))
    with pytest.raises(ValueError, match=r"'c' \(a function of a, b\) cannot be rebuilt"):
        rebuilt_uncertainty(record)


def test_a_single_row_of_arrays_and_a_constant_array():
    points = np.array([[0.5] * 8, [5.0] * 8])
    for name, values in chain().values_at(points).items():
        np.testing.assert_allclose(values[:1], chain().values_at(points[:1])[name], rtol=1e-13)
    constant = cr.conditional(lambda x: cr.normal([1, 2], 1), given="x")
    assert cr.Uncertainty({"x": cr.normal(0, 1), "y": constant}).sample(2)["y"].shape == (2, 2)


def on(given, function=lambda x: cr.normal(x, 1)):
    return cr.conditional(function, given=given)


@pytest.mark.parametrize(
    ("others", "options", "message"),
    [
        ({"y": on("z"), "z": on("y")}, {}, "cycle: '.' given '.' given '.'"),
        ({"y": on("y")}, {}, "cycle: 'y' given 'y'"),
        ({"y": on("X")}, {}, "'y' is given 'X'.*Did you mean 'x'"),
        ({"y": on("x")}, {"correlation": {("x", "y"): 0.3}}, "'y' is conditional.*with 'x'"),
        ({"y": on("x")}, {"rank_correlation": [[1, 0.3], [0.3, 1]]}, "'y' is conditional"),
        ({"y": on("x", lambda x: 2 * x)}, {}, "function of 'y'.*needs a distribution"),
        ({"y": on("x", lambda x: cr.normal(float(x), 1))}, {}, "(?s)'y'.*must take arrays"),
        ({"y": on("x", lambda x: cr.normal([x, x], 1))}, {}, "a row for each sample"),
        ({"y": on("x", lambda x: cr.normal(0, x))}, {}, "(?s)'y' fails for 'x' from -.*truncated"),
        ({"y": on("x", lambda x: stats.norm(0, x))}, {}, "(?s)'y' fails for 'x' from -"),
        ({"y": on("x", lambda x: cr.fitted([1, 2, 4], "normal"))}, {}, "returns a fitted"),
    ],
)
def test_what_cannot_be_is_explained(others, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cr.Uncertainty({"x": cr.normal(1, 1), **others}, **options).sample(64)


def test_wrong_arguments_are_explained():
    with pytest.raises(TypeError, match="needs a function"):
        cr.conditional(cr.normal(0, 1), given="x")
    with pytest.raises(ValueError, match="a name or a list"):
        on([])
    with pytest.raises(TypeError, match="inside its function"):
        cr.truncated(on("x"), lower=0)
