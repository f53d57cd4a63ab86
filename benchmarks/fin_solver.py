"""Time and memory of the cooling fin's reduced solver, against a sparse direct solve per sample.

    OPENBLAS_NUM_THREADS=1 python benchmarks/fin_solver.py

Times are medians over rounds that alternate the solvers, so that a busy machine slows all alike.
The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time
import tracemalloc
from collections import defaultdict

import numpy as np
import openmdao.api as om
from scipy.sparse.linalg import spsolve
from scipy.stats import truncnorm

from openmdao_cribdo.models.cooling_fin import CoolingFinComp, shared
from openmdao_cribdo.models.cooling_fin.assembly import assemble, build_mesh
from openmdao_cribdo.models.cooling_fin.banded import factorization_count
from openmdao_cribdo.models.cooling_fin.geometry import DEFAULT_SIDE, count_layers
from openmdao_cribdo.models.cooling_fin.parameters import NAMES
from openmdao_cribdo.models.cooling_fin.solver import DEFAULT_TOLERANCE, solve

SAMPLES = 100_000
SPARSE_SAMPLES = 40
PASSES = 240  # Four optimizations of 60 iterations.
TARGET_RATIO = 2_000
TARGET_STUDY = 10_000  # Sparse solves.

LAYERS = count_layers(DEFAULT_SIDE)
START = np.array([5, 5.5, 5.5, 5.5, 5.5, 0.5])[:, None]
OPTIMUM = np.array([5, 4.5175, 3.965, 1, 1, 0.5])[:, None]
SIGMA = np.array([0.1, 0.1, 0.1, 0.1, 0.1, 0.02])[:, None]


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def sparse_solves(terms, load, batch):
    """Return the temperatures from SciPy's default direct solver, on the whole fin."""
    temperatures = []
    for mu in batch.T:
        field = spsolve(sum(m * term for m, term in zip(mu, terms, strict=True)), load)
        temperatures.append((field.max(), load @ field))
    return np.transpose(temperatures)


def time_per_sample(terms, load, batch, rounds):
    """Return the median seconds a sample, by solver."""
    times = defaultdict(list)
    few = batch[:, :SPARSE_SAMPLES]
    for _ in range(rounds):
        times["sparse direct solve"].append(timed(sparse_solves, terms, load, few) / SPARSE_SAMPLES)
        shared.clear_shared()
        assembly = timed(shared.full_model, LAYERS)
        cold = timed(solve, batch)
        times["solver='full'"].append(timed(solve, few, reduced=False) / SPARSE_SAMPLES)
        times["reduced, with basis and assembly"].append((assembly + cold) / SAMPLES)
        times["reduced, with basis"].append(cold / SAMPLES)
        times["reduced, basis reused"].append(timed(solve, batch) / SAMPLES)
        times["reduced, basis reused, derivatives"].append(
            timed(solve, batch, derivatives=True) / SAMPLES
        )
    return {name: np.median(values) for name, values in times.items()}


def walk_to_the_optimum(noise):
    """Take values and partials of the component at designs from the start to an optimum."""
    shared.clear_shared()
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("fin", CoolingFinComp(vec_size=SAMPLES), promotes=["*"])
    prob.setup()
    for share in np.linspace(0, 1, PASSES):
        for name, values in zip(NAMES, START + share * (OPTIMUM - START) + noise, strict=True):
            prob.set_val(name, values)
        prob.run_model()
        prob.model.run_linearize()


def memory(batch, derivatives):
    """Return the peak bytes allocated by a cold solve, and how many of them are its results."""
    shared.clear_shared()
    tracemalloc.start()
    solution = solve(batch, derivatives=derivatives)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, sum(array.nbytes for array in vars(solution).values() if array is not None)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=7, help="timings to take the median of")
    rounds = max(parser.parse_args().rounds, 1)

    noise = SIGMA * truncnorm(-4, 2).rvs((6, 10 * SAMPLES), random_state=np.random.default_rng(0))
    batch = OPTIMUM + noise[:, :SAMPLES]
    terms, load = assemble(build_mesh(LAYERS))

    solution = solve(batch)
    worst = np.argsort(solution.bound)[-SPARSE_SAMPLES:]
    error = np.abs(solution.temperatures[:, worst] - sparse_solves(terms, load, batch[:, worst]))
    print(f"{SAMPLES:,} samples, {len(load):,} unknowns, {factorization_count()} factorizations")
    print(f"largest bound {solution.bound.max():.1e}, error at the worst samples {error.max():.1e}")

    times = time_per_sample(terms, load, batch, rounds)
    sparse = times["sparse direct solve"]
    print(f"\n{'':36}{'us a sample':>12}{'ratio':>9}")
    for name, seconds in times.items():
        print(f"{name:36}{1e6 * seconds:12.2f}{sparse / seconds:9,.0f}")

    before = factorization_count()
    study = timed(walk_to_the_optimum, noise[:, :SAMPLES])
    print(
        f"\n{PASSES} value and gradient passes of CoolingFinComp: {study:.1f} s, the time of "
        f"{study / sparse:,.0f} sparse solves ({factorization_count() - before} factorizations)"
    )

    print(f"\n{'samples':>9}{'derivatives':>13}{'peak MB':>9}{'results MB':>12}")
    for count in (SAMPLES, 10 * SAMPLES):
        for derivatives in (False, True):
            peak, results = memory(OPTIMUM + noise[:, :count], derivatives)
            print(f"{count:9,}{derivatives!s:>13}{peak / 1e6:9.1f}{results / 1e6:12.1f}")

    met = (
        sparse / times["reduced, with basis and assembly"] >= TARGET_RATIO
        and study / sparse < TARGET_STUDY
        and error.max() <= DEFAULT_TOLERANCE
    )
    verdict = "met" if met else "MISSED"
    print(f"\nTargets (ratio {TARGET_RATIO:,}, passes within {TARGET_STUDY:,} solves): {verdict}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
