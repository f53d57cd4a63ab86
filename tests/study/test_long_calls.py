"""What a user is left with, and what their log shows, when a long call goes wrong or on."""

import logging

import openmdao.api as om
import pytest
from long_run_models import bar_problem

import openmdao_cribdo as cr
from openmdao_cribdo import progress


def test_a_disk_that_fills_at_the_last_write_does_not_cost_the_certificate():
    class OnSmallDisk(om.SqliteRecorder):
        def record_viewer_data(self, data, key="Driver"):
            if key.startswith("openmdao_cribdo"):
                self.connection.execute("PRAGMA max_page_count = 1")
            super().record_viewer_data(data, key)

    expected = cr.optimize(bar_problem(len), num_samples=300)
    prob = bar_problem(len)
    prob.driver.add_recorder(OnSmallDisk("cases.sql"))
    with pytest.warns(cr.RiskWarning, match="disk is full"):
        found = cr.optimize(prob, num_samples=300)
    assert (found.status, found.objective) == ("converged", expected.objective)


def test_a_redirected_log_gets_a_line_for_each_stage(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(logging.getLogger("openmdao_cribdo"), "propagate", False)
    found = cr.optimize(bar_problem(len), num_samples=300)
    log = capsys.readouterr().err
    assert log.index("optimize: optimizing") < log.index("optimize: fresh samples")
    assert f"done after {found.model_runs:,} runs" in log.splitlines()[-1] and "\r" not in log
