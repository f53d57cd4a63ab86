"""The one way in to a wrapped model: it picks the engine, counts runs and reports failures."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
import openmdao.api as om
from tqdm.auto import tqdm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice, check_count
from openmdao_cribdo.sampling.engines import ExecutorEngine, MPIEngine, PoolEngine
from openmdao_cribdo.sampling.inner_problem import ModelSpec
from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.plan import Plan
from openmdao_cribdo.sampling.runner import Job, Result, Runner
from openmdao_cribdo.uncertainty.sample_set import SampleSet

_BATCH, _PARALLEL_BATCH, _DENSE_BATCH = 2**14, 2**10, 64
PROGRESS_DELAY = 2.0


def declare_model_options(options: om.OptionsDictionary) -> None:
    """Declare the options that say how to build and run a model."""

    def declare(name: str, default: Any, desc: str, **more: Any) -> None:
        options.declare(name, default, desc=desc, **more)

    options.declare("model", check_valid=_factory, recordable=False, desc="Makes a new model")
    declare("vec_size_option", None, "The keyword for the model's number of points", types=str)
    declare("inputs", None, "Inputs to expose; by default all free ones", types=(list, tuple))
    declare(
        "perturb", {}, "'add' or 'multiply' for inputs that scatter about the design", types=dict
    )
    declare("on_failure", "raise", "'raise', or 'fail' to count it", check_valid=_on_failure)
    declare("workers", None, "The number of local processes", check_valid=_workers)
    declare(
        "executor", None, "A concurrent.futures executor", recordable=False, check_valid=_executor
    )
    declare("comm", None, "An MPI communicator to split the samples over", recordable=False)


def _factory(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(
            f"{name} must be a class or function that makes a new model, such as "
            f"model={type(value).__name__} or a lambda; got an instance of {type(value).__name__}."
        )


def _on_failure(name: str, value: Any) -> None:
    check_choice(name, value, ("raise", "fail"))


def _workers(name: str, value: Any) -> None:
    if value is not None:
        check_count(name, value)


def _executor(name: str, value: Any) -> None:
    if value is not None and not isinstance(value, Executor):
        raise TypeError(
            f"{name} must be a concurrent.futures.Executor, got {type(value).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


class Evaluator:
    """Runs the model of a SamplingGroup or an AdaptivePoFComp at any design and samples."""

    def __init__(self, system: Any, samples: SampleSet) -> None:
        options, self.where = system.options, system.msginfo
        folder = str(system.get_outputs_dir().parent)
        self.spec = ModelSpec(options["model"], options["vec_size_option"], folder)
        interface = Interface(self.spec)
        self.vectorised = self.spec.vec_size_option is not None
        self.plan = Plan(
            self.where, interface, samples, options["inputs"], options["perturb"], self.vectorised
        )
        self.keep_going = options["on_failure"] == "fail"
        self.runs = self.linearizations = 0
        # Decided at the first setup, so that other samples leave the recorded variables the same.
        self.as_subsystem: bool | None = None
        # Set by certification: told of runs before they are made, and may refuse them.
        self.before_runs: Callable[[int], None] | None = None
        self._label = system.pathname or "model"
        chosen = [name for name in ("workers", "executor", "comm") if options[name] is not None]
        if len(chosen) > 1:
            raise ValueError(f"{self.where}: {' and '.join(chosen)} are both set. Keep one.")
        comm = options["comm"] if chosen else system.comm
        split = comm is not None and comm.size > 1
        workers = int(options["workers"] or 1)
        parallel = split or workers > 1 or options["executor"] is not None
        batch = _PARALLEL_BATCH if parallel else _BATCH
        batch = _DENSE_BATCH if interface.has_dense_partials else batch
        self.runner = Runner(self.spec, batch)
        self.runner.adopt(interface.probe)
        self._quiet = split and comm.rank > 0
        self.engine: ExecutorEngine | MPIEngine | None = None
        if split:
            self.engine = MPIEngine(self.runner, comm)
        elif workers > 1:
            self.engine = PoolEngine(self.runner, workers)
        elif parallel:
            self.engine = ExecutorEngine(
                self.runner, options["executor"], 2 * (os.cpu_count() or 1)
            )

    def close(self) -> None:
        """Stop any worker processes. They start again when they are needed."""
        if self.engine is not None:
            self.engine.close()

    def count(self, runs: int) -> None:
        """Note model runs that are about to be made."""
        if self.before_runs is not None:
            self.before_runs(runs)
        self.runs += runs

    def outputs_for(
        self, design: Mapping[str, Array], samples: SampleSet, outputs: Iterable[str]
    ) -> dict[str, Array]:
        """Return outputs with one row for each sample, NaN where it failed and that is allowed."""
        values = self.evaluate(design, self.plan.columns(samples, samples.units), outputs).values
        known = self.plan.interface.outputs
        return {name: v.reshape(known[name].stacked(len(v))) for name, v in values.items()}

    def evaluate(
        self,
        design: Mapping[str, Array],
        columns: Mapping[str, Array],
        outputs: Iterable[str],
        wrt: tuple[str, ...] = (),
        rows: Array | None = None,
        nominal: bool = False,
    ) -> Result:
        """Run the samples, or those in ``rows``, and differentiate by the inputs in ``wrt``."""
        known = self.plan.interface.outputs
        sizes = {name: known[name].size for name in outputs}
        keep_going = self.keep_going and not nominal and not wrt
        job = Job(design, columns, self.plan.perturb, sizes, wrt, keep_going)
        job = job if rows is None else job.part(rows)
        self.count(len(job))
        result = self.runner.run(job) if nominal else self._run(job)
        self.runs += result.runs - len(job)
        self.linearizations += len(job) if wrt else 0
        if result.failures and not keep_going:
            first = min(result.failures)
            which = f"sample {first if rows is None else rows[first]}"
            raise self._error("the nominal point" if nominal else which, job, first, result)
        return result

    def _run(self, job: Job) -> Result:
        with tqdm(
            total=len(job),
            desc=f"{self._label} derivatives" if job.wrt else self._label,
            unit="run",
            leave=False,
            delay=PROGRESS_DELAY,
            disable=self._quiet or None,
        ) as bar:
            if self.engine is None:
                return self.runner.run(job, bar.update)
            result = Result.empty(job)
            with closing(self.engine.run(job)) as parts:  # type: ignore[type-var]
                for start, part in parts:
                    result.place(start, part)
                    bar.update(len(next(iter(part.values.values()))))
                    if result.failures and not job.keep_going:
                        break
            return result

    def _error(self, which: str, job: Job, row: int, result: Result) -> om.AnalysisError:
        reason = result.failures[row].strip()
        inputs = {
            name: column[0] for name, column in job.part(slice(row, row + 1)).points().items()
        }
        error = om.AnalysisError(
            f"{which} of {self._label!r} failed: {reason.splitlines()[-1]}\n"
            f"  its inputs: {_listed(inputs)}\n  the design: {_listed(job.design) or 'no inputs'}\n"
            "Correct the model or the distribution, or count such samples as failures with "
            "on_failure='fail'."
        )
        if "\n" in reason:
            error.add_note(f"In the model:\n{reason}")
        return error


def _listed(values: Mapping[str, Array]) -> str:
    def shown(value: Array) -> str:
        if value.size == 1:
            return f"{value.real.item():.12g}"
        return np.array2string(value.real, threshold=8, separator=", ", max_line_width=1000)

    return ", ".join(f"{name}={shown(value)}" for name, value in values.items())
