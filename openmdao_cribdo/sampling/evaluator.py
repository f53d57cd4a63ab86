"""The one way in to a wrapped model: it counts runs, and reports failures."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.dispatch import Dispatcher
from openmdao_cribdo.execution.job import Failure, Job, Result, value_key
from openmdao_cribdo.execution.options import check_workers, wants_small_batches
from openmdao_cribdo.sampling import arguments, failures, low_fidelity
from openmdao_cribdo.sampling.cautions import Cautions
from openmdao_cribdo.sampling.gradient_check import GradientCheck
from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.model_spec import ModelSpec, Shape, remove_folders
from openmdao_cribdo.sampling.options import check_on_failure
from openmdao_cribdo.sampling.picks import Picks
from openmdao_cribdo.sampling.roles import Choices, VariableRoles
from openmdao_cribdo.sampling.runner import Runner
from openmdao_cribdo.sampling.sizing import Unsized, sized_interface, with_shapes
from openmdao_cribdo.uncertainty.sample_set import SampleSet

_BATCH, _PARALLEL_BATCH, _DENSE_BATCH = 2**14, 2**10, 64
_BATCH_ENTRIES = 2**19  # Of the sampled inputs. OpenMDAO keeps many copies of each.
_TRIM_STEPS = 3  # The further runs to expect for a sample, until some have been trimmed.
# The recorder files of earlier releases look for these two here.
_on_failure, _workers = check_on_failure, check_workers


class StandIn(Protocol):
    """Answers for a model: at its nominal point, or at the few samples that its group then has."""

    def values(self, design: Mapping[str, Array], nominal: bool) -> Mapping[str, Array]:
        """Return each output, flat, with a row for each sample."""

    def derivatives(
        self, design: Mapping[str, Array], nominal: bool
    ) -> Mapping[tuple[str, str], Array]:
        """Return a matrix for each sample, by (output, input). One that is missing is zero."""


class Evaluator:
    """Runs the model of a SamplingGroup or an AdaptivePoFComp at any design and samples."""

    def __init__(
        self, system: System, samples: SampleSet, choices: Choices, is_coarse: bool = False
    ) -> None:
        self._system, self.samples, self._choices = system, samples, choices
        self._is_coarse = is_coarse
        self.where = system.msginfo
        self.label = (system.pathname or "model") + " (low fidelity)" * is_coarse
        self.picks = Picks()
        self.cautions = Cautions(self)
        self.keep_going = system.options["on_failure"] == "fail"
        self.runs = self.linearizations = 0
        self.nominal_runs: dict = {}  # ModelComp's memory of the nominal point, by design.
        # Decided at the first setup, so that other samples leave the recorded variables the same.
        self.as_subsystem: bool | None = None
        # Set by certification: told of runs before they are made, and may refuse them.
        self.before_runs: Callable[[int], None] | None = None
        self.is_paused = False
        self.stand_in: StandIn | None = None  # While there is one, a ModelComp makes no run.
        # "nominal", "samples": where the outer problem sees to the bounds of trimmed variables.
        self.unbounded_trim: set[str] = set()
        self.unsized = Unsized()
        self.coarse: Evaluator | None = None
        self.discrete: dict[str, Any] = {}  # Those that differ from the model's own values.
        self.discrete_key: Hashable = ()
        self._costs: dict[Hashable, tuple[int, int]] = {}  # Runs and samples, by kind of job.

    @classmethod
    def of(cls, system: System, samples: SampleSet, choices: Choices | None = None) -> Evaluator:
        """Set up the model of a system, and check the system's options against it."""
        self = cls(system, samples, choices or Choices())
        given = arguments.central_arguments(self.where, self._choices.arguments, samples)
        spec = replace(ModelSpec.of(system), arguments=given)
        weakref.finalize(self, remove_folders, spec.folder)
        spec, interface, self.unsized = sized_interface(spec, samples, system.options["perturb"])
        self._use(spec, interface, system.options["inputs"])
        for name in set(self.unsized.inputs) - self.roles.exposed.keys():
            raise ValueError(
                f"{self.where}: the model's input {name!r} has shape_by_conn, and nothing sizes "
                "it. List it in inputs, or return a Problem on which set_val has sized it."
            )
        return self

    def _use(self, spec: ModelSpec, interface: Interface, inputs: Sequence[str] | None) -> None:
        samples, choices, system = self.samples, self._choices, self._system
        if inputs is None:
            taken = {*samples, *interface.optimized, *choices.trim} - {*choices.wished}
            inputs = [x for x in (*interface.inputs, *interface.discrete_inputs) if x not in taken]
            if spec.arguments:
                kept = arguments.inputs_left_alone(spec, interface, samples, inputs)
                inputs = [x for x in inputs if x in kept or x in interface.discrete_inputs]
                spec = replace(spec, exposed_defaults=kept)
        self.spec, self.vectorised = spec, spec.vec_size_option is not None
        self.roles = VariableRoles(
            self.where, interface, samples, inputs, system.options["perturb"], choices, self.picks
        )
        self._defaults = {name: value_key(value) for name, value in self.roles.discrete.items()}
        self._retry_from = self.centre() if interface.probe.has_state or self._choices.trim else {}
        batch = _PARALLEL_BATCH if wants_small_batches(self._system) else _BATCH
        entries = sum(variable.size for variable in self.roles.sampled.values())
        batch = min(batch, max(_BATCH_ENTRIES >> (entries - 1).bit_length(), _DENSE_BATCH))
        batch = _DENSE_BATCH if interface.has_dense_partials else batch
        # A restart from a store must count as the first study did, wherever that was stopped.
        runner = Runner(spec, batch, self._system.options["store"] is None, interface.probe)
        self.dispatcher = Dispatcher(self._system, runner, self.label, interface, self._is_coarse)
        self.gradient_check = GradientCheck(self)

    def centre(self) -> dict[str, Array]:
        """Return one row of the inputs' means, or of their medians where they have none."""
        return self.roles.point(arguments.centre_of(self.samples), self.samples.units)

    def resize(self, shapes: dict[str, Shape]) -> None:
        """Take the shapes that the outer problem has given to the unsized inputs."""
        if self.unsized.inputs:
            spec = with_shapes(self.spec, shapes, self.samples.keys())
            self._use(spec, Interface(spec), self._system.options["inputs"])
            self.unsized = Unsized()
            if self.coarse is not None:
                self.add_coarse(self.coarse.spec.factory, self._coarse_outputs)

    def add_coarse(self, factory: Callable[..., Any], outputs: list[str]) -> None:
        """Set up a cheaper model with the same variables. It runs in this process."""
        spec, interface = low_fidelity.coarse_model(self.spec, factory)
        wholes = [name for name in self.picks.wholes(*outputs) if name not in self._choices.trim]
        low_fidelity.check_same_variables(self.roles, interface, wholes)
        choices = self._choices._replace(nominal_constraints=())
        self.coarse = coarse = Evaluator(self._system, self.samples, choices, is_coarse=True)
        coarse.picks, listed = self.picks, [*self.roles.exposed, *self.roles.discrete]
        coarse._use(spec, interface, [name for name in listed if name not in self.roles.perturb])
        coarse.unbounded_trim, self._coarse_outputs = self.unbounded_trim, outputs
        for name in wholes:
            coarse.roles.output("low_fidelity", name)

    def use_discrete(self, values: Mapping[str, Any]) -> None:
        """Take the exposed discrete inputs for the runs that follow."""
        keys = {name: value_key(value) for name, value in values.items()}
        self.discrete = {name: values[name] for name in keys if keys[name] != self._defaults[name]}
        self.discrete_key = tuple(keys.values())
        if self.coarse is not None:
            self.coarse.use_discrete(values)

    def key_of(self, design: Mapping[str, Array]) -> Hashable:
        """Return what is equal for two designs exactly if they and the discrete inputs are."""
        return tuple(value.tobytes() for value in design.values()), self.discrete_key

    def changed(self, design: Mapping[str, Array]) -> dict[str, Any]:
        """Return the exposed inputs that differ from the model's own values."""
        exposed = self.roles.exposed
        found = {n: v for n, v in design.items() if np.any(v != np.ravel(exposed[n].default))}
        return found | self.discrete

    @property
    def is_plain(self) -> bool:
        """Whether runs are simply made in this process, as a subsystem would make them."""
        return self.dispatcher.is_plain

    def count(self, runs: int, steps: int = 0) -> None:
        """Note model runs that are about to be made, and the steps of differences to expect."""
        if self.before_runs is not None:
            self.before_runs(runs + steps)
        self.runs += runs

    def evaluate(
        self,
        design: Mapping[str, Array],
        columns: Mapping[str, Array],
        outputs: Iterable[str],
        wrt: tuple[str, ...] = (),
        rows: Array | None = None,
        nominal: bool = False,
        by_samples: bool = False,
        entries: Mapping[str, Sequence[int]] | None = None,
        readouts: Iterable[str] = (),
    ) -> Result:
        """Run the samples and differentiate by the inputs in ``wrt``, as `Job` describes.

        ``rows`` picks samples that have been run before, so none of them may fail now. The further
        outputs in ``readouts`` are only shown: they have no derivatives, and need not be finite.
        """
        keep_going = self.keep_going and not nominal and rows is None
        outputs, readouts = list(outputs), list(readouts)
        job = self._job(design, columns, outputs + readouts, nominal)
        job = replace(job, wrt=wrt, keep_going=keep_going, by_samples=by_samples)
        job = job.with_settings(readouts=sorted({*readouts} - {*self.picks.wholes(*outputs)}))
        if wrt:
            job = job.with_settings(entries=self.picks.wanted(outputs, job.outputs, entries or {}))
        job = job if rows is None else job.part(rows)
        result = self._run(job, nominal)
        if result.failures and not keep_going:
            first = min(result.failures)
            which = None if nominal else first if rows is None else int(rows[first])
            raise self._error(which, job.part(slice(first, first + 1)), result.failures[first])
        return self.picks.taken(outputs + readouts, result)

    def probe(
        self,
        design: Mapping[str, Array],
        columns: Mapping[str, Array],
        outputs: Iterable[str],
        wrt: tuple[str, ...] = (),
    ) -> Result:
        """Run points that may fail, and differentiate by the values that inputs take there."""
        outputs = list(outputs)
        job = replace(self._job(design, columns, outputs), wrt=wrt, by_samples=True)
        return self.picks.taken(outputs, self._run(job))

    def check_derivatives(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Refuse derivatives, each (of, wrt), that would be zero only because they are missing."""
        for of, wrt in pairs:
            blind = self.roles.interface.flow.without_derivatives(of, wrt)
            if blind:
                raise RuntimeError(
                    f"{self.where}: d({of})/d({wrt}) is needed, but {blind[0]!r} in the "
                    "model provides no derivatives, and they would be taken as zero. Add "
                    "declare_partials('*', '*', method='fd') to it, call approx_totals() on the "
                    "model, or use a gradient-free driver like COBYLA."
                )

    def _job(
        self,
        design: Mapping[str, Array],
        columns: Mapping[str, Array],
        outputs: Iterable[str],
        nominal: bool = False,
    ) -> Job:
        """At the nominal point, a variable that is exposed has the outer problem's value."""
        roles = self.roles
        sizes = {name: roles.variable(name).size for name in self.picks.wholes(*outputs)}
        more = {"keep_going": True, "discrete": self.discrete, "nominal": self._retry_from}
        job = Job(design, columns, roles.perturb, sizes, **more)  # type: ignore[arg-type]
        trim = {x: y for x, y in self._choices.trim.items() if not (nominal and x in roles.exposed)}
        if not trim:
            return job
        return job.with_settings(
            trim=trim,
            is_nominal=nominal,
            trim_is_blind=roles.constraints.trim_is_blind,
            trim_may_leave=("nominal" if nominal else "samples") in self.unbounded_trim,
        )

    def price(self, wrt: tuple[str, ...] = (), is_trimmed: bool = True) -> float:
        """Return the runs to expect for one sample, with its derivatives by these inputs."""
        roles, is_trimmed = self.roles, is_trimmed and bool(self._choices.trim)
        if (wrt, is_trimmed) in self._costs:
            runs, samples = self._costs[wrt, is_trimmed]
            return max(runs / samples, 1.0)
        inputs, interface = roles.sampled | roles.exposed, roles.interface
        stepped = [x for x in wrt if interface.takes_differences or x in interface.arguments]
        return 1 + sum(inputs[name].size for name in stepped) + _TRIM_STEPS * is_trimmed

    def _run(self, job: Job, nominal: bool = False) -> Result:
        kind = (job.wrt, "trim" in job.settings)
        self.count(len(job), math.ceil(len(job) * (self.price(*kind) - 1)))
        result = self.dispatcher.run(job, nominal)
        self.runs += result.runs + result.shared_runs - len(job)
        self.linearizations += result.linearizations
        if job.wrt and not result.linearizations and self._system.options["store"] is not None:
            # A store keeps the runs that each sample took, but not its linearisations.
            solved = len(job) - len(result.failures)
            self.linearizations += self.roles.interface.has_partials * solved
        if any(kind) and (job.keep_going or not result.failures):
            runs, samples = self._costs.get(kind, (0, 0))
            self._costs[kind] = (runs + result.runs, samples + len(job))
        return result

    def _error(self, sample: int | None, job: Job, reason: Failure) -> om.AnalysisError:
        """Word the failure of a job's one row. The advice depends on how the nominal point does."""
        works = False
        if sample is not None and reason.kind != "mistake":
            works = not self._run(self._job(job.design, self.centre(), job.outputs)).failures
        which = "the nominal point" if sample is None else f"sample {sample}"
        inputs = {name: column[0] for name, column in job.points().items()}
        return failures.failure_error(
            f"{which} of {self.label!r}", reason, inputs, self.changed(job.design), works
        )
