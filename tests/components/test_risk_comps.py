"""The components alone, on an output of a user's own model."""

import numpy as np
import openmdao.api as om
import pytest
from problems import assert_totals, column, column_samples, limit_state, started

import openmdao_cribdo as cr

RNG = np.random.default_rng(3)
BASE, SLOPES, WEIGHTS = RNG.normal(size=(120, 2)), RNG.normal(size=(120, 2)), RNG.random(120)


def alone(risk, entries=2, units=None, **setup):
    """A risk of ``BASE + x * SLOPES``, at x = 0.3."""
    base, slopes = (a if entries == 2 else a[:, 0] for a in (BASE, SLOPES))
    g = om.ExecComp(
        "g = base + x * slopes", base=base, slopes=slopes, g={"val": base, "units": units}
    )
    prob = om.Problem()
    prob.model.add_subsystem("model", g, promotes=["x", "g"])
    prob.model.add_subsystem("risk", risk)
    prob.model.connect("g", "risk.samples")
    started(prob, x=0.3, **setup).run_model()
    return prob, base + 0.3 * slopes


KINDS = [
    ("pof", cr.PoFComp, {"threshold": 0.8}),
    ("quantile", cr.QuantileComp, {"alpha": 0.83}),
    ("superquantile", cr.SuperquantileComp, {"alpha": 0.83}),
    ("bpof", cr.BPoFComp, {"threshold": 1.3}),
]


def for_tail(level, tail):
    return {k: -v if k == "threshold" and tail == "lower" else v for k, v in level.items()}


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("system", [None, "series"])
@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize(("name", "kind", "level"), KINDS)
def test_values_are_those_of_the_estimators(name, kind, level, tail, system, weights):
    level = for_tail(level, tail)
    prob, g = alone(kind(tail=tail, system=system, weights=weights, **level))
    if system:
        g = g.max(axis=1) if tail == "upper" else g.min(axis=1)
    right = getattr(cr, name)(g, *level.values(), weights, tail)
    np.testing.assert_allclose(prob.get_val(f"risk.{name}"), right, rtol=1e-12)


def test_mean_and_std():
    prob, g = alone(cr.MeanComp(weights=WEIGHTS))
    mean = np.average(g, axis=0, weights=WEIGHTS)
    np.testing.assert_allclose(prob.get_val("risk.mean"), mean)
    variance = np.average((g - mean) ** 2, axis=0, weights=WEIGHTS)
    np.testing.assert_allclose(prob.get_val("risk.std"), variance**0.5)
    assert_totals(prob, ["risk.mean", "risk.std"], ["x"])


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize(
    ("tail", "system", "smoothing"),
    [
        ("upper", None, None),
        ("lower", "series", None),
        ("lower", None, "auto"),
        ("upper", "series", 0.3),
    ],
)
@pytest.mark.parametrize(("name", "kind", "level"), KINDS)
def test_totals(name, kind, level, tail, system, smoothing, mode):
    smoothing = smoothing or (0.2 if name == "pof" else None)
    risk = kind(
        tail=tail, system=system, smoothing=smoothing, weights=WEIGHTS, **for_tail(level, tail)
    )
    prob, _ = alone(risk, mode=mode, complex=True)
    assert_totals(prob, [f"risk.{name}"], ["x"])
    found = prob.check_totals([f"risk.{name}"], ["x"], method="cs", out_stream=None)
    (entry,) = found.values()
    np.testing.assert_allclose(entry["J_fd"], entry[f"J_{mode}"], rtol=1e-10)


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize(
    ("tail", "system"), [("upper", None), ("lower", None), ("lower", "series")]
)
@pytest.mark.parametrize("formulation", ["auxiliary", "slack"])
@pytest.mark.parametrize(("name", "kind", "level"), KINDS[2:])
def test_auxiliary_forms(name, kind, level, formulation, tail, system, mode):
    options = {"tail": tail, "system": system, "weights": WEIGHTS, **for_tail(level, tail)}
    prob, _ = alone(kind(formulation=formulation, shape=(120, 2), **options), mode=mode)
    direct = alone(kind(**options))[0].get_val(f"risk.{name}")
    np.testing.assert_allclose(prob.get_val(f"risk.{name}"), direct, rtol=1e-10)

    variable = "risk.lam" if name == "bpof" else "risk.gamma"
    chosen = prob.get_val(variable) - (0.123 if tail == "upper" else -0.123)
    prob.set_val(variable, chosen)
    prob.run_model()
    np.testing.assert_array_equal(prob.get_val(variable), chosen)
    sign = -1 if (name, tail) == ("superquantile", "lower") else 1
    assert np.all(sign * prob.get_val(f"risk.{name}") > sign * direct)
    slack = formulation == "slack"
    assert_totals(
        prob, [f"risk.{name}", *["risk.excess"] * slack], ["x", variable, *["risk.slack"] * slack]
    )


def test_lam_past_the_threshold_never_looks_safe():
    prob, _ = alone(cr.BPoFComp(threshold=1.3, formulation="auxiliary"), entries=1)
    prob.set_val("risk.lam", 50.0)
    prob.run_model()
    assert prob.get_val("risk.bpof")[0] > 1
    assert prob.compute_totals("risk.bpof", "risk.lam", return_format="array")[0, 0] > 0


@pytest.mark.parametrize(("threshold", "right"), [(-5.0, 1.0), (50.0, 0.0)])
def test_auxiliary_bpof_where_it_is_flat(threshold, right):
    prob, _ = alone(cr.BPoFComp(threshold=threshold, formulation="auxiliary"), entries=1)
    assert prob.get_val("risk.bpof")[0] == pytest.approx(right)


