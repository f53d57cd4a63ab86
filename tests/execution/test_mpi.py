"""Two MPI ranks: they agree with a serial run, share every error, and never hang."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from long_run_models import ENVIRONMENT, bar_problem, outcome
from problems import started
from user_models import sellar_problem

import openmdao_cribdo as cr

pytest.importorskip("mpi4py")
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")

START = """
import contextlib, io, json, pathlib, sys
import numpy as np, openmdao.api as om
from mpi4py import MPI
from long_run_models import *
from user_models import Fragile, sampled, sellar_problem

comm, found = MPI.COMM_WORLD, {}

def on_ranks(prob):
    if sys.argv[1] == "own":
        return prob.setup()
    prob.model.mc.options["comm"] = comm
    return om.Problem(prob.model, comm=MPI.COMM_SELF).setup()

def error_of(call):
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"

def report():
    pathlib.Path(f"rank{comm.rank}.json").write_text(json.dumps(found))
"""

SHARED = """
prob = on_ranks(sellar_problem())
prob.run_model()
totals = prob.compute_totals("risk.superquantile", ["x", "z"], return_format="array")
found["sellar"] = [*prob.get_val("y1_samples"), *totals.ravel(), prob.model.mc.model_runs]
prob = on_ranks(sampled(Fragile, {"a": [1.0, -1.0, 1.0]}, outputs=["y"]))
found["nan"] = error_of(prob.run_model)

prob = on_ranks(sampled(Legacy, {"a": [EXIT, EXIT, 1.0]}, outputs=["y"], on_failure="fail"))
prob.run_model()
found["exits"] = [prob.get_val("num_failed").item(), prob.get_val("y_samples")[2]]
report()
"""

APART = """
prob = sampled(Fragile, {"a": [1.0, 4.0]}, outputs=["y"])
prob.model.add_design_var("x", lower=0, upper=1)
prob = on_ranks(prob)
prob.driver = om.DOEDriver(om.UniformGenerator(2))
with contextlib.redirect_stdout(io.StringIO()) as printed:  # This driver prints its errors.
    prob.run_driver()
found["unseeded"] = printed.getvalue()

for attempt in ("first", "again"):
    paid = []
    prob = bar_problem(paid.append, comm=comm, store="runs.db")
    found[attempt] = outcome(prob, cr.optimize(prob, screening=True, num_samples=300))
    found[f"paid {attempt}"] = len(paid)
    prob.cleanup()

pathlib.Path("text.db").write_text("no store")
found["damaged"] = error_of(bar_problem(len, comm=comm, store="text.db").run_model)

prob = on_ranks(sampled(Legacy, {"a": [STOP]}, outputs=["y"], on_failure="fail", timeout=60))
prob.run_model()
found["crashes"] = prob.get_val("num_failed").item()
prob.cleanup()

prob = on_ranks(sellar_problem())
if comm.rank == 0:
    found["alone"] = error_of(prob.run_model)
report()
"""


def on_two_ranks(script, communicator):
    Path("script.py").write_text(START + script)
    command = [MPIEXEC, "-n", "2", sys.executable, "script.py", communicator]
    subprocess.run(command, env=ENVIRONMENT | {"OPENMDAO_REPORTS": "1"}, check=True, timeout=240)
    return [json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1)]


def check_shared(found):
    prob = started(sellar_problem())
    prob.run_model()
    totals = prob.compute_totals("risk.superquantile", ["x", "z"], return_format="array")
    serial = np.r_[prob.get_val("y1_samples"), totals.ravel(), prob.model.mc.model_runs]
    np.testing.assert_array_equal(found["sellar"], serial)
    assert found["nan"].startswith("AnalysisError") and "sample 1 " in found["nan"]
    assert found["exits"] == [2, 2]


def test_a_groups_own_communicator():
    pytest.importorskip("petsc4py", reason="a group's own communicator needs petsc4py")
    for found in on_two_ranks(SHARED, "own"):
        check_shared(found)


def test_a_given_communicator():
    ranks = on_two_ranks(SHARED + APART, "given")
    prob = bar_problem(len)
    serial = outcome(prob, cr.optimize(prob, screening=True, num_samples=300))
    for found in ranks:
        check_shared(found)
        assert found["unseeded"].count("hold different designs") == 2
        assert found["first"] == found["again"] == serial and found["paid first"] > 0
        assert "no store of model runs" in found["damaged"]
        assert found["crashes"] == 1
    assert sum(found["paid again"] for found in ranks) <= 6
    assert "rank 1 has ended" in ranks[0]["alone"]
