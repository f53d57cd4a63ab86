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

# As shares of the samples' range, each from another sample, since one may fail or lie at a kink.
# The long step is for a model whose solver leaves noise, and is judged by the slopes at both ends.
_SHORT, _LONG = 1e-3, 2e-2
_STEPS = (_SHORT, _SHORT, _LONG)
_AGREEMENT = 1e-2
_FAR = 5.0  # Standard normals. A loss that begins at four deviations shows in no sample.


class GradientCheck:
    """Tries the derivatives once, against a step from one of the first samples."""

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
        wrong = list(outputs)
        for row, length in enumerate(_STEPS):
            start = {name: column[[row % len(column)]] for name, column in columns.items()}
            here, slopes = self._slopes(design, start, outputs)
            span = _span(columns, start, slopes[wrong[0]])
            end = {name: start[name] + length * span[name] for name in start}
            if length == _SHORT:
                there, later = evaluator.probe(design, end, outputs).values, slopes
            else:
                there, later = self._slopes(design, end, outputs)
            # What each entry of the inputs adds to each entry of an output, over its span.
            terms = {
                y: np.hstack([(slopes[y][x] + later[y][x]) / 2 * span[x] for x in span])
                for y in outputs
            }
            wrong = [y for y in wrong if not _agree((there[y] - here[y]) / length, terms[y])]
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

    def _slopes(
        self, design: Mapping[str, Array], point: Mapping[str, Array], outputs: list[str]
    ) -> tuple[dict[str, Array], dict[str, dict[str, Array]]]:
        """Return the outputs at one row of the samples, and their derivatives by its columns."""
        found = self._evaluator.probe(design, point, outputs, tuple(point))
        by_column = self._evaluator.roles.by_column
        return found.values, {
            y: {x: by_column(x, found.derivatives[y, x], design, point[x])[0] for x in point}
            for y in outputs
        }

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


def _span(
    columns: Mapping[str, Array], start: Mapping[str, Array], slopes: Mapping[str, Array]
) -> dict[str, Array]:
    """Return an uneven move among the samples, in which the terms of the steepest entry add up."""
    rng, span = np.random.default_rng(0), {}
    entry = np.abs(np.hstack(list(slopes.values()))).sum(axis=1).argmax()
    for name, column in columns.items():
        down, up = column.min(axis=0) - start[name], column.max(axis=0) - start[name]
        slope = slopes[name][entry]
        is_up = np.where((slope == 0) | (up * down == 0), up > -down, slope > 0)
        span[name] = np.where(is_up, up, down) * rng.uniform(0.5, 1.0, up.shape)
    return span


def _allowed(terms: Array) -> float:
    return _AGREEMENT * np.maximum(np.linalg.norm(terms, axis=1), np.abs(terms.sum(axis=1))).max()


def _agree(rise: Array, terms: Array) -> bool:
    return bool(np.abs(rise[0] - terms.sum(axis=1)).max() <= _allowed(terms))
