"""What the benchmarks share. Import it first: it limits BLAS to one thread."""

import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OPENMDAO_REPORTS", "0")
# The benchmarks measure the same problems that the tests and the run scripts define.
sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "run_scripts")]


def best_times(*functions, rounds=5):
    """Return each function's least time. They take turns, so a busy machine slows all alike."""
    times = [float("inf")] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            function()
            times[index] = min(times[index], time.perf_counter() - start)
    return times


def peak_megabytes(code):
    """Return the peak resident memory of a new process that runs this code."""
    import subprocess

    report = "\nprint(next(s for s in open('/proc/self/status') if 'VmHWM' in s).split()[1])"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-W", "ignore", "-c", code + report]
    done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    return int(done.stdout.split()[-1]) * 1024 / 1e6


def check(what, value, *, at_least=None, at_most=None):
    """Print a figure beside its target."""
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{what}: {value:.4g} ({target}: {'met' if met else 'MISSED'})", flush=True)
