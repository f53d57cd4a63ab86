"""How often surrogate=True certifies a design that is 5% over its limit.

Usage: python benchmarks/few_runs_honesty.py [seeds [case ...]]
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np
from misleading_cases import MISLEADING, over_its_limit

import openmdao_cribdo as cr


def main(seeds, names, measures=("pof", "bpof")):
    warnings.simplefilter("ignore")
    print('| case | measure | "holds" | bound below the truth | fell back | median runs |')
    for name in names:
        for measure in measures:
            if measure == "bpof" and MISLEADING[name][1] is None:
                continue
            prob, truth = over_its_limit(name, measure)
            found = [cr.certify(prob, seed=seed, surrogate=True) for seed in range(seeds)]
            risks = [each.risks["mc.risk"] for each in found]
            counts = [
                sum(risk.verdict == "holds" for risk in risks),
                sum(risk.upper < truth for risk in risks),
                sum(risk.method != "surrogate" for risk in risks),
            ]
            runs = f"{np.median([each.model_runs for each in found]):,.0f}"
            print("|", " | ".join(map(str, [name, measure, *counts, runs])), "|", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200, sys.argv[2:] or list(MISLEADING))
