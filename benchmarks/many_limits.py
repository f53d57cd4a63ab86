"""The calls and margins of surrogate=True at 95%. Calls are the runs and gradients in the model.

Usage: python benchmarks/many_limits.py [seeds [word ...]], where the words pick rows by name.
Rows that begin with "more" have no target, and run only if a word picks them.
"""

import importlib.util
import logging
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace
from unittest import mock

import common
import few_runs_cases as cases
import numpy as np
import published_problems as published
from oracles import ShortColumn, optimal_area
from reliability_problems import RELIABILITY

import openmdao_cribdo as cr
from openmdao_cribdo.execution.dispatch import Dispatcher

WORKERS = 32


def limited(make, measure, target, best, threshold=1.0, risk=None, **options):
    """Describe a problem of few_runs_cases as those of published_problems are."""
    kind = cr.PoFComp if measure == "pof" else cr.BPoFComp

    def problem(**more):
        return make(kind(threshold=threshold, limit=target), **options, **more)

    return SimpleNamespace(problem=problem, best=best, risk=risk and (lambda x: risk(x) / target))


def column(measure, target, **options):
    def risk(x):
        return getattr(ShortColumn(*x), measure)()

    best = optimal_area(measure, target)
    return limited(cases.counted_column, measure, target, best, risk=risk, **options)


def unknown(make, *args, **options):
    """A problem with no known truth, and no log but that of its SamplingGroup."""
    return SimpleNamespace(problem=lambda: (make(*args, **options), None), best=np.nan, risk=None)


def designs():
    """Yield each row's name, its case, the most calls that it should take, and any options."""
    yield "short column, bPoF 1e-06", column("bpof", 1e-6), 150
    yield "welded beam", published.WELD, 550
    yield "welded beam, a series", published.WELD_SERIES, 1100
    yield "welded beam, a max in the model", published.WELD_AS_ONE, 1100
    yield "Hock-Schittkowski 113", published.HS113, 1100
    yield "side impact", published.IMPACT, 2000
    yield "Lee-Jung from the middle", published.LEE_JUNG_MIDDLE, 1500
    for name, case in published.CANTILEVERS.items():
        yield f"cantilever, {name}", case, 500 if case.sections == 50 else 1000
        if importlib.util.find_spec("pyoptsparse"):
            with_ipopt = SimpleNamespace(
                problem=partial(case.problem, "IPOPT"), best=case.best, risk=case.risk
            )
            yield f"IPOPT, cantilever, {name}", with_ipopt, 500 if case.sections == 50 else 1000
    yield "multipoint beam", published.BOTH_STRESSES, 1500

    for measure, title in (("bpof", "bPoF"), ("pof", "PoF")):
        for target in (1e-2, 1e-4, 1e-6)[: 2 + (measure == "pof")]:
            yield f"more: column, {title} {target:.0e}", column(measure, target), None
    yield "more: Hock-Schittkowski 113, a series", published.HS113_SERIES, None
    yield "more: side impact, a series", published.IMPACT_SERIES, None
    free = column("bpof", 1e-3, gradients=False, optimizer="COBYLA")
    yield "more: column, no derivatives, COBYLA", free, None
    for budget in (300, 150):
        yield f"more: column, bPoF 1e-02, budget of {budget}", column("bpof", 1e-2), None, budget
    best, risk = cases.two_active_cost(1.35e-3), lambda x: cases.three_limits_pofs(x).max()
    yield (
        "more: two active limits",
        limited(cases.two_active, "pof", 1.35e-3, best, 0.0, risk),
        None,
    )
    best = cases.three_bars_weight(1e-4)
    yield "more: three active limits", limited(cases.three_bars, "pof", 1e-4, best), None
    best = cases.hundred_loads_area("superquantile", 1e-6)
    yield "more: 100 loads, bPoF 1e-06", limited(cases.hundred_loads, "bpof", 1e-6, best), None
    yield "more: fin", unknown(cases.fin, (-2, 2)), None
    yield "more: fin with a coarse mesh", unknown(cases.fin, (-2, 2), coarse_mesh=0.25), None

    if importlib.util.find_spec("openaerostruct"):
        import wing
        from spar import Spar

        yield "spar, every stress", Spar(), 600
        yield "more: wing", unknown(wing.risk_based, 64, 0.01), None
        yield "more: wing, 50 thicknesses", unknown(wing.risk_based, 64, 0.01, thicknesses=50), None


