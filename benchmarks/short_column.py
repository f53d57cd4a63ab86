"""The short column's optimization beside CVXPY and hand-written NumPy, and the estimators."""

from common import best_times, check, peak_megabytes

# isort: split
import cvxpy as cp
import numpy as np
from problems import column, column_samples
from scipy.optimize import minimize

import openmdao_cribdo as cr

ALPHA = 0.99


def ours(samples):
    """Everything from building the Problem to its optimum."""
    prob = column(cr.SuperquantileComp(alpha=ALPHA, limit=1), samples).setup()
    prob.run_driver()
    return prob.get_val("area")[0]


def screened(samples):
    """The same through ``optimize``, with its checks and its certificate."""
    prob = column(cr.SuperquantileComp(alpha=ALPHA, limit=1), samples).setup()
    return cr.optimize(prob, screening=True).objective


def by_hand(samples):
    """SLSQP on the same problem from the same start, with a partition and an analytic gradient."""
    force, moment, strength = (samples[name] for name in "FMY")
    count, last = round(len(force) * (1 - ALPHA)), {}

    def risk(x):
        if tuple(x) not in last:
            w, h = x
            bending, axial = 4 * moment / (w * h**2 * strength), (force / (w * h * strength)) ** 2
            tail = np.argpartition(bending + axial, -count)[-count:]
            b, a = bending[tail].mean(), axial[tail].mean()
            last[tuple(x)] = 1 - b - a, np.array([(b + 2 * a) / w, (2 * b + 2 * a) / h])
        return last[tuple(x)]

    limit = {"type": "ineq", "fun": lambda x: risk(x)[0], "jac": lambda x: risk(x)[1]}
    options = {"jac": lambda x: x[::-1] / 200, "bounds": [(5, 15), (15, 25)], "constraints": limit}
    return 200 * minimize(lambda x: x[0] * x[1] / 200, [10, 20], method="SLSQP", **options).fun


def by_cvxpy(samples):
    x, gamma = cp.Variable(2), cp.Variable()
    bending, axial = 4 * np.abs(samples["M"]) / samples["Y"], (samples["F"] / samples["Y"]) ** 2
    g = bending / 4000 * cp.exp(-x[0] - 2 * x[1]) + axial / 40000 * cp.exp(-2 * cp.sum(x))
    risk = gamma + cp.sum(cp.pos(g - gamma)) / (len(samples) * (1 - ALPHA))
    box = [x >= np.log([0.5, 0.75]), x <= np.log([1.5, 1.25])]
    return 200 * np.exp(cp.Problem(cp.Minimize(cp.sum(x)), [risk <= 1, *box]).solve(solver="SCS"))


def memory(count):
    return peak_megabytes(
        "from problems import *\n"
        f"column(cr.SuperquantileComp(alpha={ALPHA}, limit=1), {count}).setup().run_driver()"
    )


small, large = column_samples(10**5), column_samples(10**6)
areas = {}
(scs,) = best_times(lambda: areas.update(SCS=by_cvxpy(small)), rounds=1)
at_small, at_large, hand, through_optimize = best_times(
    lambda: ours(small),
    lambda: ours(large),
    lambda: by_hand(large),
    lambda: screened(large),
)
print(f"areas at 1e5: {ours(small):.3f}, SCS {areas['SCS']:.3f}, by hand {by_hand(small):.3f}")
print(f"seconds: {at_small:.3f} at 1e5, SCS {scs:.1f}; {at_large:.3f} at 1e6, by hand {hand:.3f}")
check("CVXPY with SCS over ours, 1e5 samples", scs / at_small, at_least=100)
print(f"run_driver over hand-written, 1e6 samples: {at_large / hand:.3g}")
check(
    f"optimize with screening ({through_optimize:.3f} s) over it",
    through_optimize / hand,
    at_most=6,
)
check("time at 1e6 over time at 1e5", at_large / at_small, at_most=11)
peaks = [memory(count) for count in (10**5, 10**6)]
check(f"peak MB at 1e6 ({peaks[0]:.0f} at 1e5)", peaks[1], at_most=700)
check("memory at 1e6 over memory at 1e5", peaks[1] / peaks[0], at_most=11)
values = np.random.default_rng(0).normal(size=10**6)
measure, partition = best_times(
    lambda: cr.superquantile(values, ALPHA), lambda: np.partition(values, 990_000), rounds=30
)
check("superquantile over np.partition, 1e6 values", measure / partition, at_most=3)
