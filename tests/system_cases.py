"""A system of many members, each with a design variable of its own."""

import numpy as np
import openmdao.api as om
from scipy import special

import openmdao_cribdo as cr

SHARES, WEIGHTS = np.linspace(0.5, 3, 30), np.linspace(2, 1, 30)


class Bars(om.ExplicitComponent):
    """Each bar carries its share of a common load, and a small load of its own."""

    def initialize(self):
        self.options.declare("n", 1)

    def setup(self):
        n = self.options["n"]
        self.add_input("L", np.ones(n))
        self.add_input("e", np.zeros((n, 30)))
        self.add_input("A", np.full(30, 5.0))
        self.add_output("g", shape=(n, 30))
        rows = np.arange(30 * n)
        self.declare_partials("g", "A", rows=rows, cols=rows % 30)

    def compute(self, inputs, outputs):
        outputs["g"] = (np.outer(inputs["L"], SHARES) + inputs["e"]) / inputs["A"] - 1

    def compute_partials(self, inputs, partials):
        loads = np.outer(inputs["L"], SHARES) + inputs["e"]
        partials["g", "A"] = (-loads / inputs["A"] ** 2).ravel()


def bars(risk, count, seed=0):
    inputs = cr.Uncertainty({"L": cr.normal(1, 0.15), "e": cr.normal(np.zeros(30), 0.1)})
    mc = cr.SamplingGroup(model=Bars, vec_size_option="n", samples=inputs.sample(count, seed=seed))
    mc.add_risk("risk", risk, of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    mass = om.ExecComp("mass = sum(weights * A)", A=np.full(30, 5.0), weights=WEIGHTS)
    prob.model.add_subsystem("weigh", mass, promotes=["mass", "A"])
    prob.model.add_design_var("A", lower=0.1, upper=10)
    prob.model.add_objective("mass", ref=100)
    return prob.setup()


def true_pof(areas):
    """Given the common load the bars are independent, so one quadrature gives the system's PoF."""
    nodes, weights = special.roots_hermitenorm(200)
    safe = special.ndtr((areas - np.outer(1 + 0.15 * nodes, SHARES)) / 0.1).prod(axis=1)
    return 1 - weights @ safe / weights.sum()
