import numpy as np
import openmdao.api as om
import pytest
from problems import assert_totals, started
from scipy.optimize import brentq
from system_cases import bars, true_pof

import openmdao_cribdo as cr
from openmdao_cribdo.measures import systems
from openmdao_cribdo.measures.risk import Risk

RNG = np.random.default_rng(5)
BASE, SLOPES = RNG.normal(size=(2, 400, 4))
LEVELS = np.array([0.3, -0.2, 0.8, 0.1])
SYSTEMS = {
    "series": [[0], [1], [2], [3]],
    "parallel": [[0, 1, 2, 3]],
    "cuts": [[0, 1], [1, 3], [2]],
}


def alone(risk):
    prob = om.Problem()
    g = om.ExecComp("g = base + x * slopes", base=BASE, slopes=SLOPES, g=BASE)
    prob.model.add_subsystem("model", g, promotes=["x", "g"])
    prob.model.add_subsystem("risk", risk)
    prob.model.connect("g", "risk.samples")
    started(prob, x=0.3).run_model()
    return prob, BASE + 0.3 * SLOPES


@pytest.mark.filterwarnings("ignore:.*rests on only")
@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("threshold", [0.1, LEVELS], ids=["one", "each"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_fails_when_all_of_any_cut_set_do(name, threshold, tail):
    system = SYSTEMS[name] if name == "cuts" else name
    prob, g = alone(cr.PoFComp(threshold=threshold, system=system, tail=tail))
    failed = g > threshold if tail == "upper" else g < threshold
    count = sum(any(all(row[i] for i in cut) for cut in SYSTEMS[name]) for row in failed)
    assert prob.get_val("risk.pof")[0] == count / 400
    assert cr.certify(prob).risks["risk"].estimate == count / 400


@pytest.mark.parametrize("formulation", ["direct", "auxiliary"])
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_totals_follow_the_deciding_entry(tail, formulation):
    options = {"system": [[0, 1], [1, 3]], "tail": tail, "shape": (400, 4)}
    risk = cr.SuperquantileComp(alpha=0.803, limit=LEVELS, formulation=formulation, **options)
    prob, g = alone(risk)
    m = (g - LEVELS) * (sign := 1 if tail == "upper" else -1)
    margin = np.minimum(m[:, 1], np.maximum(m[:, 0], m[:, 3]))
    right = sign * cr.superquantile(margin, 0.803)
    assert prob.get_val("risk.superquantile")[0] == pytest.approx(right)
    if formulation == "direct":
        assert_totals(prob, ["risk.superquantile"], ["x"])


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_pofs_margins_are_parts_of_their_thresholds(tail):
    levels = LEVELS * [1, 1, 0, 10]
    prob, g = alone(cr.PoFComp(threshold=levels, limit=0.2, system="series", tail=tail))
    sign = 1 if tail == "upper" else -1
    margins = sign * (g - levels) / [0.3, 0.2, 1, 1]
    right = sign * cr.quantile(margins.max(axis=1), 0.8)
    assert prob.get_val("risk.quantile")[0] == pytest.approx(right)
    assert_totals(prob, ["risk.quantile"], ["x"])


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_soft_margin_tends_to_the_margin_and_has_its_own_slopes(name):
    members, sets = BASE.T[:, :20], SYSTEMS[name]
    exact = systems.margin(members, sets)
    np.testing.assert_allclose(systems.soft_margin(members, sets, 1e-9)[0], exact, atol=1e-8)
    slopes = systems.soft_margin(members, sets, 0.4)[1]
    for row in range(4):
        step = 1e-6 * np.eye(4)[:, [row]]
        up, down = (systems.soft_margin(members + s, sets, 0.4)[0] for s in (step, -step))
        np.testing.assert_allclose(slopes[row], (up - down) / 2e-6, atol=1e-8)


def test_a_version_1_tag_still_opens():
    tag = (
        'cribdo_risk:{"version": 1, "measure": "pof", "alpha": null, "threshold": 1.0, '
        '"limit": 0.1, "tail": "upper", "system": "series", "units": "Pa"}'
    )
    assert Risk.from_tags([tag]) == Risk("pof", None, 1.0, 0.1, "upper", "series", "Pa")
    cuts = Risk("pof", None, [1.0, 2.0], system=[[0, 1]])
    assert Risk.from_tags([cuts.tag()]) == cuts


def test_thirty_bars_in_series_reach_their_optimum():
    prob = bars(cr.PoFComp(threshold=0, limit=0.01, system="series"), 2**14)
    found = cr.optimize(prob, screening=True, num_samples=1000)
    assert (found.status, found.objective) == ("converged", pytest.approx(107.38, rel=5e-3))
    # Grown in proportion until the true PoF is the limit, the design is still as light.
    growth = brentq(lambda factor: true_pof(factor * prob.get_val("A")) - 0.01, 0.9, 1.1)
    assert growth * found.objective == pytest.approx(107.38, rel=3e-3)
