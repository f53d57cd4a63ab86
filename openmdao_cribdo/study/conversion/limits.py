"""The risks that stand for a script's inequalities, and for its objective."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.bpof_comp import BPoFComp
from openmdao_cribdo.components.pof_comp import PoFComp
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.units import of_a_difference
from openmdao_cribdo.errors import check_probability, suggestion
from openmdao_cribdo.sampling.declared import Declared
from openmdao_cribdo.sampling.group_risks import Risk
from openmdao_cribdo.sampling.interface import Variable
from openmdao_cribdo.sampling.picks import Margins, Pick
from openmdao_cribdo.study.conversion.script import Declaration

_COMPONENTS = {"pof": PoFComp, "bpof": BPoFComp}
_SIGNS = {"upper": 1.0, "lower": -1.0}
_LEAST_SCATTER = 1e-3  # Of a bound. The scatter of a constant is the noise of a trim.


class Limit(NamedTuple):
    measure: str
    value: float

    def component(self, **options: Any) -> RiskComp:
        return _COMPONENTS[self.measure](limit=self.value, **options)


class Limited(NamedTuple):
    """An inequality with a limit. ``bounds`` has its entries, in the units of ``output``."""

    constraint: Declaration
    bounds: Declared
    output: Variable
    limit: Limit

    def where(self, kept: Array) -> Limited:
        return self._replace(bounds=self.bounds.where(kept))


class Stops(NamedTuple):
    """The bounds of trimmed variables, beyond which a sample fails every limit.

    ``scatter`` has that of each entry, of them and of the limited outputs.
    """

    bounds: Sequence[Limited]
    scatter: Mapping[str, Array]

    def margins(self, beside: Sequence[Pick], relative: Sequence[Pick]) -> list[Pick]:
        """Give them the scatter of other margins, so that far ones leave a bPoF as it is."""
        if not self.bounds:
            return []
        pairs = zip(beside, relative, strict=True)
        wanted = max(np.max(np.abs(part.factor) * self._spread(same)) for part, same in pairs)
        own = _margins(self.bounds, is_relative=True)
        return [p._replace(factor=np.sign(p.factor) * wanted / self._spread(p)) for p in own]

    def _spread(self, relative: Pick) -> Array:
        least = _LEAST_SCATTER / np.abs(relative.factor)
        return np.fmax(self.scatter[relative.of][relative.entries], least)


def asked_limits(
    constraints: Sequence[Declaration], **given: Any
) -> tuple[Limit | None, dict[Declaration, Limit]]:
    """Return the limit for all inequalities, and those that ``pof`` and ``bpof`` give by name."""
    general, named = None, dict[Declaration, Limit]()
    for measure, asked in given.items():
        if isinstance(asked, Mapping):
            for name, value in asked.items():
                limit = Limit(
                    measure, check_probability(f"{measure}[{name!r}]", value, closed=False)
                )
                for each in _called(constraints, measure, name):
                    if named.setdefault(each, limit) != limit:
                        raise ValueError(f"{each.key!r} is given two limits. Keep one.")
        elif asked is not None:
            if general is not None:
                raise ValueError(
                    "pof and bpof are both numbers, and each would limit every inequality. Keep "
                    "one, or name the constraints of the other, as in pof={'stress': 1e-3}."
                )
            general = Limit(measure, check_probability(measure, asked, closed=False))
    return general, named


def _called(constraints: Sequence[Declaration], measure: str, name: str) -> list[Declaration]:
    found = [each for each in constraints if each.meta["alias"] == name]
    found = found or [each for each in constraints if each.is_called(name)]
    inequalities = [each for each in found if each.meta["equals"] is None]
    if not found:
        raise ValueError(
            f"{measure} names {name!r}, which is no constraint of the model. "
            f"{suggestion(name, [each.key for each in constraints])} To limit another output, give "
            f"the model add_constraint({name!r}, upper=...)."
        )
    if not inequalities:
        raise ValueError(
            f"{measure} names {name!r}, which is an equality and has no side to fail on. Write "
            f"trim={{variable: {name!r}}} or nominal_constraints=[{name!r}] instead."
        )
    return inequalities


def risks_of(limited: Limited, stops: Stops) -> Iterator[tuple[str, Risk]]:
    """Yield a risk for the entries with one way to fail on each side, and one for each other."""
    key, bounds = limited.constraint.key, limited.bounds
    has = {side: np.isfinite(getattr(bounds, side)) for side in _SIGNS}
    is_series = has["upper"] & has["lower"] | bool(stops.bounds)
    for side in _SIGNS:
        if (alone := has[side] & ~is_series).any():
            yield key if alone.all() else f"{key}_{side}", _one_sided(limited.where(alone), side)
    for place in np.flatnonzero(is_series):
        name = key if len(is_series) == 1 else f"{key}_{bounds.entries[place]}"
        yield name, series_of([limited.where(np.arange(len(is_series)) == place)], stops)


def series_of(every: Sequence[Limited], stops: Stops) -> Risk:
    """Return the one risk that any of these fails, or that a trimmed variable passes a bound.

    A bPoF depends on how the entries are scaled. Those of one constraint keep their units; among
    several, each is taken as a part of its bound, or in the driver's scaling where that is zero.
    """
    first, is_several = every[0], len(every) > 1
    if len({each.limit for each in every}) > 1:
        raise ValueError(
            "system='series' has one limit, on any constraint failing, but several are given. "
            f"Write {first.limit.measure}={first.limit.value:g}, or the same number for each name."
        )
    own, units = _margins(every, is_several), None if is_several else first.output.units
    parts = own + stops.margins(own, _margins(every, is_relative=True))
    side = "upper" if np.isfinite(first.bounds.upper).any() else "lower"
    if len(parts) == 1:
        return _one_sided(first, side, system="series")
    if len(own) > 1 or np.ptp(own[0].level) > 0:
        component = first.limit.component(threshold=0.0, system="series")
        return Risk(component, Margins(parts, of_a_difference(units)))
    # Shift all the margins to the one bound, so that the risk reads in the values of the output.
    parts = [part._replace(factor=_SIGNS[side] * part.factor) for part in parts]
    parts = [p._replace(level=p.level - np.max(own[0].level) / p.factor) for p in parts]
    return _one_sided(first, side, system="series")._replace(of=Margins(parts, units))


def _one_sided(limited: Limited, side: str, **options: Any) -> Risk:
    constraint, bounds, output, limit = limited
    units, levels = constraint.meta["units"], getattr(bounds, side)
    if units and output.units:
        levels = om.convert_units(levels, output.units, units)
    is_whole = np.array_equal(bounds.entries, np.arange(output.size))
    threshold = levels.reshape(output.shape) if is_whole else levels
    threshold = levels[0] if np.ptp(levels) == 0 else threshold
    component = limit.component(threshold=threshold, tail=side, units=units, **options)
    return Risk(component, constraint.variable, None if is_whole else bounds.entries, True)


def _margins(every: Sequence[Limited], is_relative: bool) -> list[Pick]:
    found = []
    for limited, (side, sign) in product(every, _SIGNS.items()):
        own = limited.bounds.where(np.isfinite(getattr(limited.bounds, side)))
        levels = getattr(own, side)
        sizes = np.where(levels == 0, own.scale, np.abs(levels)) if is_relative else 1.0
        if len(levels):
            found.append(Pick(limited.constraint.variable, own.entries, levels, sign / sizes))
    return found


def objective_risk(objective: Declaration, component: RiskComp) -> tuple[Risk, dict[str, Any]]:
    """Return the risk of an objective, and the keywords that make its measure the objective."""
    if objective.is_maximised:
        component.options["tail"] = "lower"
    index = None if objective.indices is None else np.ravel(objective.indices)
    risk = Risk(component, objective.variable, index, bool(objective.meta["flat_indices"]))
    if "threshold" in component.options:  # A probability has neither its units nor its sign.
        return risk, {}
    return risk, _openmdao.options_of(objective.meta) | {"units": objective.meta["units"]}
