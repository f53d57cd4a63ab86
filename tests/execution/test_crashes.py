"""An exit, a crash or a hang costs one sample, and no process is left behind."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from long_run_models import (
    ENVIRONMENT,
    EXIT,
    HANG,
    KILLED_ONCE,
    SEGFAULT,
    STOP,
    Legacy,
    has_ended,
    logged,
)
from user_models import sampled

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's processes")


def run(a, **options):
    prob = sampled(Legacy, {"a": a}, outputs=["y"], **options).setup()
    try:
        prob.run_model()
    finally:
        prob.cleanup()
    return prob


def assert_only_these_failed(prob, a, failed):
    np.testing.assert_array_equal(
        prob.get_val("y_samples"), np.where(np.isin(a, failed), np.nan, 2 * a)
    )
    assert prob.get_val("num_failed") == len(failed)


def test_an_exit_is_a_failed_sample():
    a = np.array([1, EXIT, 3])
    assert_only_these_failed(run(a, on_failure="fail"), a, [EXIT])
    with pytest.raises(om.AnalysisError, match=r"sample 1 .*sys.exit"):
        run(a)


def test_each_crash_or_hang_costs_its_own_sample_alone(monkeypatch):
    monkeypatch.setenv("LOG_FOLDER", os.getcwd())
    a = np.arange(300.0)
    a[[0, 100, 101, 299]] = SEGFAULT, KILLED_ONCE, EXIT, HANG
    prob = run(a, workers=2, on_failure="fail", timeout=2)
    assert_only_these_failed(prob, a, [SEGFAULT, HANG, EXIT])
    # An exit is tried on a new copy, and a worker's first launch in a folder of its own.
    again = Counter(logged("runs.log")) - Counter([*a, KILLED_ONCE, SEGFAULT, EXIT])
    assert again <= Counter([HANG]) and set(logged("runs.log")) == set(a)
    assert prob.model.mc.model_runs == 301
    assert all(map(has_ended, set(logged("pids.log"))))


def test_a_timeout_is_stored_for_that_limit_only():
    a = np.array([HANG])
    for _ in range(2):
        prob = run(a, timeout=0.5, store="runs.db", on_failure="fail")
        assert_only_these_failed(prob, a, [HANG])
    assert logged("runs.log").count(HANG) == 1
    run(a, timeout=0.6, store="runs.db", on_failure="fail")
    assert logged("runs.log").count(HANG) == 2


def test_a_crash_is_found_within_a_batch():
    a = np.array([1, STOP])
    assert_only_these_failed(run(a, vec_size_option="n", workers=1, on_failure="fail"), a, [STOP])


def test_a_process_pool_that_breaks_is_replaced(caplog):
    a = np.array([1, 2, 3, 4, STOP])
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert_only_these_failed(run(a, executor=pool, on_failure="fail"), a, [STOP])
    assert "takes no more work" in caplog.text


HANGING = """
import signal
from long_run_models import HANG, Legacy, sampled

# A job that a shell starts in the background inherits an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
sampled(Legacy, {"a": [HANG] * 9}, outputs=["y"], timeout=200).setup().run_model()
"""


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_no_worker_or_child_of_one_outlives_an_interrupted_script(ending):
    Path("script.py").write_text(HANGING)
    command = [sys.executable, "script.py"]
    options = {"env": ENVIRONMENT, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen(command, **options) as script:
        try:
            while len(logged("pids.log")) < 2:
                assert script.poll() is None
                time.sleep(0.1)
            os.killpg(script.pid, getattr(signal, ending))
            assert script.wait(timeout=30) != 0
        finally:
            script.kill()
    assert all(map(has_ended, logged("pids.log")))
