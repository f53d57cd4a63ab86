"""A user's model, evaluated at every sample of its uncertain inputs."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import CITATION, RiskComp
from openmdao_cribdo.components.sample_source import SampleInfo, SampleSource
from openmdao_cribdo.components.units import are_convertible
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.errors import RiskWarning, check_memory, suggestion
from openmdao_cribdo.measures.validation import as_levels
from openmdao_cribdo.sampling.evaluator import Evaluator, check_factory, declare_model_options
from openmdao_cribdo.sampling.exposed import read_design, varied_inputs
from openmdao_cribdo.sampling.handover import handed_over
from openmdao_cribdo.sampling.model_comp import ModelComp
from openmdao_cribdo.sampling.model_spec import Shape
from openmdao_cribdo.sampling.outer_problem import OuterProblem
from openmdao_cribdo.sampling.picks import Margins
from openmdao_cribdo.sampling.roles import Choices, local_name
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.sampling.vectorised import VectorisedGroup, fits_as_subsystem
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import means

_READ_AT_SETUP = (
    *("model", "low_fidelity", "vec_size_option", "run_driver", "samples", "inputs", "perturb"),
    *("outputs", "nominal", "nominal_at", "on_failure", "failure_value"),
    *("trim", "nominal_constraints", "arguments"),
    *("workers", "executor", "comm", "timeout", "store"),
)


def _check_samples(name: str, value: Any) -> None:
    if not isinstance(value, SampleSet):
        raise TypeError(
            f"{name} must be a SampleSet, got {type(value).__name__}. "
            "Pass uncertainty.sample(n), or cr.SampleSet(data) for measured data."
        )


def _check_trim(name: str, value: Any) -> None:
    if not isinstance(value, dict) or not all(
        isinstance(n, str) for pair in value.items() for n in pair
    ):
        raise TypeError(
            f"{name} must map each variable to the one equality that it solves, such as "
            f"{{'alpha': 'lift_minus_weight'}}; got {value!r}."
        )


class Risk(NamedTuple):
    component: RiskComp
    of: str | Margins
    indices: Any = None
    flat_indices: bool = False


class SamplingGroup(_openmdao.BlockTransfers, SampleSource):
    """Evaluates a model at fixed samples, and holds the risks of its outputs.

    Each name ``y`` in ``outputs`` becomes ``y_samples``, with a row for each sample. Each name in
    ``nominal`` is evaluated once. The model's other free inputs become inputs of the group. Its
    own design variables, objectives and constraints are ignored, but for those in ``trim`` or with
    ``run_driver``.

    ``model`` makes a new Component, Group or Problem at each call. Every sample starts from the
    state in which a Problem was returned, with all its options, values and guesses.
    """

    def __init__(self, **kwargs: Any) -> None:
        self._risks: dict[str, Risk] = {}
        self._evaluator: Evaluator | None = None
        self.readouts: list[str] = []  # Further nominal outputs, that cost nothing until asked for.
        super().__init__(**kwargs)
        self.cite = CITATION

    def initialize(self) -> None:
        declare, names = self.options.declare, (list, tuple)
        declare_model_options(self.options)
        declare("samples", check_valid=_check_samples, recordable=False, desc="A SampleSet")
        declare("outputs", (), types=names, desc="Outputs to evaluate at every sample")
        declare("nominal", (), types=names, desc="Outputs to evaluate at the nominal point")
        declare("nominal_at", {}, types=dict, desc="Nominal values in place of the inputs' means")
        declare(
            "low_fidelity",
            None,
            check_valid=check_factory,
            recordable=False,
            desc="Makes a cheaper model with the same variables",
        )
        declare("failure_value", None, desc="The output of a failed sample: a number, or by name")
        declare("trim", {}, check_valid=_check_trim, desc="The equality that each variable solves")
        declare(
            "nominal_constraints", (), types=names, desc="What only the nominal design must meet"
        )
        declare("arguments", (), types=names, desc="Uncertain inputs that are keywords of model")

    def add_risk(
        self,
        name: str,
        component: RiskComp,
        of: str,
        indices: Any = None,
        flat_indices: bool = False,
    ) -> RiskComp:
        """Add a risk component for the model's output ``of``, and return it.

        Its samples, weights and units are wired at setup; ``of`` need not be in ``outputs``.
        ``indices`` and ``flat_indices`` pick entries of one sample, as in ``add_constraint``.
        """
        if not isinstance(component, RiskComp):
            raise TypeError(
                f"add_risk({name!r}) needs a risk component such as "
                f"cr.BPoFComp(threshold=1.0), got {component!r}."
            )
        if name in self._risks or any(component is c for c, *_ in self._risks.values()):
            raise ValueError(
                f"Risk {name!r} is added twice. Each needs its own name and component."
            )
        self._risks[name] = Risk(component, of, indices, flat_indices)
        return component

    @property
    def model_runs(self) -> int:
        """The points at which the model has been run since ``setup``."""
        return 0 if self._evaluator is None else self._evaluator.runs

    @property
    def linearizations(self) -> int:
        """The points at which the model has been linearised since ``setup``."""
        return 0 if self._evaluator is None else self._evaluator.linearizations

    def model_n2(self, outfile: str | os.PathLike = "model_n2.html", **options: Any) -> None:
        """Write the n2 diagram of the wrapped model. Further options are those of ``om.n2``."""
        problem = self._ready().roles.interface.probe.problem
        om.n2(problem, outfile=os.fspath(outfile), **{"show_browser": False, **options})

    def cleanup(self) -> None:
        """Stop the worker processes, as part of ``Problem.cleanup``."""
        super().cleanup()
        if self._evaluator is not None:
            self._evaluator.close()

    def setup(self) -> None:
        kept = handed_over(self)
        if kept is None:
            self._evaluator = Evaluator.of(self, self.options["samples"], self._own_choices())
        else:
            self._evaluator, self.options["samples"] = kept
        evaluator, samples = self._evaluator, self.options["samples"]
        self._warned, self._set_up_with = False, self._choices()
        roles, stem = evaluator.roles, self.name or "sampling"
        risks = {
            name: (risk.component, self._output_of(name)) for name, risk in self._risks.items()
        }
        variables = {name: roles.output("outputs", name) for name in self.options["outputs"]}
        variables |= {of: roles.variable(of) for _, of in risks.values()}
        if not variables:
            raise ValueError(f"{self.msginfo}: nothing is sampled. Give outputs, or call add_risk.")
        self._failure_values = self._checked_failure_values(list(variables))
        entries = sum(v.size for v in variables.values())
        check_memory(len(samples), 8 * entries * (8 + sum(v.size for v in roles.exposed.values())))

        evaluator.limited = [of for c, of in risks.values() if c.options["limit"] is not None]
        if self.options["low_fidelity"] is not None and evaluator.coarse is None:
            evaluator.add_coarse(self.options["low_fidelity"], list(variables))

        inputs = roles.promoted
        # A variable's name cannot have brackets, so a pick goes by that of its risk.
        shown = {name: f"{name}_samples" for name in variables}
        for name, (_, of) in risks.items():
            if of in evaluator.picks:
                whole = "margins" if of in evaluator.picks.margins else evaluator.picks[of][0].of
                shown[of] = f"{whole}:{name}_samples"
        names = {name: local_name(promoted) for name, promoted in shown.items()}
        columns = roles.columns(samples, samples.units)
        if evaluator.as_subsystem is None:
            evaluator.as_subsystem = fits_as_subsystem(evaluator, len(samples), list(variables))
        sampled: VectorisedGroup | ModelComp
        if evaluator.as_subsystem and evaluator.stand_in is None:
            sampled = VectorisedGroup(evaluator, columns, names)
        else:
            sampled = ModelComp(evaluator, columns, names, self._failure_values)
        promoted: list[Any] = [(own, shown[name]) for name, own in names.items()]
        promoted += ["num_failed"] * evaluator.keep_going
        # The group's name is in these, so that two groups can both promote everything.
        self.add_subsystem(f"{stem}_sampled", sampled, None, inputs, promoted)
        self._sampled = sampled
        self._names, self._nominal = names, None
        self._describe(samples)
        drawn, evaluator.outer = samples.origin, self._outer
        asked = [*self.options["nominal"], *roles.constraints.nominal_outputs]
        nominal = tuple(dict.fromkeys([*asked, *self.readouts]))
        readouts = [name for name in self.readouts if name not in asked]
        self.sampled_model = SampledModel(
            self.pathname,
            evaluator,
            tuple(names),
            self._failure_values,
            None if drawn is None else drawn.uncertainty,
            None if drawn is None else drawn.seed,
            self._design,
            self._varied,
            self._nominal_point,
            nominal,
            cache(lambda: self._unread(readouts)),
        )
        if nominal:
            names = {name: local_name(name) for name in nominal}
            for name in names:
                if name in roles.choices.trim and name in roles.exposed:
                    raise ValueError(
                        f"{self.msginfo}: nominal names {name!r}, which is an input of the group "
                        "and so has the outer problem's value there. Leave it out of nominal."
                    )
                roles.output("nominal", name, sampled=False)
            point = self._nominal_point()
            self._nominal = ModelComp(
                evaluator, point, names, None, evaluator.nominal_runs, readouts
            )
            promoted = [(own, name) for name, own in names.items()]
            self.add_subsystem(f"{stem}_nominal", self._nominal, None, inputs, promoted)
        for name, (component, of) in risks.items():
            shape = None if of in evaluator.unsized.outputs else variables[of].stacked(len(samples))
            self._wire(name, component, of, shape, variables[of].units)
            self.connect(shown[of], f"{name}.samples")

    def _unread(self, names: list[str]) -> list[str]:
        """Return those nominal outputs on which no objective or constraint depends."""
        if not names:
            return []
        wiring = Wiring(self)
        responses = wiring.responses()
        return [name for name in names if not responses & wiring.downstream(self.get_source(name))]

    def _own_choices(self) -> Choices:
        trim, stem = self.options["trim"], f".{self.name}."
        names = [meta["name"] for _, meta in _openmdao.declared_variables(_openmdao.root_of(self))]
        wished = [x for x in trim if any(n == x or f".{n}".endswith(stem + x) for n in names)]
        return Choices(
            dict(trim),
            tuple(self.options["nominal_constraints"]),
            tuple(self.options["arguments"]),
            wished if self.options["inputs"] is None else (),
        )

    def _output_of(self, name: str) -> str:
        """Return the name of what a risk is of: an output, or a pick of its entries."""
        evaluator, (_, of, indices, flat) = self._ready(), self._risks[name]
        if isinstance(of, Margins):
            for part in of.parts:
                evaluator.roles.output(f"risk {name!r}", part.of)
            return evaluator.picks.add_margins(name, of)
        variable, what = (
            evaluator.roles.output(f"risk {name!r}", of),
            f"{self.msginfo}: risk {name!r}",
        )
        if indices is None:
            return of
        if of in evaluator.unsized.outputs:
            raise ValueError(
                f"{what} has indices, but the shape of {of!r} follows an input with shape_by_conn. "
                "Have model return a Problem on which set_val has sized that input."
            )
        return evaluator.picks.add(what, of, variable, indices, flat)

    def _outer(self) -> OuterProblem:
        evaluator, names = self._ready(), self.sampled_model.nominal_outputs
        nominal = {self.get_source(name): name for name in names}
        holder = self._holder if evaluator.roles.exposed else self._sampled
        return OuterProblem(
            evaluator.roles, evaluator.label, holder, self._varied(), self.sample_outputs(), nominal
        )

    def _wire(
        self, name: str, component: RiskComp, of: str, shape: Shape | None, units: str | None
    ) -> None:
        own = component.options["units"]
        if own is not None and not are_convertible(own, units):
            raise ValueError(
                f"{self.msginfo}: risk {name!r} is in the units {own!r}, but {of!r} is in "
                f"{units!r}. Give compatible units, or none."
            )
        component.expect_samples(shape, units)
        self.add_subsystem(name, component)

    def _checked_failure_values(self, outputs: list[str]) -> dict[str, float]:
        given = self.options["failure_value"]
        if given is None:
            return {}
        if not self._ready().keep_going:
            raise ValueError(f"{self.msginfo}: failure_value needs on_failure='fail'.")
        picks, what = self._ready().picks, f"{self.msginfo}: failure_value"
        wholes = picks.wholes(*outputs)
        values = given if isinstance(given, Mapping) else dict.fromkeys(wholes, given)
        self._check_names("failure_value", values, wholes)
        values = {name: float(as_levels(what, value, ())[0]) for name, value in values.items()}
        found = {name: picks.failure_value(name, values) for name in outputs}
        return {name: value for name, value in found.items() if value is not None}

    def _nominal_point(self) -> dict[str, Array]:
        samples, chosen = self.options["samples"], self.options["nominal_at"]
        self._check_names("nominal_at", chosen, samples.keys())
        point = {}
        for name, mean in means(samples).items():
            what = f"{self.msginfo}: the nominal value of {name!r} (set it in nominal_at)"
            point[name] = as_levels(what, chosen.get(name, mean), mean.shape).reshape(mean.shape)
        return self._ready().roles.point(point, samples.units)

    def _check_names(self, option: str, given: Mapping[str, Any], known: list[str]) -> None:
        for name in given:
            if name not in known:
                raise ValueError(
                    f"{self.msginfo}: {option} names {name!r}, which is not sampled. "
                    + suggestion(name, known)
                )

    def get_responses(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Return the group's responses. The connections are known by now, so check them too."""
        if self._choices() != self._set_up_with:
            raise RuntimeError(
                f"{self.msginfo}: its options or risks have changed. Call setup() again."
            )
        if not self._warned and self.options["samples"].weights is not None:
            self._warned = True
            self._warn_of_unweighted_use()
        return super().get_responses(*args, **kwargs)

    def _choices(self) -> list[Any]:
        return [*(id(self.options[name]) for name in _READ_AT_SETUP), *self._risks]

    def _warn_of_unweighted_use(self) -> None:
        wiring = Wiring(self)
        risks = {component.pathname for component in wiring.root.system_iter(typ=RiskComp)}
        for source in self.sample_outputs():
            for target in wiring.graph.successors(source):
                inside = target.startswith(self._sampled.pathname + ".")
                if not inside and not risks & wiring.downstream(target):
                    warnings.warn(
                        f"{self.msginfo}: its samples are weighted, and {target!r} takes them "
                        "without their weights. Make sure that it uses samples.weights.",
                        RiskWarning,
                        stacklevel=2,
                    )

    def _ready(self) -> Evaluator:
        if self._evaluator is None:
            raise RuntimeError(f"{self.msginfo}: call the Problem's setup() first.")
        return self._evaluator

    # What risk components, certification and optimization ask of a group, beside its
    # ``sampled_model``. These are no public API.

    def sample_outputs(self) -> dict[str, str]:
        """Return the model's name for each array of samples, by its absolute name."""
        return {self._sampled.get_source(own): name for name, own in self._names.items()}

    def info_on(self, output: str) -> SampleInfo:
        """Describe the samples of one of the model's outputs."""
        return replace(self._info, failure_value=self._failure_values.get(output))

    @property
    def samples_in_use(self) -> SampleSet:
        """The samples of the next run: the option, or the fewer that `use_samples` gave."""
        return self._in_use

    @property
    def sampled_path(self) -> str:
        """The path of the subsystem that stands for the model at the samples."""
        return self._sampled.pathname

    @property
    def most_samples(self) -> float:
        """The most samples that the group can be set up with, in the form that it has now."""
        if not isinstance(self._sampled, VectorisedGroup):
            return math.inf
        return 0 if self._ready().roles.interface.has_dense_partials else 2**18

    def has_room_for(self, count: int) -> bool:
        """Whether `use_samples` can take this many. A subsystem runs all of its rows."""
        room = len(self.options["samples"])
        return count == room if isinstance(self._sampled, VectorisedGroup) else count <= room

    def use_samples(self, samples: SampleSet) -> None:
        """Take other samples with no new setup. Fewer than the option's fill the first rows."""
        self._sampled.use_columns(self._ready().roles.columns(samples, samples.units))
        self._describe(samples)
        if len(samples) == len(self.options["samples"]):
            self.options["samples"] = samples
            self._set_up_with = self._choices()

    def forget_runs(self) -> None:
        """Use no earlier run again: the user may have edited the model since."""
        self.use_samples(self._in_use)
        self._ready().nominal_runs.clear()

    def check_unaltered(self, after_run: bool = False) -> None:
        """Refuse a model that is a subsystem, and differs from its other copies."""
        if isinstance(self._sampled, VectorisedGroup):
            self._sampled.check_unaltered()
            if after_run:
                self._sampled.check_like_its_copies()

    def _describe(self, samples: SampleSet) -> None:
        self._in_use = samples
        self._info = SampleInfo(
            samples.probabilities,
            samples.population,
            self._ready().keep_going,
            None,
            samples.origin,
            len(samples),
        )

    def _design(self) -> dict[str, Array]:
        """Return the exposed inputs as the last run had them, flat and in the model's units."""
        roles = self._ready().roles
        return read_design(roles, self._holder.get_nonlinear_vectors()[0]) if roles.exposed else {}

    def _varied(self) -> tuple[str, ...]:
        roles = self._ready().roles
        return varied_inputs(roles, self._holder) if roles.exposed else ()

    @property
    def _holder(self) -> om.ExplicitComponent:
        """The component that takes the exposed inputs, if there are any."""
        return self._sampled.design if isinstance(self._sampled, VectorisedGroup) else self._sampled
