"""Design problems with many limits, each with a truth that uses none of the library.

``problem()`` returns one that is not set up, and the log of its model's runs and gradients.
``risk(x)`` is the largest true risk of a design over its limit. ``optimum(x)`` finds the least
true cost near a design, and ``best`` keeps what it finds.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import openmdao.api as om
from few_runs_cases import counted_problem
from line_quadrature import pof_along_lines
from openmdao.test_suite.test_examples.beam_optimization.multipoint_beam_stress import (
    MultipointBeamGroup,
)
from scipy import optimize, special, stats

import openmdao_cribdo as cr


@dataclass(frozen=True)
class Published:
    """``limits`` fail above zero. They take the design with its normal scatter, then the rest."""

    limits: object
    cost: object
    start: tuple
    bounds: tuple
    scatter: tuple
    best: float | None
    limit: float = 1.35e-3

    def formula(self, x, z):
        return np.array(self.limits(*(a + b for a, b in zip(x, z, strict=False)), *z[len(x) :]))

    def problem(self, risk=None, **options):
        inputs = cr.Uncertainty({"z": cr.normal(np.zeros(len(self.scatter)), self.scatter)})
        risk = risk or cr.PoFComp(threshold=0.0, limit=self.limit)
        given = self.start, self.bounds, lambda x: self.cost(*x)
        return counted_problem(self.formula, inputs, risk, *given, ref=self.start, **options)

    def pofs(self, x, lines=1024):
        def entry(row):
            return lambda u: self.formula(x, (u.T * self.scatter).T)[row]

        size = len(self.scatter)
        rows = range(len(self.formula(x, np.zeros(size))))
        spread = np.r_[2.0, np.ones(size - 2)]  # The car fails far out on both sides of its last.
        return np.array([pof_along_lines(entry(row), size, lines, 49, spread) for row in rows])

    def risk(self, x):
        return self.pofs(x).max() / self.limit

    def optimum(self, x, with_sum=False):
        def spare(y):
            pofs = self.pofs(y * x, 256)
            pofs = np.clip(np.append(pofs, pofs.sum()) if with_sum else pofs, 1e-12, 1 - 1e-12)
            return special.ndtri(self.limit) - special.ndtri(pofs)

        x, size = np.array(x), self.cost(*x)
        found = optimize.minimize(
            lambda y: 100 * self.cost(*y * x) / size,
            np.ones(len(x)),
            method="SLSQP",
            bounds=optimize.Bounds(*(self.bounds / x)),
            constraints={"type": "ineq", "fun": spare},
            tol=1e-4,
        )
        assert found.success, found.message
        return self.cost(*found.x * x)


def weld_limits(weld, length, height, width):
    """Shear, bending, geometry, deflection and buckling, in N and mm (Lee and Lee, 2005)."""
    load, span, young, shear = 26_688, 355.6, 206_850, 82_740
    throat, depth = np.sqrt(2) * weld * length, weld + height
    radius, direct = np.sqrt(length**2 + depth**2) / 2, load / throat
    twist = load * (span + length / 2) * radius / (throat * (length**2 / 12 + depth**2 / 4))
    buckling = 4.013 * np.sqrt(young * shear) * height * width**3 / (6 * span**2)
    return (
        np.sqrt(direct**2 + direct * twist * length / radius + twist**2) / 93.77 - 1,
        6 * load * span / (width * height**2 * 206.85) - 1,
        weld / width - 1,
        4 * load * span**3 / (young * width * height**3 * 6.35) - 1,
        1 - buckling * (1 - height * np.sqrt(young / shear) / (4 * span)) / load,
    )


def weld_cost(weld, length, height, width):
    return 6.74135e-5 * weld**2 * length + 2.93585e-6 * height * width * (355.6 + length)


def hs113_limits(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    """Problem 113 of Hock and Schittkowski (1981), with the scatter of Lee and Lee (2005)."""
    return (
        (4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105) / 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        (2 * x2 - 8 * x1 + 5 * x9 - 2 * x10 - 12) / 12,
        (3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120) / 120,
        (5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40) / 40,
        ((x1 - 8) ** 2 / 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30) / 30,
        x1 * (x1 - 2 * x2) + 2 * (x2 - 2) ** 2 + 14 * x5 - 6 * x6,
        6 * x2 - 3 * x1 + 12 * (x9 - 8) ** 2 - 7 * x10,
    )


def hs113_cost(x1, x2, *rest):
    squares = (np.array(rest) - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2 @ [1, 4, 1, 2, 5, 7, 2, 1]
    return x1 * (x1 + x2 - 14) + x2 * (x2 - 16) + squares + 45


def impact_limits(x1, x2, x3, x4, x5, x6, x7, x8, x9, high, along):
    """A car struck from the side (Gu et al., 2001), at a barrier's height and place along it."""
    abdomen = 1.16 - x2 * (0.3717 * x4 + 0.00931 * high) - 0.484 * x3 * x9 + 0.01343 * x6 * high
    upper = 0.261 - x1 * (0.0159 * x2 + 0.188 * x8) - 0.019 * x2 * x7 + 0.08045 * x6 * x9
    upper += x5 * (0.0144 * x3 + 8.757e-4 * high) + along * (0.00139 * x8 + 1.575e-5 * high)
    middle = 0.214 + x5 * (0.00817 - 0.00364 * x6) - x1 * (0.131 * x8 + 0.0704 * x9)
    middle += x2 * (0.03099 * x6 - 0.018 * (x2 + x7)) + x3 * (0.0208 * x8 + 0.121 * x9)
    middle += high * (7.715e-4 * x5 - 5.354e-4 * x6 + 0.00184 * x9) + 0.00121 * x8 * along
    lower = 0.74 + x2 * (0.227 * x2 - 0.61) + x3 * (0.001232 * high - 0.163 * x8) - 0.166 * x7 * x9
    top_rib = 28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 6.63 * x6 * x9 - 7.77 * x7 * x8
    top_rib += high * (0.0207 * x5 + 0.32 * x9)
    mid_rib = 33.86 + 2.95 * x3 - 5.057 * x1 * x2 + x8 * (22 * x9 - 11 * x2 - 9.98 * x7)
    mid_rib += high * (0.1792 - 0.0215 * x5)
    low_rib = 46.36 - 9.9 * x2 - 12.9 * x1 * x8 + 0.1107 * x3 * high
    pubis = 4.72 - 0.5 * x4 - 0.19 * x2 * x3 + high * (0.009325 * x6 - 0.0122 * x4)
    pubis += 1.91e-4 * along**2
    pillar = 10.58 - x2 * (0.674 * x1 + 1.95 * x8)
    pillar += high * (0.02054 * x3 - 0.0198 * x4 + 0.028 * x6)
    door = 16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6 + x9 * (0.0432 * high - 0.0556 * along)
    door -= 7.86e-4 * along**2
    found = abdomen, upper, middle, lower, top_rib, mid_rib, low_rib, pubis, pillar, door
    allowed = 1, 0.32, 0.32, 0.32, 32, 32, 32, 4, 9.9, 15.7
    return [value - most for value, most in zip(found, allowed, strict=True)]


