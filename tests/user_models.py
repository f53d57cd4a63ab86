"""Models such as users bring. They live in a module so that worker processes can import them."""

import os

import numpy as np
import openmdao.api as om
from openmdao.test_suite.components.sellar import SellarDerivatives

import openmdao_cribdo as cr


def sampled(model, samples, risks=None, **options):
    """A Problem that holds one SamplingGroup. ``risks`` maps names to (component, output)."""
    if not isinstance(samples, cr.SampleSet):
        samples = cr.SampleSet(samples)
    mc = cr.SamplingGroup(model=model, samples=samples, **options)
    for name, (risk, of) in (risks or {}).items():
        mc.add_risk(name, risk, of=of)
    prob = om.Problem()
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    return prob


def sellar():
    model = SellarDerivatives()
    model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-14, rtol=1e-14, maxiter=100)
    model.linear_solver = om.DirectSolver()
    return model


def sellar_problem(count=40, **options):
    samples = cr.Uncertainty({"z": cr.normal([0, 0], [0.1, 0.2])}).sample(count)
    risks = {"risk": (cr.SuperquantileComp(alpha=0.75), "obj")}
    return sampled(sellar, samples, risks, outputs=["y1"], perturb={"z": "add"}, **options)


class Beam(om.ExplicitComponent):
    """stress = load * length / size^3 for two sizes, with units and a row for each point."""

    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        n = self.options["n"]
        self.add_input("load", 1000.0, shape=n, units="N")
        self.add_input("size", 0.1, shape=(n, 2), units="m")
        self.add_input("length", 2.0, units="m")
        self.add_output("stress", shape=(n, 2), units="Pa")
        self.add_output("moment", shape=(n, 1), units="N*m")
        self.add_output("volume", units="m**3")
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        outputs["moment"] = inputs["load"][:, None] * inputs["length"]
        outputs["stress"] = outputs["moment"] / inputs["size"] ** 3
        outputs["volume"] = inputs["length"] * inputs["size"][0].prod()


class Root(om.ImplicitComponent):
    """y with y^2 = a + x, by Newton's method from y = 1. It has no root where a + x < 0."""

    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        for name in ("a", "x"):
            self.add_input(name, 0.0, shape=self.options["n"])
        self.add_output("y", 1.0, shape=self.options["n"])
        self.declare_partials("y", ["a", "x"], diagonal=True, val=-1.0)
        self.declare_partials("y", "y", diagonal=True)
        self.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=30, iprint=-1)
        self.nonlinear_solver.options.set(atol=1e-13, rtol=1e-15)
        self.linear_solver = om.DirectSolver()

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = outputs["y"] ** 2 - inputs["a"] - inputs["x"]

    def linearize(self, inputs, outputs, partials):
        partials["y", "y"] = 2 * outputs["y"]


class Fragile(om.ExplicitComponent):
    """y = sqrt(a) x, which raises or gives NaN for a negative a."""

    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("raises", False)

    def setup(self):
        for name in ("a", "x"):
            self.add_input(name, 1.0, shape=self.options["n"])
        self.add_output("y", shape=self.options["n"])
        self.declare_partials("y", "x", diagonal=True)

    def compute(self, inputs, outputs):
        if self.options["raises"] and np.any(inputs["a"] < 0):
            raise ArithmeticError("a is negative")
        outputs["y"] = np.sqrt(np.where(inputs["a"] < 0, np.nan, inputs["a"])) * inputs["x"]

    def compute_partials(self, inputs, partials):
        partials["y", "x"] = np.sqrt(inputs["a"])


class Witness(om.ExplicitComponent):
    """Reports the process that runs it and a mark of its setup. It dies where a is 13."""

    def setup(self):
        self.add_input("a")
        self.add_input("x")
        self.add_output("pid")
        self.add_output("mark")
        self.mark = int.from_bytes(os.urandom(4))

    def compute(self, inputs, outputs):
        if inputs["a"] == 13:
            os._exit(1)
        outputs["pid"], outputs["mark"] = os.getpid(), self.mark
