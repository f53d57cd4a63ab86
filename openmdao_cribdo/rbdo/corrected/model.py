"""What the driver sees of one model: its entries at one point, corrected to stand for the risks.

With ``x_k`` the last design, each *row* is one entry of the model at a base point:

    row(x) = gain * (g(x, base) - g(x_k, base)) + tilt (x - x_k)

The gain and the tilt make its gradient that of the entry's tail at ``x_k``. A requirement's level
is its level at ``x_k`` plus the change of its rows. The base is the nominal point, which the
driver runs anyway, unless that has proved to be a poor guide.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.corrected.zigzag import ZigzagWatch
from openmdao_cribdo.rbdo.design_problem import Model
from openmdao_cribdo.reliability.requirement import Requirement, hazard
from openmdao_cribdo.reliability.rescaling import Rescaling

# Where the model fails at a base point, a row is this many standard deviations too high.
_FAILED = 100.0
# A response that scatter multiplies has a gain of about two. More than this is chance.
_MOST_GAIN = 4.0


class Row(NamedTuple):
    """An entry with its ``gradient`` by the design, at a true ``base`` point or else the nominal.

    ``value`` is that at the base, and ``own`` the gradient there. A linear one has no base.
    """

    entry: int
    deviation: float
    gradient: Array | None
    base: Array | None = None
    value: float = np.nan
    own: Array | None = None
    is_linear: bool = False


@dataclass
class Level:
    """One requirement's quantile, superquantile or mean, of the tail ``p``, as rows change.

    ``combine`` turns the changes of several rows into its own, with its derivatives by them.
    ``bend`` has a factor for the square of each variable's step, which is added, and
    ``relief`` is the part of the way to its limit that this step need not go.
    ``entries`` has the level of each entry, less its allowance, if a series is taken apart.
    """

    requirement: Requirement
    value: float
    deviation: float
    p: float
    rows: list[Row]
    combine: Callable[[Array], tuple[float, Array]] | None = None
    back_off: float = 0.0
    relief: float = 0.0
    bend: Array | None = None
    entries: Array | None = None
    may_kink: bool = False
    scatter: Callable[[Array], tuple[float, Array]] | None = None
    places: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    @property
    def scale(self) -> float:
        """The rise that makes its tail e times as likely; for a mean, its standard deviation."""
        return self.deviation / hazard(self.p) if self.requirement.has_tail else self.deviation

    def room(self, value: float) -> float:
        """Return how far inside its limits the requirement is when its level has this value."""
        own = self.requirement
        if own.threshold is None:
            return min(own.high - value, value - own.low)
        return own.threshold - value + self.scale * np.log(max(own.high, 1e-300) / self.p)


class CorrectedModel:
    """The ``levels`` of a model's requirements as functions of its design, about the present."""

    def __init__(
        self, model: Model, rescaling: Rescaling, levels: Sequence[Level], has_gradients: bool
    ) -> None:
        self._rescaling = rescaling
        self.model, self.centre, self.has_gradients = model, model.design(), has_gradients
        self.levels = {level.requirement: level for level in levels}
        rows = [row for level in levels for row in level.rows]
        for level, last in zip(levels, np.cumsum([len(each.rows) for each in levels]), strict=True):
            level.places = np.arange(last - len(level.rows), last)
        self._entries = np.array([row.entry for row in rows], dtype=int)
        self._deviations = np.array([row.deviation for row in rows])
        bases = {row.base.tobytes(): row.base for row in rows if row.base is not None}
        self.points, order = np.array(list(bases.values())), list(bases)
        self._bases = np.array(
            [-1 if r.base is None else order.index(r.base.tobytes()) for r in rows]
        )
        self._values = np.array([row.value for row in rows])
        self._gains, self._tilts = np.ones(len(rows)), np.zeros((len(rows), len(self.centre)))
        self._own = np.array([0 * self.centre if row.own is None else row.own for row in rows])
        is_nominal = self._bases < 0
        if is_nominal.any():
            values, slopes = self._nominal(self.centre, has_gradients)
            self._values[is_nominal] = values[self._entries[is_nominal]]
            if slopes is not None:
                self._own[is_nominal] = slopes[self._entries[is_nominal]]
        if has_gradients and rows:
            wanted = np.array(
                [
                    o if r.gradient is None else r.gradient
                    for r, o in zip(rows, self._own, strict=True)
                ]
            )
            self._gains[is_nominal] = gains(wanted, self._own, self.centre, self._deviations)[
                is_nominal
            ]
            self._gains[[row.is_linear for row in rows]] = 0.0
            self._tilts = wanted - self._gains[:, None] * self._own
        self._last: tuple[bytes, Array, Array | None] | None = None
        may_kink = [level.may_kink for level in levels for _ in level.rows]
        self.watch = ZigzagWatch(sizes(self.centre), np.where(may_kink, self._deviations, np.inf))

    def changes(self, design: Array, gradients: bool) -> tuple[Array, Array | None]:
        """Return how far each row has moved, and if asked its gradient."""
        key = design.tobytes()
        if self._last is None or self._last[0] != key or (gradients and self._last[2] is None):
            values, slopes = self._at_bases(design, gradients)
            changes = self._gains * (values - self._values) + self._tilts @ (design - self.centre)
            is_lost = ~np.isfinite(changes)
            changes[is_lost] = _FAILED * self._deviations[is_lost]
            if slopes is not None:
                self.watch.see(design, slopes)
                slopes = np.where(
                    is_lost[:, None], 0.0, self._gains[:, None] * slopes + self._tilts
                )
            self._last = key, changes, slopes
        return self._last[1:]

    def level(
        self, requirement: Requirement, design: Array, gradients: bool = False, is_bent: bool = True
    ) -> tuple[float, Array]:
        """Return a level, with no back-off, and its gradient. That is empty unless asked for."""
        own, (changes, slopes) = self.levels[requirement], self.changes(design, gradients)
        change, shares = changes[own.places[0]], np.ones(1)
        if own.combine is not None:
            change, shares = own.combine(changes[own.places])
        slope = shares @ slopes[own.places] if gradients and slopes is not None else np.empty(0)
        if own.bend is not None and is_bent:
            rates = own.bend * (design - self.centre)
            change += float(rates @ (design - self.centre))
            slope = slope + 2 * rates if gradients else slope
        return own.value + change, slope

    def carried(
        self, level: Level, design: Array, gradients: bool = False, is_scatter: bool = False
    ) -> tuple[Array, Array]:
        """Return what the driver is to keep within the limits, and a row of gradient for each.

        That is the level with its back-off, or one for each entry of a series that is taken apart.
        """
        changes, slopes = self.changes(design, gradients)
        slopes = slopes if gradients and slopes is not None else np.empty((len(changes), 0))
        if is_scatter and level.scatter is not None:
            value, shares = level.scatter(changes[level.places])
            return np.array([value]), (shares @ slopes[level.places])[None]
        if level.entries is not None:
            values = level.entries + changes[level.places]
            rows = level.places[self._deciding(level, values)]
            return values[rows - level.places[0]], slopes[rows]
        value, slope = self.level(level.requirement, design, gradients)
        own = level.requirement
        is_low = value - own.low < own.high - value and not own.is_probability
        return np.array([value + (level.back_off - level.relief) * (-1 if is_low else 1)]), slope[
            None
        ]

    def deviations(self, level: Level) -> Array:
        """Return the standard deviation of each entry of a series."""
        deviations = self._deviations[level.places]
        return deviations[self._deciding(level, deviations)]

    def _deciding(self, level: Level, values: Array) -> Array:
        """Return, for each entry, which of its rows has the highest value."""
        entries = self._entries[level.places]
        order = np.lexsort((-values, entries))
        return order[np.unique(entries[order], return_index=True)[1]]

    def _nominal(self, design: Array, gradients: bool) -> tuple[Array, Array | None]:
        values, slopes = self.model.nominal(design, gradients)
        factors = self._rescaling.factors[:, None]
        return self._rescaling(values), None if slopes is None else factors * slopes

    def _at_bases(self, design: Array, gradients: bool) -> tuple[Array, Array | None]:
        values, slopes = self._values.copy(), self._own.copy() if gradients else None
        if np.array_equal(design, self.centre):
            return values, slopes
        is_true = self._bases >= 0
        if is_true.any():
            state = self._rescaling.applied_to(self.model.limit_state(design))
            entries = np.unique(self._entries[is_true])
            with state.probing():
                # The gradients come with the values, or they would take a second run.
                if self.has_gradients:
                    found, by_design = state.by_design(self.points, entries)
                else:
                    found = state.values(self.points)
            values[is_true] = found[self._bases[is_true], self._entries[is_true]]
            if slopes is not None:
                columns = np.searchsorted(entries, self._entries[is_true])
                slopes[is_true] = np.nan_to_num(by_design[self._bases[is_true], columns])
        if not is_true.all():
            found, nominal = self._nominal(design, gradients)
            values[~is_true] = found[self._entries[~is_true]]
            if slopes is not None and nominal is not None:
                slopes[~is_true] = nominal[self._entries[~is_true]]
        return values, slopes


def sizes(design: Array) -> Array:
    """Return the unit in which each variable's steps are compared: its own size, if it has one."""
    return np.where(design != 0, np.abs(design), 1.0)


def gains(wanted: Array, own: Array, design: Array, deviations: Array) -> Array:
    """Return the factors that bring gradients nearest the wanted ones; 1 where they say little."""
    wanted, own = wanted * sizes(design), own * sizes(design)
    prior = 0.1 * deviations**2 + 1e-300
    found = (np.sum(wanted * own, axis=1) + prior) / (np.sum(own**2, axis=1) + prior)
    return np.clip(found, 0.0, _MOST_GAIN)
