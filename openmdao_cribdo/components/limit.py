"""The constraint that ``limit=`` adds, and its scaling for the driver.

A driver fixes its scaled bounds before it first runs the model, when the scatter is still unknown.
So the limit is shifted to a scaled bound of zero, which no later change of scale can move.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components import drivers
from openmdao_cribdo.components.terms import Entry
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.risk import Risk

# The scatter, in spreads of the tail. A normal distribution has 4 to 8. The lower tail of a wide
# lognormal has millions, and a tolerance in that scatter would double the design.
_MOST_SPREADS = 30


def tail_spread(g: Empirical, p: float) -> float:
    """Return how far the worse half of a tail lies beyond the whole, on 20 samples or more."""
    p = min(max(p, float(g.top(20)[1].sum())), 1.0)
    return g.superquantile(p / 2) - g.superquantile(p)


def scale_of(entry: Entry, p: float | None) -> float:
    """Return the scatter of an entry's samples, or a stand-in that is never zero.

    The tail of probability ``p`` caps it, where the samples reach much further on the safe side.
    """
    values = entry.exact.values[:65536]  # A scale needs no more, and a million take time.
    values = values[np.isfinite(values)]
    size = float(np.abs(values).max(initial=0.0))
    scatter = float(values.std()) if size else 0.0
    if p and p < 1 and 0 < (spread := tail_spread(entry.exact, p)) < np.inf:
        scatter = min(scatter, _MOST_SPREADS * spread)
    # An entry with no scatter, or only rounding noise, is scaled by its distance to go.
    distance = float(np.nan_to_num(abs(entry.level - values[0]))) if len(values) else 0.0
    return max(scatter, 1e-2 * distance, 1e-9 * size) or 1.0


def scaled(value: Array, meta: Mapping[str, Any]) -> Array:
    """Return a value of a design variable or a constraint in the driver's scaling."""
    adder, scaler = meta["total_adder"], meta["total_scaler"]
    return (value + (0.0 if adder is None else adder)) * (1.0 if scaler is None else scaler)


def own_constraint(component: om.ExplicitComponent, output: str) -> dict[str, Any]:
    """Return the live settings of a constraint that a component has added itself."""
    return om.ExplicitComponent.get_responses(component, get_sizes=False, use_prom_ivc=True)[output]


class Limit:
    """Keeps one output of a component on the safe side of its risk's level."""

    def __init__(
        self, component: om.ExplicitComponent, risk: Risk, output: str, least_back_off: float
    ) -> None:
        self._component, self._risk, self._output = component, risk, output
        self._least_back_off = least_back_off  # In units of the scatter.
        self._back_off: Array | float = 0.0
        self._posed: tuple[str, Array, Array | float] | None = None
        self._holder = _openmdao.enclosing_submodel(component)
        if self._holder is not None:  # Or it may run only after the driver, too late to object.
            self._holder.options["always_opt"] = True
        level = _openmdao.scalar_if_single(risk.level)
        component.add_constraint(output, adder=-level, **{risk.tail: level})

    @contextmanager
    def tightened(self, back_off: Array) -> Iterator[None]:
        """Keep the drivers that start in this block so much further inside."""
        self._back_off = back_off
        try:
            yield
        finally:
            self._back_off = 0.0
            if self._posed is not None:
                self.pose(*self._posed)

    def pose(self, driver: str, levels: Array, scale: Array | float) -> None:
        """Set the bound and its scaling for the driver that has just begun."""
        drivers.check_honours_limit(self._component.msginfo, driver, self._risk.tail, len(levels))
        self._posed = (driver, levels, scale)
        meta = own_constraint(self._component, self._output)
        bound = self._risk.sign * (levels - self._back_off - self._least_back_off * scale)
        scaled_bound = bound if drivers.compares_unscaled_bounds(driver) else 0.0
        options = {self._risk.tail: bound, "adder": scaled_bound * scale - bound}
        _openmdao.set_options(self._component, meta, scaler=1 / scale, **options)

    def check_not_dropped(self) -> None:
        """Refuse an optimizer above a SubmodelComp, which passes no constraints on to it."""
        step = None if self._holder is None else _openmdao.driver_step(self._holder)
        if step is None or step.iteration or not drivers.optimizes(step.driver):
            return
        assert self._holder is not None
        inside = self._component.pathname + "."
        if not any(s.startswith(inside) for s in _openmdao.constrained_inside(self._holder)):
            raise ValueError(
                f"{self._component.msginfo}: its limit would be ignored, because the SubmodelComp "
                f"{self._holder.pathname!r} passes no constraints to the driver. Move the risk "
                f"out of the SubmodelComp, or expose {self._output!r} and constrain it outside."
            )
