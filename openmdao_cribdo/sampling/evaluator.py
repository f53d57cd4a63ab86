"""The one way in to a wrapped model: it picks the engine, counts runs and reports failures."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice
from openmdao_cribdo.sampling.dispatch import Dispatcher, declare_dispatch_options, is_parallel
from openmdao_cribdo.sampling.inner_problem import ModelSpec
from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.plan import Plan
from openmdao_cribdo.sampling.runner import Job, Result, Runner
from openmdao_cribdo.uncertainty.sample_set import SampleSet

_BATCH, _PARALLEL_BATCH, _DENSE_BATCH = 2**14, 2**10, 64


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
    declare_dispatch_options(options)


def _factory(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(
            f"{name} must be a class or function that makes a new model, such as "
            f"model={type(value).__name__} or a lambda; got an instance of {type(value).__name__}."
        )


def _on_failure(name: str, value: Any) -> None:
    check_choice(name, value, ("raise", "fail"))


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
        self.nominal_runs: dict = {}  # ModelComp's memory of the nominal point, by design.
        # Decided at the first setup, so that other samples leave the recorded variables the same.
        self.as_subsystem: bool | None = None
        # Set by certification: told of runs before they are made, and may refuse them.
        self.before_runs: Callable[[int], None] | None = None
        self._label = system.pathname or "model"
        batch = _PARALLEL_BATCH if is_parallel(system) else _BATCH
        batch = _DENSE_BATCH if interface.has_dense_partials else batch
        self.runner = Runner(self.spec, batch)
        self.runner.adopt(interface.probe)
        self.dispatcher = Dispatcher(system, self.runner, self._label)

    def close(self) -> None:
        """Stop any worker processes. They start again when they are needed."""
        self.dispatcher.close()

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
        by_samples: bool = False,
    ) -> Result:
        """Run the samples and differentiate by the inputs in ``wrt``, as `Job` describes.

        ``rows`` picks samples that have been run before, so none of them may fail now.
        """
        known = self.plan.interface.outputs
        sizes = {name: known[name].size for name in outputs}
        keep_going = self.keep_going and not nominal and rows is None
        job = Job(design, columns, self.plan.perturb, sizes, wrt, keep_going, by_samples)
        job = job if rows is None else job.part(rows)
        self.count(len(job))
        result = self.dispatcher.run(job, nominal)
        self.runs += result.runs - len(job)
        self.linearizations += len(job) if wrt else 0
        if result.failures and not keep_going:
            first = min(result.failures)
            which = f"sample {first if rows is None else rows[first]}"
            raise self._error("the nominal point" if nominal else which, job, first, result)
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