WELD = Published(
    weld_limits,
    weld_cost,
    (6.208, 157.82, 210.62, 6.208),
    ([3.175, 10, 10, 1], [50.8, 254, 254, 50.8]),
    (0.1693, 0.1693, 0.0107, 0.0107),
    2.5913,
)
HS113 = Published(
    hs113_limits,
    hs113_cost,
    (2.17, 2.36, 8.77, 5.1, 0.99, 1.43, 1.32, 9.83, 8.28, 8.38),
    ([0] * 10, [10] * 10),
    (0.02,) * 10,
    27.747,
)
IMPACT = Published(
    impact_limits,
    lambda *x: 1.98 + np.dot([4.9, 6.67, 6.98, 4.01, 1.78, 0, 2.73, 0, 0], x),
    (1,) * 7 + (0.3,) * 2,
    ([0.5] * 7 + [0.192] * 2, [1.5] * 7 + [0.345] * 2),
    (0.03,) * 7 + (0.006,) * 2 + (10, 10),
    27.792,
)
# Lee and Jung (2008). It has several local optima, and this start is in reach of the best.
LEE_JUNG = Published(
    lambda a, b: (a * np.sin(4 * a) + 1.1 * b * np.sin(2 * b), 3 - a - b),
    lambda a, b: (3.7 - a) ** 2 + (4 - b) ** 2,
    (2.8, 3.1),
    ([0, 0], [3.7, 4]),
    (0.1, 0.1),
    1.5897,
)
LEE_JUNG_MIDDLE = replace(LEE_JUNG, start=(1.85, 2.0), best=None)


