"""The cost of the fin's four optimizations in sparse solves, and screening with the full solver."""

from common import best_times, check

# isort: split
import numpy as np
from cooling_fin import PAPER, fin_problem, noise
from scipy.sparse.linalg import spsolve

import openmdao_cribdo as cr
from openmdao_cribdo.models import _problems
from openmdao_cribdo.models.cooling_fin.assembly import assemble, build_mesh
from openmdao_cribdo.models.cooling_fin.geometry import DEFAULT_SIDE, count_layers

terms, load = assemble(build_mesh(count_layers(DEFAULT_SIDE)))
matrix, samples = sum(np.array(terms) * [5, 4.5, 4, 1, 1, 0.5]), noise(10**5)


def four_optimizations():
    for limit in PAPER:
        prob = fin_problem(*limit, samples)
        prob.run_driver()
        print(f"{limit}: {prob.get_val('total')[0]:.4f} in {prob.driver.iter_count} evaluations")


(study,) = best_times(four_optimizations, rounds=1)
(solve,) = best_times(lambda: spsolve(matrix, load), rounds=50)
check(f"four SLSQP optimizations, {study:.1f} s, in sparse solves", study / solve, at_most=10_000)

for optimizer, passes in (("SLSQP", 4), ("COBYLA", 8)):
    risk = cr.SuperquantileComp(alpha=0.99, limit=0.35)
    prob = _problems.cooling_fin(risk, noise(4096), optimizer, "table", "full").setup()
    found = cr.optimize(prob, screening=True, num_samples=100)
    what = f"full solver, screened, {optimizer}: {found.objective:.5f}, passes"
    check(what, found.optimization_runs / 4096, at_most=passes)
