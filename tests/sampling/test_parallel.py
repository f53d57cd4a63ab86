import io
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openmdao.api as om
import psutil
import pytest
from problems import started
from user_models import Fragile, Witness, sampled, sellar_problem

from openmdao_cribdo.sampling import dispatch

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}


def sellar_results(**options):
    prob = started(sellar_problem(**options))
    prob.run_model()
    totals = prob.compute_totals("risk.superquantile", ["x", "z"], return_format="array")
    prob.cleanup()
    return np.r_[prob.get_val("y1_samples"), totals.ravel(), prob.model.mc.model_runs]


def has_ended(pid):
    for _ in range(200):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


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


def test_each_worker_sets_up_once_and_a_death_ends_the_run_cleanly():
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
    with pytest.raises(RuntimeError, match="A worker died"):
        prob.run_model()
    assert all(map(has_ended, pids))


def test_the_first_failed_sample_is_named_whatever_the_engine():
    a = np.ones(3000)
    a[[1500, 2900]] = -1
    with ThreadPoolExecutor(2) as executor:
        prob = sampled(Fragile, {"a": a}, outputs=["y"], vec_size_option="n", executor=executor)
        with pytest.raises(om.AnalysisError, match="sample 1500 "):
            started(prob).run_model()


SLEEPER = """
import os, pathlib, signal, time
import openmdao.api as om
from user_models import sampled

class Sleeper(om.ExplicitComponent):
    def setup(self):
        self.add_input("a")
        self.add_output("y")

    def compute(self, inputs, outputs):
        pathlib.Path(f"{os.getpid()}.pid").touch()
        time.sleep(300)

# A job that a shell starts in the background inherits an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
sampled(Sleeper, {"a": range(9)}, outputs=["y"], workers=2).setup().run_model()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_no_worker_outlives_an_interrupted_script(ending):
    Path("script.py").write_text(SLEEPER)
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as script:
        try:
            while len(list(Path().glob("*.pid"))) < 2:
                assert script.poll() is None
                time.sleep(0.1)
            script.send_signal(getattr(signal, ending))
            assert script.wait(timeout=30) != 0
        finally:
            script.kill()
    assert all(has_ended(int(path.stem)) for path in Path().glob("*.pid"))


MPI_SCRIPT = """
import sys
import numpy as np, openmdao.api as om
from mpi4py import MPI
from user_models import Fragile, sampled, sellar_problem

def on_ranks(prob):
    if sys.argv[1] == "own":
        return prob.setup()
    prob.model.mc.options["comm"] = MPI.COMM_WORLD
    return om.Problem(prob.model, comm=MPI.COMM_SELF).setup()

prob = on_ranks(sellar_problem())
prob.run_model()
totals = prob.compute_totals("risk.superquantile", ["x", "z"], return_format="array")
found = np.r_[prob.get_val("y1_samples"), totals.ravel(), prob.model.mc.model_runs]
try:
    on_ranks(sampled(Fragile, {"a": [1.0, -1.0, 1.0]}, outputs=["y"])).run_model()
except om.AnalysisError as error:
    assert "sample 1 " in str(error)
    np.save(f"rank{MPI.COMM_WORLD.rank}.npy", found)
"""


@pytest.mark.parametrize("communicator", ["given", "own"])
def test_two_mpi_ranks_give_the_serial_result_and_share_errors(communicator):
    pytest.importorskip("mpi4py")
    if communicator == "own":
        pytest.importorskip("petsc4py", reason="a group's own communicator needs petsc4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("mpiexec is not installed")
    Path("script.py").write_text(MPI_SCRIPT)
    command = [mpiexec, "-n", "2", sys.executable, "script.py", communicator]
    subprocess.run(command, env=ENVIRONMENT, check=True, timeout=120)
    for rank in (0, 1):
        np.testing.assert_array_equal(np.load(f"rank{rank}.npy"), sellar_results())


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(dispatch, "PROGRESS_DELAY", 0)
    started(sellar_problem()).run_model()
    assert ("/40 [" in screen.getvalue()) == terminal
