"""Models that their Problem defines. They live in a module so that workers can import them."""

import numpy as np
import openmdao.api as om
from openmdao.test_suite.scripts.circuit_analysis import Circuit


class Usage(om.ExplicitComponent):
    """usage = factor * load / (area * blades / 3), with an option and a discrete input."""

    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("factor", 1.0)
        self.options.declare("bladed", False)

    def setup(self):
        for name in ("load", "area"):
            self.add_input(name, 1.0, shape=self.options["n"])
        if self.options["bladed"]:
            self.add_discrete_input("blades", 3)
        self.add_output("usage", shape=self.options["n"])
        self.declare_partials("*", "*", diagonal=True)

    def _slope(self, inputs, discrete):
        blades = discrete[0]["blades"] if discrete else 3
        assert type(blades) is int
        return self.options["factor"] / (inputs["area"] * blades / 3)

    def compute(self, inputs, outputs, *discrete):
        outputs["usage"] = self._slope(inputs, discrete) * inputs["load"]

    def compute_partials(self, inputs, partials, *discrete):
        partials["usage", "load"] = slope = self._slope(inputs, discrete)
        partials["usage", "area"] = -slope * inputs["load"] / inputs["area"]


def usage_problem(stage, n=1):
    """A factor of 1.5 by model_options and, once set up, 6 blades: usage = 0.75 load / area."""
    prob = om.Problem()
    prob.model.add_subsystem("part", Usage(n=n, bladed=True), promotes=["*"])
    prob.model.add_design_var("area", units=None, ref=7.0)
    prob.model.add_objective("usage", index=0, ref=3.0)
    prob.driver = om.ScipyOptimizeDriver()
    prob.model_options["*"] = {"factor": 0.75 if stage == "made" else 1.5}
    if stage != "made":
        prob.setup()
        prob.set_val("blades", 6)
        prob.set_val("area", 2.0)
    if stage == "run":
        prob.run_model()
    return prob


def circuit():
    """OpenMDAO's diode circuit, which diverges without guesses."""
    prob = om.Problem()
    prob.model.add_subsystem("circuit", Circuit())
    prob.setup()
    prob.model.circuit.nonlinear_solver.options.set(maxiter=50, iprint=-1)
    for name, value in {"I_in": 0.1, "Vg": 0.0, "n1.V": 10.0, "n2.V": 0.7}.items():
        prob.set_val(f"circuit.{name}", value)
    return prob


class Arctan(om.ImplicitComponent):
    """x with arctan(x - a - shift) = 0. Newton's method diverges from over 1.39 away."""

    computes = 0

    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        for name in ("a", "shift"):
            self.add_input(name, 0.0, shape=self.options["n"])
        self.add_output("x", 0.0, shape=self.options["n"])
        self.declare_partials("x", "*", diagonal=True)
        self.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=20, iprint=-1)
        self.linear_solver = om.DirectSolver()

    def guess_nonlinear(self, inputs, outputs, residuals):
        Arctan.computes += 1

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["x"] = np.arctan(outputs["x"] - inputs["a"] - inputs["shift"])

    def linearize(self, inputs, outputs, partials):
        partials["x", "x"] = slope = 1 / (1 + (outputs["x"] - inputs["a"] - inputs["shift"]) ** 2)
        partials["x", "a"] = partials["x", "shift"] = -slope


class OneWay(om.ExplicitComponent):
    """y = a * (x0^2 + 3 x1) and z = 2 y, with products in one direction only."""

    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("way", "rev")

    def setup(self):
        self.add_input("a", 1.0, shape=self.options["n"])
        self.add_input("x", [1.0, 1.0])
        self.add_output("y", shape=self.options["n"])

    def compute(self, inputs, outputs):
        outputs["y"] = inputs["a"] * (inputs["x"][0] ** 2 + 3 * inputs["x"][1])

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        matrix = np.outer(inputs["a"], [2 * inputs["x"][0], 3])
        if mode == self.options["way"] and "x" in d_inputs and "y" in d_outputs:
            if mode == "fwd":
                d_outputs["y"] += matrix @ d_inputs["x"]
            else:
                d_inputs["x"] += d_outputs["y"] @ matrix


class Counted(om.ExplicitComponent):
    """y = load * t^2 + sum(table), with no derivatives of its own. It counts its points."""

    points = 0

    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("method", None)
        self.options.declare("discrete", False)

    def setup(self):
        for name in ("load", "t"):
            self.add_input(name, 1.0, shape=self.options["n"])
        self.add_input("table", np.zeros(200))
        if self.options["discrete"]:
            self.add_discrete_input("material", ["steel"])
        self.add_output("y", shape=self.options["n"])
        if self.options["method"]:
            self.declare_partials("*", "*", method=self.options["method"])

    def compute(self, inputs, outputs, *discrete):
        Counted.points += self.options["n"]
        outputs["y"] = inputs["load"] * inputs["t"] ** 2 + inputs["table"].sum()


def bead(driver=True, **state_options):
    """A dymos brachistochrone. With solve_segments it needs no driver to obey its dynamics."""
    import dymos as dm
    from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE

    phase = dm.Phase(ode_class=BrachistochroneODE, transcription=dm.Radau(num_segments=3))
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    for name in "xyv":
        end = {"fix_final": name != "v"} if driver else {}
        phase.add_state(name, fix_initial=True, **end, **state_options)
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9, ref=50)
    phase.add_parameter("g", units="m/s**2", opt=False, val=9.80665)
    phase.add_objective("time", loc="final")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9))
    prob.model.add_subsystem("phase", phase)
    prob.model.linear_solver = om.DirectSolver()
    prob.setup()
    phase.set_time_val(0.0, 1.8)
    for name, ends in {"x": [0, 10], "y": [10, 5], "v": [0, 9.9]}.items():
        phase.set_state_val(name, ends)
    phase.set_control_val("theta", [5, 100])
    return prob


def closed_by_optimizer(optimizer="SLSQP", **driver_options):
    """The driver finds u with u^2 = a * x, within [0, 10]. ``other`` does not depend on u."""
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer=optimizer, **driver_options))
    formulas = ["gap = u**2 - a * x", "y = 2 * u", "other = a + x", "cost = u"]
    prob.model.add_subsystem("f", om.ExecComp(formulas), promotes=["*"])
    prob.model.add_design_var("u", lower=0, upper=10)
    prob.model.add_constraint("gap", equals=0.0)
    prob.model.add_objective("cost")
    return prob
