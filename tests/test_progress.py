"""Progress, on a clock that the tests move."""

import io
import logging
import re
import sys
import time

import openmdao.api as om
import pytest

import openmdao_cribdo as cr
from openmdao_cribdo import _progress_display, progress


@pytest.fixture
def run(monkeypatch):
    """Return a function that reports runs of some seconds each."""
    now = [0.0]
    for module in (progress, _progress_display):
        monkeypatch.setattr(module, "monotonic", lambda: now[0])

    def run(count, seconds, stop=None, first=0.0, stored=False):
        with progress.runs("mc", count) as advance:
            now[0] += first
            for _ in range(stop or count):
                now[0] += seconds
                advance(1, stored)

    return run


def study(run, seconds):
    with progress.call("optimize", cheaper="surrogate=True"):
        progress.stage("optimizing")
        run(100, seconds)
        with progress.call("certify"):
            progress.stage("look 1", 200)
            run(200, seconds)


def test_a_log_that_nobody_configured_gets_a_line_for_each_stage(run, capsys, monkeypatch):
    monkeypatch.setattr(_progress_display.logger, "propagate", False)
    study(run, 0.001)
    assert capsys.readouterr().err == ""
    study(run, 0.1)
    lines = [line.split(" ", 2)[2] for line in capsys.readouterr().err.splitlines()]
    assert lines[0] == "optimize: optimizing: 0 runs so far"
    assert "optimize: look 1: 100 runs so far, about 20 s left" in lines
    assert lines[-1] == "optimize: done after 300 runs in 30 s" and len(lines) < 7


def test_the_logger_turns_it_up_and_down(run, caplog):
    with caplog.at_level(logging.INFO):
        study(run, 0.001)
    assert len(caplog.messages) == 3
    caplog.clear()
    with caplog.at_level(logging.WARNING, "openmdao_cribdo"):
        caplog.handler.setLevel(0)
        study(run, 0.1)
    assert not caplog.messages


def test_a_stage_shows_while_its_first_run_lasts(caplog, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.01)
    with progress.call("certify"):
        progress.stage("fresh samples")
        for _ in range(1000):
            if not caplog.messages:
                time.sleep(0.01)
        assert caplog.messages == ["certify: fresh samples: 0 runs so far"]


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelno == logging.WARNING]


def test_a_long_call_says_early_how_long_and_what_is_cheaper(run, caplog):
    with progress.call("optimize", cheaper="surrogate=True"):
        progress.stage("optimizing", 7200)
        run(240, 1.0, stop=5)
        (text,) = warnings_in(caplog)
        run(7195, 1.0)
    assert "about 2.0 h" in text and "surrogate=True" in text and len(warnings_in(caplog)) == 1


def test_slow_starts_and_stored_runs_do_not_mislead_the_forecast(run, caplog):
    run(10_000, 0.01, first=20.0)
    assert not warnings_in(caplog)
    with progress.call("certify"):
        run(10_000, 0.0, stored=True)
        run(3000, 1.0, stop=4)
    assert "50 min" in warnings_in(caplog)[0] and "10,000 from the store" in caplog.messages[-1]


def test_a_terminal_gets_a_bar_and_no_lines(run, caplog, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    study(run, 0.1)
    assert "optimize: look 1 |" in screen.getvalue() and "/200 [" in screen.getvalue()
    assert not caplog.messages


def test_a_few_runs_between_long_gradients_foretell_no_hours(run, caplog):
    with caplog.at_level(logging.INFO), progress.call("optimize"):
        progress.stage("searching")
        run(4000, 0.001)
        progress.stage("optimizing", 20_000)
        run(4, 2.0)
        progress.stage("fresh samples", 10_000)
    assert caplog.messages[-2].endswith("about 70 s left") and "will take" not in caplog.text


def test_no_end_is_promised_once_a_stage_outlasts_its_guess(run, caplog, monkeypatch):
    monkeypatch.setattr(_progress_display.Display, "is_due", lambda self, now: True)
    monkeypatch.setattr(_progress_display, "_FIRST_LINE_INTERVAL", 0.0)
    with caplog.at_level(logging.INFO), progress.call("optimize"):
        progress.stage("optimizing", 100)
        for _ in range(4):
            run(50, 0.1)
    late = caplog.messages[-100:]
    assert "optimize: optimizing: 60 runs so far, about 4 s left" in caplog.messages
    assert "optimize: optimizing: 120 runs so far, about 3 s left in this batch" in late
    assert not [line for line in late if line.endswith("left")] and " 0 s left" not in caplog.text


@pytest.mark.parametrize("method", [{}, {"surrogate": True}])
def test_the_count_is_the_models_own(method, caplog, monkeypatch):
    class Differenced(om.ExplicitComponent):
        def setup(self):
            self.add_input("load", 1.0)
            self.add_input("size", 2.0)
            self.add_output("g")
            self.declare_partials("g", "load", method="fd")
            self.declare_partials("g", "size")

        def compute_partials(self, inputs, partials):
            partials["g", "size"] = -inputs["load"] / inputs["size"] ** 2

        def compute(self, inputs, outputs):
            outputs["g"] = inputs["load"] / inputs["size"]

    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(_progress_display, "_FIRST_LINE_INTERVAL", 0.0)
    loads = cr.Uncertainty({"load": cr.normal(1, 0.1)})
    mc = cr.SamplingGroup(model=Differenced, samples=loads.sample(128))
    mc.add_risk("risk", cr.BPoFComp(threshold=1, limit=0.1), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_subsystem("f", om.ExecComp("cost = size", size=2.0), promotes=["*"])
    prob.model.add_design_var("size", lower=0.5, upper=5)
    prob.model.add_objective("cost")
    prob.setup().run_model()
    caplog.clear()
    with (
        caplog.at_level(logging.INFO),
        progress.call("optimize", counts=lambda: (mc.model_runs, mc.linearizations)),
    ):
        found = cr.optimize(prob, seed=0, **method)
    shown = [
        int(n.replace(",", "")) for n in re.findall(r"(?:: |after )([\d,]+) runs", caplog.text)
    ]
    assert shown == sorted(shown) and shown[-1] == found.model_runs
    assert f"runs and {mc.linearizations:,} gradients in" in caplog.messages[-1]


def test_the_cost_is_told_again_before_a_stage_takes_it_past_twice_what_was_said(run, caplog):
    def told():
        return re.findall(r"will take about (\d+) runs", caplog.text)

    with caplog.at_level(logging.INFO, "openmdao_cribdo"), progress.call("optimize"):
        progress.stage("optimizing")
        run(10, 1.0)
        progress.foresee(40, "")
        run(90, 1.0)
        assert told() == ["50"]
        run(1, 1.0)
    assert told() == ["50", "150"] and '"optimizing" takes longer than usual' in caplog.text