@dataclass(frozen=True)
class AsSystem:
    """One limit on any of a problem's entries failing: as a series, or by a max in the model."""

    case: Published
    start: tuple  # Near the optimum, for the quadrature's search.
    best: float
    is_max: bool = False

    def problem(self, **options):
        if not self.is_max:
            risk = cr.PoFComp(threshold=0.0, limit=self.case.limit, system="series")
            return self.case.problem(risk, **options)

        def largest(*x):
            return [max(self.case.limits(*x), key=np.real)]

        return replace(self.case, limits=largest).problem(**options)

    def risk(self, x):
        """The entries seldom fail together, so their sum is a close bound."""
        return self.case.pofs(x).sum() / self.case.limit

    def optimum(self, x):
        return self.case.optimum(x, with_sum=True)


WELD_SERIES = AsSystem(WELD, (5.69, 204.3, 210.7, 6.25), 2.6100)
WELD_AS_ONE = replace(WELD_SERIES, is_max=True)
HS113_SERIES = AsSystem(HS113, (2.13, 2.33, 8.69, 5.1, 0.91, 1.45, 1.4, 9.81, 8.14, 8.49), 28.270)
IMPACT_SERIES = AsSystem(IMPACT, (0.66, 1.5, 0.73, 1.5, 0.76, 1.5, 0.5, 0.345, 0.192), 28.947)


class Tally(om.ExplicitComponent):
    """Passes each input on as ``passed_<name>``, and counts the runs and gradients."""

    def __init__(self, log, **values):
        super().__init__()
        self.log, self.given = log, values

    def setup(self):
        for name, value in self.given.items():
            self.add_input(name, value)
            self.add_output(f"passed_{name}", value)
            own = np.arange(np.size(value))
            self.declare_partials(f"passed_{name}", name, rows=own, cols=own)

    def compute(self, inputs, outputs):
        self.log["run"] += 1
        outputs.set_val(inputs.asarray())

    def compute_partials(self, inputs, partials):
        self.log["gradient"] += 1
        for name in self.given:
            partials[f"passed_{name}", name] = 1.0


def tallied(model, log, **targets):
    """Put a tally before a model. Each keyword is a new input: the model's name, and its value."""
    group = om.Group()
    tally = Tally(log, **{name: value for name, (_, value) in targets.items()})
    group.add_subsystem("tally", tally, promotes_inputs=["*"])
    group.add_subsystem("inner", model)
    for name, (target, _) in targets.items():
        group.connect(f"tally.passed_{name}", f"inner.{target}")
    return group


def least_of(mc, objective, size, optimizer="SLSQP", tol=1e-6, **design):
    """Return the problem that minimises an output of about this size over ``x``."""
    if optimizer == "IPOPT":
        driver = om.pyOptSparseDriver(optimizer="IPOPT", print_results=False)
        driver.opt_settings.update(print_level=0, sb="yes")
    else:
        driver = om.ScipyOptimizeDriver(optimizer=optimizer, tol=tol, maxiter=200, disp=False)
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_design_var("x", **design)
    prob.model.add_objective(objective, ref=size)
    return prob


