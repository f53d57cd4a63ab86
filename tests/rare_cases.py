"""Rare events with closed forms. The tests and the benchmark both use them."""

import numpy as np
import openmdao.api as om
from oracles import closed_forms
from user_models import sampled

import openmdao_cribdo as cr

P = 1e-6
# Each has a function of the rows of x, their distribution, and the true (quantile, superquantile).
CASES = {
    "sum of 20 normals": (
        lambda x: x.sum(axis=1) / np.sqrt(20),
        cr.normal(np.zeros(20), 1),
        closed_forms("normal", P),
    ),
    "two opposite regions": (
        lambda x: np.abs(x[:, 0]),
        cr.normal(np.zeros(2), 1),
        closed_forms("normal", P / 2),
    ),
    "lognormal": (
        lambda x: x[:, 0],
        cr.lognormal([np.exp(0.5)], np.sqrt(np.e**2 - np.e)),
        closed_forms("lognormal", P),
    ),
}


class Formula(om.ExplicitComponent):
    def initialize(self):
        for name in ("n", "function", "entries"):
            self.options.declare(name)

    def setup(self):
        self.add_input("x", shape=(self.options["n"], self.options["entries"]))
        self.add_output("g", shape=self.options["n"])

    def compute(self, inputs, outputs):
        outputs["g"] = self.options["function"](inputs["x"])


def rare_problem(function, distribution, risks):
    samples = cr.Uncertainty({"x": distribution}).sample(2)

    def model(n):
        return Formula(n=n, function=function, entries=samples["x"].shape[1])

    return sampled(
        model, samples, {k: (r, "g") for k, r in risks.items()}, vec_size_option="n"
    ).setup()


def trials(name, count):
    """Return the certificates of all four measures for each seed, and the true values."""
    function, distribution, (quantile, superquantile) = CASES[name]
    risks = {
        "pof": cr.PoFComp(threshold=quantile),
        "bpof": cr.BPoFComp(threshold=superquantile),
        "quantile": cr.QuantileComp(alpha=1 - P),
        "superquantile": cr.SuperquantileComp(alpha=1 - P),
    }
    prob = rare_problem(function, distribution, risks)
    truths = {"pof": P, "bpof": P, "quantile": quantile, "superquantile": superquantile}
    return [cr.certify(prob, seed=seed, importance_sampling=True) for seed in range(count)], truths