def design_row(name, seeds, case, most, budget=None):
    rows = []
    for seed in range(seeds):
        (prob, log), start = case.problem(), time.process_time()
        found = cr.optimize(prob.setup(), 0.95, surrogate=True, max_model_runs=budget, seed=seed)
        seconds, mc = time.process_time() - start, prob.model.mc
        calls = mc.model_runs + mc.linearizations if log is None else log.total()
        risk = case.risk(prob["x"].ravel()) if case.risk else np.nan
        above = found.objective / (case.best or case.optimum(prob["x"])) - 1
        holds = found.verdict == "holds"
        is_false = holds and (risk > 1 if case.risk else above < 0)
        rows.append((calls, found.objective, above, risk, seconds, holds, is_false))
    calls, objective, above, risk, seconds, holds, false = np.array(rows).T
    is_met = np.median(calls) <= (most or np.inf) and np.median(above) <= 0.01 and holds.all()
    is_met &= "500 sections" not in name or np.median(seconds) <= 60
    print(
        f"| {name} | {np.median(calls):,.0f} | {calls.max():,.0f} | {np.median(objective):.5g} "
        f"| {np.median(above):.2%} | {above.max():.2%} | {holds.sum():.0f} | {false.sum():.0f} "
        f"| {risk.max():.2f} | {np.median(seconds):.1f} |",
        f"{most:,}: {'met' if is_met else 'MISSED'} |" if most else "|",
        flush=True,
    )


def rounds(seed):
    """The turns that 32 workers take over the column. One thread stands in for them."""
    watch = mock.patch.object(Dispatcher, "run", autospec=True, side_effect=Dispatcher.run)
    with ThreadPoolExecutor(1) as executor, watch as run:
        prob, _ = column("bpof", 1e-6).problem(executor=executor)
        cr.optimize(prob.setup(), 0.95, surrogate=True, seed=seed)
        prob.cleanup()
    return sum(-(-len(call.args[1]) // WORKERS) for call in run.call_args_list)


def certify_rows(names, seeds, gradients):
    """Certify each published problem at half its limit. The limit of RP55 stops at 0.9."""
    print('\n| problem | calls | most | "holds" | bound below the truth | seconds |')
    every = []
    for name, case in names.items():
        rows = []
        for seed in range(seeds):
            prob, log = case.problem(min(2 * case.pof, 0.9), gradients=gradients)
            start = time.process_time()
            found = cr.certify(prob.setup(), surrogate=True, seed=seed)
            is_low = found.risks["mc.risk"].upper < case.pof
            rows.append(
                (log.total(), found.verdict == "holds", is_low, time.process_time() - start)
            )
        calls, holds, low, seconds = np.array(rows).T
        every += list(calls)
        print(
            f"| {name} | {np.median(calls):,.0f} | {calls.max():,.0f} | {holds.sum():.0f} "
            f"| {low.sum():.0f} | {np.median(seconds):.1f} |",
            flush=True,
        )
    common.check("Share within 2,000 calls", np.mean(np.array(every) <= 2000), at_least=0.9)
    common.check("Most calls", max(every), at_most=8000)


def main(seeds, words):
    def is_picked(name):
        return any(word in name for word in words) if words else not name.startswith("more")

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(
        '| problem | calls | most | objective | above the optimum | most | "holds" | falsely '
        "| largest true risk over its limit | CPU seconds, with the model's | target |"
    )
    for name, *row in designs():
        if is_picked(name):
            design_row(name, seeds, *row)
    if is_picked(name := f"short column, rounds on {WORKERS} workers"):
        common.check(name, np.median([rounds(seed) for seed in range(seeds)]), at_most=25)
    for gradients, kind in ((True, "with derivatives"), (False, "by values alone")):
        named = {f"certify {name}, {kind}": case for name, case in RELIABILITY.items()}
        if picked := {name: case for name, case in named.items() if is_picked(name)}:
            certify_rows(picked, seeds, gradients)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20, sys.argv[2:])
