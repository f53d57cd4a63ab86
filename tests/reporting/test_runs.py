import base64
import csv
import json
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from matplotlib.figure import Figure
from problems import column, column_samples, limit_state, started
from user_models import Beam, sampled

import openmdao_cribdo as cr
from openmdao_cribdo import reporting


def recorded(samples=4096, limit=0.02, path="./cases.sql", optimizer="SLSQP", **options):
    prob = column(cr.BPoFComp(threshold=1, limit=limit, **options), samples, optimizer)
    prob.driver.add_recorder(om.SqliteRecorder(path))
    return started(prob)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_a_run_is_read_back_whole():
    prob = recorded(formulation="auxiliary")
    certificate = cr.optimize(prob)
    run = cr.read_run("cases.sql")
    cases = om.CaseReader("cases.sql").get_cases("driver")
    for name in ("w", "h", "area", "risk.superquantile", "risk.bpof"):
        np.testing.assert_array_equal(run.history[name], [case[name][0] for case in cases])
    assert {name: value[0] for name, value in run.design.items()} == certificate.design
    assert (run.objective_name, run.objective) == ("area", certificate.objective)
    assert run.constraints == {"risk.superquantile": (None, 1)}
    assert run.certificate.to_json() == certificate.to_json()
    risk = run.risks["mc.risk"]
    assert (risk.measure, risk.threshold, risk.limit, risk.tail) == ("bpof", 1, 0.02, "upper")
    np.testing.assert_array_equal(risk.samples, prob.get_val("g_samples"))
    np.testing.assert_array_equal(risk.inputs["Y"], column_samples(4096)["Y"])


def test_importance_samples_keep_their_probabilities():
    cr.optimize(recorded(limit=1e-6), importance_sampling=True)
    risk = cr.read_run("cases.sql").risks["mc.risk"]
    ratios = risk.probabilities * len(risk.samples)
    assert cr.bpof(risk.samples, 1, likelihood_ratios=ratios) == pytest.approx(1e-6, rel=1e-3)


def test_files_stay_small_and_the_page_is_self_contained():
    cr.optimize(recorded(100_000, optimizer="COBYLA"), num_samples=1000)
    run = cr.read_run("cases.sql")
    reporting.write_report(run, "page.html")
    assert len(run.history["w"]) > 20 and len(run.risks["mc.risk"].samples) == 100_000
    assert Path("cases.sql").stat().st_size < 10e6 and Path("page.html").stat().st_size < 2e6
    page = Page("page.html")
    assert "script" not in page.tags and all(link.startswith("data:") for link in page.links)
    order = [
        "INCONCLUSIVE",
        "design",
        "final samples",
        "any threshold",
        "drive the tail",
        "Convergence",
        "Certificate",
    ]
    assert sorted(order, key=page.text.index) == order


def test_a_plain_run_has_definitions_and_gets_samples_from_either_record():
    prob = recorded()
    prob.add_recorder(om.SqliteRecorder("./problem.sql"))
    prob.run_driver()
    bare = cr.read_run("cases.sql")
    assert (bare.risks["mc.risk"].limit, bare.risks["mc.risk"].samples, bare.certificate) == (
        0.02,
        None,
        None,
    )
    reporting.write_report(bare, "page.html")
    assert "Not certified" in Page("page.html").text
    prob.record("final")
    stock = cr.read_run("problem.sql").risks["mc.risk"]
    cr.record_result(prob)
    for risk in (stock, cr.read_run("cases.sql").risks["mc.risk"]):
        np.testing.assert_array_equal(risk.samples, prob.get_val("g_samples"))


def test_weighted_samples_are_not_shown_without_their_weights():
    base = column_samples(1024)
    prob = column(
        cr.SuperquantileComp(alpha=0.9), cr.SampleSet({k: base[k] for k in base}, base["F"])
    )
    prob.add_recorder(om.SqliteRecorder("./cases.sql"))
    started(prob).run_model()
    prob.record("final")
    assert cr.read_run("cases.sql").risks["mc.risk"].samples is None


def test_a_later_run_in_the_file_outdates_the_certificate():
    prob = recorded()
    cr.optimize(prob)
    prob.set_val("w", 12)
    prob.run_driver("again")
    assert cr.read_run("cases.sql").certificate is None


KILLED = """
import os, sys
sys.path.insert(0, sys.argv[1])
import openmdao.api as om, openmdao_cribdo as cr
from problems import column

class Killer(om.ExplicitComponent):
    def setup(self):
        self.add_input("w", 10.0)
        self.options["always_opt"] = True

    def compute(self, inputs, outputs):
        if self.iter_count == 4:
            os._exit(9)

prob = column(cr.BPoFComp(threshold=1, limit=0.02), 4096)
prob.model.add_subsystem("killer", Killer(), promotes=["w"])
prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
cr.optimize(prob.setup())
"""


