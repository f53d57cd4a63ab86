import contextlib
import io
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import long_run_models
import numpy as np
import openmdao.api as om
import pytest
from long_run_models import Bar, has_ended
from problems import started
from user_models import Fragile, Witness, sampled, sellar_problem

import openmdao_cribdo as cr
from openmdao_cribdo import progress
from openmdao_cribdo.execution.engines import executor as executor_engine
from openmdao_cribdo.execution.engines import guard


def sellar_results(**options):
    prob = started(sellar_problem(**options))
    prob.run_model()
    totals = prob.compute_totals("risk.superquantile", ["x", "z"], return_format="array")
    prob.cleanup()
    return np.r_[prob.get_val("y1_samples"), totals.ravel(), prob.model.mc.model_runs]


def test_workers_and_threads_give_the_serial_result():
    serial = sellar_results()
    np.testing.assert_array_equal(sellar_results(workers=2), serial)
    with ThreadPoolExecutor(3) as executor:
        np.testing.assert_array_equal(sellar_results(executor=executor), serial)


def test_a_dask_executor():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, threads_per_worker=2, dashboard_address=None
    ) as client:
        np.testing.assert_array_equal(
            sellar_results(executor=client.get_executor()), sellar_results()
        )


def test_each_worker_sets_up_once_and_a_death_is_named():
    options = {"outputs": ["pid", "mark"], "workers": 2, "perturb": {"a": "add"}}
    prob = started(sampled(lambda: Witness(), {"a": np.arange(200) / 200}, **options))
    seen = set()
    for a in (1.0, 2.0):
        prob.set_val("a", a)
        prob.run_model()
        seen |= set(zip(prob.get_val("pid_samples"), prob.get_val("mark_samples"), strict=True))
    pids = {int(pid) for pid, _ in seen}
    assert len(seen) == len(pids) <= 2 and os.getpid() not in pids
    prob.set_val("a", 12.5)
    with pytest.raises(om.AnalysisError, match=r"sample 100 .*A worker died.*status 1") as error:
        prob.run_model()
    assert isinstance(error.value, RuntimeError) and all(map(has_ended, pids))
    prob.cleanup()


def test_the_first_failed_sample_is_named_whatever_the_engine():
    a = np.ones(3000)
    a[[1500, 2900]] = -1
    with ThreadPoolExecutor(2) as executor:
        prob = sampled(Fragile, {"a": a}, outputs=["y"], vec_size_option="n", executor=executor)
        with pytest.raises(om.AnalysisError, match="sample 1500 "):
            started(prob).run_model()


def test_all_96_workers_of_an_executor_run_at_once(monkeypatch):
    monkeypatch.setattr(long_run_models, "barrier", threading.Barrier(96), raising=False)

    def model():
        return Bar(on_run=lambda inputs: long_run_models.barrier.wait(60))

    loads = np.arange(96.0)
    with ThreadPoolExecutor(96) as executor:
        prob = sampled(model, {"load": loads}, outputs=["usage"], executor=executor).setup()
        prob.run_model()
    np.testing.assert_array_equal(prob.get_val("usage_samples"), loads / 2)


def test_a_slow_run_holds_up_no_other_result():
    def until_the_others_are_stored(inputs):
        for _ in range(600 if inputs["load"] == 0 else 0):
            with contextlib.suppress(ValueError):
                if len(cr.SampleSet.read("runs.db")) == 499:
                    return
            time.sleep(0.05)
        assert inputs["load"] > 0

    with ThreadPoolExecutor(2) as executor:
        options = {"outputs": ["usage"], "executor": executor, "store": "runs.db"}
        samples = {"load": np.arange(500.0)}
        prob = sampled(lambda: Bar(on_run=until_the_others_are_stored), samples, **options)
        prob.setup().run_model()
    assert cr.SampleSet.read("runs.db")["load"][-1] == 0


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(terminal, monkeypatch, caplog):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "DELAY", 0)
    started(sellar_problem()).run_model()
    assert ("/40 [" in screen.getvalue()) == terminal
    assert ("mc: done after 40 runs" in caplog.text) != terminal


def test_a_dask_cluster_says_when_it_has_no_worker_or_is_closed(monkeypatch, caplog):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executor_engine, "_PATIENCE", 0.1)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=0, **options) as client:

        def close_once_told():
            for _ in range(400):
                if "has no worker" not in caplog.text:
                    time.sleep(0.05)
            client.close()

        closing = threading.Thread(target=close_once_told)
        closing.start()
        prob = sampled(Bar, {"load": [1.0]}, outputs=["usage"], executor=client.get_executor())
        with pytest.raises(RuntimeError, match="cancelled its runs"):
            prob.setup().run_model()
        closing.join()
    assert caplog.text.count("has no worker") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs sched_setaffinity")
def test_only_the_allowed_cores_are_shared_out():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert executor_engine.allowed_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_the_status_of_a_crash_on_windows_is_passed_on():
    access_violation = 0xC0000005
    status = guard.exit_status(access_violation)
    assert -(2**31) <= status < 2**31 and status % 2**32 == access_violation
