"""Quadratics, corrections and shifted tails on plain functions with known answers."""

import numpy as np
import pytest
from plain_functions import Plain
from scipy import stats

from openmdao_cribdo.reliability.surrogate.correction import fit_correction
from openmdao_cribdo.reliability.surrogate.prediction import Prediction
from openmdao_cribdo.reliability.surrogate.predictor import Predictor, Region, TailDefinition
from openmdao_cribdo.reliability.surrogate.quadratic import Quadratic, curvatures
from openmdao_cribdo.reliability.surrogate.shifted_tail import ShiftedTail


def quadratic_of(formula, point):
    function, entries = Plain(formula, len(point), gradients=True), np.array([0])
    values, slopes = function.linearize(point[None], entries)
    (curvature,) = curvatures(function, point, entries, slopes[0], np.random.default_rng(0))
    return Quadratic(point, values[0, 0], slopes[0, 0], curvature), function.runs


@pytest.mark.parametrize("dimension", [3, 60])
def test_curvature_of_low_rank_plus_a_diagonal_takes_few_gradients(dimension):
    rng = np.random.default_rng(1)
    way, diagonal = rng.standard_normal(dimension) / dimension**0.5, rng.uniform(0, 0.05, dimension)

    def formula(u):
        return u[:, 0] + 0.2 * (u @ way) ** 2 + u**2 @ diagonal

    quadratic, runs = quadratic_of(formula, np.zeros(dimension))
    points = rng.standard_normal((500, dimension))
    errors, bend = (f(points) - formula(points) for f in (quadratic.parabola, quadratic.plane))
    assert runs <= 26 and errors.std() < (0.02 if dimension == 3 else 0.3) * bend.std()


def test_a_quadratic_does_not_turn_up_again():
    quadratic, _ = quadratic_of(lambda u: np.exp(u[:, 0]) + 0.1 * u[:, 1] ** 2, np.array([3.0, 0]))
    line = np.column_stack([np.linspace(-20, 20, 200), np.ones(200)])
    for shape in (quadratic, quadratic.parabola):
        assert np.all(np.diff(shape(line)) > -1e-3) and shape(line)[0] < quadratic.value
    assert quadratic(np.array([[3.0, 100.0]])) < quadratic.value + 3


def test_kriging_learns_what_regression_cannot_and_knows_its_error():
    rng = np.random.default_rng(2)
    points, new = rng.standard_normal((2, 60, 2))

    def misses(u):
        return np.sin(u[:, 0]) * u[:, 1]

    correction = fit_correction(np.zeros((60, 1)), points, misses(points), np.ones(60), 1e-3)
    errors = misses(new) - correction(np.zeros((60, 1)), new)
    assert np.median(np.abs(errors)) < 0.01
    assert 0.2 < np.median(np.abs(correction.errors)) / np.median(np.abs(errors)) < 5


def test_noise_is_not_learnt():
    rng = np.random.default_rng(3)
    points, noise = rng.standard_normal((60, 2)), rng.standard_normal(60)
    correction = fit_correction(points[:, :1] ** 2, points, 5 + noise, np.ones(60), 1e-3)
    assert correction(points[:, :1] ** 2, points) == pytest.approx(5 + noise.mean())


@pytest.mark.parametrize("order", [0, 1])
def test_two_ways_to_fail_share_the_tail_as_they_move(order):
    definition = TailDefinition(((0,), (1,)), 1e-4, order)
    regions = tuple(
        Region(point, (i,), (Quadratic(point, definition.radius, np.eye(2)[i]),))
        for i, point in enumerate(definition.radius * np.eye(2))
    )
    predictor = Predictor(definition, regions)
    found = Prediction([predictor], np.random.default_rng(4))
    tail = ShiftedTail(predictor, found.samples.points, found.predicted[0], found.level(0))
    shifts, levels = np.array([0.2, -0.1]), np.linspace(3, 9, 6001)
    above = stats.norm.sf(levels[:, None] - shifts)
    start = int(np.argmax(above.sum(axis=1) < 1e-4))
    exact = levels[start] + order * np.trapezoid(above[start:].sum(axis=1), levels[start:]) / 1e-4
    value, slopes = tail.measure(predictor.values + shifts)
    assert value == pytest.approx(exact, abs=0.01)
    assert slopes == pytest.approx(above[start] / above[start].sum(), abs=0.03)
