"""How often a design that holds on few coupons is over its limit under the true distributions.

Usage: python benchmarks/fitted.py [sets [method [coupons [fitted inputs]]]]
"""

import sys
from itertools import product

import common
import numpy as np
from fitted_cases import runs_if_known, trial
from plain_problem import METHODS
from scipy import stats

sets, methods = int(*sys.argv[1:2] or [400]), sys.argv[2:3] or METHODS
sizes, widths = map(int, sys.argv[3:4] or [8, 30]), map(int, sys.argv[4:5] or [1, 3])
for method, size, inputs in product(methods, sizes, widths):
    held, over, runs = np.transpose([trial(method, size, inputs, seed) for seed in range(sets)])
    what = f"{method}, {inputs} fitted to {size} coupons"
    most = stats.binom.isf(0.05, sets, 0.05)
    common.check(f"{what}: over the limit, of {held.sum()} that hold", over.sum(), at_most=most)
    if method == "corrected models":
        known = np.mean([runs_if_known(method, inputs, seed) for seed in range(10)])
        common.check(f"{what}: runs over those of known inputs", runs.mean() / known, at_most=2)
