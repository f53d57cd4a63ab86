"""Components that stand for a wrapped model: at every sample, or at the nominal point."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import sparse

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.cases import load_what_fits, own_variables_of
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.execution.job import Result
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.exposed import ExposingComp
from openmdao_cribdo.sampling.model_spec import Shape
from openmdao_cribdo.sampling.roles import local_name

Pair = tuple[str, str]  # An output of the model, and an exposed input.
Known = list[tuple[Array, Array]]  # Samples that have been linearised, and their blocks.
_NUMBERS_REMEMBERED, _DESIGNS_REMEMBERED = 2**16, 1000
# Only a tail of the samples is linearised, or one row. With 500 entries, 500 design variables and
# 1,024 samples, a dense partial would take 2 GB, and each product with it 0.1 s.
_LARGEST_DENSE = 2**20
_MOST_DENSE = 2**24  # In all. With trim, each of those 500 entries is an output of its own.


@dataclass
class Evaluation:
    """The runs at one design."""

    design: dict[str, Array]
    result: Result
    slopes: dict[Pair, Known] = field(default_factory=dict)


class ModelComp(ExposingComp):
    """Runs the model in an inner Problem, and remembers the designs that it has run."""

    def __init__(
        self,
        evaluator: Evaluator,
        columns: Mapping[str, Array],
        names: Mapping[str, str],
        failure_values: Mapping[str, float] | None,
        seen: dict[Hashable, Evaluation] | None = None,
        readouts: Sequence[str] = (),
    ) -> None:
        """``names`` maps the model's outputs to ours. No ``failure_values`` means nominal."""
        super().__init__()
        self._evaluator, self._columns, self._names = evaluator, columns, names
        self._nominal, self._readouts = failure_values is None, readouts
        self._failure_values = failure_values or {}
        self._room = self._count = len(next(iter(columns.values())))
        self._seen = {} if seen is None else seen
        self._written: dict[Pair, list[Array]] = {}  # Where each partial is not zero.

    def setup(self) -> None:
        evaluator = self._evaluator
        super().setup()
        for name, own in self._names.items():
            units = evaluator.roles.variable(name).units
            if name in evaluator.unsized.outputs:
                self.add_output(own, units=units, compute_shape=partial(self._shape_for, name))
            else:
                self.add_output(own, units=units, shape=self._shape(name))
        self._counts_failures = evaluator.keep_going and not self._nominal
        if self._counts_failures:
            self.add_output("num_failed", 0.0, desc="Samples that the model could not evaluate")

    def _shape(self, name: str) -> Shape:
        variable = self._evaluator.roles.variable(name)
        return (variable.shape or (1,)) if self._nominal else variable.stacked(self._room)

    def _shape_for(self, name: str, shapes: Mapping[str, Shape]) -> Shape:
        self._resize(shapes)
        return self._shape(name)

    def setup_partials(self) -> None:
        super().setup_partials()
        roles = self._evaluator.roles
        depends = roles.interface.flow.depends
        self._pairs = [(of, wrt) for of in self._names for wrt in roles.exposed if depends(of, wrt)]
        is_assembled = self._room == 1 or any(
            getattr(solver, "options", {"assemble_jac": False})["assemble_jac"]
            for group in self._wiring.root.system_iter(include_self=True, typ=om.Group)
            for solver in (
                group.linear_solver,
                getattr(group.nonlinear_solver, "linear_solver", None),
            )
            if self.pathname.startswith(group.pathname)
        )
        sizes = [(roles.variable(of).size, roles.exposed[wrt].size) for of, wrt in self._pairs]
        largest = _LARGEST_DENSE * (self._room * sum(map(math.prod, sizes)) <= _MOST_DENSE)
        for (of, wrt), own in zip(self._pairs, sizes, strict=True):
            is_dense = is_assembled or self._room * math.prod(own) <= largest
            value = None if is_dense else _sparse(self._room, own, [])
            if value is not None:
                value.data[:] = np.finfo(float).tiny  # OpenMDAO objects to a declared zero.
            self.declare_partials(self._names[of], local_name(wrt), val=value)

    def load_case(self, case: Any) -> None:
        """Load the design. The case's samples may have been others, or another number."""
        load_what_fits(self, case, *(own_variables_of(self, io) for io in ("input", "output")))

    @cached_property
    def _wiring(self) -> Wiring:
        return Wiring(self)

    def use_columns(self, columns: Mapping[str, Array]) -> None:
        """Take other samples, at most as many as there are rows. The rows left over are NaN."""
        self._columns, self._count, self._seen = columns, len(next(iter(columns.values()))), {}

    def _at(self) -> Evaluation:
        design = self.read_design()
        is_complex = self.under_complex_step and any(np.imag(v).any() for v in design.values())
        if self.under_complex_step and not is_complex:
            design = {name: value.real for name, value in design.items()}
        key = self._evaluator.key_of(design)
        if key in self._seen:
            return self._seen[key]
        if not self._nominal:
            self._evaluator.cautions.warn(design)
        outputs = [name for name in self._names if name not in self._readouts]
        result = self._evaluator.evaluate(
            design, self._columns, outputs, nominal=self._nominal, readouts=self._readouts
        )
        found = Evaluation(design, result)
        if not (self.under_approx or self.under_complex_step):
            size = sum(block.size for block in result.values.values())
            while len(self._seen) > min(_NUMBERS_REMEMBERED // size, _DESIGNS_REMEMBERED):
                del self._seen[next(iter(self._seen))]
            self._seen[key] = found
        return found

    def compute(self, inputs: Any, outputs: Any, *discrete: Any) -> None:
        self._use_discrete(*discrete)
        if self._evaluator.is_paused and not self._nominal:
            return
        count, stand_in = self._count, self._evaluator.stand_in
        if stand_in is None:
            result = self._at().result
        else:
            result = Result(dict(stand_in.values(self.read_design(), self._nominal)), {})
        for name, own in self._names.items():
            rows = outputs[own].reshape(self._room, -1)
            rows[:count], rows[count:] = result.values[name], np.nan
            if result.failures and name in self._failure_values:
                rows[list(result.failures)] = self._failure_values[name]
        if self._counts_failures:
            outputs["num_failed"] = len(result.failures)

    def compute_partials(self, inputs: Any, partials: Any, *discrete: Any) -> None:
        seeds = _openmdao.total_derivative_seeds(self)
        pairs = self._pairs if seeds is None else self._pairs_between(*seeds)
        slopes = self._slopes(pairs)
        for of, wrt in pairs:
            known = slopes.get((of, wrt), [])
            for rows, block in known:
                if not np.isfinite(block).all():
                    row = rows[np.isfinite(block).all(axis=(1, 2)).argmin()]
                    raise om.AnalysisError(
                        f"d({of})/d({wrt}) is not finite at sample {row}: the model gives no "
                        "derivative there, or fails a finite-difference step away."
                    )
            key = self._names[of], local_name(wrt)
            matrix = partials[key]
            sizes = matrix.shape[0] // self._room, matrix.shape[1]
            if sparse.issparse(matrix):
                partials[key] = _sparse(self._room, sizes, known)
                continue
            for index in self._written.get((of, wrt), []):
                matrix[index] = 0.0
            self._written[of, wrt] = [_lines(rows, sizes[0]) for rows, _ in known]
            for index, (_, block) in zip(self._written[of, wrt], known, strict=True):
                matrix[index] = block

    def _slopes(self, pairs: list[Pair]) -> dict[Pair, Known]:
        """Linearise the samples that are needed and have not been yet."""
        if (stand_in := self._evaluator.stand_in) is not None:
            blocks = stand_in.derivatives(self.read_design(), self._nominal)
            return {pair: [(np.arange(len(block)), block)] for pair, block in blocks.items()}
        at = self._at()
        self._evaluator.check_derivatives(pairs)
        wanted = {of: self._needed_rows(of) for of in dict(pairs)}
        missing = np.zeros(self._count, dtype=bool)
        for pair in pairs:
            lacking = wanted[pair[0]].copy()
            for rows, _ in at.slopes.get(pair, []):
                lacking[rows] = False
            missing |= lacking
        missing[list(at.result.failures)] = False
        rows = np.flatnonzero(missing)
        if len(rows):
            wrt = tuple(dict.fromkeys(name for _, name in pairs))
            found = self._evaluator.evaluate(
                at.design, self._columns, wanted, wrt, rows, self._nominal
            )
            for pair in pairs:
                at.slopes.setdefault(pair, []).append((rows, found.derivatives[pair]))
        return at.slopes

    def _pairs_between(self, responses: set[str], variables: set[str]) -> list[Pair]:
        needed = self._wiring.feeding(self._names.values(), responses)
        varied = set().union(*map(self._wiring.downstream, variables))
        return [
            (of, wrt)
            for of, wrt in self._pairs
            if self._names[of] in needed and f"{self.pathname}.{local_name(wrt)}" in varied
        ]

    def _needed_rows(self, of: str) -> Array:
        """Return the samples to linearise: all, unless only risk components ask for them."""
        seeds, wiring = _openmdao.total_derivative_seeds(self), self._wiring
        source, rows = f"{self.pathname}.{self._names[of]}", np.zeros(self._count, dtype=bool)
        if seeds is None or self._nominal or source in seeds[0]:
            return ~rows
        risks = {f"{c.pathname}.samples": c for c in wiring.root.system_iter(typ=RiskComp)}
        for target in wiring.graph.successors(source):
            if seeds[0] & wiring.downstream(target):
                if target not in risks or _openmdao.is_indexed(wiring.root, target):
                    return np.ones_like(rows)
                rows |= risks[target].differentiated_rows()
        return rows


def _lines(rows: Array, entries: int) -> Array:
    """Return the lines of a partial that belong to these samples."""
    return rows[:, None] * entries + np.arange(entries)


def _sparse(room: int, sizes: tuple[int, int], known: Known) -> sparse.csc_matrix:
    """The first sample is always in the pattern, so that a driver's colouring finds no gap."""
    parts = [*known, (np.arange(1), np.zeros((1, *sizes)))]
    rows, first = np.unique(np.concatenate([rows for rows, _ in parts]), return_index=True)
    data = np.concatenate([block for _, block in parts])[first].reshape(-1, sizes[1])
    lines = np.tile(_lines(rows, sizes[0]).ravel(), sizes[1])
    starts = np.arange(sizes[1] + 1) * len(data)
    return sparse.csc_matrix((data.T.ravel(), lines, starts), (room * sizes[0], sizes[1]))
