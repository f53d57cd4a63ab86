"""The user's Problem as the loop's `DesignProblem`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import ENTRIES, Form, taking_apart
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel
from openmdao_cribdo.rbdo.design_problem import BackOffs, DesignProblem, Model, Prices, Solution
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.study.design_space import DesignSpace
from openmdao_cribdo.study.driver_runner import DriverRunner
from openmdao_cribdo.study.first_step import first_step_lengthened
from openmdao_cribdo.study.multipliers import multipliers
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.resampling import samples_in_use, use_samples
from openmdao_cribdo.study.restarts import loosen_tolerance, scale_objective, settings_kept
from openmdao_cribdo.study.sources import Source, WrappedModel, sources_of
from openmdao_cribdo.study.stand_in import StandIn
from openmdao_cribdo.study.tail_rows import tail_rows
from openmdao_cribdo.study.widened_samples import widened_samples
from openmdao_cribdo.uncertainty.sample_set import Origin, subset, with_provenance
from openmdao_cribdo.uncertainty.uncertainty import from_normal

# A series is taken apart from this many entries and variables. The multipoint beam, with five
# variables, and the side impact, with ten curved entries, do better whole.
_LONG_SERIES = 16
# With this many numbers in the arrays of samples, a new setup is quicker than a few gradients.
_MOST_IDLE = 2**14
# The first rounds are corrected to first order only, which is off by more than this part of the
# objective. Later ones know it to a hundred times the second, and the trimmed wing would follow
# smaller gains for fifty iterations.
_ROUGH, _FINE = 1e-3, 1e-5
WEIGHTED = "importance"  # The method in the origin of samples that importance sampling has drawn.


class OpenMDAOProblem(DesignProblem):
    """``judged`` gives the risks that the driver did not use their values after a stand-in."""

    models: Sequence[Source]

    def __init__(self, problem: RiskProblem) -> None:
        self.problem, self._sources = problem, sources_of(problem)
        self.models = [source for source in self._sources if source.requirements]
        self.follows_gradients = bool(problem.prob.driver.supports["gradients"])
        self._start, self._coarse_start = self.counts(), problem.coarse_runs
        self._stand_ins: dict[Model, StandIn] = {}
        self._outputs: dict[str, Array] = {}  # The risks' last values under the stand-ins.
        self._prices: Prices | None = None
        self.judged: Sequence[Judgement] = ()
        self.has_own_values = True  # Whether the risks have been run on the problem's own samples.

    @cached_property
    def runner(self) -> DriverRunner:
        return DriverRunner(self.problem)

    def counts(self) -> tuple[int, int]:
        return self.problem.runs, sum(model.linearizations for model in self.problem.models)

    @property
    def runs(self) -> int:
        return self.problem.runs - self._start[0]

    @property
    def gradients(self) -> int:
        return self.counts()[1] - self._start[1]

    @property
    def coarse_runs(self) -> int:
        return self.problem.coarse_runs - self._coarse_start

    def result(self) -> tuple[Any, float | None]:
        return self.problem.design(), self.problem.objective()

    def go_to(self, design: Any) -> None:
        self.problem.go_to({n: v for n, v in design.items() if n in self.problem.design()})

    def best(self) -> tuple[Any, float | None] | None:
        best = self.runner.best
        return None if best.design is None else (best.design, best.unscaled)

    def note(self, text: str, warn: bool = False) -> None:
        self.problem.note(text, warn)

    def fingerprint(self) -> Sequence[object]:
        """The samples' seeds and the design, rounded so that another machine's digits agree."""
        return [
            (model.seed, [np.float32(value.real).tobytes() for value in model.design().values()])
            for model in self.problem.models
        ]

    def objections(self) -> dict[str, str]:
        for group in self.problem.groups:
            group.check_unaltered(after_run=self.has_own_values)
        found = {}
        for risk in self.problem.risks:
            for model in risk.models:
                outputs = model.outputs if risk.output is None else [risk.output]
                for caution in model.cautions(outputs):
                    if caution.bars and set(caution.outputs) & set(outputs):
                        found[risk.name] = caution.text
        return found

    def prepare(self, with_samples: bool) -> None:
        if with_samples:
            self.problem.evaluate()
        else:
            self.problem.evaluate_without_samples()

    def solve(
        self, back_offs: BackOffs, tolerance: float = 0.0, is_rough: bool = False
    ) -> Solution:
        by_name = {own.name: np.zeros(len(self.problem.risk(own.name).low)) for own in back_offs}
        for own, back_off in back_offs.items():
            by_name[own.name][own.entry] = back_off
        self.runner.back_offs = by_name
        with settings_kept(self.problem):
            loosen_tolerance(self.problem, tolerance)
            self.runner.approach() if is_rough else self.runner.solve()
        return Solution(self.runner.broken, self.runner.stall)

    def settle(self) -> Solution:
        self.runner.settle()
        self.runner.check_constraints()
        return Solution(self.runner.broken, self.runner.stall)

    def sample_count(self) -> int:
        return sum(len(group.options["samples"].whole) + 2 for group in self.problem.groups)

    def sampled(self, requirement: Requirement) -> Empirical | None:
        component = self.problem.risk(requirement.name).component
        if not (self.has_own_values and isinstance(component, RiskComp)):
            return None
        return component.current_entries()[requirement.entry].exact

    def constrained(self, requirement: Requirement) -> tuple[str, float]:
        risk = self.problem.risk(requirement.name)
        is_own = isinstance(risk.component, RiskComp) and not risk.constraints
        output = risk.component.limited_output if is_own else risk.risk.measure
        sign = 1.0 if output.endswith("pof") else risk.risk.sign
        return output, sign * float(risk.value(output)[requirement.entry])

    def use_points(self, points: Mapping[Model, tuple[Array, Array]]) -> None:
        samples = {}
        for model, (drawn, mass) in points.items():
            assert isinstance(model, WrappedModel)
            uncertainty, seed = model.sampled.uncertainty, model.sampled.seed
            assert uncertainty is not None and seed is not None
            origin = Origin(uncertainty, WEIGHTED, seed)
            samples[model.name] = with_provenance(
                from_normal(uncertainty, drawn, mass), origin, len(mass)
            )
        use_samples(self.problem, samples, lasting=True)
        with held_back():
            self.problem.evaluate()

    @contextmanager
    def widened(self, models: Sequence[Model]) -> Iterator[dict[Model, Array]]:
        own, found = samples_in_use(self.problem), dict[Model, Array]()
        samples: dict[str, Any] = {}
        for model in models:
            assert isinstance(model, Source)
            points, wide = widened_samples(model)
            found, samples = found | ({model: points} if len(points) else {}), samples | wide
        use_samples(self.problem, samples, lasting=False)
        try:
            yield found
        finally:
            use_samples(self.problem, {name: own[name] for name in samples}, lasting=False)

    def tail_rows(self, is_widened: bool) -> dict[Model, Array]:
        found = tail_rows(self.runner, is_widened)
        return {source: found[source.name] for source in self._sources if source.name in found}

    @contextmanager
    def only(self, rows: Mapping[Model, Array]) -> Iterator[None]:
        full = samples_in_use(self.problem)
        try:
            parts = {m.name: subset(full[m.name], np.flatnonzero(own)) for m, own in rows.items()}
            use_samples(self.problem, parts, lasting=False)
            yield
        finally:
            use_samples(self.problem, full, lasting=False)

    @contextmanager
    def standing_in(self) -> Iterator[set[Requirement]]:
        """Afterwards each group has its own samples again, which are not run."""
        problem, own = self.problem, samples_in_use(self.problem)
        wrapped = [source for source in self._sources if isinstance(source, WrappedModel)]
        self._stand_ins = {model: StandIn(model, self.follows_gradients) for model in wrapped}
        self.has_own_values = False
        apart = {own for own in self.requirements if self._is_long_series(own)}
        # A subsystem cannot be stood in for, and OpenMDAO passes over rows that are not in use.
        sizes = [
            len(own[m.name]) * sum(risk.size for risk in m.risks) for m in wrapped if m.name in own
        ]
        anew = bool(apart) or sum(sizes) > _MOST_IDLE
        anew |= any(model.sampled.evaluator.as_subsystem for model in wrapped)
        try:
            for model, stand_in in self._stand_ins.items():
                assert isinstance(model, WrappedModel)
                model.is_driven, model.sampled.evaluator.stand_in = self.follows_gradients, stand_in
            few = {
                m.name: subset(own[m.name], np.arange(s.count) % len(own[m.name]))
                for m, s in self._stand_ins.items()
            }
            with held_back(), taking_apart({own.name for own in apart}):
                use_samples(problem, few, lasting=False, anew=anew)
            problem.evaluate_without_samples()
            yield apart
        finally:
            with ExitStack() as stack:
                stack.callback(_dismiss_stand_ins, wrapped)
                if anew:  # Otherwise they answer once more, from the nominal runs that they have.
                    stack.close()
                self._give_back(own, anew=anew)

    def solve_corrected(
        self, corrected: Mapping[Model, CorrectedModel], is_rough: bool
    ) -> Solution:
        forms = self._forms(corrected, False)
        # The entries of a series that is taken apart keep it within its limit, which is eased.
        levels = [level for each in corrected.values() for level in each.levels.values()]
        self.runner.back_offs = {
            x.requirement.name: np.array([-x.deviation]) for x in levels if x.entries is not None
        }
        with warnings.catch_warnings(), settings_kept(self.problem):
            if any(own.is_objective and own.is_probability for own in self.requirements):
                with self.problem.in_forms(forms):  # It changes by orders from round to round.
                    self.problem.evaluate()
                    scale_objective(self.problem)
            if self.problem.own_variables():  # A stand-in has no use for gamma, lam or a slack.
                warnings.filterwarnings("ignore", "The following design variables have no")
            loosen_tolerance(self.problem, _ROUGH if is_rough else _FINE)
            with ExitStack() as stack:
                with self.problem.in_forms(forms):
                    stack.enter_context(first_step_lengthened(self.problem))
                self.runner.solve(forms, verify=not is_rough)
            self._prices = None
            if (
                self.follows_gradients
                and not self.runner.broken
                and DesignSpace.exists(self.problem)
            ):
                with self.problem.in_forms(forms):
                    self._prices = self._priced(corrected)
        self._remember()
        return Solution(self.runner.broken, self.runner.stall)

    def settle_corrected(self, corrected: Mapping[Model, CorrectedModel]) -> Solution:
        with self.problem.in_forms(self._forms(corrected, True)):
            self.runner.record()
            self.runner.check_constraints()
        self._remember()
        return Solution(self.runner.broken, self.runner.stall)

    def prices(self) -> Prices | None:
        return self._prices

    def _forms(self, corrected: Mapping[Model, CorrectedModel], is_final: bool) -> dict[str, Form]:
        forms: dict[str, Form] = {}
        for model, each in corrected.items():
            self._stand_ins[model].corrected = each
            forms |= self._stand_ins[model].forms(is_final)
        return forms

    def _priced(self, corrected: Mapping[Model, CorrectedModel]) -> Prices:
        (sign, rates), of_levels, of_entries = multipliers(self.problem), {}, {}
        deviations = {
            r: c.deviations(x)
            for c in corrected.values()
            for r, x in c.levels.items()
            if x.entries is not None
        }
        for own, level in (pair for each in corrected.values() for pair in each.levels.items()):
            risk, of_levels[own] = self.problem.risk(own.name), 0.0
            assert isinstance(risk.component, RiskComp)
            for output in set(risk.component.formulas()) - {"std"}:
                if (rate := rates.get(f"{own.name}.{output}")) is not None:
                    factor = level.p / level.scale if output.endswith("pof") else risk.risk.sign
                    of_levels[own] += rate[own.entry] * factor
            if (rate := rates.get(f"{own.name}.{ENTRIES}")) is not None:
                of_entries[own] = np.abs(rate) / deviations[own]
                of_levels[own] += sign * of_entries[own].sum()
        return Prices(self.problem.objective() or 0.0, sign, of_levels, of_entries)

    def _is_long_series(self, own: Requirement) -> bool:
        """One constraint on many entries that bind is a ridge, on which a driver takes hundreds of
        iterations. A constraint on each makes a corner, which takes a few."""
        risk = self.problem.risk(own.name)
        is_plain = risk.risk.limit is not None and not (own.is_objective or risk.constraints)
        is_whole = own.is_series and len(own.entries) == risk.size >= _LONG_SERIES
        is_wide = sum(map(np.size, self.problem.design().values())) >= _LONG_SERIES
        return is_plain and is_whole and is_wide and own.has_tail and not own.is_certain

    def _remember(self) -> None:
        for component in self.problem.components:
            for name in (f"{component.pathname}.{output}" for output in component.formulas()):
                self._outputs[name] = self.problem.prob.get_val(name, copy=True)

    def _give_back(self, own: Mapping[str, Any], anew: bool) -> None:
        problem = self.problem
        with held_back():
            use_samples(problem, own, lasting=False, anew=anew)
        for risk in (risk for risk in problem.risks if not risk.used_outputs):
            found = [
                j.interval.estimate for j in self.judged if j.estimate.requirement.name == risk.name
            ]
            sign = 1.0 if risk.risk.is_probability else risk.risk.sign
            self._outputs[risk.measure_output] = sign * np.resize(found or np.nan, risk.shape or 1)
        for name, value in self._outputs.items():
            problem.prob.set_val(name, value)
        for name in (name for group in problem.groups for name in group.sample_outputs()):
            problem.prob.set_val(name, np.nan)
        problem.evaluate_without_samples()


def _dismiss_stand_ins(models: list[WrappedModel]) -> None:
    for model in models:
        model.sampled.evaluator.stand_in, model.is_driven = None, False
