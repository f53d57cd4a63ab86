"""A user's model, evaluated at every sample of its uncertain inputs."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import CITATION, RiskComp
from openmdao_cribdo.components.sample_source import SampleInfo, SampleSource
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.errors import RiskWarning, check_memory
from openmdao_cribdo.measures.validation import as_levels
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.exposed import ExposingComp
from openmdao_cribdo.sampling.group_risks import Risk, failure_values
from openmdao_cribdo.sampling.handover import handed_over
from openmdao_cribdo.sampling.model_comp import ModelComp
from openmdao_cribdo.sampling.options import declare_group_options
from openmdao_cribdo.sampling.outer_problem import OuterProblem
from openmdao_cribdo.sampling.roles import Choices, check_sampled, local_name
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.sampling.vectorised import VectorisedGroup, fits_as_subsystem
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import means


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
        of_any_group = set(self.options)
        declare_group_options(self.options)
        self._read_at_setup = set(self.options) - of_any_group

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
            self._evaluator.dispatcher.close()

    def setup(self) -> None:
        if (kept := handed_over(self)) is None:
            self._evaluator = self._new_evaluator()
        else:
            self._evaluator, self.options["samples"] = kept
        evaluator, samples, risks = self._evaluator, self.options["samples"], self._risks
        self._warned, self._set_up_with, roles = False, self._choices(), evaluator.roles
        for name in self.options["outputs"]:
            roles.output("outputs", name)
        bound = {name: risk.bind(name, evaluator, len(samples)) for name, risk in risks.items()}
        shown = {name: f"{name}_samples" for name in self.options["outputs"]} | dict(bound.values())
        if not shown:
            raise ValueError(f"{self.msginfo}: nothing is sampled. Give outputs, or call add_risk.")
        self._failure_values = failure_values(evaluator, self.options["failure_value"], shown)
        entries = sum(roles.variable(name).size for name in shown)
        check_memory(len(samples), 8 * entries * (8 + sum(v.size for v in roles.exposed.values())))
        limited = (n for n, risk in risks.items() if risk.component.options["limit"] is not None)
        evaluator.cautions.limited = [bound[name][0] for name in limited]
        evaluator.cautions.outer = self._outer
        if self.options["low_fidelity"] is not None and evaluator.coarse is None:
            evaluator.add_coarse(self.options["low_fidelity"], list(shown))

        self._add_sampled(shown)
        asked = [*self.options["nominal"], *roles.constraints.nominal_outputs]
        nominal = tuple(dict.fromkeys([*asked, *self.readouts]))
        readouts = [name for name in self.readouts if name not in asked]
        if nominal:
            self._add_nominal(nominal, readouts)
        for name, (of, _) in bound.items():
            self.add_subsystem(name, risks[name].component)
            self.connect(shown[of], f"{name}.samples")
        self.sampled_model = SampledModel(
            self.pathname,
            evaluator,
            tuple(shown),
            self._failure_values,
            samples.origin and samples.origin.uncertainty,
            samples.origin and samples.origin.seed,
            lambda: self._holder.read_design() if roles.exposed else {},
            lambda: self._holder.varied() if roles.exposed else (),
            self._nominal_point,
            nominal,
            cache(lambda: self._unread(readouts)),
        )

    def _add_sampled(self, shown: Mapping[str, str]) -> None:
        """``shown`` has the promoted name for the samples of each output."""
        evaluator, samples = self._ready(), self.options["samples"]
        self._names = names = {name: local_name(promoted) for name, promoted in shown.items()}
        columns = evaluator.roles.columns(samples, samples.units)
        if evaluator.as_subsystem is None:
            evaluator.as_subsystem = fits_as_subsystem(evaluator, len(samples), list(names))
        self._sampled: VectorisedGroup | ModelComp
        if evaluator.as_subsystem and evaluator.stand_in is None:
            self._sampled = VectorisedGroup(evaluator, columns, names)
        else:
            self._sampled = ModelComp(evaluator, columns, names, self._failure_values)
        self._add(
            "sampled", self._sampled, [*shown.values(), *["num_failed"] * evaluator.keep_going]
        )
        self._describe(samples)

    def _add_nominal(self, outputs: Sequence[str], readouts: Sequence[str]) -> None:
        evaluator, roles = self._ready(), self._ready().roles
        for name in outputs:
            if name in roles.choices.trim and name in roles.exposed:
                raise ValueError(
                    f"{self.msginfo}: nominal names {name!r}, which is an input of the group "
                    "and so has the outer problem's value there. Leave it out of nominal."
                )
            roles.output("nominal", name, sampled=False)
        names, point = {name: local_name(name) for name in outputs}, self._nominal_point()
        nominal = ModelComp(evaluator, point, names, None, evaluator.nominal_runs, readouts)
        self._add("nominal", nominal, outputs)

    def _add(self, role: str, system: System, outputs: Sequence[str]) -> None:
        """The group's name is in the system's, so that two groups can both promote everything."""
        roles = self._ready().roles
        inputs = (*roles.exposed, *roles.discrete)
        promoted = ([(local_name(name), name) for name in names] for names in (inputs, outputs))
        self.add_subsystem(f"{self.name or 'sampling'}_{role}", system, None, *promoted)

    def _unread(self, names: list[str]) -> list[str]:
        """Return those nominal outputs on which no objective or constraint depends."""
        if not names:
            return []
        wiring = Wiring(self)
        responses = wiring.responses()
        return [name for name in names if not responses & wiring.downstream(self.get_source(name))]

    def _new_evaluator(self) -> Evaluator:
        options, stem = self.options, f".{self.name}."
        trim, samples = dict(options["trim"]), options["samples"]
        names = [meta["name"] for _, meta in _openmdao.declared_variables(_openmdao.root_of(self))]
        wished = [x for x in trim if any(n == x or f".{n}".endswith(stem + x) for n in names)]
        others = tuple(options["nominal_constraints"]), tuple(options["arguments"])
        choices = Choices(trim, *others, wished if options["inputs"] is None else ())
        return Evaluator.of(self, samples, choices)

    def _outer(self) -> OuterProblem:
        model = self.sampled_model
        nominal = {self.get_source(name): name for name in model.nominal_outputs}
        holder = self._holder if model.evaluator.roles.exposed else self._sampled
        return OuterProblem(model.evaluator, holder, model.varied(), self.sample_outputs(), nominal)

    def _nominal_point(self) -> dict[str, Array]:
        samples, chosen = self.options["samples"], self.options["nominal_at"]
        check_sampled(f"{self.msginfo}: nominal_at", chosen, samples.keys())
        point = {}
        for name, mean in means(samples).items():
            what = f"{self.msginfo}: the nominal value of {name!r} (set it in nominal_at)"
            point[name] = as_levels(what, chosen.get(name, mean), mean.shape).reshape(mean.shape)
        return self._ready().roles.point(point, samples.units)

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
        return [*(id(self.options[name]) for name in self._read_at_setup), *self._risks]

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

    @property
    def _holder(self) -> ExposingComp:
        """The component that takes the exposed inputs, if there are any."""
        return self._sampled.design if isinstance(self._sampled, VectorisedGroup) else self._sampled