def test_a_killed_run_is_read_and_restarted():
    assert subprocess.run([sys.executable, "-c", KILLED, Path(__file__).parents[1]]).returncode == 9
    run, prob = cr.read_run("cases.sql"), recorded(path="./second.sql")
    assert len(run.history["w"]) == 4 and run.certificate is None
    run.restart(prob)
    cr.optimize(prob)
    second = cr.read_run("second.sql")
    assert second.history["w"][0] == run.history["w"][-1] != 10
    rows = reporting.compare_runs([run, second])
    assert [row["status"] for row in rows] == [None, "converged"]
    assert rows[1]["mc.risk.bpof"] == pytest.approx(0.02, rel=1e-4)
    other = started(column(cr.MeanComp(), 16, logs=True))
    with pytest.raises(ValueError, match="design variable 'w', and this problem has no such"):
        run.restart(other)


def test_plots_show_the_right_numbers():
    prob = recorded()
    cr.optimize(prob)
    run, axes = cr.read_run("cases.sql"), Figure().subplots(4)
    risk, g = run.risks["mc.risk"], limit_state(column_samples(4096), prob.get_val("w"), 25)
    lines = [line.get_xdata()[0] for line in reporting.plot_histogram(risk, axes[0]).lines]
    assert lines == pytest.approx([1, cr.quantile(g, 0.98), cr.superquantile(g, 0.98)])
    pof, bpof = reporting.plot_exceedance(risk, axes[1]).lines[:2]
    for line, measure in ((pof, cr.pof), (bpof, cr.bpof)):
        t, p = line.get_xydata()[100]
        assert measure(g, t - 1e-9) == pytest.approx(p, rel=1e-5)
    drivers = reporting.plot_tail_drivers(risk, axes[2])
    names = [label.get_text() for label in drivers.get_yticklabels()]
    shifts = dict(zip(names, drivers.lines[0].get_xdata(), strict=True))
    assert shifts["Y"] < -1 < 1 < shifts["F"]
    line = reporting.plot_convergence(run, axes[3]).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), run.history["area"])


def test_names_stay_text_with_arrays_units_and_a_lower_tail():
    name = "<script>alert(1)</script>$x^$"
    samples = cr.Uncertainty({"load": cr.normal(1000, 100)}).sample(512)
    risks = {"low": (cr.SuperquantileComp(alpha=0.9, tail="lower", limit=[1e6, 2e5]), "stress")}
    prob = sampled(Beam, samples, risks, vec_size_option="n")
    prob.model.add_subsystem("f", om.ExecComp("y = x"), promotes=[("x", "=cmd()"), ("y", name)])
    prob.model.add_design_var("=cmd()")
    prob.model.add_design_var("size")
    prob.model.add_objective(name)
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    started(prob).run_driver()
    cr.record_result(prob, cr.certify(prob))
    run = cr.read_run("cases.sql")
    reporting.write_report([run, run], "page.html")
    page = Page("page.html")
    assert name in page.text and "script" not in page.tags and "size [m][1]" in page.text
    reporting.write_history(run, "history.csv")
    with open("history.csv", encoding="utf-8-sig") as stream:
        assert "'=cmd()" in next(csv.reader(stream))


@pytest.mark.parametrize("with_recorder", [False, True])
def test_the_page_is_an_openmdao_report(with_recorder, monkeypatch):
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    base = column(cr.BPoFComp(threshold=1, limit=0.02, formulation="auxiliary"), 1024)
    prob = om.Problem(base.model, base.driver, reports=["risk", "optimizer", "scaling"])
    if with_recorder:
        prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    cr.optimize(prob.setup())
    text = Page(prob.get_reports_dir() / "risk.html").text
    assert "Certifiability conditions" in text and ("Convergence" in text) == with_recorder
    assert (prob.get_reports_dir() / "opt_report.html").exists()


def packed(*values):
    return {"shape": [len(values)], "data": base64.b64encode(np.array(values, "<f8")).decode()}


def replace_result(result):
    with closing(sqlite3.connect("cases.sql")) as db, db:
        db.execute(
            "INSERT INTO driver_metadata VALUES (?, ?)",
            ("openmdao_cribdo.result:x", json.dumps(result)),
        )


def test_a_version_1_result_opens_whole():
    recorded().run_driver()
    definition = (
        'cribdo_risk:{"version": 1, "measure": "quantile", "alpha": 0.5, "threshold": null, '
        '"limit": 3.0, "tail": "lower", "system": null, "units": "m"}'
    )
    risk = {"definition": definition, "value": packed(2), "samples": "0", "weights": "1"}
    result = {
        "format_version": 1,
        "last_case": 1000,
        "inputs": {"mc": {"F": {"units": "kN", **packed(5, 6)}}},
        "arrays": {"0": packed(1, 2), "1": packed(0.25, 0.75)},
        "risks": {"mc.r": risk | {"population": 2, "group": "mc", "output": "g"}},
        "certificate": None,
    }
    replace_result(result)
    found = cr.read_run("cases.sql").risks["mc.r"]
    assert (found.alpha, found.tail, found.units, found.value, found.output) == (
        0.5,
        "lower",
        "m",
        2,
        "g",
    )
    assert [list(found.samples), list(found.probabilities)] == [[1, 2], [0.25, 0.75]]
    assert (list(found.inputs["F"]), found.inputs.units) == ([5, 6], {"F": "kN"})


def test_a_newer_result_is_refused():
    recorded().run_driver()
    replace_result({"format_version": 2})
    with pytest.raises(ValueError, match=re.escape("newer openmdao_cribdo. Upgrade")):
        cr.read_run("cases.sql")