class Sections(om.ExplicitComponent):
    """The bending stress over the strength in each section, under a tip load and a spread one."""

    def __init__(self, levers):
        super().__init__()
        self.levers = levers

    def setup(self):
        own = np.arange(len(self.levers))
        self.add_input("height", np.full(len(own), 0.1))
        self.add_input("loads", np.full(2, 1e4))
        self.add_input("strength", 2e8)
        self.add_output("usage", shape=len(own))
        self.add_output("volume")
        self.declare_partials("usage", "height", rows=own, cols=own)
        self.declare_partials("usage", ["loads", "strength"])
        self.declare_partials("volume", "height", val=0.1 / len(own))

    def compute(self, inputs, outputs):
        height, loads, strength = inputs.values()
        outputs["usage"] = self.levers @ loads / (height**2 * strength)
        outputs["volume"] = 0.1 * height.mean()

    def compute_partials(self, inputs, partials):
        height, loads, strength = inputs.values()
        partials["usage", "loads"] = by_load = self.levers / (height**2 * strength)[:, None]
        partials["usage", "height"] = -2 * by_load @ loads / height
        partials["usage", "strength"] = -by_load @ loads / strength


@dataclass(frozen=True)
class Cantilever:
    """A beam 1 m long and 0.1 m wide, with a bPoF limit. So many sections at each end are idle."""

    sections: int
    system: str | None
    best: float
    idle: int = 0
    limit, thinnest, scatter = 1e-4, 0.005, np.array([1e3, 2e3])
    log_std = np.sqrt(np.log1p(0.05**2))
    levels = np.linspace(0.8, 0.998, 100)  # Where the tail of a design near its limit may start.

    @cached_property
    def levers(self):
        arm = np.pad(np.linspace(1, 0, self.sections - 2 * self.idle, endpoint=False), self.idle)
        return 60 * np.column_stack([arm, arm**2 / 2])

    @property
    def start(self):
        return np.full(self.sections, 0.1)

    def problem(self, optimizer="SLSQP"):
        log, loads = Counter(), np.full(2, 1e4)
        inputs = {"loads": cr.normal(loads, self.scatter), "strength": cr.lognormal(2e8, 1e7)}
        targets = {"loads": ("loads", loads), "strength": ("strength", 2e8)}
        mc = cr.SamplingGroup(
            model=lambda: tallied(Sections(self.levers), log, x=("height", self.start), **targets),
            samples=cr.Uncertainty(inputs).sample(64),
            nominal=["inner.volume"],
        )
        risk = cr.BPoFComp(threshold=1.0, limit=self.limit, system=self.system)
        mc.add_risk("risk", risk, of="inner.usage")
        box = {"lower": self.thinnest, "upper": 0.3, "ref": 0.1}
        return least_of(mc, "inner.volume", 0.005, optimizer, **box), log

    def _each(self, x):
        """The mean excess of each section over each level. Given the strength, it is normal."""
        z, weights = np.polynomial.hermite_e.hermegauss(24)
        strength = 2e8 * np.exp(self.log_std * z - self.log_std**2 / 2)[:, None, None]
        per_load = (self.levers / x[:, None] ** 2)[self.levers.any(axis=1)]
        spread = np.linalg.norm(per_load * self.scatter, axis=1) / strength
        u = (1e4 * per_load.sum(axis=1) / strength - self.levels[:, None]) / spread
        excess = spread * (u * special.ndtr(u) + stats.norm.pdf(u))
        return np.tensordot(weights / weights.sum(), excess, 1)

    def _series(self, x):
        """The same for the largest usage, which is lognormal given the loads, and its slopes."""
        u = 1.5 * special.ndtri(stats.qmc.Sobol(2, seed=1).random(2**13)) + 2
        weights = 1.5**2 * np.exp(np.sum(((u - 2) / 1.5) ** 2 - u**2, axis=1) / 2) / len(u)
        usage = (1e4 + u * self.scatter) @ (self.levers.T / x**2) * (1 + 0.05**2) / 2e8
        largest, levels = np.maximum(usage.max(axis=1), 1e-9), self.levels[:, None]
        d = np.log(largest / levels) / self.log_std + self.log_std / 2
        above = weights * largest * special.ndtr(d)
        excess = above.sum(axis=1) - self.levels * (special.ndtr(d - self.log_std) @ weights)
        return excess[:, None], lambda row: np.bincount(usage.argmax(axis=1), above[row], len(x))

    def risk(self, x):
        excess = self._series(x)[0] if self.system else self._each(x)
        return (excess / (1 - self.levels[:, None])).min(axis=0).max() / self.limit

    def optimum(self, x=None):
        """Usage goes with 1 / x**2, so the root of a superquantile scales a design to its limit."""
        carries, x = self.levers.any(axis=1), np.sqrt(self.levers.sum(axis=1) * 7.7e-5) + 1e-4
        for _ in range(3):
            x[carries] *= (self.levels[:, None] + self._each(x) / self.limit).min(axis=0) ** 0.5
        x = np.maximum(x, self.thinnest)
        if not self.system:
            return 0.1 * x.mean()

        def volume(logs):
            heights = x * np.exp(logs / 100)
            excess, shares = self._series(heights)
            superquantiles = self.levels + excess[:, 0] / self.limit
            row = superquantiles.argmin()
            scaled = heights * np.sqrt(superquantiles[row])
            free = scaled * (scaled > self.thinnest)
            slopes = free - free.sum() * shares(row) / shares(row).sum()
            return 1e3 * np.maximum(scaled, self.thinnest).sum(), 10 * slopes

        found = optimize.minimize(
            volume, 0 * x, jac=True, method="L-BFGS-B", options={"maxfun": 150}
        )
        return 1e-4 * found.fun / len(x)


