"""Coverage of the intervals, the rate at which ``optimize`` is safe, and memory."""

from common import check, peak_megabytes

# isort: split
import numpy as np
from coverage_trials import MEASURES, coverage
from oracles import ShortColumn
from problems import COLUMN, column

import openmdao_cribdo as cr

CASES = [(name, 50) for name in ("normal", "lognormal", "exponential", "short column")]
CASES += [("lognormal", 500), ("lognormal", 10), ("Pareto 3", 50), ("Pareto 1.5", 50)]
for title, one_sided in (("95% intervals", False), ("95% upper bounds", True)):
    print(f"{'coverage of ' + title:30}{'tail':>5}", *(f"{name:>14}" for name in MEASURES))
    for name, in_tail in CASES:
        shares = coverage(name, in_tail, one_sided=one_sided).values()
        print(f"{name:30}{in_tail:5}", *(f"{share:14.3f}" for share in shares), flush=True)

found = []
for seed in range(100):
    prob = column(cr.BPoFComp(threshold=1, limit=0.01), COLUMN.sample(2**14, seed=seed)).setup()
    found.append(cr.optimize(prob, confidence=0.95))
safe = sum(ShortColumn(*c.design.values()).bpof() <= 0.01 for c in found)
print(f"verdict holds in {sum(c.verdict == 'holds' for c in found)} of 100 runs")
print(f"median model runs {np.median([c.model_runs for c in found]):,.0f}")
check("runs whose true bPoF meets the limit", safe, at_least=93)
median = np.median([c.objective for c in found])
check(
    f"percent by which the median area {median:.2f} passes 222.58",
    100 * (median / 222.58 - 1),
    at_most=0.5,
)

peak = peak_megabytes(
    "from problems import *\n"
    "prob = started(column(cr.BPoFComp(threshold=1, limit=0.01), 2**14), w=8.9, h=25)\n"
    "cr.certify(prob, num_samples=50_000_000)"
)
check("peak MB for 5e7 fresh samples", peak, at_most=1000)
