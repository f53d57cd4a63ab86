"""Models that crash, hang, take their time or call a program. Worker processes import them."""

import ctypes
import faulthandler
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import openmdao.api as om
import psutil
from user_models import sampled

import openmdao_cribdo as cr

_PATHS = [Path(__file__).parent, Path(cr.__file__).parents[1], os.environ.get("PYTHONPATH", "")]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, _PATHS)))}
EXIT, SEGFAULT, STOP, HANG, KILLED_ONCE = -1.0, -2.0, -3.0, -4.0, -5.0


class Legacy(om.ExplicitComponent):
    """y = 2 a, but for the values of a that are named above. It logs its runs and children."""

    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        self.add_input("a", shape=self.options["n"])
        self.add_output("y", shape=self.options["n"])

    def compute(self, inputs, outputs):
        a = inputs["a"]
        append("runs.log", a[0])
        append("pids.log", os.getpid())
        if EXIT in a:
            sys.exit()
        if SEGFAULT in a or HANG in a:
            # In a session of its own, as ExternalCodeComp starts its programs.
            append("pids.log", subprocess.Popen(["sleep", "300"], start_new_session=True).pid)
        if SEGFAULT in a:
            faulthandler.disable()
            ctypes.string_at(0)
        if STOP in a:
            os._exit(0)
        if HANG in a:
            ctypes.PyDLL(None).sleep(300)  # It holds the GIL, as Fortran does.
        if KILLED_ONCE in a and not log_path("killed.log").exists():
            append("killed.log", 1)
            psutil.Process().kill()
        outputs["y"] = 2 * a


def log_path(file):
    """A worker that crashes loses the folder of its own, with the last lines of a log there."""
    return Path(os.environ.get("LOG_FOLDER", ""), file)


def append(file, value):
    with open(log_path(file), "a") as stream:
        stream.write(f"{value}\n")


def logged(file):
    path = log_path(file)
    return [float(line) for line in path.read_text().split()] if path.exists() else []


def has_ended(pid):
    for _ in range(200):
        try:
            if psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


class Sleeper(om.ExplicitComponent):
    """Takes as many seconds as its input says, and tells when it ended."""

    def setup(self):
        self.add_input("seconds")
        self.add_output("end")

    def compute(self, inputs, outputs):
        time.sleep(inputs["seconds"][0])
        outputs["end"] = time.perf_counter()


class Bar(om.ExplicitComponent):
    """usage = factor load / area. It tells ``on_run`` of every run."""

    def initialize(self):
        self.options.declare("on_run", lambda inputs: None)
        self.options.declare("factor", 1.0)

    def setup(self):
        self.add_input("load", 1.0)
        self.add_input("area", 2.0)
        self.add_output("usage")
        self.add_output("mass")
        self.declare_partials("usage", ["load", "area"])
        self.declare_partials("mass", "area", val=1.0)

    def compute(self, inputs, outputs):
        self.options["on_run"](inputs)
        outputs["usage"] = self.options["factor"] * inputs["load"] / inputs["area"]
        outputs["mass"] = inputs["area"]

    def compute_partials(self, inputs, partials):
        partials["usage", "load"] = self.options["factor"] / inputs["area"]
        partials["usage", "area"] = -self.options["factor"] * inputs["load"] / inputs["area"] ** 2


def bar_problem(on_run, count=256, **options):
    """The lightest bar whose usage has a superquantile of at most 1."""
    samples = cr.Uncertainty({"load": cr.normal(1, 0.1)}).sample(count)
    risks = {"risk": (cr.SuperquantileComp(alpha=0.8, limit=1.0), "usage")}
    prob = sampled(lambda: Bar(on_run=on_run), samples, risks, nominal=["mass"], **options)
    if "comm" in options:
        from mpi4py import MPI

        prob = om.Problem(prob.model, comm=MPI.COMM_SELF)
    prob.model.add_design_var("area", lower=0.5, upper=3)
    prob.model.add_objective("mass")
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    return prob.setup()


def outcome(prob, certificate):
    """All that a restarted study must share with an unbroken one."""
    return [
        prob.get_val("area").tolist(),
        prob.get_val("usage_samples").tolist(),
        prob.model.mc.model_runs,
        prob.model.mc.linearizations,
        certificate.status,
        certificate.model_runs,
        repr(certificate.risks),
    ]


PROGRAM = """#!/bin/sh
sleep 0.01
echo $(( $(cat in.dat) * $(cat data/factor.txt) + $(cat ../offset.txt) )) > out.dat
"""


def install_program():
    """Make a folder whose program reads files in it, below it and above it, and go there."""
    Path("case/data").mkdir(parents=True)
    Path("offset.txt").write_text("1")
    os.chdir("case")
    Path("data/factor.txt").write_text("3")
    Path("out.dat").write_text("-1")  # From an earlier run.
    Path("solve").write_text(PROGRAM)
    Path("solve").chmod(0o755)


class External(om.ExternalCodeComp):
    def initialize(self):
        self.options.declare("output", "out.dat")

    def setup(self):
        self.add_input("a")
        self.add_input("x")
        self.add_output("y")
        self.options.set(command=["./solve"], poll_delay=0.005)
        self.options["external_output_files"] = [self.options["output"]]

    def compute(self, inputs, outputs):
        Path("in.dat").write_text(f"{inputs['a'][0]:.0f}")
        super().compute(inputs, outputs)
        outputs["y"] = np.loadtxt("out.dat")


class HandWrapped(om.ExplicitComponent):
    def setup(self):
        self.add_input("a")
        self.add_output("y")

    def compute(self, inputs, outputs):
        Path("in.dat").write_text(f"{inputs['a'][0]:.0f}")
        subprocess.run(["./solve"], check=True)
        outputs["y"] = np.loadtxt("out.dat")
