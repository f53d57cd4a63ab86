"""CoolingFinComp: the paper's numbers, derivatives, options and bad input."""

import numpy as np
import openmdao.api as om
import pytest
from scipy.stats import qmc, truncnorm

from openmdao_cribdo.models.cooling_fin import CoolingFinComp, shared
from openmdao_cribdo.models.cooling_fin.banded import factorization_count

NAMES = ("k0", "k1", "k2", "k3", "k4", "Bi")
OUTPUTS = ("max_temperature", "root_temperature", "cost")
SIGMA = np.array([0.1, 0.1, 0.1, 0.1, 0.1, 0.02])

# The paper's table of results: design, objective, and superquantile by level.
PAPER = [
    ((5.5, 5.5, 5.5, 5.5), 1.0141, {0.999: 0.3376, 0.95: 0.3301}),
    ((4.154, 4.1132, 1, 1), 0.7649, {0.999: 0.3524}),
    ((3.3271, 3.2015, 1.0053, 1), 0.7094, {0.95: 0.3526}),
    ((4.5175, 3.965, 1, 1), 0.781, {0.999: 0.35}),
    ((3.6468, 3.1974, 1, 1), 0.725, {0.95: 0.35}),
]


def build(size=1, **options):
    prob = om.Problem()
    prob.model.add_subsystem("fin", CoolingFinComp(vec_size=size, **options), promotes=["*"])
    prob.setup(force_alloc_complex=size < 1000)
    return prob


def run(prob, points):
    for name, values in zip(NAMES, np.transpose(points), strict=True):
        prob.set_val(name, values)
    prob.run_model()
    return np.array([prob.get_val(name) for name in OUTPUTS])


def draw_noise(count):
    uniform = qmc.Sobol(6, rng=0).random_base2(int(np.ceil(np.log2(count))))[:count]
    return SIGMA * truncnorm(-4, 2).ppf(uniform)


@pytest.fixture(scope="module")
def noise():
    return draw_noise(2**16)


@pytest.mark.parametrize(("design", "objective", "superquantiles"), PAPER)
def test_the_papers_designs(design, objective, superquantiles, noise):
    point = np.array([5, *design, 0.5])
    _, root, cost = run(build(cost_weights="table"), point)
    assert root + cost == pytest.approx(objective, abs=1e-3)
    hottest = np.sort(run(build(len(noise)), point + noise)[0])
    for alpha, expected in superquantiles.items():
        assert hottest[round(alpha * len(noise)) :].mean() == pytest.approx(expected, abs=1e-3)


def test_defaults_are_the_papers_initial_design():
    prob = build(3)
    prob.run_model()
    for name, default in zip(NAMES, (5, 5.5, 5.5, 5.5, 5.5, 0.5), strict=True):
        assert prob.get_val(name).tolist() == [default] * 3
    np.testing.assert_allclose(prob.get_val("cost"), [(4 * 5 + 4 * 1.25 * 5.5) / 70] * 3)


@pytest.mark.parametrize(
    ("weights", "total"), [("formula", 4 * 2 + 1.25 * 26), ("table", 4 * 3 + 1.25 * 25)]
)
def test_cost_weights(weights, total):
    assert run(build(cost_weights=weights), [2, 3, 5, 7, 11, 0.5])[2] == pytest.approx(total / 70)


@pytest.mark.parametrize(
    ("solver", "size"), [("full", 3), ("reduced", 1), ("reduced", 60), ("reduced", 300)]
)
@pytest.mark.parametrize("design", [(4.3, 7.9, 1.0, 2.2), (0.6, 1.7, 12.0, 0.7)])
def test_derivatives_against_central_differences(solver, size, design):
    points = np.array([5, *design, 0.5]) + draw_noise(size)
    points[0] *= [0.3, 2, 0.5, 3, 1, 2]  # An outlier, so that a batch mixes the models.
    prob = build(size, solver=solver, cost_weights="table")
    run(prob, points)
    prob.model.run_linearize()
    exact = []
    for name in NAMES:
        products = prob.compute_jacvec_product(list(OUTPUTS), [name], "fwd", [np.ones(size)])
        exact.append([products[output] for output in OUTPUTS])
    for step, derivative in zip(1e-5 * np.eye(6), exact, strict=True):
        difference = (run(prob, points + step) - run(prob, points - step)) / 2e-5
        np.testing.assert_allclose(derivative, difference, rtol=1e-5, atol=1e-7)


def test_reduced_derivatives_are_close_to_the_full_ones():
    points = np.array([5, 4.5, 4, 1, 1, 0.5]) + draw_noise(100)
    totals = []
    for solver in ("reduced", "full"):
        prob = build(100, solver=solver)
        run(prob, points)
        totals.append(prob.compute_totals(list(OUTPUTS), list(NAMES), return_format="array"))
    np.testing.assert_allclose(*totals, rtol=1e-3, atol=3e-5)


def test_a_complex_step_passes_through():
    prob = build(2)
    run(prob, [[5, 4.3, 7.9, 1, 2.2, 0.5], [3, 1, 2, 6, 0.3, 0.9]])
    for errors in prob.check_partials(method="cs", out_stream=None)["fin"].values():
        np.testing.assert_allclose(errors.get("J_fwd", 0), errors["J_fd"], atol=1e-14)


def test_offline_work_is_lazy_and_shared():
    shared.clear_shared()
    start = factorization_count()
    first, second = build(200), build(200)
    first.final_setup()
    assert shared.full_model.cache_info().currsize == 0
    first.run_model()
    built = factorization_count()
    second.run_model()
    assert factorization_count() == built > start


@pytest.mark.parametrize("solver", ["reduced", "full"])
@pytest.mark.parametrize(
    ("name", "value"), [("k0", 0.0), ("k3", -0.25), ("k4", np.inf), ("Bi", np.nan), ("Bi", -1.0)]
)
def test_bad_input_names_the_variable_the_sample_and_the_value(solver, name, value):
    prob = build(50, solver=solver)
    prob.set_val(name, [value, value], indices=[17, 30])
    message = rf"'fin'.*'{name}' must be positive and finite, got {value:g} at sample 17 \(2 of 50"
    with pytest.raises(om.AnalysisError, match=message):
        prob.run_model()
    prob.set_val(name, 1.0)
    prob.run_model()
    assert np.isfinite(prob.get_val("max_temperature")).all()


@pytest.mark.parametrize("indices", [[7], list(range(2, 50))])
@pytest.mark.parametrize(("name", "value"), [("Bi", 1e-300), ("k1", 1e18), ("k0", 1.79e308)])
def test_input_beyond_double_precision_is_an_error(name, value, indices):
    prob = build(50)
    prob.set_val(name, [value] * len(indices), indices=indices)
    with pytest.raises(om.AnalysisError, match=f"Sample {indices[0]}: .* orders of magnitude"):
        prob.run_model()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vec_size": 0}, "vec_size must be a whole number"),
        ({"solver": "reduce"}, "Did you mean 'reduced'"),
        ({"cost_weights": "Table"}, "Did you mean 'table'"),
        ({"mesh": 0.06}, r"must divide 0\.25.*Try 0\.0625"),
        ({"mesh": 20}, r"must divide 0\.25.*Try 0\.25"),
        ({"mesh": "fine"}, r"must divide 0\.25.*Try 0\.05"),
        ({"mesh": 1e-5}, "GiB of memory"),
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"tolerance": np.nan}, "tolerance must be a positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        CoolingFinComp(**options)
