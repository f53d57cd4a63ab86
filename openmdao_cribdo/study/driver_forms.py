"""Forms of a risk that an optimizer can follow where the risk itself is jagged or flat."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import Form, Formula
from openmdao_cribdo.components.limit import scale_of, tail_spread
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.terms import Entry, Term
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.smoothed import Smoothed, smoothed
from openmdao_cribdo.measures.systems import soft_margin
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk

# A system's kinks are rounded over this part of the spread of its tail. Left sharp, thirty bars in
# series cost SLSQP hundreds of passes.
_ROUNDING = 0.5
# The offset is right when it is off by this part of the scatter. That is less than the least
# back-off of a PoF limit, so the count of failed samples stays within it.
_SETTLED = 8e-6


class DriverForm(Form):
    """A quantile averaged over its neighbours, a system without kinks, and a bPoF with a slope.

    Smoothing moves a value. A constant offset moves it back, and `adjust` corrects that between
    runs of the driver: within a run, value and gradient must belong to one function.
    """

    def __init__(self, risk: TrackedRisk, smooth: bool, is_objective: bool) -> None:
        assert isinstance(risk.component, RiskComp)
        options, definition = risk.component.options, risk.risk
        self._outputs, self._p, self._is_objective = risk.used_outputs, risk.p, is_objective
        self._smoothing = options["smoothing"] if risk.has_tail else None
        self._by = "quantile" if definition.measure in ("pof", "quantile") else "superquantile"
        self._kernel = smooth and self._smoothing is None and "quantile" in self._outputs
        has_kinks = risk.has_tail and math.prod(risk.samples_shape[1:]) > 1
        has_kinks = has_kinks and "slack" not in risk.component.own_variables
        self._system = definition.system if smooth and has_kinks else None
        self._offsets, self._width = np.zeros(len(risk.low)), 0.0
        self.begin()
        self._is_limited = bool(risk.limited.any())
        self._spreads: dict[int, float] = {}
        self._last: dict[int, tuple[tuple, Empirical, Empirical | Smoothed, Array | None]] = {}

    @property
    def is_needed(self) -> bool:
        return self._kernel or bool(self._system) or "bpof" in self._outputs

    def begin(self) -> None:
        """Start another optimization, from the offsets and the width that the last one left."""
        self._allowances, self._errors = (
            np.zeros_like(self._offsets),
            np.full_like(self._offsets, np.inf),
        )

    def term(self, output: str, entry: Entry, formula: Formula) -> Term:
        if output not in self._outputs:
            return formula(entry)
        entry, slopes = self._smoothed(entry, self._offsets[entry.index])
        term = formula(entry)
        if output == "bpof" and entry.auxiliary is None and term.value in (0, 1):
            term = self._sloping(entry, term)
        by_samples = term.by_samples
        if slopes is None or by_samples is None:
            return term
        return replace(term, by_samples=lambda: by_samples() * slopes)

    def adjust(self, entries: list[Entry]) -> bool:
        """Fit the form to the samples as they are now. Return whether the driver would notice."""
        if not self._kernel and not self._system:
            return False
        changed = False
        # From a far start the tail's spread changes manyfold, and the old width costs 3% in mass.
        if self._system and not 0.5 < self._width / self._width_for(entries[0]) < 2:
            self._width, changed = self._width_for(entries[0]), True
            self.begin()
        for entry in entries:
            p, smooth = self._tail(entry), self._smoothed(entry, 0.0)[0].distribution
            right = getattr(entry.distribution, self._by)(p)
            offset = float(np.nan_to_num(right - getattr(smooth, self._by)(p), posinf=0, neginf=0))
            changed |= self._correct(entry, offset)
        return changed

    def _correct(self, entry: Entry, offset: float) -> bool:
        """Take a new offset, and return whether the old one misplaced a limit."""
        i, tolerance = entry.index, _SETTLED * scale_of(entry, self._p)
        excess, allowance = self._offsets[i] - offset, self._allowances[i]
        error = abs(excess - allowance)
        is_wrong = self._is_limited and error > allowance + tolerance
        if is_wrong and error > self._errors[i] / 3:
            # Among many variables each run ends at other samples. Stay safe of that scatter,
            # or thirty bars in series never meet their limit.
            self._allowances[i] = max(2 * allowance, error)
        self._offsets[i], self._errors[i] = offset + self._allowances[i], error
        return bool(is_wrong)

    def _smoothed(self, entry: Entry, offset: float) -> tuple[Entry, Array | None]:
        if not self._kernel and not self._system:
            return entry, None
        if self._system:
            self._width = self._width or self._width_for(entry)
        # Each output, and then the derivatives, ask for the same.
        key, last = (entry.exact, offset, self._width), self._last.get(entry.index)
        if last is None or last[0] != key:
            last = self._last[entry.index] = (key, *self._smooth(entry, offset))
        return replace(entry, exact=last[1], distribution=last[2]), last[3]

    def _smooth(
        self, entry: Entry, offset: float
    ) -> tuple[Empirical, Empirical | Smoothed, Array | None]:
        values, slopes = entry.exact.values, None
        if self._system:
            values, slopes = soft_margin(entry.members, self._system, self._width)
        exact = Empirical(values + offset, entry.exact.mass, entry.exact.population)
        # The few weighted samples in each of a system's regions leave a superquantile jagged too,
        # which costs those bars six times the runs.
        is_jagged = self._system and exact.mass is not None and self._smoothing is None
        smoothing = "auto" if self._kernel or is_jagged else self._smoothing
        return exact, smoothed(exact, smoothing, 0.1 if self._p is None else self._p), slopes

    def _tail(self, entry: Entry) -> float:
        if self._p is not None:
            return self._p
        found = entry.exact.pof if self._by == "quantile" else entry.exact.bpof
        return min(found(entry.level), 0.5)

    def _width_for(self, entry: Entry) -> float:
        spread = tail_spread(entry.exact, self._tail(entry))
        return _ROUNDING * (spread if 0 < spread < np.inf else 0.1 * scale_of(entry, self._p))

    def _sloping(self, entry: Entry, flat: Term) -> Term:
        """Continue bPoF beyond 1 by the mean, and an objective towards 0 by the worst sample."""
        g: Empirical | Smoothed = entry.distribution
        spread = self._spreads.setdefault(entry.index, scale_of(entry, self._p))
        beyond = (g.superquantile(flat.value) - entry.level) / spread
        if not np.isfinite(beyond) or not (flat.value or self._is_objective):
            return flat
        if flat.value:
            return Term(1 + max(beyond, 0.0), lambda: g.d_superquantile(1.0) / spread)
        value = float(entry.exact.top(1)[1][0] * np.exp(beyond)) if g is entry.exact else 0.0
        return Term(value, lambda: g.d_superquantile(0.0) * value / spread)


def driver_forms(problem: RiskProblem) -> dict[str, DriverForm]:
    """Return a form for each risk that the problem's driver needs one for."""
    objectives = {meta["source"] for meta in _openmdao.driver_metadata(problem.prob)[1].values()}
    smooth = problem.prob.driver.supports["gradients"]
    forms = {
        risk.name: DriverForm(risk, smooth, risk.measure_output in objectives)
        for risk in problem.risks
        if isinstance(risk.component, RiskComp)
    }
    return {name: form for name, form in forms.items() if form.is_needed}
