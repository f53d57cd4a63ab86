"""How often an interval covers the truth. The tests and the benchmark both count with this."""

import numpy as np
from oracles import ShortColumn, closed_forms
from problems import COLUMN, limit_state

from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.intervals import interval

MEASURES = ["pof", "quantile", "superquantile", "bpof", "mean"]


def family(name, p):
    """Return a function that draws samples, and the true quantile, superquantile and mean."""
    if name == "short column":
        column = ShortColumn(9, 25)

        def draw(rng, n):
            return limit_state(COLUMN.sample(n, "random", int(rng.integers(2**32))), 9, 25)

        return draw, column.quantile(1 - p), column.superquantile(1 - p), column.mean()
    if name.startswith("Pareto"):
        a = float(name.split()[1])
        return (
            lambda rng, n: 1 + rng.pareto(a, n),
            p ** (-1 / a),
            p ** (-1 / a) * a / (a - 1),
            a / (a - 1),
        )
    mean = {"normal": 0.0, "lognormal": np.exp(0.5), "exponential": 1.0}[name]
    return lambda rng, n: getattr(rng, name)(size=n), *closed_forms(name, p), mean


def coverage(name, in_tail, p=0.02, trials=1000, one_sided=False):
    """Return the share of 95% intervals, or of 95% upper bounds, that cover, by measure."""
    draw, quantile, superquantile, mean = family(name, p)
    truths = {
        "pof": (quantile, p),
        "quantile": (None, quantile),
        "superquantile": (None, superquantile),
        "bpof": (superquantile, p),
        "mean": (None, mean),
    }
    rng, covered = np.random.default_rng(0), dict.fromkeys(MEASURES, 0)
    for _ in range(trials):
        values = draw(rng, round(in_tail / p))
        for measure, (threshold, truth) in truths.items():
            collected = Collector(p, threshold)
            collected.add(values)
            _, lower, upper = interval(measure, collected, 0.1 if one_sided else 0.05)
            covered[measure] += (one_sided or lower <= truth) and truth <= upper
    return {measure: count / trials for measure, count in covered.items()}
