"""Sensitivities and prices against closed forms, and the format that stores them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import column
from scipy import optimize, stats

import openmdao_cribdo as cr
from openmdao_cribdo.study import prices

N = stats.norm
SURROGATE, WEIGHTED = {"surrogate": True}, {"importance_sampling": True}
METHODS = pytest.mark.parametrize(
    ("method", "within"), [(SURROGATE, 0.05), (WEIGHTED, 0.02), ({}, 0.08)], ids=str
)
pytestmark = pytest.mark.filterwarnings("ignore::openmdao_cribdo.RiskWarning")


def sized(formula, uncertain, risk, count=2**13, cost="a", optimizer="SLSQP", **options):
    """The least cost for which ``g``, a formula of the size ``a``, meets the risk's limit."""
    uncertain = uncertain if isinstance(uncertain, cr.Uncertainty) else cr.Uncertainty(uncertain)

    def model(vec_size=1):
        arrays = {name: np.ones(vec_size) for name in ("g", *uncertain.marginals)}
        return om.ExecComp(f"g = {formula}", a=5.0, has_diag_partials=True, **arrays)

    samples = uncertain.sample(count)
    mc = cr.SamplingGroup(model=model, vec_size_option="vec_size", samples=samples, **options)
    mc.add_risk("risk", risk, of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer=optimizer, disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp(f"f = {cost}", a=5.0), promotes=["*"])
    if "r" in cost:
        prob.model.connect("risk.mean", "r")
    if "s" in cost:
        prob.model.connect("risk.std", "s")
    prob.model.add_design_var("a", lower=0.1, upper=50)
    prob.model.add_objective("f")
    return prob.setup()


def derivatives(function, moments):
    """By central differences, as ``[input][moment]``. ``function`` takes (mean, std) pairs."""

    def at(name, step):
        return function(**{**moments, name: np.add(moments[name], step)})

    steps = dict(zip(("mean", "std"), 1e-5 * np.eye(2), strict=True))
    return {n: {k: (at(n, h) - at(n, -h)) / 2e-5 for k, h in steps.items()} for n in moments}


def assert_close(found, right, within):
    for name, own in right.items():
        assert found.sensitivities[name] == pytest.approx(own, rel=within), name
        assert all(error >= 0 for error in found.sensitivity_errors[name].values())


def logs(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - variance / 2, variance


def rod_area(measure, p, L, S):
    (a, b), (c, d) = logs(*L), logs(*S)
    s = np.sqrt(b + d)
    beyond = (
        np.exp(N.isf(p) * s) if measure == "pof" else np.exp(s * s / 2) * N.cdf(s - N.isf(p)) / p
    )
    return np.exp(a - c) * beyond


@METHODS
@pytest.mark.parametrize("kind", [cr.PoFComp, cr.BPoFComp])
def test_the_rod(kind, method, within):
    moments, p = {"L": (5.0, 0.5), "S": (2.5, 0.15)}, 1e-3 if method else 1e-2
    inputs = {name: cr.lognormal(*own) for name, own in moments.items()}
    found = cr.optimize(sized("L / (a * S)", inputs, kind(threshold=1.0, limit=p), 2**15), **method)
    risk, area = found.risks["mc.risk"], found.design["a"]
    assert_close(found, derivatives(lambda **m: rod_area(kind.measure, p, **m), moments), within)
    ends = [rod_area(kind.measure, p * np.exp(h), **moments) for h in (1e-4, -1e-4)]
    assert risk.price == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=within)
    assert 0 < risk.price_error < 0.06 * abs(risk.price)

    def value(**m):
        return optimize.brentq(
            lambda q: rod_area(kind.measure, q, **m) - area, 1e-9, 0.5, xtol=1e-18
        )

    assert_close(risk, derivatives(value, moments), within)


@METHODS
def test_an_input_whose_support_moves(method, within):
    """The score would give a hundredth of this, with the wrong sign."""
    risk = cr.PoFComp(threshold=1.0, limit=0.01)
    found = cr.optimize(sized("x**2 / a", {"x": cr.uniform(1, 2)}, risk, 2**15), **method)
    depth = 0.49 * 12**0.5
    assert_close(found, {"x": {"mean": 2 * 1.99, "std": 2 * 1.99 * depth}}, within)
    assert_close(found.risks["mc.risk"], {"x": {"mean": 1, "std": depth}}, within)


