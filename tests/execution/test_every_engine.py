"""Random models with files, programs, kinks, solvers and module state: every engine agrees."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from long_run_models import logged
from scipy.optimize import brentq
from user_models import sampled

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the program is a shell command")
COUNT = 12
MODEL = """
import subprocess
import numpy as np
import openmdao.api as om
from long_run_models import append

GAIN, DECK, STAGES = 1.0, "deck", []

class Stage(om.ExplicitComponent):
    def setup(self):
        self.add_input("u", shape=2)
        self.add_output("v", shape=2)
        self.declare_partials("v", "u", method="fd", form="central")

class Table(Stage):
    def compute(self, inputs, outputs):
        outputs["v"] = np.interp(inputs["u"], *np.loadtxt("table.txt"))

class Program(Stage):
    def compute(self, inputs, outputs):
        np.savetxt(f"{DECK}.in", inputs["u"])
        subprocess.run(f"tail -n 1 {DECK}.in > {DECK}.out", shell=True, check=True)
        outputs["v"] = inputs["u"] + 0.25 * np.loadtxt(f"{DECK}.out")

class State(Stage):
    offset = 0.0

    def compute(self, inputs, outputs):
        append("runs.log", 1)
        outputs["v"] = GAIN * inputs["u"] + self.offset

def Kink():
    return om.ExecComp("v = maximum(u, 0.0) + 0.5 * minimum(u[::-1], 0.0)", shape=2)

def Solver():
    group = om.Group()
    group.add_subsystem("cycle", om.ExecComp("w = 0.5 * sin(v)", shape=2), promotes=["*"])
    group.add_subsystem("back", om.ExecComp("v = u - w", shape=2), promotes=["*"])
    group.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, atol=1e-13, rtol=1e-13)
    group.linear_solver = om.DirectSolver()
    return group

def build():
    group = om.Group()
    first = om.ExecComp("u0 = a * x", u0=np.ones(2), a=np.ones(2))
    group.add_subsystem("first", first, promotes=["*"])
    for n, stage in enumerate(STAGES):
        names = [("u", f"u{n}"), ("v", f"u{n + 1}" if n + 1 < len(STAGES) else "y")]
        group.add_subsystem(f"stage{n}", stage(), promotes=names)
    return group
"""


def by_hand(part, table, u):
    stages = {
        part.Table: lambda u: np.interp(u, *table),
        part.Program: lambda u: u + 0.25 * u[:, 1:],
        part.State: lambda u: part.GAIN * u + part.State.offset,
        part.Kink: lambda u: np.maximum(u, 0) + 0.5 * np.minimum(u[:, ::-1], 0),
        part.Solver: np.vectorize(lambda u: brentq(lambda v: v + np.sin(v) / 2 - u, -99, 99)),
    }
    for stage in part.STAGES:
        u = stages[stage](u)
    return u


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 8))]
)
def test_rows_and_totals_are_the_same_everywhere(seed, module, monkeypatch):
    rng, part = np.random.default_rng(seed), module("part", MODEL)
    monkeypatch.setenv("LOG_FOLDER", str(Path.cwd()))
    a, x = rng.normal(size=(COUNT, 2)), rng.uniform(0.5, 2)
    table = np.array([np.linspace(-20, 20, 41), np.linspace(-20, 20, 41)])
    stages = [part.Table, part.Program, part.State, part.Kink, part.Solver]

    def results(**options):
        prob = sampled(part.build, {"a": a}, outputs=["y"], **options).setup()
        prob.set_val("x", x)
        prob.run_model()
        totals = prob.compute_totals("y_samples", "x", return_format="array")
        prob.cleanup()
        return np.array([prob.get_val("y_samples"), totals.reshape(COUNT, 2)])

    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        pool.submit(int).result()
        for edition in range(2):
            part.STAGES[:] = rng.permutation(stages)
            part.GAIN, part.State.offset = rng.uniform(0.5, 1.5, 2)
            part.DECK = rng.choice(["naca2412", "run_20240115", "deadbeef0"])
            table[1] += rng.uniform(-0.4, 0.4, 41)
            np.savetxt("table.txt", table)
            serial, step = results(), 1e-5
            below, at, above = (by_hand(part, table, a * (x + h)) for h in (-step, 0, step))
            np.testing.assert_allclose(serial, [at, (above - below) / (2 * step)], atol=1e-6)
            store = f"{edition}.db"
            with ThreadPoolExecutor(1) as thread:
                other = {"executor": thread} if edition else {"workers": 2}
                np.testing.assert_array_equal(results(**other), serial)
            np.testing.assert_array_equal(results(executor=pool, store=store), serial)
            before = len(logged("runs.log"))
            np.testing.assert_array_equal(results(store=store), serial)
            assert len(logged("runs.log")) - before < COUNT
