"""The design variables and constraints that a model declares for its own driver."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from openmdao.core.system import System
from openmdao.utils.units import unit_conversion

from openmdao_cribdo._typing import Array

NO_BOUND = 1e30  # OpenMDAO's INF_BOUND.


class Declared(NamedTuple):
    """One of them. The arrays have an item for each of ``entries``, in the source's units."""

    names: tuple[str, ...]  # Its alias, or else its name: bare, and with its system's path.
    source: str
    entries: Array  # Flat indices into the source.
    lower: Array
    upper: Array
    scale: Array  # The change that is 1 to the driver, or NaN if the declaration does not fit.

    @property
    def is_equality(self) -> bool:
        return bool(np.any(self.lower == self.upper))

    @property
    def is_inequality(self) -> Array:
        """Whether each entry has a bound, and room beside it."""
        return (self.lower != self.upper) & (np.isfinite(self.lower) | np.isfinite(self.upper))

    @property
    def fits(self) -> bool:
        return not np.isnan(self.scale).any()

    def where(self, kept: Array) -> Declared:
        """Return the part of it that a mask of its entries keeps."""
        return Declared(self.names, self.source, *(array[kept] for array in self[2:]))


def resolved(
    root: System, declarations: Iterable[tuple[System, Mapping[str, Any]]]
) -> list[Declared]:
    """Read declarations once their Problem is finally set up. A stale name is left out."""
    found, outputs = [], root.get_io_metadata("output", ["units", "shape"], return_rel_names=False)
    for system, meta in declarations:
        for asked in (system, root):
            try:
                source = asked.get_source(meta["name"])
            except (KeyError, RuntimeError):
                continue
            if source in outputs:  # Under MPI, it may be on another rank.
                found.append(_read(system.pathname, meta, source, outputs[source]))
            break
    return found


def called(constraints: list[Declared], name: str, source: str | None) -> list[Declared]:
    """Return the constraints with this alias or name, or else those on this source."""
    return [each for each in constraints if name in each.names] or [
        each for each in constraints if each.source == source
    ]


def flat_entries(shape: tuple[int, ...], indices: Any, flat: bool | None) -> Array:
    """Return the flat entries that ``indices`` picks, as ``add_constraint`` reads them."""
    every = np.arange(np.prod(shape, dtype=int)).reshape(-1 if flat or not shape else shape)
    return np.ravel(every if indices is None else every[indices])


def _read(path: str, meta: Mapping[str, Any], source: str, variable: Mapping[str, Any]) -> Declared:
    name = meta.get("alias") or meta["name"]
    names, shape = tuple(dict.fromkeys((name, f"{path}.{name}".lstrip(".")))), variable.get("shape")
    try:
        return Declared(names, source, *_arrays(meta, shape or (), variable.get("units")))
    except (IndexError, TypeError, ValueError):  # It may be meant for another number of points.
        every = flat_entries(shape or (), None, True)
        reach = np.full(len(every), np.inf if meta.get("equals") is None else 0.0)
        return Declared(names, source, every, -reach, reach, np.full(len(every), np.nan))


def _arrays(meta: Mapping[str, Any], shape: tuple[int, ...], own_units: str | None) -> list[Array]:
    indices = None if meta["indices"] is None else meta["indices"]()
    entries, units = flat_entries(shape, indices, meta["flat_indices"]), (meta["units"], own_units)
    factor, offset = unit_conversion(*units) if all(units) else (1.0, 0.0)

    def bound(side: str, default: float) -> Array:
        given = meta[side] if meta.get("equals") is None else meta["equals"]
        value = np.broadcast_to(default if given is None else given, entries.shape)
        return np.where(np.abs(value) < NO_BOUND, (value + offset) * factor, default)

    scaler = 1.0 if meta["total_scaler"] is None else np.ravel(meta["total_scaler"])
    scale = np.broadcast_to(np.abs(factor / scaler), entries.shape)
    return [entries, bound("lower", -np.inf), bound("upper", np.inf), scale]