@METHODS
def test_a_truncated_input_and_a_lower_tail(method, within):
    x = stats.truncnorm(-2.2, 1, 3, 0.5)
    risk = cr.SuperquantileComp(alpha=0.98, limit=4.0, tail="lower")
    inputs = {"x": cr.truncated_normal(3, 0.5, 1.9, 3.5)}
    found = cr.optimize(sized("a * x", inputs, risk), **method)
    level = x.expect(ub=x.ppf(0.02), conditional=True)
    moves = {"mean": 1.0, "std": (level - x.mean()) / x.std()}
    assert_close(found, {"x": {k: -4 / level**2 * v for k, v in moves.items()}}, within)
    risk = found.risks["mc.risk"]
    assert_close(risk, {"x": {k: 4 / level * v for k, v in moves.items()}}, within)
    assert risk.price == pytest.approx(1 / level, rel=within)


@METHODS
def test_correlated_and_conditional_inputs(method, within):
    inputs = {"x": cr.normal(1, 0.3), "y": cr.normal(2, 0.4)}
    inputs["z"] = cr.conditional(lambda x: cr.normal(2 * x, 0.5), given="x")
    joint = cr.Uncertainty(inputs, correlation={("x", "y"): 0.6})
    risk = cr.QuantileComp(alpha=0.99, limit=0.0, smoothing="auto")
    found = cr.optimize(sized("x + y + z - a", joint, risk, 2**15), **method)

    def size(x, y):
        variance = 9 * x[1] ** 2 + y[1] ** 2 + 2 * 0.6 * 3 * x[1] * y[1] + 0.25
        return 3 * x[0] + y[0] + N.isf(0.01) * variance**0.5

    assert_close(found, derivatives(size, {"x": (1, 0.3), "y": (2, 0.4)}), 1.5 * within)


@METHODS
def test_two_ways_to_fail_in_one_output(method, within):
    inputs = {"x": cr.normal(0, 1), "y": cr.normal(1, 0.6)}
    risk = cr.PoFComp(threshold=0.0, limit=0.01)
    found = cr.optimize(sized("maximum(x, y) - a", inputs, risk, 2**15), **method)

    def size(x, y):
        return optimize.brentq(lambda a: N.cdf(a, *x) * N.cdf(a, *y) - 0.99, 0, 9, xtol=1e-14)

    for name, own in derivatives(size, {"x": (0, 1), "y": (1, 0.6)}).items():
        for key, right in own.items():
            error = found.sensitivity_errors[name][key]
            assert abs(found.sensitivities[name][key] - right) < 3 * error < 0.5 * right


@pytest.mark.parametrize("method", [SURROGATE, {}], ids=str)
def test_an_objective_that_is_made_of_a_mean_and_a_deviation(method):
    prob = sized("x / a", {"x": cr.normal(4, 1)}, cr.MeanComp(), cost="a + r + 3 * s")
    found = cr.optimize(prob, **method)  # The optimum is 2 sqrt(mean + 3 std).
    assert_close(found, {"x": {"mean": 7**-0.5, "std": 3 * 7**-0.5}}, 0.05)
    assert found.risks["mc.risk"].price is None


@pytest.mark.parametrize("count", [1, 6])
def test_a_mean_is_also_the_nominal_point(count):
    """With six entries the slopes are the model's own, and with one a difference."""
    shares = np.arange(1, count + 1)

    def script():
        prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
        parts = ["usage = sum(c * load) / a", "weight = a + 3 * sum(load)"]
        model = om.ExecComp(
            parts, a=90.0, c=1.0 * shares, load=np.ones(count), weight={"units": "m"}
        )
        prob.model.add_subsystem("rod", model, promotes=["*"])
        prob.model.add_design_var("a", lower=1, upper=500, ref=50)
        prob.model.add_objective("weight", units="cm", ref=1e4)
        prob.model.add_constraint("usage", upper=1.0)
        return prob

    prob = cr.under_uncertainty(script, {"load": cr.normal(np.full(count, 5.0), 0.5)}, pof=1e-3)
    found = cr.optimize(prob, **SURROGATE).sensitivities["load"]
    np.testing.assert_allclose(found["mean"], shares + 3, rtol=0.01)
    by_std = N.isf(1e-3) * shares**2 / np.linalg.norm(shares)
    np.testing.assert_allclose(found["std"], by_std, rtol=0.05, atol=0.03)


@pytest.mark.parametrize("system", [None, "series"])
def test_a_limit_on_many_entries(system):
    loads = np.linspace(1, 2, 10)

    def script():
        prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
        parts = ["usage = c * x / a", "mass = sum(a)"]
        model = om.ExecComp(parts, a=30 + 0 * loads, c=loads, usage=0 * loads)
        prob.model.add_subsystem("bars", model, promotes=["*"])
        prob.model.add_design_var("a", lower=1, upper=100, ref=20)
        prob.model.add_objective("mass", ref=200)
        prob.model.add_constraint("usage", upper=1.0)
        return prob

    prob = cr.under_uncertainty(script, {"x": cr.normal(10, 1)}, pof=1e-3, system=system)
    found, index = cr.optimize(prob, **SURROGATE), N.isf(1e-3)
    assert_close(found, {"x": {"mean": 15, "std": 15 * index}}, 0.05)
    price = -1e-3 / N.pdf(index) * (15 if system else loads)
    np.testing.assert_allclose(found.risks["mc.usage"].price, price, rtol=0.05)


