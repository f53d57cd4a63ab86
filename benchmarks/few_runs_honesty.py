"""How often surrogate=True certifies a design that is 5% over its limit.

Usage: python benchmarks/few_runs_honesty.py [seeds [word ...]], where the words pick cases by name.
"""

import logging
import sys
import time
import warnings
from functools import partial

import common  # noqa: F401
import numpy as np
from misleading_cases import MISLEADING, ODD_ENTRIES, one_of_many, over_its_limit, unlike_units
from plain_functions import CASES
from rare_cases import HardCase, standard
from reliability_problems import RELIABILITY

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


def published(name, gradients):
    known = RELIABILITY[name]
    return known.problem(known.pof / 1.05, gradients=gradients)[0].setup(), known.pof


def cases():
    """Yield each name, and what makes its problem and the true risk of its last entry."""
    for name, (_, bpof, _) in MISLEADING.items():
        yield f"{name}, PoF", partial(over_its_limit, name, "pof")
        if bpof is not None:
            yield f"{name}, bPoF", partial(over_its_limit, name, "bpof")
    for name in HIDDEN:
        yield name, partial(hidden, name)
    for gradients, kind in ((True, "with derivatives"), (False, "by values alone")):
        yield f"a series in unlike units, {kind}", partial(unlike_units, gradients)
        yield f"RP35, {kind}", partial(published, "RP35", gradients)
        for name in ODD_ENTRIES:
            yield f"one of 20: {name}, {kind}", partial(one_of_many, name, gradients)


def main(seeds, words):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print('| case | "holds" | bound below the truth | fell back | median runs | seconds |')
    for name, make in cases():
        if words and not any(word in name for word in words):
            continue
        (prob, truth), start = make(), time.process_time()
        found = [cr.certify(prob, seed=seed, surrogate=True) for seed in range(seeds)]
        risks = [each.risks["mc.risk"] for each in found]
        cells = [
            sum(each.verdict == "holds" for each in found),
            sum(np.ravel(risk.upper)[-1] < truth for risk in risks),
            sum(any("took over" in note for note in each.notes) for each in found),
            f"{np.median([each.model_runs for each in found]):,.0f}",
            f"{(time.process_time() - start) / seeds:.2f}",
        ]
        print("|", " | ".join(map(str, [name, *cells])), "|", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200, sys.argv[2:])
