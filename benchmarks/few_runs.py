"""The runs and margins of surrogate=True. A run and a gradient count as one each.

Usage: python benchmarks/few_runs.py [seeds [word ...]], where the words pick problems by name.
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np
import wing
from few_runs_cases import (
    counted_column,
    fin,
    hundred_loads,
    hundred_loads_area,
    three_bars,
    three_bars_weight,
    two_active,
    two_active_cost,
)
from oracles import optimal_area

import openmdao_cribdo as cr


def limit(measure, target, threshold=1.0):
    return (cr.PoFComp if measure == "pof" else cr.BPoFComp)(threshold=threshold, limit=target)


def column(measure, target, budget=None, **options):
    best = optimal_area(measure, target)
    return lambda: counted_column(limit(measure, target), **options)[0], best, budget


def problems():
    """Yield a name, and then a way to make the problem, its true optimum if known, and a budget."""
    for measure, title in (("bpof", "bPoF"), ("pof", "PoF")):
        for target in (1e-2, 1e-4, 1e-6):
            yield f"short column, {title} {target:.0e}", column(measure, target)
    yield (
        "column, no derivatives, COBYLA",
        column("bpof", 1e-3, gradients=False, optimizer="COBYLA"),
    )
    for budget in (300, 150):
        yield f"column, bPoF 1e-02, budget of {budget}", column("bpof", 1e-2, budget)
    best = two_active_cost(1.35e-3)
    yield "two active limits", (lambda: two_active(limit("pof", 1.35e-3, 0.0))[0], best, None)
    best = three_bars_weight(1e-4)
    yield "three active limits", (lambda: three_bars(limit("pof", 1e-4))[0], best, None)
    best = hundred_loads_area("superquantile", 1e-6)
    yield "100 loads, bPoF 1e-06", (lambda: hundred_loads(limit("bpof", 1e-6))[0], best, None)
    yield "fin", (lambda: fin((-2, 2)), None, None)
    yield "fin with a coarse mesh", (lambda: fin((-2, 2), coarse_mesh=0.25), None, None)
    yield "wing", (lambda: wing.risk_based(64, 0.01), None, None)
    yield "spar of 50 thicknesses", (lambda: wing.risk_based(64, 0.01, thicknesses=50), None, None)


def deterministic_runs(thicknesses):
    """The runs and gradients that size the wing for 1.4 times its mean loads."""
    prob = wing.with_safety_factor(1.4, thicknesses)
    return prob.driver.result.model_evals + prob.driver.result.deriv_evals


def main(seeds, words):
    warnings.simplefilter("ignore")
    print('| problem | runs, median | most | objective | above the optimum | "holds" | below it |')
    for name, (make, best, budget) in problems():
        if words and not any(word in name for word in words):
            continue
        rows = []
        for seed in range(seeds):
            prob = make().setup()
            found = cr.optimize(prob, 0.95, surrogate=True, max_model_runs=budget, seed=seed)
            runs = prob.model.mc.model_runs + prob.model.mc.linearizations
            rows.append((runs, found.objective, found.verdict == "holds", found.low_fidelity_runs))
        runs, objectives, holds, coarse = np.array(rows).T
        cells = [f"{np.median(runs):.0f}", f"{runs.max():.0f}", f"{np.median(objectives):.5g}"]
        cells[0] += f" and {np.median(coarse):.0f} coarse" if coarse.any() else ""
        cells += [f"{np.median(objectives) / best - 1:.2%}" if best else "", f"{holds.sum():.0f}"]
        cells += [f"{holds @ (objectives < best):.0f}" if best else ""]
        print("|", " | ".join([name, *cells]), "|", flush=True)
        if name.startswith("spar"):
            print(f"The same spar, sized deterministically: {deterministic_runs(50)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20, sys.argv[2:])
