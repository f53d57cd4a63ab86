"""Whether a model's derivatives by its uncertain inputs can be used, and if not, why."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.sampling.cautions import listed
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import from_normal

if TYPE_CHECKING:
    from openmdao_cribdo.sampling.evaluator import Evaluator

# As shares of the samples' range. The short step suits a curved model. The long one is for a model
# whose solver leaves noise, and is judged by the slopes at both of its ends.
_SHORT, _LONG = 1e-3, 2e-2
_AGREEMENT = 1e-2
_FAR = 5.0  # Standard normals. A loss that begins at four deviations shows in no sample.


class GradientCheck:
    """Tries the derivatives once, against a step from the first sample."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._objections: dict[str, str | None] = {}

    def objection(self, design: Mapping[str, Array], outputs: Iterable[str]) -> str | None:
        """Return a clause that says why the derivatives of these outputs cannot be used."""
        outputs = list(outputs)
        if new := [name for name in outputs if name not in self._objections]:
            found = {name: self._by_structure(name) for name in new}
            tried = [name for name in new if not found[name] and self._is_in_doubt(name)]
            self._objections |= found | (self._by_trial(design, tried) if tried else {})
        return next(filter(None, map(self._objections.get, outputs)), None)

    def _by_structure(self, output: str) -> str | None:
        roles = self._evaluator.roles
        for name in roles.sampled:
            if name in roles.interface.discrete_inputs:
                return f"its uncertain input {name!r} is discrete"
            if blind := roles.interface.flow.without_derivatives(output, name):
                return f"{blind[0]!r}, between {name!r} and {output!r}, provides none"
        return None

    def _is_in_doubt(self, output: str) -> bool:
        """A model that takes differences itself is dear to try, and only a gap is a reason to."""
        roles, interface = self._evaluator.roles, self._evaluator.roles.interface
        is_cheap = interface.has_partials and not interface.takes_differences
        reaching = [name for name in roles.sampled if interface.flow.depends(output, name)]
        return any(is_cheap or interface.flow.has_gaps(output, name) for name in reaching)

    def _by_trial(self, design: Mapping[str, Array], outputs: list[str]) -> dict[str, str | None]:
        evaluator = self._evaluator
        columns = evaluator.roles.columns(evaluator.samples, evaluator.samples.units)
        start, span = {name: c[:1] for name, c in columns.items()}, _span(columns)
        here, terms = self._slopes_along(design, start, span, outputs)
        wrong = list(outputs)
        for length in (_SHORT, _LONG):
            end = {name: start[name] + length * span[name] for name in start}
            if length == _SHORT:
                there, mean = evaluator.probe(design, end, outputs).values, terms
            else:
                there, more = self._slopes_along(design, end, span, outputs)
                mean = {y: (terms[y] + more[y]) / 2 for y in outputs}
            wrong = [y for y in wrong if not _agree((there[y] - here[y]) / length, mean[y])]
            if not wrong:
                break
        found: dict[str, str | None] = {
            y: f"those of {y!r} disagree with a finite difference, so a partial is wrong or missing"
            for y in wrong
        }
        undeclared = {y: self._undeclared(y) for y in outputs if y not in wrong}
        for names in dict.fromkeys(filter(None, undeclared.values())):
            far = {n: c if n in names else start[n][[0, 0]] for n, c in self._far().items()}
            there = evaluator.probe(design, far, outputs).values
            for y in (y for y in undeclared if undeclared[y] == names):
                if np.any(np.abs(there[y] - here[y]) > _allowed(terms[y]) + 1e-9 * abs(here[y])):
                    found[y] = f"{y!r} changes with {listed(names)}, and no partial says so"
        return found

    def _slopes_along(
        self,
        design: Mapping[str, Array],
        point: Mapping[str, Array],
        span: Mapping[str, Array],
        outputs: list[str],
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the outputs, and what each entry of the inputs adds to them over its span."""
        evaluator = self._evaluator
        found = evaluator.probe(design, point, outputs, tuple(point))
        if found.failures:
            evaluator.evaluate(design, point, outputs)  # This raises, unless failures are counted.
        perturb = evaluator.roles.perturb
        moves = {n: s * design[n] if perturb.get(n) == "multiply" else s for n, s in span.items()}
        slopes = found.derivatives
        terms = {y: np.hstack([slopes[y, x][0] * moves[x].real for x in moves]) for y in outputs}
        return found.values, terms

    def _undeclared(self, output: str) -> tuple[str, ...]:
        """Return the inputs that may reach an output, though no declared partials do."""
        roles, flow = self._evaluator.roles, self._evaluator.roles.interface.flow
        reaching = (name for name in roles.sampled if flow.depends(output, name))
        return tuple(name for name in reaching if not flow.has_partials(output, name))

    def _far(self) -> dict[str, Array]:
        """Return two rows, with every input low in one and high in the other."""
        samples = self._evaluator.samples
        if samples.origin is None:
            ends = {n: np.array([samples[n].min(axis=0), samples[n].max(axis=0)]) for n in samples}
            far = SampleSet(ends, units=samples.units)
        else:
            uncertainty = samples.origin.uncertainty
            far = from_normal(uncertainty, np.outer([-_FAR, _FAR], np.ones(uncertainty.dimension)))
        return self._evaluator.roles.columns(far, far.units)


def _span(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Return a move from the first sample that stays among the others, uneven so that no two
    entries cancel.
    """
    rng, span = np.random.default_rng(0), {}
    for name, column in columns.items():
        down, up = column.min(axis=0) - column[:1], column.max(axis=0) - column[:1]
        span[name] = np.where(up > -down, up, down) * rng.uniform(0.5, 1.0, up.shape)
    return span


def _allowed(terms: Array) -> float:
    return _AGREEMENT * np.abs(terms).sum(axis=1).max()


def _agree(rise: Array, terms: Array) -> bool:
    return bool(np.abs(rise[0] - terms.sum(axis=1)).max() <= _allowed(terms))