def test_a_threshold_for_each_entry_and_units():
    prob, g = alone(cr.PoFComp(threshold=[0, 500], units="mm"), units="m")
    np.testing.assert_array_equal(prob.get_val("risk.pof"), (g > [0, 0.5]).mean(axis=0))


def test_a_spread_of_temperatures_converts_as_a_difference():
    prob, g = alone(cr.MeanComp(units="degC"), units="degC")
    np.testing.assert_allclose(prob.get_val("risk.std", "degR"), 1.8 * g.std(axis=0))


def test_the_users_own_design_variable_wins():
    prob = column(cr.SuperquantileComp(alpha=0.95, limit=1, formulation="auxiliary"), 1024)
    prob.model.add_design_var("risk.gamma", lower=0.1, upper=0.6)
    started(prob, **{"risk.gamma": 0.5}).run_driver()
    assert prob.get_val("risk.gamma")[0] == pytest.approx(0.6)


def test_a_probability_output_as_an_ordinary_constraint():
    prob = column(cr.BPoFComp(threshold=1), 4096)
    prob.model.add_constraint("risk.bpof", upper=0.05, ref=0.05)
    started(prob).run_driver()
    g = limit_state(column_samples(4096), prob.get_val("w"), prob.get_val("h"))
    assert cr.bpof(g, 1) == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("approximate", [False, True])
def test_a_counted_pof_is_refused_by_a_gradient_driver(approximate):
    prob = column(cr.PoFComp(threshold=1), 1024)
    prob.model.add_subsystem("log", om.ExecComp("y = 2 * x"))
    prob.model.connect("risk.pof", "log.x")
    prob.model.add_constraint("log.y", upper=0.1)
    if approximate:
        prob.model.approx_totals()
    with pytest.raises(RuntimeError, match=r"count of samples.*limit=.*COBYLA"):
        started(prob).run_driver()


def test_a_counted_pof_that_is_only_watched_is_fine():
    risks = {"risk": cr.BPoFComp(threshold=1, limit=0.05), "watched": cr.PoFComp(threshold=1)}
    prob = started(column(risks, 4096))
    prob.run_driver()
    assert prob.get_val("watched.pof")[0] == pytest.approx(0.0188, abs=2e-3)


def test_a_second_constraint_on_the_limited_output_is_refused():
    prob = column(cr.SuperquantileComp(alpha=0.9, limit=1), 1024)
    prob.model.add_constraint("risk.superquantile", upper=0.5)
    with pytest.raises(ValueError, match="constrains 'superquantile' itself"):
        started(prob).final_setup()


def test_merged_auxiliary_variables_are_refused():
    prob = om.Problem()
    prob.model.add_subsystem("data", om.IndepVarComp("samples", BASE[:, 0]), promotes=["*"])
    for name, alpha in (("a", 0.5), ("b", 0.9)):
        risk = cr.SuperquantileComp(alpha=alpha, formulation="auxiliary")
        prob.model.add_subsystem(name, risk, promotes_inputs=["*"])
    with pytest.raises(ValueError, match="'gamma' promoted to one name"):
        started(prob).final_setup()


def test_a_thin_tail_warns_before_any_run():
    prob = started(column(cr.BPoFComp(threshold=1, limit=1e-3), 2000))
    with pytest.warns(cr.RiskWarning, match="only 2 of 2,000 samples. At least 10,000"):
        prob.final_setup()
    assert prob.model.mc.model_runs == 0


def test_a_handful_of_failures_warns():
    with pytest.warns(cr.RiskWarning, match="PoF rests on only"):
        alone(cr.PoFComp(threshold=2))


def test_nan_is_never_safe():
    prob, _ = alone(cr.PoFComp(threshold=0))
    prob.set_val("x", np.nan)
    with pytest.raises(ValueError, match=r"240 NaN.*index 0"):
        prob.run_model()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (cr.QuantileComp, {"alpha": 95}, r"alpha.*write 0\.95"),
        (cr.BPoFComp, {"threshold": 1, "limit": 5}, r"limit must be a probability"),
        (cr.BPoFComp, {"threshold": np.nan}, "finite"),
        (cr.BPoFComp, {"threshold": [1, 2, 3]}, "one per entry"),
        (cr.BPoFComp, {"threshold": [1, 2, 3], "limit": 0.2}, "one per entry"),
        (cr.PoFComp, {"threshold": [1, 2, 3], "system": "series"}, "one per entry"),
        (cr.PoFComp, {"threshold": 1, "system": [[0], [1, 2]]}, "entry 2.*from 0 to 1"),
        (cr.PoFComp, {"threshold": 1, "system": [0, 1]}, r"cut sets such as \[\[0, 1\]"),
        (cr.PoFComp, {"threshold": 1, "system": "paralel"}, "Did you mean 'parallel'"),
        (cr.BPoFComp, {"threshold": 1, "system": "parallel", "formulation": "slack"}, "series"),
        (cr.BPoFComp, {"threshold": 1, "formulation": "aux"}, "'auxiliary'"),
        (cr.PoFComp, {"threshold": 1, "smoothing": -1}, "positive width"),
        (cr.MeanComp, {"weights": np.ones(3)}, "120 samples"),
        (cr.SuperquantileComp, {"alpha": 1, "formulation": "slack"}, "needs formulation='direct'"),
        (cr.SuperquantileComp, {"alpha": 0.5, "formulation": "auxiliary"}, r"shape=\(120, 2\)"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises(ValueError, match=message):
        alone(kind(**options))