def test_a_slack_limit_is_free_and_a_users_constraint_is_priced():
    risks = {"slack": cr.BPoFComp(threshold=2.0, limit=0.01), "own": cr.BPoFComp(threshold=1.0)}
    prob = column(risks, 2**15)
    prob.model.add_constraint("own.bpof", upper=0.01, ref=0.01)
    found = cr.optimize(prob.setup(), confidence=0.95).risks
    same = cr.optimize(column(cr.BPoFComp(threshold=1.0, limit=0.01), 1024).setup(), **WEIGHTED)
    assert found["mc.slack"].price == 0
    assert found["mc.own"].price == pytest.approx(same.risks["mc.risk"].price, rel=0.05)


@pytest.mark.parametrize("method", [SURROGATE, WEIGHTED, {}, {"screening": True}], ids=str)
def test_they_take_no_run(method, monkeypatch):
    def runs():
        prob = column(cr.BPoFComp(threshold=1.0, limit=0.01), 2**14).setup()
        return cr.optimize(prob, confidence=0.95, **method)

    priced = runs()
    monkeypatch.setattr(prices.PricedProblem, "_take_rates", lambda *_: None)
    plain = runs()
    assert priced.sensitivities and not plain.sensitivities
    assert (priced.model_runs, priced.objective) == (plain.model_runs, plain.objective)


def test_what_cannot_be_known_is_not_given():
    inputs = {"x": cr.normal(1, 0.2), "n": stats.binom(3, 0.3)}
    risk = cr.SuperquantileComp(alpha=0.9, limit=0.0)
    found = cr.optimize(sized("x + n**2 - a", inputs, risk, optimizer="COBYLA"))
    own = found.risks["mc.risk"]
    assert found.sensitivities == {} and own.price is None
    assert own.sensitivities["x"]["mean"] == pytest.approx(1, rel=0.01)
    assert np.isnan(own.sensitivities["n"]["mean"])
    assert "Derivatives of the superquantile of mc.risk" in str(found)


def test_they_are_printed_stored_and_shown_in_a_notebook():
    found = cr.optimize(column(cr.BPoFComp(threshold=1.0, limit=0.01), 1024).setup(), **SURROGATE)
    fit = {"data": {"Y": 8}, "level_back_off": 0.1, "back_off": 0.8, "saved": 0.25}
    found = replace(found, fits={"mc.risk": fit}, notes=["a <b> note"])
    again, risk = cr.Certificate.from_json(found.to_json()), found.risks["mc.risk"]
    assert again.to_json() == found.to_json() and again.sensitivities == found.sensitivities
    text = " ".join(str(again).split())
    assert f"F {found.sensitivities['F']['mean']:.4g} +/-" in text
    assert f"price {risk.price:.4g} +/-" in text
    saved = -0.25 * 0.1 * risk.price / risk.buffer
    assert "8 values of Y: few data cause 80%" in text and f"save 25% ({saved:.2g}"[:-1] in text
    page = again._repr_html_()
    assert "a &lt;b&gt; note" in page and f">{risk.price:.4g} +/-" in page
    with pytest.raises(ValueError, match="no 'fits'"):
        cr.Certificate.from_json(found.to_json().replace('"fits"', '"lost"'))


@pytest.mark.parametrize("version", [1, 2])
def test_older_versions_open_and_are_written_back_as_they_were(version):
    path = Path(__file__).parent / "stored" / f"version_{version}.json"
    found = cr.Certificate.read(path)
    assert json.loads(found.to_json()) == json.loads(path.read_text())
    assert found.sensitivities == {} and found.risks["mc.risk"].price is None
    assert "Every risk limit holds" in str(found) and "holds" in found._repr_html_()


@pytest.mark.parametrize("method", [SURROGATE, WEIGHTED], ids=str)
def test_a_fitted_input_moves_the_tolerance_bound(method):
    data = 10 + N.ppf((np.arange(8) + 0.5) / 8)

    def factor(p, count=8):
        return stats.nct.ppf(0.95, count - 1, N.isf(p) * count**0.5) / count**0.5

    risk = cr.PoFComp(threshold=0.0, limit=1e-3)
    prob = sized("x - a", {"x": cr.fitted(data, "normal")}, risk)
    found, std = cr.optimize(prob, 0.95, **method), data.std(ddof=1)
    assert_close(found, {"x": {"mean": 1, "std": factor(1e-3)}}, 0.05)
    price = std * (factor(1e-3 * np.exp(0.01)) - factor(1e-3 * np.exp(-0.01))) / 0.02
    assert found.risks["mc.risk"].price == pytest.approx(price, rel=0.1)
    text = " ".join(str(cr.Certificate.from_json(found.to_json())).split())
    saved = float(text.partition("would save")[2].partition("(")[2].split()[0])
    assert saved == pytest.approx(std * (factor(1e-3) - factor(1e-3, 16)), rel=0.1)
    assert "normal fitted to 8 values" in text