CANTILEVERS = {
    "50 sections, each": Cantilever(50, None, 5.0896e-3),
    "50 sections, series": Cantilever(50, "series", 5.1185e-3),
    "500 sections, each": Cantilever(500, None, 4.9304e-3, idle=5),
    "500 sections, series": Cantilever(500, "series", 4.9591e-3, idle=5),
}


@dataclass(frozen=True)
class MultipointBeam:
    """OpenMDAO's own example, with 3% of scatter on its five heights and a PoF on each stress.

    It is statically determinate, so a stress goes with the element's height to the power -3, and
    that height is normal. The stress at the tip is round-off in the second load case.
    """

    cases: tuple
    best: float
    limit, start = 1e-3, np.ones(5)

    @staticmethod
    def model():
        sizes = {"num_elements": 25, "num_cp": 5, "num_load_cases": 2}
        return MultipointBeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, max_bending=100.0, **sizes)

    def problem(self, system=None):
        log, ones = Counter(), np.ones((1, 5))
        mc = cr.SamplingGroup(
            model=lambda: tallied(self.model(), log, x=("interp.h_cp", ones)),
            samples=cr.Uncertainty({"x": cr.normal(ones, 0.03)}).sample(64),
            perturb={"x": "multiply"},
            nominal=["inner.volume_comp.volume"],
        )
        for case in self.cases:
            risk = cr.PoFComp(threshold=100.0, limit=self.limit, system=system)
            mc.add_risk(f"risk{case}", risk, of=f"inner.parallel.sub_0.stress_comp.stress_{case}")
        return least_of(mc, "inner.volume_comp.volume", 1.0, tol=1e-9, lower=0.01, upper=10.0), log

    @cached_property
    def _elements(self):
        """The spline's matrix, and the height at which each element's stress is at its limit."""
        prob, heights = om.Problem(self.model(), reports=False).setup(), []
        for points in [*(1 + np.eye(5)), self.start]:
            prob.set_val("interp.h_cp", points)
            prob.run_model()
            heights.append(prob.get_val("interp.h").flatten())
        stress = [prob.get_val(f"parallel.sub_0.stress_comp.stress_{k}") for k in self.cases]
        return (heights[:5] - heights[5]).T, np.cbrt(np.maximum(np.max(stress, axis=0), 0) / 100)

    def _indices(self, x):
        spline, least = self._elements
        return (spline @ x - least) / (0.03 * np.linalg.norm(spline * x, axis=1))

    def risk(self, x):
        return special.ndtr(-self._indices(x).min()) / self.limit

    def optimum(self, x):
        spare = {"type": "ineq", "fun": lambda x: self._indices(x) + special.ndtri(self.limit)}
        volume, box = 0.1 * self._elements[0].mean(axis=0), [(0.01, 10)] * 5
        return optimize.minimize(volume.dot, x, bounds=box, constraints=spare, tol=1e-12).fun


ONE_STRESS, BOTH_STRESSES = MultipointBeam((0,), 0.034889), MultipointBeam((0, 1), 0.037582)
