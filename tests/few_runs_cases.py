"""Problems for the surrogate, whose models count their own runs and gradients."""

from collections import Counter
from functools import partial

import numpy as np
import openmdao.api as om
from problems import COLUMN
from scipy import optimize, stats

import openmdao_cribdo as cr
from openmdao_cribdo.models import CoolingFinComp


class Counted(om.ExplicitComponent):
    """``g = formula(x, z)`` and ``cost(x)``, for a design ``x`` and uncertain inputs ``z``.

    Each run and each gradient is entered in ``log``. Gradients are by complex step.
    ``gradients`` may be "x", for those by the design alone.
    """

    def __init__(self, formula, cost, start, inputs, log, gradients=True):
        super().__init__()
        self.formula, self.cost, self.start = formula, cost, np.array(start, dtype=float)
        self._uncertain, self._log, self._gradients = inputs, log, gradients

    def setup(self):
        self.add_input("x", self.start)
        for name, value in self._uncertain.items():
            self.add_input(name, value)
        z = np.concatenate([np.ravel(value) for value in self._uncertain.values()])
        self.add_output("g", shape=np.size(self.formula(self.start, z)))
        self.add_output("cost")
        if self._gradients:
            self.declare_partials("g", "x" if self._gradients == "x" else "*")
            self.declare_partials("cost", "x")

    def _point(self, inputs):
        return inputs["x"], np.concatenate([inputs[name] for name in self._uncertain])

    def compute(self, inputs, outputs):
        x, z = self._point(inputs)
        self._log["run", x.tobytes(), z.tobytes()] += 1
        outputs["g"], outputs["cost"] = self.formula(x, z), self.cost(x)

    def compute_partials(self, inputs, partials):
        x, z = self._point(inputs)
        self._log["gradient", x.tobytes(), z.tobytes()] += 1

        def slopes(function, at):
            steps = at + 1e-30j * np.eye(len(at))
            return np.column_stack([np.ravel(function(step)).imag / 1e-30 for step in steps])

        partials["g", "x"] = slopes(lambda step: self.formula(step, z), x)
        partials["cost", "x"] = slopes(self.cost, x)
        if self._gradients == "x":
            return
        by_z, first = slopes(lambda step: self.formula(x, step), z), 0
        for name, value in self._uncertain.items():
            partials["g", name] = by_z[:, first : first + np.size(value)]
            first += np.size(value)


def counted_problem(
    formula,
    uncertainty,
    risks,
    start,
    bounds,
    cost=np.prod,
    *,
    optimizer="SLSQP",
    gradients=True,
    coarse=None,
    objective="cost",
    ref=None,
    **options,
):
    """Return the problem, not yet set up, and the log of its true model."""
    log, samples = Counter(), uncertainty.sample(64)
    inputs = {name: np.mean(samples[name], axis=0) for name in samples if name != "x"}

    def model(function, own):
        return lambda: Counted(function, cost, start, inputs, own, gradients)

    if coarse is not None:
        options["low_fidelity"] = model(coarse, Counter())
    mc = cr.SamplingGroup(model=model(formula, log), samples=samples, nominal=["cost"], **options)
    for name, risk in (risks if isinstance(risks, dict) else {"risk": risks}).items():
        mc.add_risk(name, risk, of="g")
    driver = optimizer
    if isinstance(optimizer, str):
        tolerance = 1e-4 if optimizer == "COBYLA" else 1e-6
        driver = om.ScipyOptimizeDriver(optimizer=optimizer, tol=tolerance, maxiter=400, disp=False)
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    scaling = {} if ref is None else {"ref": np.array(ref, dtype=float)}
    prob.model.add_design_var("x", lower=np.array(bounds[0]), upper=np.array(bounds[1]), **scaling)
    if objective:
        prob.model.add_objective(
            objective, ref=float(cost(np.array(start))) if objective == "cost" else 1
        )
    return prob, log


def column_state(x, z):
    (w, h), (force, moment, strength) = x, z
    return 4 * moment / (w * h**2 * strength) + (force / (w * h * strength)) ** 2


def counted_column(risks, start=(10.0, 20.0), formula=column_state, **options):
    return counted_problem(formula, COLUMN, risks, start, ([5, 15], [15, 25]), **options)


SHARES = np.linspace(0.2, 1.8, 100)


def hundred_loads(risk):
    """A hundred lognormal loads on one member."""
    mean = np.exp(0.3**2 / 2)
    loads = cr.Uncertainty({"z": cr.lognormal(np.full(100, mean), mean * np.expm1(0.09) ** 0.5)})
    box = [0.5, 0.75], [1.5, 1.25]
    return counted_problem(lambda x, z: SHARES @ z / (100 * x[0] * x[1]), loads, risk, [1, 1], box)


