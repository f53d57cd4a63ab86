"""Where the runs for each of a problem's risks come from, as models of the loop.

They go by the names of systems, so they outlast a new setup.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures import systems
from openmdao_cribdo.rbdo.design_problem import Model
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.sampling.sampled_model import SampledModel, Slopes
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.limit_states import ModelState, ProblemState, stacked
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk
from openmdao_cribdo.uncertainty.joint import JointDistribution

_STATES_KEPT, _NOMINALS_KEPT = 3, 8


class Source(Model):
    """Risks that have no model of their own to run: measured data, or the whole problem."""

    def __init__(self, problem: RiskProblem, name: str, risks: Sequence[TrackedRisk]) -> None:
        self._problem, self.name, self.names = problem, name, [risk.name for risk in risks]
        self.requirements, self.first = [], dict[str, int]()
        size = 0
        for risk in risks:
            is_whole = not isinstance(self, WrappedModel)
            self.first[risk.name] = size
            self.requirements += _requirements(risk, size, is_whole)
            size += len(risk.low) if is_whole else risk.size

    @property
    def risks(self) -> list[TrackedRisk]:
        return [self._problem.risk(name) for name in self.names]

    def distributions(self) -> list[JointDistribution]:
        return [g.sampled_model.uncertainty for g in self.groups if g.sampled_model.uncertainty]

    @property
    def groups(self) -> list[SamplingGroup]:
        """The groups whose samples make its standard normals, in order."""
        return ProblemState(self._problem, self.risks).groups if self.risks[0].can_draw else []

    def state_at(self, design: Array | None) -> LimitState:
        return ProblemState(self._problem, self.risks if self.risks[0].can_draw else [])

    def design(self) -> Array:
        return np.empty(0)

    def nominal(self, design: Array, gradients: bool) -> tuple[Array, Array | None]:
        raise NotImplementedError("Only a wrapped model has a nominal point.")


class WrappedModel(Source):
    """The risks that come straight from one sampled model.

    While it ``is_driven``, every run is made with the gradients that the driver will ask for.
    """

    def __init__(self, problem: RiskProblem, name: str, risks: Sequence[TrackedRisk]) -> None:
        super().__init__(problem, name, risks)
        self.is_driven, self._varied = False, self.sampled.varied()
        self._states: dict[bytes, ModelState] = {}
        self._nominals: dict[bytes, tuple[dict[str, Array], Slopes | None]] = {}

    @property
    def sampled(self) -> SampledModel:
        return next(model for model in self._problem.models if model.path == self.name)

    def design(self) -> Array:
        return self.flat(self.sampled.design()).real

    def flat(self, inputs: Mapping[str, Array]) -> Array:
        return np.concatenate([np.empty(0), *(inputs[name] for name in self._varied)])

    def by_input(self, array: Array) -> dict[str, Array]:
        """Split the last axis of an array among the inputs that the driver moves."""
        exposed = self.sampled.evaluator.roles.exposed
        ends = np.cumsum([exposed[name].size for name in self._varied])
        return dict(zip(self._varied, np.split(array, ends[:-1], axis=-1), strict=False))

    def distributions(self) -> list[JointDistribution]:
        return [] if self.sampled.uncertainty is None else [self.sampled.uncertainty]

    @property
    def groups(self) -> list[SamplingGroup]:
        return [group for group in self._problem.groups if group.pathname == self.name]

    def state_at(self, design: Array | None) -> ModelState:
        design = self.design() if design is None else design
        key = design.tobytes() + repr(self.sampled.evaluator.discrete_key).encode()
        state = self._states.pop(key, None) or ModelState(
            self.sampled, self.risks, self.by_input(design)
        )
        state.is_driven, state.has_run = self.is_driven, state.has_run or bool(self._nominals)
        self._states = dict(list(self._states.items())[1 - _STATES_KEPT :]) | {key: state}
        return state

    def nominal(self, design: Array, gradients: bool) -> tuple[Array, Array | None]:
        risks, (outputs, slopes) = self.risks, self.nominal_outputs(design, gradients)
        shaped = {
            y: outputs[y].reshape(self.sampled.variable(y).stacked(1)) for y in self.sampled.outputs
        }
        values = np.concatenate([risk.members(shaped)[:, 0] for risk in risks])
        if slopes is None:
            return values, None
        return values, np.hstack(
            [values[:, None][:, :0], *(stacked(risks, slopes, x) for x in self._varied)]
        )

    def nominal_outputs(
        self, design: Array, gradients: bool
    ) -> tuple[dict[str, Array], Slopes | None]:
        """Return the model's own outputs at the nominal point. One run serves them all."""
        key, model = design.tobytes(), self.sampled
        if key not in self._nominals or (gradients and self._nominals[key][1] is None):
            outputs = list(dict.fromkeys([*model.nominal_outputs, *model.outputs]))
            found = model.nominal(self.by_input(design), outputs, self._varied * gradients)
            self._nominals = dict(list(self._nominals.items())[1 - _NOMINALS_KEPT :])
            self._nominals[key] = found if gradients else (found[0], None)
        return self._nominals[key]


def sources_of(problem: RiskProblem) -> list[Source]:
    """Return the sources of all the risks. Each risk is in exactly one."""
    drawn = [risk for risk in problem.risks if risk.can_draw]
    found: list[Source] = [
        WrappedModel(problem, model.path, [risk for risk in drawn if risk.model is model])
        for model in problem.models
    ]
    for name, risks in (
        ("the data", [risk for risk in problem.risks if not risk.can_draw]),
        ("the problem", [risk for risk in drawn if risk.model is None]),
    ):
        found += [Source(problem, name, risks)] if risks else []
    return found


def _requirements(risk: TrackedRisk, first: int, is_whole: bool) -> list[Requirement]:
    """``first`` is its first entry in the limit state, which has whole systems if ``is_whole``."""
    definition, count = risk.risk, len(risk.low)
    cut_sets = [((first + entry,),) for entry in range(count)]
    if definition.system and not is_whole:
        sets = systems.cut_sets(definition.system, risk.size)
        cut_sets = [tuple(tuple(first + entry for entry in cut) for cut in sets)]  # type: ignore[list-item]
    is_mirrored = definition.sign < 0 and not definition.is_probability
    lows, highs = (-risk.high, -risk.low) if is_mirrored else (risk.low, risk.high)
    return [
        Requirement(
            definition.measure,
            cut_sets[entry],
            threshold=float(level) if definition.is_probability and level is not None else None,
            p=float(np.clip(high, 0, 1)) if definition.is_probability and high < np.inf else risk.p,
            low=float(low),
            high=float(high),
            name=risk.name,
            entry=entry,
            is_driven=bool(risk.used_outputs),
            is_objective=risk.is_objective,
            is_certain=risk.is_deterministic,
        )
        for entry, (level, low, high) in enumerate(zip(risk.levels, lows, highs, strict=True))
    ]
