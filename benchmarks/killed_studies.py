"""A study that is killed with SIGKILL at 20 random moments, against one that is left alone."""

from common import check

# isort: split
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from long_run_models import ENVIRONMENT, has_ended, logged

KILLS = 20
CHECK = 6  # The most runs that opening this study's store repeats.
STUDY = """
import os, pathlib, sys, time
from long_run_models import append, bar_problem, cr, outcome

def on_run(inputs):
    append("runs.log", os.getpid())
    time.sleep(0.002)

prob = bar_problem(on_run, store="runs.db", workers=int(sys.argv[1]))
found = cr.optimize(prob, confidence=0.95, num_samples=1000)
pathlib.Path("outcome.txt").write_text(repr(outcome(prob, found)))
"""


def start(folder, workers):
    command = [sys.executable, "-c", STUDY, str(workers)]
    return subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stderr=subprocess.DEVNULL)


def trial(unbroken, killed, workers, rng):
    assert start(unbroken, workers).wait() == 0
    needed, log, kills = len(logged(unbroken / "runs.log")), killed / "runs.log", 0
    for moment in np.sort(rng.integers(1, 0.98 * needed, KILLS)):
        with start(killed, workers) as study:
            begun = len(logged(log))
            while study.poll() is None and len(logged(log)) <= max(moment, begun):
                time.sleep(rng.uniform(0, 0.02))
            study.kill()
        kills += study.returncode < 0
        assert all(map(has_ended, set(logged(log))))
    assert start(killed, workers).wait() == 0
    what = f"{workers} worker(s), {needed:,} runs"
    check(f"{what}: kills", kills, at_least=KILLS)
    repeated = (len(logged(log)) - needed) / kills
    check(f"{what}: runs repeated for each kill", repeated, at_most=workers + CHECK)
    outcomes = {(folder / "outcome.txt").read_text() for folder in (unbroken, killed)}
    check(f"{what}: outcomes that differ", len(outcomes) - 1, at_most=0)


for workers in (1, 2):
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        trial(Path(one), Path(other), workers, np.random.default_rng(workers))
