"""Model runs and accuracy of importance sampling, beside Monte Carlo and subset sampling."""

from common import check

# isort: split
import numpy as np
import openturns as ot
from oracles import ShortColumn
from problems import COLUMN, column, started
from rare_cases import CASES, trials

import openmdao_cribdo as cr

for kind, area in ((cr.BPoFComp, 316.30), (cr.PoFComp, 307.14)):
    for optimizer in ("SLSQP", "COBYLA"):
        risks = [kind(threshold=1, limit=1e-6) for _ in range(20)]
        problems = [column(r, COLUMN.sample(1024, seed=i), optimizer) for i, r in enumerate(risks)]
        found = [cr.optimize(prob.setup(), importance_sampling=True) for prob in problems]
        errors = np.abs([c.objective / area - 1 for c in found])
        runs = np.array([c.model_runs for c in found])
        what = f"{kind.__name__} {optimizer}: at worst {errors.max():.2%}, {runs.max():,} runs"
        check(f"{what}; good seeds", np.sum((errors <= 3e-3) & (runs <= 1e5)), at_least=19)

for name in CASES:
    certificates, truths = trials(name, 200)
    shares = {
        measure: np.mean(
            [(r := c.risks[f"mc.{measure}"]).lower <= truth <= r.upper for c in certificates]
        )
        for measure, truth in truths.items()
    }
    print(
        f"{name}, {certificates[0].model_runs:,} runs, coverage:",
        *(f"{k} {v:.3f}" for k, v in shares.items()),
    )

WIDTH = 307.14 / 25
truth = ShortColumn(WIDTH, 25).pof()


def ours(seed):
    prob = started(column(cr.PoFComp(threshold=1), 2), w=WIDTH, h=25)
    found = cr.certify(prob, seed=seed, importance_sampling=True)
    return found.risks["mc.risk"].estimate, found.model_runs


def monte_carlo(seed):
    prob = started(column(cr.PoFComp(threshold=1), 2), w=WIDTH, h=25)
    return cr.certify(prob, seed=seed, num_samples=2 * 10**6).risks["mc.risk"].estimate, 2 * 10**6


def subset_sampling(seed, each_level):
    ot.RandomGenerator.SetSeed(seed)
    correlation = ot.CorrelationMatrix(3)
    correlation[0, 1] = 0.5
    marginals = [
        ot.Normal(500, 100),
        ot.Normal(2000, 400),
        ot.LogNormalMuSigma(5, 0.5).getDistribution(),
    ]
    inputs = ot.RandomVector(ot.JointDistribution(marginals, ot.NormalCopula(correlation)))
    g = ot.SymbolicFunction(["F", "M", "Y"], [f"4*M/({WIDTH}*625*Y) + (F/({WIDTH}*25*Y))^2"])
    method = ot.SubsetSampling(
        ot.ThresholdEvent(ot.CompositeRandomVector(g, inputs), ot.Greater(), 1)
    )
    method.setMaximumOuterSampling(each_level)
    method.run()
    return method.getResult().getProbabilityEstimate(), g.getEvaluationCallsNumber()


METHODS = {
    "importance sampling": ours,
    "OpenTURNS subset sampling": lambda seed: subset_sampling(seed, 2000),
    "OpenTURNS subset sampling, larger": lambda seed: subset_sampling(seed, 20_000),
    "plain Monte Carlo": monte_carlo,
}
print(f"PoF {truth:.3g} at a fixed design, 20 seeds: model runs, root mean square error")
for name, method in METHODS.items():
    estimates, runs = np.transpose([method(seed) for seed in range(20)])
    print(f"  {name:36}{runs.mean():12,.0f}{np.sqrt(np.mean((estimates / truth - 1) ** 2)):8.1%}")
