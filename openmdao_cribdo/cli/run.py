"""``cribdo run``: optimize one of the paper's problems."""

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout

import openmdao.api as om

from openmdao_cribdo.errors import check_count, check_probability
from openmdao_cribdo.models import _problems
from openmdao_cribdo.study.optimize import optimize


def execute(arguments: Namespace) -> int:
    prob = _problem(arguments)
    folder = prob.setup().get_outputs_dir(mkdir=True)
    files = {"recorder": folder / "cases.sql", "n2": folder / "n2.html"}
    prob.driver.add_recorder(om.SqliteRecorder(files["recorder"].resolve()))
    try:
        with redirect_stdout(sys.stderr):  # The driver prints when it fails.
            certificate = optimize(
                prob,
                arguments.confidence,
                "log" if _keeps_convexity(arguments) and not arguments.surrogate else False,
                arguments.importance_sampling,
                surrogate=arguments.surrogate,
            )
        om.n2(prob, outfile=str(files["n2"]), show_browser=False)
    finally:
        prob.cleanup()
    if arguments.json:
        stored = json.loads(certificate.to_json())
        brief = {
            key: stored[key] for key in ("design", "objective", "feasible", "verdict", "risks")
        }
        paths = {name: str(path) for name, path in files.items()}
        print(
            json.dumps(
                {"problem": arguments.problem, **brief, **paths, "certificate": stored}, indent=1
            )
        )
    else:
        print(f"Recorder file: {files['recorder']}\nn2 diagram:    {files['n2']}\n\n{certificate}")
        if certificate.verdict != "holds" and certificate.feasible and not arguments.confidence:
            print(
                "\nAn optimum sits on its limit, so fresh samples seldom show that the limit holds."
                "\nAdd --confidence 0.95 for a design with the margin that this takes."
            )
        if arguments.surrogate and _keeps_convexity(arguments):
            print(
                "\nFor the paper's bound on the optimum, leave out --surrogate. It takes passes "
                "over all the samples,\nwhich is millions of runs."
            )
    return 0 if certificate.status in ("converged", "not converged") else 1


def _keeps_convexity(arguments: Namespace) -> bool:
    """The column is convex in log w and log h, under the two measures that keep convexity.

    Showing it takes many passes over the samples, which a surrogate is there to avoid.
    """
    return arguments.problem == "short-column" and arguments.measure in ("bpof", "superquantile")


def _problem(arguments: Namespace) -> om.Problem:
    target = check_probability("--target", arguments.target, closed=False)
    count = check_count("--samples", arguments.samples)
    seed = check_count("--seed", arguments.seed, 0)
    if arguments.confidence is not None:
        check_probability("--confidence", arguments.confidence, closed=False)
    options = {"name": arguments.problem.replace("-", "_"), "reports": False}
    if arguments.problem == "short-column":
        if arguments.cost_weights:
            raise ValueError("--cost-weights is an option of cooling-fin. Leave it out.")
        samples = _problems.short_column_uncertainty().sample(count, seed=seed)
        risk = _problems.limit_on(arguments.measure, 1.0, target)
        return _problems.short_column(risk, samples, arguments.optimizer, **options)
    samples = _problems.cooling_fin_uncertainty().sample(count, seed=seed)
    risk = _problems.limit_on(arguments.measure, 0.35, target)
    weights = arguments.cost_weights or "formula"
    return _problems.cooling_fin(risk, samples, arguments.optimizer, weights, "reduced", **options)
