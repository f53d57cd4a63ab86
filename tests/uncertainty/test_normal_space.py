"""What a search in standard normal space asks of the inputs."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import openmdao_cribdo as cr

MIXED = {"a": cr.lognormal(1, 0.4), "b": cr.gumbel([0, 1], 1), "c": stats.beta(2, 5)}
PAIRS = {("a", "b[1]"): -0.5, ("c", "a"): 0.4}


def test_the_chain_rule_agrees_with_differences():
    inputs = cr.Uncertainty(MIXED, PAIRS)

    def outputs(points):
        x = inputs.values_at(points)
        return np.column_stack([x["a"] * x["b"][:, 1] + x["c"], x["b"][:, 0] ** 2])

    points = 2 * np.random.default_rng(0).standard_normal((5, 4))
    x = inputs.values_at(points)
    gradients = {name: np.zeros((5, 2, x[name][0].size)) for name in x}
    gradients["a"][:, 0, 0], gradients["c"][:, 0, 0] = x["b"][:, 1], 1
    gradients["b"][:, 0, 1], gradients["b"][:, 1, 0] = x["a"], 2 * x["b"][:, 0]
    steps = [(outputs(points + h) - outputs(points - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    found = inputs.normal_gradients(points, gradients)
    np.testing.assert_allclose(found, np.stack(steps, axis=-1), rtol=1e-6, atol=1e-8)
    assert inputs.labels == ["a", "b[0]", "b[1]", "c"]


@pytest.mark.parametrize(
    "discrete",
    [stats.poisson(3), stats.Binomial(n=4, p=0.3), stats.rv_discrete(values=([1, 5], [0.5, 0.5]))],
)
def test_discrete_inputs_are_known(discrete):
    assert cr.Uncertainty(MIXED).is_continuous
    assert not cr.Uncertainty(MIXED | {"d": discrete}).is_continuous


def test_correlated_inputs_follow_an_extreme_one():
    inputs = cr.Uncertainty(dict.fromkeys("abc", cr.normal(0, 1)), {("a", "c"): 0.6})
    directions = inputs.extreme_directions(range(3))
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), 1)
    values = np.column_stack(list(inputs.values_at(directions).values()))
    np.testing.assert_allclose(values, [[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]], atol=1e-9)


@pytest.mark.parametrize("order", ["abc", "cba"])
def test_importance_ignores_the_order_and_idle_inputs(order):
    inputs = cr.Uncertainty(
        dict.fromkeys(order, cr.normal(0, 1)), {("a", "c"): 0.6, ("a", "b"): 0.3}
    )
    slopes = {name: np.full((1, 1, 1), v) for name, v in {"a": 3.0, "b": 4.0, "c": 0.0}.items()}
    direction = inputs.normal_gradients(np.zeros((1, 3)), slopes)[0, 0]
    assert inputs.importance(direction) == pytest.approx({"a": 0.36, "b": 0.64, "c": 0})


def test_importance_is_by_input_and_averages_regions():
    inputs = cr.Uncertainty({"x": cr.normal([0, 0], 1), "y": cr.normal(0, 1)})
    found = inputs.importance(np.array([[3.0, 4, 0], [0, 0, -2]]), np.array([3.0, 1]))
    assert found == pytest.approx({"x": 0.75, "y": 0.25})


def test_memory_is_linear_in_the_inputs():
    tracemalloc.start()
    marginals = {"x": cr.normal(np.zeros(22_000), 1), "y": cr.normal(0, 1), "z": cr.normal(0, 1)}
    inputs = cr.Uncertainty(marginals, {("y", "z"): 0.5})
    assert inputs.importance(inputs.extreme_directions([22_001]))["z"] == pytest.approx(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
