"""The runs and the margin of each method on the short column, as a component of one sample."""

import warnings

import common  # noqa: F401
from oracles import optimal_area
from problems import column

import openmdao_cribdo as cr

METHODS = {
    1e-2: ["surrogate", "importance_sampling", "screening", None],
    1e-6: ["surrogate", "importance_sampling"],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| bPoF | method | runs and gradients | area above the optimum | verdict |")
    for target, methods in METHODS.items():
        for method in methods:
            risk = cr.BPoFComp(threshold=1.0, limit=target)
            prob = column(risk, 1024, vec_size_option=None).setup()
            found = cr.optimize(prob, 0.95, seed=0, **({method: True} if method else {}))
            runs = found.model_runs + prob.model.mc.linearizations
            margin = found.objective / optimal_area("bpof", target) - 1
            cells = f"{method or 'plain'} | {runs:,} | {margin:.2%} | {found.verdict}"
            print(f"| {target:g} | {cells} |", flush=True)