def test_a_jump_has_no_slope_to_fit_and_the_error_says_so():
    inputs, risk = (
        {"x": cr.normal(0, 1), "y": cr.normal(0, 1)},
        cr.PoFComp(threshold=0.0, limit=1e-3),
    )
    found = cr.optimize(sized("x + 0.5 * tanh(300 * (y - 1)) - a", inputs, risk), **WEIGHTED)

    def size(y):
        def pof(a):
            return N.sf(1, *y) * N.sf(a - 0.5) + N.cdf(1, *y) * N.sf(a + 0.5)

        return optimize.brentq(lambda a: pof(a) - 1e-3, 0, 9, xtol=1e-14)

    for key, right in derivatives(size, {"y": (0, 1)})["y"].items():
        assert abs(found.sensitivities["y"][key] - right) < 2 * found.sensitivity_errors["y"][key]


def test_a_response_that_scatter_multiplies_manyfold():
    moments, risk = {"L": (1, 0.6), "S": (1, 0.5)}, cr.PoFComp(threshold=1.0, limit=1e-3)
    inputs = {name: cr.lognormal(*own) for name, own in moments.items()}
    found = cr.optimize(sized("L / (a * S)", inputs, risk), **SURROGATE)
    right = derivatives(lambda **m: rod_area("pof", 1e-3, **m), moments)
    assert_close(found, {"S": right["S"]}, 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_back_off_does_not_move_them_from_the_limit(seed):
    """The design's own PoF is up to a fifth below its limit, and a deeper tail has other slopes."""
    moments, risk = {"L": (5.0, 0.5), "S": (2.5, 0.15)}, cr.PoFComp(threshold=1.0, limit=1e-3)
    inputs = {name: cr.lognormal(*own) for name, own in moments.items()}
    found = cr.optimize(sized("L / (a * S)", inputs, risk), 0.95, seed=seed, **WEIGHTED)
    assert_close(found, derivatives(lambda **m: rod_area("pof", 1e-3, **m), moments), 0.015)


def test_two_groups_behind_components_each_have_their_own():
    def model(vec_size=1):
        return om.ExecComp("g = 3 * x", shape=vec_size, has_diag_partials=True)

    prob = om.Problem()
    add = prob.model.add_subsystem
    for name, std in (("a", 1), ("b", 2)):
        samples = cr.Uncertainty({"x": cr.normal(0, std)}).sample(4096)
        add(
            name,
            cr.SamplingGroup(
                model=model, vec_size_option="vec_size", samples=samples, outputs=["g"]
            ),
        )
        add(f"{name}_twice", om.ExecComp("h = 2 * g", shape=4096, has_diag_partials=True))
        add(f"{name}_risk", cr.SuperquantileComp(alpha=0.9, limit=50.0))
        prob.model.connect(f"{name}.g_samples", f"{name}_twice.g")
        prob.model.connect(f"{name}_twice.h", f"{name}_risk.samples")
    found = cr.certify(prob.setup())
    for risk in found.risks.values():
        assert_close(risk, {"x": {"mean": 6, "std": 6 * N.pdf(N.isf(0.1)) / 0.1}}, 0.03)
    with pytest.raises(ValueError, match="of 'b', 'a'"):
        found.fresh_samples("b_risk")


def test_a_nominal_objective_follows_a_conditional_input():
    def script():
        prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
        parts = om.ExecComp(["usage = x / a", "weight = a + y"], a=9.0)
        prob.model.add_subsystem("rod", parts, promotes=["*"])
        prob.model.add_design_var("a", lower=1, upper=50, ref=5)
        prob.model.add_objective("weight", ref=20)
        prob.model.add_constraint("usage", upper=1.0)
        return prob

    inputs = {"x": cr.normal(4, 0.5), "y": cr.conditional(lambda x: cr.normal(x**2, 1), given="x")}
    found = cr.optimize(cr.under_uncertainty(script, inputs, pof=1e-3), **SURROGATE)
    assert_close(found, {"x": {"mean": 1 + 2 * 4, "std": N.isf(1e-3) + 2 * 0.5}}, 0.02)
