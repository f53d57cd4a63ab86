"""surrogate=True against SORA followed by OpenTURNS' importance sampling, on PoF limits.

The peer is given every advantage: its objective costs no run, only its active limits are checked,
and its repeated checks are not charged to the confidence. Each check is 500 samples about the
design point. It aims far enough inside each limit to pass nine times in ten.

Usage: python benchmarks/few_runs_race.py [seeds [word ...]], where the words pick rows.
"""

import logging
import sys
import warnings
from dataclasses import replace

import common  # noqa: F401
import few_runs_cases as cases
import numpy as np
import openturns as ot
import published_problems as published
from oracles import optimal_area
from scipy import optimize, special

import openmdao_cribdo as cr

SAMPLES, MOST_CHECKS = 500, 20


class Peer:
    """Sequential optimization and reliability assessment (Du and Chen), with counted runs."""

    def __init__(self, prob, threshold, target):
        options = prob.model.mc.options
        self.model, self.inputs = options["model"](), options["samples"].origin.uncertainty
        self.threshold, self.target, self.runs = threshold, target, 0
        meta = prob.model.get_design_vars()["x"]
        self.ref = 1.0 if meta["ref"] is None else meta["ref"]
        self.bounds = optimize.Bounds(meta["lower"] / self.ref, meta["upper"] / self.ref)

    def values(self, x, points):
        self.runs += len(points)
        rows = np.hstack(
            [v.reshape(len(points), -1) for v in self.inputs.values_at(points).values()]
        )
        return np.array([np.atleast_1d(self.model.formula(x, z)) for z in rows]) - self.threshold

    def linearised(self, x, u, entry):
        """Return a value and its slopes by x and by u, for the price of a run and a gradient."""
        before, step = self.runs, 1e-6
        here = self.values(x, u[None])[0, entry]
        by_u = self.values(x, u + step * np.eye(len(u)))[:, entry]
        by_x = [self.values(x + move, u[None])[0, entry] for move in step * np.eye(len(x))]
        self.runs = before + 2
        return here, (np.array(by_x) - here) / step, (by_u - here) / step

    def inverse_form(self, x, u, entry, radius):
        for turn in range(20):
            slope = self.linearised(x, u, entry)[2]
            new = slope / np.linalg.norm(slope) + (turn > 2) * u / radius  # Damped, if it zigzags.
            u, old = radius * new / np.linalg.norm(new), u
            if np.linalg.norm(u - old) < 0.05:
                break
        return u

    def sora(self, x, points, radii):
        for _ in range(10):
            points = [self.inverse_form(x, u, i, radii[i]) for i, u in enumerate(points)]
            seen = {}

            def at(x, points=points, seen=seen):
                if x.tobytes() not in seen:
                    seen[x.tobytes()] = [self.linearised(x, u, i) for i, u in enumerate(points)]
                return [-np.array([row[k] for row in seen[x.tobytes()]]) for k in (0, 1)]

            size, old, ref = self.model.cost(x), x, self.ref
            limits = {
                "type": "ineq",
                "fun": lambda y, ref=ref: at(y * ref)[0],
                "jac": lambda y, ref=ref: at(y * ref)[1] * ref,
            }
            x = (
                ref
                * optimize.minimize(
                    lambda y, size=size: self.model.cost(y * self.ref) / size,
                    x / ref,
                    bounds=self.bounds,
                    constraints=limits,
                    method="SLSQP",
                ).x
            )
            if np.allclose(x, old, rtol=1e-3):
                break
        return x, points, np.flatnonzero(at(x)[0] <= max(1e-3, at(x)[0].min()))

    def check(self, x, u, entry):
        """Return OpenTURNS' estimate of the PoF and its standard error."""
        size = len(u)
        margin = ot.PythonFunction(
            size, 1, func_sample=lambda points: self.values(x, np.array(points))[:, [entry]]
        )
        output = ot.CompositeRandomVector(margin, ot.RandomVector(ot.Normal(size)))
        experiment = ot.ImportanceSamplingExperiment(ot.Normal(u, np.ones(size)))
        event = ot.ThresholdEvent(output, ot.Greater(), 0.0)
        algorithm = ot.ProbabilitySimulationAlgorithm(event, experiment)
        algorithm.setBlockSize(SAMPLES)
        algorithm.setMaximumOuterSampling(1)
        algorithm.run()
        found = algorithm.getResult()
        return found.getProbabilityEstimate(), found.getStandardDeviation()

    def solve(self, seed):
        ot.RandomGenerator.SetSeed(seed)
        x, origin = self.model.start, np.zeros(self.inputs.dimension)
        points = [origin] * self.values(x, origin[None]).shape[1]
        index, self.runs = -special.ndtri(self.target), 0
        # The relative standard error of a check, if the limit state is a plane.
        noise = np.sqrt(
            (np.exp(index**2) * special.ndtr(-2 * index) / self.target**2 - 1) / SAMPLES
        )
        allowed = self.target / (1 + (1.28 - special.ndtri(0.05 / len(points))) * noise)
        aims = np.full(len(points), allowed)
        for _ in range(MOST_CHECKS):
            x, points, active = self.sora(x, points, -special.ndtri(aims))
            estimates, errors = np.transpose([self.check(x, points[i], i) for i in active])
            failed = estimates - special.ndtri(0.05 / len(active)) * errors > self.target
            if not failed.any():
                return self.runs, self.model.cost(x)
            aims[active[failed]] *= np.minimum(allowed / estimates[failed], 0.95)
        return self.runs, np.inf


def main(seeds, words):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    problems = {
        f"short column, {p:.0e}": (cases.counted_column, 1.0, p, optimal_area("pof", p))
        for p in (1e-2, 1e-4, 1e-6)
    } | {
        "two active limits": (cases.two_active, 0.0, 1.35e-3, cases.two_active_cost(1.35e-3)),
        "three active limits": (cases.three_bars, 1.0, 1e-4, cases.three_bars_weight(1e-4)),
        "100 loads": (cases.hundred_loads, 1.0, 1e-6, cases.hundred_loads_area("quantile", 1e-6)),
    }
    for name, case in {
        "welded beam": published.WELD,
        "Hock-Schittkowski 113": published.HS113,
        "side impact": published.IMPACT,
        "Lee-Jung": replace(published.LEE_JUNG_MIDDLE, best=published.LEE_JUNG.best),
    }.items():
        problems[name] = case.problem, 0.0, case.limit, case.best
    print("| problem | runs | margin | the peer's runs | its margin | both smaller |")
    for name, (make, threshold, target, best) in problems.items():
        if words and not any(word in name for word in words):
            continue
        rows = []
        for seed in range(seeds):
            prob, log = make(cr.PoFComp(threshold=threshold, limit=target))
            found = cr.optimize(prob.setup(), 0.95, surrogate=True, seed=seed)
            ours = log.total(), found.objective if found.verdict == "holds" else np.inf
            rows.append([*ours, *Peer(prob, threshold, target).solve(seed)])
        runs, cost, their_runs, their_cost = np.median(rows, axis=0)
        cells = (
            f"{runs:.0f} | {cost / best - 1:.2%} | {their_runs:.0f} | {their_cost / best - 1:.2%}"
        )
        print(f"| {name} | {cells} | {runs < their_runs and cost < their_cost} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20, sys.argv[2:])
