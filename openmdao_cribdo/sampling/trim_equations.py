"""What the option ``trim`` means in one copy of a model: unknowns, their bounds, and equalities."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.sampling.broyden import Box
from openmdao_cribdo.sampling.declared import Declared, called
from openmdao_cribdo.sampling.inner_problem import InnerProblem
from openmdao_cribdo.sampling.linearisation import Entries, Sizes


class Part(NamedTuple):
    """Some entries of a variable that has ``size`` of them at one point."""

    name: str
    size: int
    entries: Array


class TrimEquations:
    """The entries of all the variables make one vector, and so do those of the equalities."""

    def __init__(self, inner: InnerProblem, trim: Mapping[str, str]) -> None:
        self._inner = inner
        metas = inner.root.get_io_metadata("output", [], return_rel_names=False)
        self._outputs = {source: meta["prom_name"] for source, meta in metas.items()}
        variables = [self._variable(name) for name in trim]
        equalities = [self._equality(name) for name in trim.values()]
        self.variables = [self._part(n, each) for n, each in zip(trim, variables, strict=True)]
        self.equalities = [self._part(self._outputs[each.source], each) for each in equalities]
        self.targets = np.concatenate([each.lower for each in equalities])
        lower, upper, scale = (
            np.concatenate([getattr(each, field) for each in variables])
            for field in ("lower", "upper", "scale")
        )
        self.box = Box(
            lower, upper, np.where(lower < upper, np.minimum(scale, upper - lower), scale)
        )
        self._names = list(trim.values())
        distinct = {(part.name, entry) for part in self.equalities for entry in part.entries}
        if not len(distinct) == len(self.targets) == len(lower):
            raise ValueError(
                f"trim solves {len(distinct)} equations ({', '.join(map(repr, self._names))}) for "
                f"{len(lower)} unknowns ({', '.join(map(repr, trim))}). Each entry of a variable "
                "needs an equation of its own: give the model's add_design_var or add_constraint "
                "indices that make them as many."
            )

    def _part(self, name: str, declared: Declared) -> Part:
        return Part(name, self._size(declared.source), declared.entries)

    def _size(self, source: str) -> int:
        return self._inner.view(source).size // self._inner.points

    def _first_point(self, declared: Declared) -> Declared:
        if not declared.fits:
            raise ValueError(
                f"trim needs the model's declaration of {declared.names[0]!r}, whose indices, "
                "bounds or units do not fit the variable. Correct them."
            )
        return declared.where(declared.entries < self._size(declared.source))

    def _whole(self, source: str, lower: float, upper: float) -> Declared:
        ones = np.ones(self._size(source))
        return Declared((), source, np.arange(len(ones)), lower * ones, upper * ones, ones)

    def _variable(self, name: str) -> Declared:
        source = self._inner.root.get_source(name)
        own = (self._first_point(d) for d in self._inner.copy.variables if d.source == source)
        return next(own, None) or self._whole(source, -np.inf, np.inf)

    def _equality(self, name: str) -> Declared:
        constraints = self._inner.copy.constraints
        sources = {prom: s for s, prom in self._outputs.items() if not s.startswith("_auto_ivc.")}
        found = called(constraints, name, sources.get(name))
        equalities = [each for each in found if each.is_equality]
        if len(equalities) > 1:
            choices = " or ".join(repr(each.names[0]) for each in equalities)
            raise ValueError(f"trim names {name!r}, which has several equalities. Name {choices}.")
        if equalities and equalities[0].source in sources.values():
            return self._first_point(
                equalities[0].where(equalities[0].lower == equalities[0].upper)
            )
        if name not in sources:
            known = [*sources, *(each.names[0] for each in constraints if each.is_equality)]
            raise ValueError(
                f"trim names {name!r}, which is neither an equality constraint nor an output of "
                f"the model. {suggestion(name, known)}"
            )
        if any(np.any((each.lower != 0) & (each.upper != 0)) for each in found):
            raise ValueError(
                f"trim would make {name!r} zero, but the model bounds it by other values. Give the "
                f"model add_constraint({name!r}, equals=...), or name an output that is to be zero."
            )
        return self._whole(sources[name], 0.0, 0.0)

    def widened(self, of: Sizes, wrt: Sizes, entries: Entries) -> tuple[Sizes, Sizes, Entries]:
        """Add the equalities and the variables to a request for derivatives."""
        wanted = {name: set(entries.get(name, range(size))) for name, size in of.items()}
        for part in self.equalities:
            wanted.setdefault(part.name, set()).update(part.entries.tolist())
        return (
            {**of, **{part.name: part.size for part in self.equalities}},
            {**wrt, **{part.name: part.size for part in self.variables}},
            {name: sorted(each) for name, each in wanted.items()},
        )

    def unsolved(self, x: Array, residuals: Array) -> str:
        """Say where the search for a solution ended."""
        variables = [part.name for part in self.variables for _ in part.entries]
        names = [
            n for n, part in zip(self._names, self.equalities, strict=True) for _ in part.entries
        ]
        at_bound = (x <= self.box.lower) | (x >= self.box.upper)
        entry = int(at_bound.argmax() if at_bound.any() else np.abs(residuals).argmax())
        return (
            f"trim found no solution: {names[entry]!r} is off by {residuals[entry]:.3g} with "
            f"{variables[entry]!r} at {'its bound of ' * bool(at_bound.any())}{x[entry]:.6g}"
        )
