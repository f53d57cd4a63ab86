"""Pass a corrected model's levels to the user's driver, through the problem's own components.

The rows of a group's samples only carry the derivatives: each risk has one, with a level in each
entry. Its component is put in a `Form` that reads the levels themselves.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import Form, Formula, Held
from openmdao_cribdo.components.terms import Entry, Term
from openmdao_cribdo.measures.risk import PROBABILITIES
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level
from openmdao_cribdo.study.sources import WrappedModel
from openmdao_cribdo.study.tracked_risk import TrackedRisk


class StandIn:
    """Answers for one model while its evaluator has it. ``count`` is the rows that it fills."""

    def __init__(self, model: WrappedModel, follows_gradients: bool) -> None:
        self._model, self._follows_gradients = model, follows_gradients
        self._risks = [risk for risk in model.risks if risk.used_outputs]
        self.corrected: CorrectedModel | None = None
        self.design = np.empty(0)  # That of the last evaluation.
        self._rows: dict[tuple[str, bool], int] = {}  # By risk, and whether for its deviation.
        taken = dict.fromkeys(model.sampled.outputs, 0)
        for risk in self._risks:
            for is_scatter in (False, True)[: 1 + ("std" in risk.used_outputs)]:
                self._rows[risk.name, is_scatter] = taken[str(risk.output)]
                taken[str(risk.output)] += 1
        self.count = max(1, *taken.values())

    def forms(self, is_final: bool) -> dict[str, Form]:
        """Return the form of each of the model's risks."""
        forms: dict[str, Form] = dict.fromkeys(self._model.names, Held())
        for risk in self._risks:
            rows = [self._rows.get((risk.name, is_scatter)) for is_scatter in (False, True)]
            forms[risk.name] = _Levels(self, risk, self.levels_of(risk), rows, is_final)
        return forms

    def levels_of(self, risk: TrackedRisk) -> list[Level]:
        assert self.corrected is not None
        return [each for own, each in self.corrected.levels.items() if own.name == risk.name]

    def values(self, design: Mapping[str, Array], nominal: bool) -> dict[str, Array]:
        self.design, step = self._flat(design), self._model.flat(design).imag
        if nominal:
            found = dict(self._model.nominal_outputs(self.design, self._asks_at_once)[0])
        else:
            if self.corrected is not None:
                self.corrected.changes(self.design, self._asks_at_once)
            sampled = self._model.sampled
            found = {y: np.zeros((self.count, sampled.variable(y).size)) for y in sampled.outputs}
        if step.any():  # A complex step passes through the local linear map.
            steps = self._model.by_input(step)
            for (output, name), block in self.derivatives(design, nominal).items():
                found[output] = found[output] + 1j * block @ steps[name]
        return found

    def derivatives(
        self, design: Mapping[str, Array], nominal: bool
    ) -> dict[tuple[str, str], Array]:
        at, sampled = self._flat(design), self._model.sampled
        if nominal:
            of = self._model.nominal_outputs(at, True)[1] or {}
            return {(y, x): m[None] for y in sampled.nominal_outputs for x, m in of[y].items()}
        assert self.corrected is not None
        blocks = {
            y: np.zeros((self.count, sampled.variable(y).size, len(at))) for y in sampled.outputs
        }
        for risk in self._risks:
            for is_scatter in (False, True)[: 1 + ((risk.name, True) in self._rows)]:
                levels = self.levels_of(risk)
                slopes = np.vstack(
                    [self.corrected.carried(x, at, True, is_scatter)[1] for x in levels]
                )
                row, count = self._rows[risk.name, is_scatter], len(slopes)
                blocks[str(risk.output)][row, :count] = slopes / risk.factors[:count, None]
        split = {y: self._model.by_input(block) for y, block in blocks.items()}
        return {(y, x): m for y in split for x, m in split[y].items()}

    def _flat(self, design: Mapping[str, Array]) -> Array:
        """A driver's scaling rounds its start, which is no reason to run the model again."""
        found = self._model.flat(design).real.copy()
        if self.corrected is not None and np.allclose(found, self.corrected.centre, 1e-14, 0):
            return self.corrected.centre
        return found

    @property
    def _asks_at_once(self) -> bool:
        """A later gradient takes a second run, unless it is at the last point run here."""
        evaluator = self._model.sampled.evaluator
        is_last = (
            evaluator.is_plain and self.corrected is not None and not len(self.corrected.points)
        )
        return self._follows_gradients and not (
            is_last or evaluator.roles.interface.takes_differences
        )


class _Levels(Form):
    """A risk's outputs from its levels. For the driver, a limited one includes its back-off."""

    is_as_defined, is_smooth = False, True

    def __init__(
        self,
        stand_in: StandIn,
        risk: TrackedRisk,
        levels: list[Level],
        rows: list[int | None],
        is_final: bool,
    ) -> None:
        self._stand_in, self._levels, self._rows = stand_in, levels, rows
        self._straight = [] if is_final else risk.used_outputs
        self.scale = np.array([level.deviation for level in levels])

    def entries(self) -> tuple[Array, Array] | None:
        level, corrected = self._levels[0], self._stand_in.corrected
        if corrected is None or level.entries is None:
            return None
        values, units = (
            corrected.carried(level, self._stand_in.design)[0],
            corrected.deviations(level),
        )
        slopes = np.zeros((self._stand_in.count, len(units)))
        slopes[self._rows[0]] = 1 / units
        return (values - level.requirement.level) / units, slopes

    def term(self, output: str, entry: Entry, formula: Formula) -> Term:
        level, corrected, is_scatter = (
            self._levels[entry.index],
            self._stand_in.corrected,
            output == "std",
        )
        assert corrected is not None
        if is_scatter and self._rows[1] is None:
            return Term(level.deviation, lambda: np.zeros(entry.members.shape))
        values = corrected.carried(level, self._stand_in.design, False, is_scatter)[0]
        value, factor = float(values.max()), 1.0
        if output in PROBABILITIES:
            rise = (value - entry.level) / level.scale
            value, factor = level.p * (1 + rise), level.p / level.scale
            if output not in self._straight:
                z = special.ndtri(level.p) + rise * level.scale / level.deviation
                value, factor = (
                    special.ndtr(z),
                    np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / level.deviation,
                )

        def by_samples() -> Array:
            found = np.zeros(entry.members.shape)
            found[values.argmax(), self._rows[is_scatter]] = factor
            return found

        return Term(float(value), by_samples)
