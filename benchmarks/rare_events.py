"""Hard rare events: error, coverage and runs, beside OpenTURNS' subset sampling and FORM.

``python benchmarks/rare_events.py table`` or ``designs`` runs one half.
"""

from common import check, peak_megabytes

# isort: split
import logging
import sys
import warnings

import numpy as np
import openturns as ot
import plain_functions as plain
from problems import COLUMN, column
from rare_cases import (
    HARD_CASES,
    UNSEEN,
    HardCase,
    standard,
    substation,
    substation_bpof,
    three_limits,
)

import openmdao_cribdo as cr

SEEDS, FEWER_SEEDS, PEER_SEEDS, EACH_LEVEL = 100, 30, 10, 2000
FURTHER = {
    name: HardCase(lambda x, f=case.formula: f(x), {"x": standard(case.dimension)}, 0.0, case.pof)
    for name, case in plain.CASES.items()
    if name not in HARD_CASES
} | {"unseen resonance": UNSEEN}


def ours(case, seeds):
    """Yield the estimate, the 95% upper bound and the runs of each seed. A doubt bounds nothing."""
    prob = case.problem(on_failure="fail").setup()
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cr.RiskWarning)
            found = cr.certify(prob, seed=seed, importance_sampling=True)
        risk = found.risks["mc.risk"]
        is_doubted = any("nothing is certified" in str(warning.message) for warning in caught)
        yield risk.estimate, 1.0 if is_doubted else risk.upper, found.model_runs


def event_of(case):
    """The same failure, for OpenTURNS, in the same standard normal space."""
    inputs = cr.Uncertainty(case.marginals, case.correlation)

    def values(points):
        given = {n: v.reshape(len(v), -1) for n, v in inputs.values_at(np.array(points)).items()}
        return np.nan_to_num(case.function(**given), nan=1e9).reshape(-1, 1)

    g = ot.PythonFunction(inputs.dimension, 1, func_sample=values)
    vector = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(inputs.dimension)))
    return g, ot.ThresholdEvent(vector, ot.Greater(), case.threshold)


def subset_sampling(case, seeds):
    for seed in range(seeds):
        ot.RandomGenerator.SetSeed(seed)
        g, event = event_of(case)
        method = ot.SubsetSampling(event)
        method.setBlockSize(100)  # Larger than the number of chains, it would spoil them.
        method.setMaximumOuterSampling(EACH_LEVEL // 100)
        method.setMinimumProbability(1e-12)
        try:
            method.run()
        except (RuntimeError, TypeError, ValueError):  # It gives up on a flat margin.
            yield 0.0, 1.0, g.getEvaluationCallsNumber()
            continue
        result = method.getResult()
        estimate = result.getProbabilityEstimate()
        yield estimate, estimate + result.getConfidenceLength(0.9) / 2, g.getEvaluationCallsNumber()


def form(case):
    g, event = event_of(case)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(0.1 * np.random.default_rng(0).standard_normal(g.getInputDimension()))
    method = ot.FORM(solver, event)
    try:
        method.run()
    except (RuntimeError, TypeError, ValueError):
        return "fails |"
    ratio = method.getResult().getEventProbability() / case.pof
    return f"{ratio:.3g} | {g.getEvaluationCallsNumber():,}"


def summary(trials, truth):
    estimates, uppers, runs = np.transpose(list(trials))
    error, low = np.median(np.abs(estimates / truth - 1)), np.sum(uppers < truth)
    undecided = f", {np.sum(uppers == 1)} undecided" * bool(np.any(uppers == 1))
    return f"{error:.1%} | {low} of {len(runs)}{undecided} | {runs.max():,.0f}"


def table():
    own = "median error | bound too low | most runs"
    print(f"| case | inputs | PoF | {own} | subset sampling: {own} | FORM over truth | runs |")
    print("|---" * 11 + "|")
    for cases, seeds in ((HARD_CASES, SEEDS), (FURTHER, FEWER_SEEDS)):
        for name, case in cases.items():
            size = cr.Uncertainty(case.marginals).dimension
            peer_seeds = PEER_SEEDS if size <= 100 else 2
            found = [
                summary(ours(case, seeds), case.pof),
                summary(subset_sampling(case, peer_seeds), case.pof),
                form(case),
            ]
            print(f"| {name} | {size:,} | {case.pof:.3g} | {' | '.join(found)} |", flush=True)


def designs():
    code = (
        "import openmdao_cribdo as cr, rare_cases\n"
        "cr.certify(rare_cases.HARD_CASES['sum of 1,000'].problem().setup(), "
        "importance_sampling=True)"
    )
    check("1,000 inputs: megabytes", peak_megabytes(code), at_most=1000)
    for kind, area in ((cr.BPoFComp, 316.30), (cr.PoFComp, 307.14)):
        for optimizer in ("SLSQP", "COBYLA"):
            found = []
            for seed in range(20):
                prob = column(
                    kind(threshold=1, limit=1e-6), COLUMN.sample(1024, seed=seed), optimizer
                )
                found.append(cr.optimize(prob.setup(), importance_sampling=True))
            errors = np.abs([c.objective / area - 1 for c in found])
            runs = np.array([c.model_runs for c in found])
            what = f"{kind.__name__} {optimizer}: at worst {errors.max():.2%}, {runs.max():,} runs"
            check(f"{what}; good seeds", np.sum((errors <= 3e-3) & (runs <= 1e5)), at_least=19)
    runs = [cr.optimize(three_limits(s), importance_sampling=True).model_runs for s in range(10)]
    check(f"three PoF limits: from {min(runs):,} runs to", max(runs), at_most=47_000)
    for as_one_output in (False, True):
        problems = (substation(as_one_output, seed=seed) for seed in range(10))
        found = [cr.optimize(prob, 0.95, importance_sampling=True) for prob in problems]
        what = "substation " + ("as one output" if as_one_output else "with cut sets")
        runs, sums = [c.model_runs for c in found], [c.objective for c in found]
        risks = [substation_bpof(c.design["x"]) for c in found if c.verdict == "holds"]
        print(f"{what}: {len(risks)} of 10 hold, with a true bPoF up to {max(risks):.3g}")
        check(f"  sum: median {np.median(sums):.2f}, largest", max(sums), at_most=1.01 * 36.01)
        check(f"  runs: largest {max(runs):,}, median", np.median(runs), at_most=1e5)


if __name__ == "__main__":
    ot.Log.Show(ot.Log.NONE)
    logging.getLogger("openmdao_cribdo").setLevel(logging.WARNING)
    for half in sys.argv[1:] or ("table", "designs"):
        {"table": table, "designs": designs}[half]()
