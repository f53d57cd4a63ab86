"""What a driver sees of the risks while their model runs at a few points only."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.surrogate.model_tails import ModelTails
from openmdao_cribdo.components.forms import Form, Formula
from openmdao_cribdo.components.terms import Entry, Term
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.risk import PROBABILITIES
from openmdao_cribdo.study.tracked_risk import TrackedRisk
from openmdao_cribdo.uncertainty.designs import standard_normal

# Where the model fails at a design point, the driver is told that it is this many standard
# deviations beyond its level.
_FAILED = 100.0
_MOST_SIGMA_PAIRS = 16


class TailStandIn(Form):
    """A risk's outputs from the true model's values at its design points, among ``points``."""

    is_as_defined, is_smooth = False, True

    def __init__(self, tails: ModelTails, risk: TrackedRisk, points: Array) -> None:
        self.tails = [tails.shifted(index) for index in tails.indices(risk)]
        self.scale = np.array([tail.deviation for tail in self.tails])
        self._used, first = risk.used_outputs, tails.rows[risk.name].start
        columns = {point.tobytes(): column for column, point in enumerate(points)}
        # For each entry of the risk, the member and the point of each part of its predictor.
        self._places = [
            tuple(
                np.transpose(
                    [
                        (entry - first if risk.risk.system else 0, columns[region.point.tobytes()])
                        for region in tail.predictor.regions
                        for entry in region.entries
                    ]
                )
            )
            for tail in self.tails
        ]

    def level(self, entry: Entry) -> tuple[float, Array]:
        """Return an entry's quantile or superquantile, and its derivative by each part."""
        tail, values = self.tails[entry.index], entry.members[self._places[entry.index]]
        if np.isfinite(values).all():
            return tail.measure(values)
        worst = np.fmax(tail.level, entry.level) + _FAILED * tail.deviation
        return float(worst), np.zeros(len(values))

    def term(self, output: str, entry: Entry, formula: Formula) -> Term:
        (value, slopes), factor = self.level(entry), 1.0
        if output in PROBABILITIES:
            tail = self.tails[entry.index]
            value, factor = tail.probability(value, entry.level, straight=output in self._used)

        def by_samples() -> Array:
            found = np.zeros(entry.members.shape)
            np.add.at(found, self._places[entry.index], factor * slopes)
            return found

        return Term(value, by_samples)


class MeanStandIn(Form):
    """A mean and a standard deviation over the first ``count`` points, which are `sigma_points`.

    They see little of a skewed output's scatter, so ``factors`` correct each entry's deviation.
    """

    is_as_defined = False

    def __init__(self, count: int, factors: Array | None = None) -> None:
        self._count, self._factors = count, factors

    def term(self, output: str, entry: Entry, formula: Formula) -> Term:
        is_own = np.arange(len(entry.exact.values)) < self._count
        factor = self._factors[entry.index] if output == "std" and self._factors is not None else 1
        own = Empirical(np.where(is_own, factor * entry.exact.values, 0.0), is_own / self._count)
        term = formula(replace(entry, exact=own, distribution=own))
        slopes = term.by_samples
        return term if slopes is None else replace(term, by_samples=lambda: factor * slopes())


def sigma_points(dimension: int, rng: np.random.Generator) -> Array:
    """Return equally likely points with no mean, no skew and a variance of one in every input.

    With few inputs they are uncorrelated too, so the mean of a cubic is exact.
    """
    pairs = min(dimension + 1, _MOST_SIGMA_PAIRS)
    half = standard_normal(pairs, dimension, "sobol", rng)
    if dimension <= pairs:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.vstack([half, -half])
