"""Rare events with closed forms. The tests and the benchmark both use them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import openmdao.api as om
import plain_functions as plain
from oracles import closed_forms
from scipy import stats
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


class Margin(om.ExplicitComponent):
    """``g = function(**inputs)``, for one sample or ``n``. The function takes rows of samples.

    ``sampled`` has each uncertain input's size, and ``design`` each other input's value. The
    partials by the inputs in ``slopes`` are declared: by a function, or None for complex step.
    """

    def initialize(self):
        for name in ("function", "sampled", "design", "slopes", "entries"):
            self.options.declare(name)
        self.options.declare("n", default=None)

    def setup(self):
        n, entries = self.options["n"], self.options["entries"]
        lead = () if n is None else (n,)
        for name, size in self.options["sampled"].items():
            self.add_input(name, shape=lead + (size,) * (size > 1) or 1)
        for name, value in self.options["design"].items():
            self.add_input(name, value)
        self.add_output("g", shape=lead + (entries,) * (entries > 1) or 1)
        for name in self.options["slopes"]:
            size = self.options["sampled"].get(name) or np.size(self.options["design"][name])
            sample, entry, column = np.indices((n or 1, entries, size)).reshape(3, -1)
            offset = sample * size * (name in self.options["sampled"])
            self.declare_partials("g", name, rows=sample * entries + entry, cols=offset + column)

    def _arguments(self, inputs):
        rows, sampled = self.options["n"] or 1, self.options["sampled"]
        return {k: v.reshape(rows, -1) if k in sampled else v for k, v in inputs.items()}

    def compute(self, inputs, outputs):
        outputs["g"] = self.options["function"](**self._arguments(inputs)).reshape(
            outputs["g"].shape
        )

    def compute_partials(self, inputs, partials):
        given, function = self._arguments(inputs), self.options["function"]
        for name, slope in self.options["slopes"].items():
            if slope is not None:
                partials["g", name] = slope(**given).ravel()
                continue
            steps = 1e-30j * np.eye(given[name].shape[-1])
            moved = [function(**given | {name: given[name] + step}) for step in steps]
            partials["g", name] = np.stack(moved, axis=-1).imag.ravel() / 1e-30


@dataclass(frozen=True)
class HardCase:
    """A function of the inputs that exceeds ``threshold`` with the probability ``pof``."""

    function: object
    marginals: dict
    threshold: float
    pof: float
    correlation: object = None
    slopes: object = None

    def problem(self, risks=None, vectorised=True, design=None, entries=1, seed=0, **options):
        """Return a Problem that is not set up. Its risk is a PoF limited to half the true one."""
        samples = cr.Uncertainty(self.marginals, self.correlation).sample(16, seed=seed)
        sizes = {name: samples[name][0].size for name in samples}
        given = {"function": self.function, "sampled": sizes, "entries": entries}
        model = partial(Margin, design=design or {}, slopes=self.slopes or {}, **given)
        risks = risks or {"risk": cr.PoFComp(threshold=self.threshold, limit=self.pof / 2)}
        options["vec_size_option"] = "n" if vectorised else None
        return sampled(model, samples, {k: (risk, "g") for k, risk in risks.items()}, **options)


def standard(size):
    return cr.normal(np.zeros(size), 1)


def substation_parts(U, x=plain.TESTING):
    return 365 + np.log(U) / (18 * np.exp(-2 * x[plain.TYPES]))


def largest_of_correlated(count, correlation, threshold):
    own = np.sqrt(1 - correlation)
    return plain.expectation(
        lambda z: -np.expm1(count * stats.norm.logcdf((threshold - correlation**0.5 * z) / own))
    )


LOADS = {"loads": cr.normal(np.zeros(19), 19**-0.5), "surge": stats.lognorm(1.5, scale=0.005)}
LOADS_POF, LARGEST = plain.CASES["19 loads and a lognormal"].pof, stats.norm.isf(1e-7)
UNIFORM = {"U": stats.uniform(np.zeros(12), 1)}
HARD_CASES = {
    "19 loads and a lognormal": HardCase(
        lambda loads, surge: loads.sum(axis=1) + surge[:, 0], LOADS, 5.5, LOADS_POF
    ),
    "the same, among correlated idle inputs": HardCase(
        lambda idle, loads, surge: loads.sum(axis=1) + surge[:, 0],
        {"idle": standard(2), "surge": LOADS["surge"], "loads": LOADS["loads"]},
        5.5,
        LOADS_POF,
        correlation={("idle[0]", "surge"): 0.35, ("idle[1]", "loads[3]"): -0.9},
        slopes={"loads": None, "surge": None},
    ),
    "largest of 10": HardCase(lambda x: x.max(axis=1), {"x": standard(10)}, LARGEST, 1e-6),
    "largest of 10, correlated": HardCase(
        lambda x: x.max(axis=1),
        {"x": standard(10)},
        LARGEST,
        largest_of_correlated(10, 0.7, LARGEST),
        correlation=0.7 + 0.3 * np.eye(10),
    ),
    "paraboloid in 100": HardCase(
        lambda x: x[:, 0] - 0.1 * np.sum(x[:, 1:] ** 2, axis=1),
        {"x": standard(100)},
        -4.5,
        plain.CASES["paraboloid in 100"].pof,
    ),
    "sum of 1,000": HardCase(
        lambda x: plain.mean_of(x),
        {"x": standard(1000)},
        plain.BETA,
        1e-6,
        slopes={"x": lambda x: np.full_like(x, 1000**-0.5)},
    ),
    "substation as one output": HardCase(
        lambda U: plain.substation(substation_parts(U)), UNIFORM, 0.0, plain.substation_pof()
    ),
} | {
    name: HardCase(lambda x: x, {"x": marginal}, threshold, marginal.sf(threshold))
    for name, marginal, threshold in [
        ("Pearson III", stats.pearson3(1), 4.531),
        ("Poisson", stats.poisson(3), 10.5),
        ("Rice", stats.rice(2), 6.5),
        ("F", stats.f(5, 12), 40.0),
        ("geometric", stats.geom(0.3), 30.5),
    ]
}

# A resonance so narrow, and so far from the other way to fail, that nothing leads a search to it.
UNSEEN = HardCase(
    lambda x: np.where((np.abs(x[:, 1] - 1) < 1e-4) & (x[:, 0] < 0), 9, x[:, 0]),
    {"x": standard(2)},
    5.2,
    1e-4 * stats.norm.pdf(1) + stats.norm.sf(5.2),
)


def sized(case, risks, start, bounds, weights=1.0, optimizer="SLSQP", ref=None, **options):
    """Minimize the weighted sum of the design ``x`` of a case, within risk limits."""
    prob = case.problem(risks, design={"x": np.array(start, dtype=float)}, **options)
    cost = om.ExecComp("cost = sum(w * x)", x=np.zeros(len(start)), w=weights * np.ones(len(start)))
    prob.model.add_subsystem("cost", cost, promotes=["x", "cost"])
    prob.model.set_input_defaults("x", np.array(start, dtype=float))
    prob.model.add_design_var("x", *bounds)
    prob.model.add_objective("cost", ref=ref or float(np.sum(weights * np.array(start))))
    prob.driver = om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, maxiter=200)
    return prob.setup()


def substation(as_one_output=False, start=(8.0,) * 6, smoothing=None, **options):
    def slope(U, x):
        parts = 2 * (substation_parts(U, x) - 365)[:, :, None] * (plain.TYPES[:, None] == range(6))
        if not as_one_output:
            return parts
        values = substation_parts(U, x)
        return parts[range(len(U)), (values == plain.substation(values)[:, None]).argmax(axis=1)]

    def whole(U, x):
        return plain.substation(substation_parts(U, x))

    case = HardCase(whole if as_one_output else substation_parts, UNIFORM, 0, 0, None, {"x": slope})
    risk = cr.BPoFComp(
        threshold=0,
        limit=1e-3,
        smoothing=smoothing,
        system=None if as_one_output else plain.CUT_SETS,
    )
    return sized(
        case, {"risk": risk}, start, (1, 10), entries=1 if as_one_output else 12, **options
    )


def substation_bpof(x):
    """Exact: the excess over a level is the integral of the PoF above it."""
    levels = np.linspace(-1500, 365, 747)
    pofs = np.array([plain.substation_pof(x, level) for level in levels])
    excess = np.cumsum(((pofs[1:] + pofs[:-1]) / 2 * np.diff(levels))[::-1])[::-1]
    below = levels[:-1] < 0
    return float(np.min(excess[below] / -levels[:-1][below]))


def three_limits(seed=0, **risk_options):
    """Youn and Choi's problem: two noisy coordinates, and three limits of which two bind."""

    def margins(noise, x):
        a, b = (x + noise).T
        third = 1 - 80 / (a**2 + 8 * b + 5)
        return np.stack(
            [1 - a**2 * b / 20, 1 - (a + b - 5) ** 2 / 30 - (a - b - 12) ** 2 / 120, third], axis=1
        )

    case = HardCase(margins, {"noise": cr.normal([0, 0], 0.3)}, 0, 0, None, {"x": None})
    risk = cr.PoFComp(threshold=0, limit=1.35e-3, **risk_options)
    return sized(case, {"risk": risk}, [5, 5], (0, 10), entries=3, seed=seed)
