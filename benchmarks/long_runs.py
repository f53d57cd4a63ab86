"""The cost of the store, how busy many workers are, and a Dask cluster that loses a worker."""

from common import best_times, check

# isort: split
import itertools
import logging
import os
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import openmdao.api as om
import psutil
from long_run_models import STOP, Legacy, Sleeper
from user_models import Fragile, sampled

import openmdao_cribdo as cr

WORKERS = 96


class Busy(om.ExplicitComponent):
    """Computes for 3 ms."""

    def setup(self):
        self.add_input("a")
        self.add_input("x")
        self.add_output("y")

    def compute(self, inputs, outputs):
        end = time.thread_time() + 0.003
        while time.thread_time() < end:
            pass
        outputs["y"] = inputs["a"] * inputs["x"]


def passes(prob, designs):
    """Return a function that runs the model at the next design each time."""
    designs = iter(designs)

    def run():
        prob.set_val("x", next(designs))
        prob.run_model()

    return run


def cost_of_the_store():
    samples = {"a": np.linspace(1, 2, 1000)}
    probs = [sampled(Busy, samples, outputs=["y"], store=path) for path in (None, "cost.db")]
    plain, stored = best_times(*(passes(prob.setup(), itertools.count(1)) for prob in probs))
    probs[1].cleanup()
    check("percent that the store adds to a 3 ms model", 100 * (stored / plain - 1), at_most=5)

    probs = [sampled(Busy, {"a": [1.0]}, outputs=["y"], store=path) for path in (None, "one.db")]
    runs = [passes(prob.setup(), itertools.count(1)) for prob in probs]
    plain, stored = best_times(*runs, rounds=100)
    probs[1].cleanup()
    print(f"ms that it adds to a pass of one sample: {1000 * (stored - plain):.2f}")


def cost_of_a_lookup():
    """All runs are at one design, which is the hard case for the index."""
    lookups = []
    for count in (10**5, 10**6):
        a = np.random.default_rng(0).uniform(1, 2, count)
        options = {"outputs": ["y"], "vec_size_option": "n", "store": f"{count}.db"}
        sampled(Fragile, {"a": a}, **options).setup().run_model()
        prob = sampled(Fragile, {"a": a[:: count // 2000]}, **options).setup()
        prob.run_model()
        evaluator = prob.model.mc.sampled_model
        lookups.append(
            lambda model=evaluator, part=prob.model.mc.options["samples"]: model.run(part)
        )
    small, large = best_times(*lookups, rounds=15)
    what = f"a lookup among 1e6 runs over one among 1e5, of {1e6 * small / 2000:.1f} us"
    check(what, large / small, at_most=2)
    print(f"bytes for each stored run: {os.path.getsize('1000000.db') / 1e6:.0f}")


def share_of_busy_workers():
    """Threads that sleep stand for the workers. The time includes setting up their models."""
    rng, count = np.random.default_rng(0), 20 * WORKERS
    cases = {"0.5 s": np.full(count, 0.5), "0.1 to 1 s": 0.1 * 10 ** rng.uniform(size=count)}
    for (name, seconds), store in itertools.product(cases.items(), (False, True)):
        samples = {"seconds": seconds + 1e-9 * np.arange(count)}
        with ThreadPoolExecutor(WORKERS) as pool:
            options = {"executor": pool, "store": f"{name}.db" if store else None}
            prob = sampled(Sleeper, samples, outputs=["end"], **options).setup()
            (took,) = best_times(prob.run_model, rounds=1)
            prob.cleanup()
        what = f"percent busy of {WORKERS} workers, runs of {name}{', stored' * store}"
        check(what, 100 * seconds.sum() / WORKERS / took, at_least=80)


def loss_of_a_dask_worker():
    samples = cr.Uncertainty({"a": cr.normal(1, 0.1)}).sample(200)
    serial = sampled(Busy, samples, outputs=["y"]).setup()
    serial.run_model()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, silence_logs=50, **options) as client:
        before = set(client.run(os.getpid).values())

        def kill_one_midway():
            while not os.path.exists("dask.db-wal") or os.path.getsize("dask.db-wal") < 2e5:
                time.sleep(0.1)
            psutil.Process(min(before)).kill()

        threading.Thread(target=kill_one_midway, daemon=True).start()
        prob = sampled(
            Busy, samples, outputs=["y"], executor=client.get_executor(), store="dask.db"
        )
        prob.setup().run_model()
        prob.cleanup()
        check("Dask workers lost", len(before - set(client.run(os.getpid).values())), at_least=1)
        differing = np.count_nonzero(prob.get_val("y_samples") != serial.get_val("y_samples"))
        check("samples that then differ from a serial run", differing, at_most=0)

        a = np.r_[1:20, STOP, 21:40]
        options = {"executor": client.get_executor(), "on_failure": "fail"}
        prob = sampled(Legacy, {"a": a}, outputs=["y"], **options).setup()
        prob.run_model()
        prob.cleanup()
        wrong = prob.get_val("y_samples") != 2 * a
        check("samples lost to one that crashes every Dask worker", wrong.sum(), at_most=1)


if __name__ == "__main__":
    logging.getLogger("openmdao_cribdo").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        cost_of_the_store()
        cost_of_a_lookup()
        share_of_busy_workers()
        loss_of_a_dask_worker()
