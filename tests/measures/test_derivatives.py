import numpy as np
import pytest

import openmdao_cribdo as cr
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.smoothed import smoothed

MEASURES = [("pof", 1.1), ("quantile", 0.0833), ("superquantile", 0.0833), ("bpof", 1.4)]


@pytest.mark.parametrize("smoothing", [None, 0.3, "auto"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("name", "level"), [*MEASURES, ("excess", 0.7)])
def test_derivatives_match_central_differences(name, level, weighted, smoothing):
    rng = np.random.default_rng(1)
    values, direction = rng.normal(size=(2, 401))
    mass = rng.dirichlet(np.ones(401)) if weighted else None

    def at(step):
        return smoothed(Empirical(values + step * direction, mass), smoothing, 0.1)

    difference = (getattr(at(1e-6), name)(level) - getattr(at(-1e-6), name)(level)) / 2e-6
    assert getattr(at(0), f"d_{name}")(level) @ direction == pytest.approx(difference, abs=1e-7)


@pytest.mark.parametrize(("name", "level"), MEASURES)
def test_smoothing_gives_the_measure_of_values_plus_noise(name, level):
    values = np.random.default_rng(2).normal(size=30)
    noise = np.linspace(-1, 1, 20_001)
    spread = (values[:, None] + 0.4 * noise).ravel()
    argument = level if name.endswith("pof") else 1 - level
    right = getattr(cr, name)(spread, argument, np.tile((1 - noise**2) ** 2, 30))
    assert getattr(smoothed(Empirical(values), 0.4, 0.1), name)(level) == pytest.approx(right, 1e-4)


def test_tied_samples_share_the_derivative():
    gradient = Empirical(np.array([0.0, 1, 1, 2])).d_superquantile(0.5)
    np.testing.assert_allclose(gradient, [0, 0.25, 0.25, 0.5])
