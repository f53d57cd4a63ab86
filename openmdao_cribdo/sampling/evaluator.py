"""The one way in to a wrapped model: it counts runs, and reports failures and doubts."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import RiskWarning, check_choice
from openmdao_cribdo.execution.dispatch import Dispatcher
from openmdao_cribdo.execution.job import Failure, Job, Result, value_key
from openmdao_cribdo.execution.options import declare_dispatch_options, wants_small_batches
from openmdao_cribdo.sampling import arguments, failures, low_fidelity
from openmdao_cribdo.sampling.cautions import Caution, Movement, dropped_equalities, unreached
from openmdao_cribdo.sampling.exposed import design_key
from openmdao_cribdo.sampling.gradient_check import GradientCheck
from openmdao_cribdo.sampling.interface import Interface
from openmdao_cribdo.sampling.model_spec import ModelSpec, Shape, remove_folders
from openmdao_cribdo.sampling.outer_problem import OuterProblem
from openmdao_cribdo.sampling.picks import Picks
from openmdao_cribdo.sampling.roles import Choices, VariableRoles
from openmdao_cribdo.sampling.runner import Runner
from openmdao_cribdo.sampling.sizing import Unsized, sized_interface, with_shapes
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import means

_BATCH, _PARALLEL_BATCH, _DENSE_BATCH = 2**14, 2**10, 64
_BATCH_ENTRIES = 2**19  # Of the sampled inputs. OpenMDAO keeps many copies of each.
_TRIM_STEPS = 3  # The further runs to expect for a sample, until some have been trimmed.


def declare_model_options(options: om.OptionsDictionary) -> None:
    """Declare the options that say how to build and run a model."""

    def declare(name: str, default: Any, desc: str, **more: Any) -> None:
        options.declare(name, default, desc=desc, **more)

    options.declare("model", check_valid=check_factory, recordable=False, desc="Makes a new model")
    declare("vec_size_option", None, "The keyword for the model's number of points", types=str)
    declare("run_driver", False, "Whether each sample runs the model's own driver", types=bool)
    declare("inputs", None, "Inputs to expose; by default all free ones", types=(list, tuple))
    declare(
        "perturb", {}, "'add' or 'multiply' for inputs that scatter about the design", types=dict
    )
    declare("on_failure", "raise", "'raise', or 'fail' to count it", check_valid=_on_failure)
    declare_dispatch_options(options)


def check_factory(name: str, value: Any) -> None:
    """Refuse a model where a function that makes one is needed."""
    if isinstance(value, om.Problem):
        raise TypeError(
            f"{name} must be a function that builds a new Problem and returns it; got the Problem "
            "itself. Put the lines that build it in a function, and pass that."
        )
    if not callable(value) and (value is not None or name == "model"):
        raise TypeError(
            f"{name} must be a class or function that makes a new model, such as "
            f"{name}={type(value).__name__} or a lambda; got an instance of {type(value).__name__}."
        )


def _on_failure(name: str, value: Any) -> None:
    check_choice(name, value, ("raise", "fail"))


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

    def __init__(self, system: System, samples: SampleSet, label: str, choices: Choices) -> None:
        self._system, self.samples, self._choices = system, samples, choices
        self.picks = Picks()
        self.outer: Callable[[], OuterProblem] | None = None  # Set by a group at each setup.
        self.where, self.label = system.msginfo, label
        self.keep_going = system.options["on_failure"] == "fail"
        self.runs = self.linearizations = 0
        self.nominal_runs: dict = {}  # ModelComp's memory of the nominal point, by design.
        # Decided at the first setup, so that other samples leave the recorded variables the same.
        self.as_subsystem: bool | None = None
        # Set by certification: told of runs before they are made, and may refuse them.
        self.before_runs: Callable[[int], None] | None = None
        self.is_paused = False
        self.stand_in: StandIn | None = None  # While there is one, a ModelComp makes no run.
        self.limited: list[str] = []  # The outputs whose risks have limits.
        # "nominal", "samples": where the outer problem sees to the bounds of trimmed variables.
        self.unbounded_trim: set[str] = set()
        self.unsized = Unsized()
        self.coarse: Evaluator | None = None
        self.discrete: dict[str, Any] = {}  # Those that differ from the model's own values.
        self.discrete_key: Hashable = ()
        self._dispatcher: Dispatcher | None = None
        self.has_warned = False
        self._costs: dict[Hashable, tuple[int, int]] = {}  # Runs and samples, by kind of job.

    @classmethod
    def of(cls, system: System, samples: SampleSet, choices: Choices | None = None) -> Evaluator:
        """Set up the model of a system, and check the system's options against it."""
        self = cls(system, samples, system.pathname or "model", choices or Choices())
        spec = ModelSpec.of(system)
        if names := self._choices.arguments:
            given = arguments.central_arguments(self.where, names, samples, centre_of(samples))
            spec = replace(spec, arguments=given)
        weakref.finalize(self, remove_folders, spec.folder)
        spec, interface, self.unsized = sized_interface(spec, samples, system.options["perturb"])
        self._use(spec, interface, system.options["inputs"])
        self._dispatcher = Dispatcher(system, self.runner, self.label, interface)
        for name in set(self.unsized.inputs) - self.roles.exposed.keys():
            raise ValueError(
                f"{self.where}: the model's input {name!r} has shape_by_conn, and nothing sizes "
                "it. List it in inputs, or return a Problem on which set_val has sized it."
            )
        return self

    def _use(self, spec: ModelSpec, interface: Interface, inputs: Iterable[str] | None) -> None:
        samples, perturb = self.samples, self._system.options["perturb"]
        if spec.arguments and inputs is None:
            kept = arguments.inputs_left_alone(spec, interface, samples)
            hidden = {*self._choices.trim, *interface.optimized} - {*self._choices.wished}
            kept = {name: value for name, value in kept.items() if name not in hidden}
            inputs = [*kept, *(name for name in interface.discrete_inputs if name not in samples)]
            spec = replace(spec, exposed_defaults=kept)
        self.spec, self.vectorised = spec, spec.vec_size_option is not None
        self.roles = roles = VariableRoles(
            self.where,
            interface,
            samples,
            inputs,
            perturb,
            self.vectorised,
            self._choices,
            self.picks,
        )
        self._defaults = {name: value_key(value) for name, value in self.roles.discrete.items()}
        self._retry_from = self.centre() if interface.probe.has_state or self._choices.trim else {}
        self._movement = Movement(roles, lambda: roles.columns(samples, samples.units))
        batch = _PARALLEL_BATCH if wants_small_batches(self._system) else _BATCH
        entries = sum(variable.size for variable in self.roles.sampled.values())
        batch = min(batch, max(_BATCH_ENTRIES >> (entries - 1).bit_length(), _DENSE_BATCH))
        batch = _DENSE_BATCH if interface.has_dense_partials else batch
        # A restart from a store must count as the first study did, wherever that was stopped.
        self.runner = Runner(spec, batch, resumes=self._system.options["store"] is None)
        self.gradient_check = GradientCheck(self)
        self.runner.adopt(interface.probe)

    def centre(self) -> dict[str, Array]:
        """Return one row of the inputs' means, or of their medians where they have none."""
        return self.roles.point(centre_of(self.samples), self.samples.units)

    def resize(self, shapes: dict[str, Shape]) -> None:
        """Take the shapes that the outer problem has given to the unsized inputs."""
        if self.unsized.inputs:
            spec = with_shapes(self.spec, shapes, self.samples.keys())
            self._use(spec, Interface(spec), self._system.options["inputs"])
            self._dispatcher = Dispatcher(
                self._system, self.runner, self.label, self.roles.interface
            )
            self.unsized = Unsized()
            if self.coarse is not None:
                self.add_coarse(self.coarse.spec.factory, self.coarse.limited)

    def add_coarse(self, factory: Callable[..., Any], outputs: list[str]) -> None:
        """Set up a cheaper model with the same variables. It runs in this process."""
        spec, interface = low_fidelity.coarse_model(self.spec, factory)
        wholes = [name for name in self.picks.wholes(*outputs) if name not in self._choices.trim]
        low_fidelity.check_same_variables(self.roles, interface, wholes)
        label, choices = (
            f"{self.label} (low fidelity)",
            self._choices._replace(nominal_constraints=()),
        )
        self.coarse = coarse = Evaluator(self._system, self.samples, label, choices)
        coarse.picks, listed = self.picks, [*self.roles.exposed, *self.roles.discrete]
        coarse._use(spec, interface, [name for name in listed if name not in self.roles.perturb])
        coarse.limited, coarse.unbounded_trim = outputs, self.unbounded_trim
        for name in wholes:
            coarse.roles.output("low_fidelity", name)

    def use_discrete(self, values: Mapping[str, Any]) -> None:
        """Take the exposed discrete inputs for the runs that follow."""
        keys = {name: value_key(value) for name, value in values.items()}
        self.discrete = {name: values[name] for name in keys if keys[name] != self._defaults[name]}
        self.discrete_key = tuple(keys.values())
        if self.coarse is not None:
            self.coarse.use_discrete(values)

    def changed(self, design: Mapping[str, Array]) -> dict[str, Any]:
        """Return the exposed inputs that differ from the model's own values."""
        exposed = self.roles.exposed
        found = {n: v for n, v in design.items() if np.any(v != np.ravel(exposed[n].default))}
        return found | self.discrete

    @property
    def is_plain(self) -> bool:
        """Whether runs are simply made in this process, as a subsystem would make them."""
        return self._dispatcher is None or self._dispatcher.is_plain

    def release_store(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.release_store()

    def close(self) -> None:
        """Stop any worker processes. They start again when they are needed."""
        if self._dispatcher is not None:
            self._dispatcher.close()

    def count(self, runs: int, steps: int = 0) -> None:
        """Note model runs that are about to be made, and the steps of differences to expect."""
        if self.before_runs is not None:
            self.before_runs(runs + steps)
        self.runs += runs

    def cautions(self, design: Mapping[str, Array], limited: Iterable[str]) -> list[Caution]:
        """Return what a user must know before relying on limits on these outputs."""
        outer, limited = self.outer and self.outer(), list(limited)
        moved = self.moved(
            design,
            [*self.roles.constraints.open_equalities, *(outer.equalities() if outer else ())],
        )
        found = dropped_equalities(self.roles, self.label, moved, limited)
        barred = {name for caution in found for name in caution.outputs}
        found += unreached(self.roles, self.label, [y for y in limited if y not in barred])
        if outer is not None:
            found += outer.untrimmed(
                [y for y in moved if y not in self.roles.constraints.open_equalities]
            )
        return found

    def assumptions(self, design: Mapping[str, Array]) -> list[str]:
        """Return a clause for each thing that the outer problem's equalities take for granted."""
        outer = self.outer and self.outer()
        return outer.assumptions(self.moved(design, outer.equalities())) if outer else []

    def moved(self, design: Mapping[str, Array], outputs: Iterable[str]) -> list[str]:
        """Return those outputs that the uncertain inputs are seen to move, in a few runs."""
        real = {name: value.real for name, value in design.items()}
        key = (design_key(real), self.discrete_key)
        return self._movement.moved(
            outputs, key, lambda rows, of: self.probe(real, rows, of).values
        )

    def warn(self, design: Mapping[str, Array]) -> None:
        """Give the cautions as warnings, before the first pass over the samples."""
        if not self.has_warned:
            self.has_warned = True
            for caution in self.cautions(design, self.limited):
                warnings.warn(caution.text, RiskWarning, stacklevel=2)

    def outputs_for(
        self, design: Mapping[str, Array], samples: SampleSet, outputs: Iterable[str]
    ) -> dict[str, Array]:
        """Return outputs with one row for each sample, NaN where it failed and that is allowed."""
        values = self.evaluate(design, self.roles.columns(samples, samples.units), outputs).values
        return {n: v.reshape(self.roles.variable(n).stacked(len(v))) for n, v in values.items()}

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
        interface = roles.interface
        stepped = [
            name for name in wrt if interface.takes_differences or name in interface.arguments
        ]
        sizes = ((roles.sampled | roles.exposed)[name].size for name in stepped)
        return 1 + sum(sizes) + _TRIM_STEPS * is_trimmed

    def _run(self, job: Job, nominal: bool = False) -> Result:
        kind = (job.wrt, "trim" in job.settings)
        self.count(len(job), math.ceil(len(job) * (self.price(*kind) - 1)))
        dispatcher = self._dispatcher
        result = self.runner.run(job) if dispatcher is None else dispatcher.run(job, nominal)
        self.runs += result.runs + result.shared_runs - len(job)
        self.linearizations += result.linearizations
        if job.wrt and not result.linearizations and self._system.options["store"] is not None:
            # A store keeps the runs that each sample took, but not its linearisations.
            self.linearizations += self.roles.interface.has_partials * (
                len(job) - len(result.failures)
            )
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


def centre_of(samples: SampleSet) -> dict[str, Array]:
    """Return each input's mean, or its median where it has none."""
    return {
        name: mean if np.isfinite(mean).all() else np.median(samples[name], axis=0)
        for name, mean in means(samples).items()
    }
