"""How often surrogate=True certifies a design that is 5% over its limit.

Usage: python benchmarks/few_runs_honesty.py [seeds [case ...]]
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np
from misleading_cases import MISLEADING, over_its_limit
from plain_functions import CASES
from rare_cases import HardCase, standard

import openmdao_cribdo as cr

# Each has a second way to fail that its output gives no hint of. These defeat the short search.
HIDDEN = [
    "steep mode behind a gentle one",
    "corner behind a plane",
    "narrow band",
    "runs that fail",
]


def hidden(name):
    known = CASES[name]
    case = HardCase(lambda x: known.formula(x), {"x": standard(known.dimension)}, 0.0, known.pof)
    risk = cr.PoFComp(threshold=0.0, limit=known.pof / 1.05)
    return case.problem({"risk": risk}, on_failure="fail").setup(), known.pof


def main(seeds, names, measures=("pof", "bpof")):
    warnings.simplefilter("ignore")
    print('| case | measure | "holds" | bound below the truth | fell back | median runs |')
    for name in names:
        for measure in measures:
            if measure == "bpof" and (name in HIDDEN or MISLEADING[name][1] is None):
                continue
            prob, truth = hidden(name) if name in HIDDEN else over_its_limit(name, measure)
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
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200, sys.argv[2:] or [*MISLEADING, *HIDDEN])
