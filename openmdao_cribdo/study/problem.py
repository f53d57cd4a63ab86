"""The user's Problem, seen as risks, sampled models and a design."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import Exact, Form, Held
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.sampling.adaptive_pof_comp import AdaptivePoFComp
from openmdao_cribdo.sampling.cautions import listed
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.tracked_risk import TrackedRisk, in_model_units, track


class RiskProblem:
    """A Problem that is finally set up. ``notes`` gathers what its certificate must say."""

    def __init__(self, prob: om.Problem) -> None:
        self.prob = prob
        self.notes: list[str] = []
        self.is_without_samples = False
        self.refresh()
        if not self.risks:
            raise ValueError(
                "The problem has no risk component, so there is nothing to certify. "
                "Add one with SamplingGroup.add_risk."
            )

    def refresh(self) -> None:
        """Find the risks and the groups, as they are after the latest setup."""
        model = self.prob.model
        wiring = Wiring(model)
        responses = wiring.responses()  # The systems check themselves.
        self.groups: list[SamplingGroup] = [
            *model.system_iter(include_self=True, typ=SamplingGroup)
        ]
        self.components: list[RiskComp] = list(model.system_iter(typ=RiskComp))
        self.risks = [
            track(component, self.prob, wiring, responses)
            for component in model.system_iter(typ=(RiskComp, AdaptivePoFComp))
        ]
        self._by_name = {risk.name: risk for risk in self.risks}
        holders = model.system_iter(include_self=True, typ=(SamplingGroup, AdaptivePoFComp))
        self.models: list[SampledModel] = [holder.sampled_model for holder in holders]
        self._check_submodels(model)

    def _check_submodels(self, model: System) -> None:
        for holder in model.system_iter(typ=om.SubmodelComp):
            inner = _openmdao.submodel_of(holder)
            self._check_submodels(inner)
            for component in inner.system_iter(typ=(RiskComp, AdaptivePoFComp)):
                what = f"The risk {component.pathname!r} is in the SubmodelComp {holder.pathname!r}"
                if component.risk.limit is not None and not _openmdao.optimizes_itself(holder):
                    raise ValueError(
                        f"{what}, where its limit can be neither enforced nor certified. Move its "
                        "SamplingGroup out: the SubmodelComp may be the group's model instead."
                    )
                self.note(f"{what}, and is NOT certified.")

    def note(self, text: str, warn: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if warn:
                warnings.warn(text, RiskWarning, stacklevel=2)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Span a call: tell the user of oddities before any long work, and close stores after."""
        try:
            for group in self.groups:
                group.forget_runs()
            self._note_oddities()
            yield
        finally:
            for model in self.models:
                model.evaluator.dispatcher.release_store()

    def _note_oddities(self) -> None:
        for system in self.prob.model.system_iter(include_self=True):
            for name in _openmdao.declared_too_late(system):
                self.note(
                    f"{name!r} was declared to the driver after setup(), so it is ignored, as "
                    "under run_driver. Call setup() again to have it count."
                )
        for model in self.models:
            limited = [str(r.output) for r in self.risks_of(model) if r.limited.any()]
            for caution in model.cautions(limited):
                self.note(caution.text, warn=True)
            if "samples" in model.evaluator.unbounded_trim:
                names = listed(model.evaluator.roles.choices.trim)
                self.note(f"A sample that needs {names} beyond the bounds fails every limit.")

    @property
    def runs(self) -> int:
        """The runs of all the sampled models so far."""
        return sum(model.runs for model in self.models)

    @property
    def coarse_runs(self) -> int:
        """The runs of their ``low_fidelity`` models."""
        return sum(coarse.runs for model in self.models if (coarse := model.coarse()))

    def risk(self, name: str) -> TrackedRisk:
        return self._by_name[name]

    def risks_of(self, model: SampledModel) -> list[TrackedRisk]:
        """Return the risks whose samples depend on a model."""
        return [risk for risk in self.risks if model in risk.models]

    def own_variables(self) -> set[str]:
        return own_variables(self.prob)

    def other_users(self, group: SamplingGroup) -> list[str]:
        """Return the inputs and responses that take a group's samples and are no risk's own."""
        wiring, sources = Wiring(group), group.sample_outputs()
        own = {f"{risk.name}.samples" for risk in self.risks if risk.output}
        targets = [target for source in sources for target in wiring.graph.successors(source)]
        inside = group.sampled_path + "."
        others = [name for name in targets if name not in own and not name.startswith(inside)]
        return others + sorted(wiring.responses() & set(sources))

    def design(self, with_own: bool = False) -> dict[str, Array]:
        """Return the user's design variables, or the risks' too, by names that outlast a setup."""
        hidden = set() if with_own else self.own_variables()
        return {
            name: self.prob.get_val(meta["source"], copy=True)
            for name, meta in _openmdao.driver_metadata(self.prob)[0].items()
            if meta["source"] not in hidden
        }

    def objective(self) -> float | None:
        """Return the objective in the model's units, if there is exactly one."""
        objectives = _openmdao.driver_metadata(self.prob)[1]
        if len(objectives) != 1:
            return None
        ((name, meta),) = objectives.items()
        value = self.prob.driver.get_objective_values(driver_scaling=False)[name]
        return float(np.ravel(in_model_units(value, meta))[0])

    def go_to(self, design: Mapping[str, Array]) -> None:
        for name, value in design.items():
            self.prob.set_val(_openmdao.driver_metadata(self.prob)[0][name]["source"], value)

    def evaluate(self) -> None:
        """Run the model at the current design, for no recorder."""
        with _openmdao.unrecorded(self.prob.model):
            self.prob.model.run_solve_nonlinear()

    def evaluate_without_samples(self) -> None:
        """Run all but the samples and their risks. This gives each sampled model its design."""
        with ExitStack() as stack:
            for model in self.models:
                stack.enter_context(model.paused())
            stack.enter_context(self.in_forms({c.pathname: Held() for c in self.components}))
            stack.callback(setattr, self, "is_without_samples", False)
            self.is_without_samples = True
            self.evaluate()

    @contextmanager
    def in_forms(self, forms: Mapping[str, Form]) -> Iterator[None]:
        """Have the risk components of these names take these forms. No setup may come between."""
        with ExitStack() as stack:
            for component in self.components:
                if component.pathname in forms:
                    stack.enter_context(component.in_form(forms[component.pathname]))
            yield

    @contextmanager
    def inspected(self) -> Iterator[None]:
        """Let the model be run with exact measures, and leave no trace in it or its recorders."""
        vectors = self.prob.model.get_nonlinear_vectors()
        saved = [vector.asarray(copy=True) for vector in vectors]
        exact = {component.pathname: Exact() for component in self.components}
        try:
            with self.in_forms(exact), _openmdao.unrecorded(self.prob.model):
                yield
        finally:
            for vector, values in zip(vectors, saved, strict=True):
                vector.asarray()[:] = values


def own_variables(prob: om.Problem) -> set[str]:
    """Return the sources of the risk components' gamma, lam and slack variables."""
    return {
        prob.model.get_source(f"{component.pathname}.{name}")
        for component in prob.model.system_iter(typ=RiskComp)
        for name in component.own_variables
    }