def hundred_loads_area(measure, target):
    """The least area, from the distribution of the sum on a grid, by convolution."""
    step, size = 0.002, 2**17
    edges = step * (np.arange(size + 1) - 0.5)
    spectrum = np.ones(size // 2 + 1, dtype=complex)
    for share in SHARES:
        spectrum *= np.fft.rfft(-np.diff(stats.lognorm(0.3, scale=share).sf(edges)))
    above = np.cumsum(np.fft.irfft(spectrum)[::-1])[::-1]
    start = int(np.argmax(above < target))
    tail = np.trapezoid(above[start:], dx=step) / target if measure == "superquantile" else 0.0
    return (edges[start] + tail) / 100


def three_limits(x, z):
    """The usual two-variable test of reliability-based design. It fails above zero."""
    a, b = x + z
    return -np.array(
        [
            a**2 * b / 20 - 1,
            (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
            80 / (a**2 + 8 * b + 5) - 1,
        ]
    )


def two_active(risk, **options):
    scatter = cr.Uncertainty({"z": cr.normal(np.zeros(2), 0.3)})
    return counted_problem(three_limits, scatter, risk, [5, 5], ([1, 1], [9, 9]), np.sum, **options)


# Three bars share a load. Each has its own strength, and fails where its stress is above that.
BAR_LOADS, BAR_WEIGHTS = np.array([1.0, 2.0, 3.0]), np.array([2.0, 1.5, 1.0])


def three_bars(risk, **options):
    inputs = cr.Uncertainty({"load": cr.lognormal(1, 0.15), "s": cr.lognormal(np.ones(3), 0.1)})
    return counted_problem(
        lambda x, z: BAR_LOADS * z[0] / (x * z[1:]),
        inputs,
        risk,
        [4, 4, 4],
        ([0.5] * 3, [20] * 3),
        lambda x: BAR_WEIGHTS @ x,
        **options,
    )


def bars_pof(areas, cut_sets):
    """Exact for cut sets with no bar in common: given the load, the bars are independent."""
    load, strength = np.log1p(0.15**2), np.log1p(0.1**2)
    z = np.linspace(-8, 10, 721)
    logs = np.log(BAR_LOADS / areas)[:, None] + np.sqrt(load) * z + (strength - load) / 2
    fails = stats.norm.cdf(logs / np.sqrt(strength))
    stands = np.prod([1 - fails[cut].prod(axis=0) for cut in cut_sets], axis=0)
    return np.trapezoid((1 - stands) * stats.norm.pdf(z), z)


def three_limits_pofs(x):
    """Given the first coordinate, each limit bounds the second by a root."""
    z = np.linspace(-6, 6, 241)
    a, b = x[0] + 0.3 * z, stats.norm(x[1], 0.3)
    middle, square = 5 - a, 4 * (a - 5) ** 2 + (a - 12) ** 2 - 120
    middle = (4 * middle + a - 12) / 5
    half = np.sqrt(np.maximum(middle**2 - square / 5, 0))
    given = [b.cdf(20 / a**2), b.cdf(middle + half) - b.cdf(middle - half), b.sf((75 - a**2) / 8)]
    return np.trapezoid(given * stats.norm.pdf(z), z)


def two_active_cost(target):
    def surplus(x):
        return np.log(three_limits_pofs(x)[:2] / target)

    return optimize.fsolve(surplus, [3.45, 3.28]).sum()


def three_bars_weight(target):
    factor = optimize.brentq(lambda f: np.log(bars_pof(f * BAR_LOADS, [[0]]) / target), 1, 3)
    return factor * BAR_WEIGHTS @ BAR_LOADS


def fin(reach, coarse_mesh=None):
    """The fin by the full solver, with its scatter cut off at these standard deviations."""
    options = {}
    if coarse_mesh:
        options["low_fidelity"] = partial(CoolingFinComp, solver="full", mesh=coarse_mesh)
    scatter = {"k0": 0.1, "k1": 0.1, "k2": 0.1, "k3": 0.1, "k4": 0.1, "Bi": 0.02}
    noise = {k: cr.truncated_normal(0, s, reach[0] * s, reach[1] * s) for k, s in scatter.items()}
    mc = cr.SamplingGroup(
        model=partial(CoolingFinComp, solver="full"),
        vec_size_option="vec_size",
        samples=cr.Uncertainty(noise).sample(64),
        perturb=dict.fromkeys(scatter, "add"),
        nominal=["root_temperature", "cost"],
        nominal_at=dict.fromkeys(scatter, 0.0),
        **options,
    )
    mc.add_risk("risk", cr.BPoFComp(threshold=0.35, limit=1e-3), of="max_temperature")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-7, disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_subsystem("sum", om.ExecComp("total = root_temperature + cost"), promotes=["*"])
    for name in ("k1", "k2", "k3", "k4"):
        prob.model.add_design_var(name, lower=1, upper=10, ref=10)
    prob.model.add_objective("total")
    return prob
