"""The tail, the sensitivities and the frontier, as they are drawn under each method."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from matplotlib.figure import Figure
from oracles import ShortColumn
from problems import column
from scipy import stats

import openmdao_cribdo as cr
from openmdao_cribdo import reporting
from openmdao_cribdo.reporting import certified_tail, costs

pytestmark = pytest.mark.filterwarnings("ignore:.*rests on only")


def axes():
    return Figure().add_subplot()


def labelled(ax, label):
    return next(each for each in (*ax.lines, *ax.collections) if each.get_label() == label)


def recorded(prob, **options):
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    cr.optimize(prob.setup(), **options)
    prob.cleanup()
    return cr.read_run("cases.sql")


def page_of(run):
    reporting.write_report(run, "page.html")
    page = Path("page.html").read_text()
    return re.findall("<figcaption>(.*?)<", page), page


@pytest.mark.parametrize(
    "method", [{}, {"importance_sampling": True}, {"surrogate": True}], ids=str
)
def test_the_curve_is_the_true_tail_under_every_method(method):
    run = recorded(column(cr.BPoFComp(threshold=1.0, limit=0.01), 2**13), **method)
    found, truth = run.certificate.risks["mc.risk"], ShortColumn(**run.certificate.design)
    ax = reporting.plot_exceedance(found, axes())
    levels, pof = labelled(ax, "PoF").get_data()
    true = np.array([truth.pof(level) for level in levels])
    assert np.mean((found.curve["lower"] < true) & (true < found.curve["upper"])) > 0.7
    np.testing.assert_allclose(pof[:12], true[:12], rtol=0.15)
    threshold, bpof = np.transpose(labelled(ax, "bPoF").get_data())[8]
    assert bpof == pytest.approx(truth.bpof(threshold), rel=0.15)
    assert labelled(ax, "limit").get_ydata()[0] == 0.01

    risk = run.risks["mc.risk"]
    band = labelled(reporting.plot_exceedance(risk, axes()), "bounds")
    assert band.get_paths()[0].vertices[:, 1].max() == found.curve["upper"].max()
    assert "threshold" in reporting.plot_histogram(risk, axes()).get_legend_handles_labels()[1]
    names = reporting.plot_tail_drivers(risk, axes()).get_yticklabels()
    assert {name.get_text() for name in names} == {"F", "M", "Y"}
    captions = page_of(run)[0]
    assert {"Strongest first", "PoF and bPoF for any threshold"} <= set(captions)
    assert ("The fresh runs against their predictions" in captions) == ("surrogate" in method)

    ax = costs.plot_sensitivities(run.certificate, None, axes())
    rows = [name.get_text() for name in ax.get_yticklabels()]
    by_std = run.certificate.sensitivities["Y"]["std"]
    assert rows[-1] == "M" and ax.patches[3 + rows.index("Y")].get_width() == pytest.approx(
        0.05 * by_std
    )


def bars(count, apart):
    """Margins that must stay above 1, as one vector or as a constraint each."""
    loads = np.linspace(0.5, 1, count)

    def script():
        prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
        model = om.ExecComp(["margin = a - c * x", "mass = a"], a=20.0, c=loads, margin=0 * loads)
        prob.model.add_subsystem("bars", model, promotes=["*"])
        prob.model.add_design_var("a", lower=1, upper=100)
        prob.model.add_objective("mass", ref=10)
        for i in range(count) if apart else [None]:
            where = {"indices": [i], "alias": f"bar{i}"} if apart else {}
            prob.model.add_constraint("margin", lower=1.0, **where)
        return prob

    return cr.under_uncertainty(script, {"x": cr.normal(10, 1)}, pof=1e-3)


def test_a_vector_limit_on_a_lower_tail_is_drawn_along_its_entries():
    run = recorded(bars(30, apart=False), confidence=0.95, surrogate=True)
    found = run.certificate.risks["mc.margin"]
    assert "Each entry, with its interval" in page_of(run)[0]
    drawn = labelled(certified_tail.plot_entries(found, axes()), "estimate").get_ydata()
    np.testing.assert_allclose(drawn, np.maximum(found.estimate, 1e-9))
    ax = reporting.plot_exceedance(run.risks["mc.margin"], axes())
    levels, pof = labelled(ax, "PoF").get_data()
    assert "margin[29]" in ax.get_xlabel()
    np.testing.assert_allclose(pof, stats.norm.cdf(levels, run.objective - 10), rtol=0.05)
    runs = labelled(certified_tail.plot_predictions(found, "margin", axes()), "fresh run")
    np.testing.assert_allclose(*runs.get_data(), atol=1e-3)


def test_of_many_limits_the_nearest_are_drawn_and_all_are_listed():
    _, page = page_of(recorded(bars(20, apart=True), confidence=0.95, surrogate=True))
    headings = re.findall(r"<h2>mc\.(bar\d+)", page)
    assert len(headings) == 6 and headings[0] == "bar19"
    assert all(f"<td>mc.bar{i}</td>" in page for i in range(20))


def test_the_frontier_with_its_prices_as_tangents():
    found = cr.frontier(bars(2, apart=True), [1e-4, 1e-2], confidence=0.95, surrogate=True)
    ax = reporting.plot_frontier([*found, replace(found[0], feasible=False)], axes())
    limits, values = labelled(ax, "holds").get_data()
    assert list(limits) == [1e-4, 1e-2] and ax.get_xscale() == "log"
    np.testing.assert_allclose(values, 11 + stats.norm.isf(limits), rtol=0.01)
    x, y = labelled(ax, "price").get_data()
    slope = -1e-4 / stats.norm.pdf(stats.norm.isf(1e-4))
    assert np.diff(y) / np.diff(np.log(x)) == pytest.approx(slope, rel=0.05)
    assert len(labelled(ax, "infeasible").get_xdata()) == 1
    with pytest.raises(ValueError, match="no risk with a limit"):
        reporting.plot_frontier(found, axes(), risk="mass")
