"""The tails of one function, as predicted on one cloud, and the true runs that they share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.control_variate import Corrected
from openmdao_cribdo.measures.outlook import Outlook
from openmdao_cribdo.measures.predicted import Predicted
from openmdao_cribdo.tails.function import NormalFunction
from openmdao_cribdo.tails.surrogate.cloud import cloud_for
from openmdao_cribdo.tails.surrogate.correction import fit_correction
from openmdao_cribdo.tails.surrogate.predictor import Predictor

_COARSE_CLOUD = 2**13
# Errors of the predictor, in changes of level that change the probability by a factor of e. Below
# the first it is not worth improving. Above the second it is poor: it saves no runs.
GOOD, POOR = 0.06, 1.2
# A cloud whose own sum is this uncertain has missed the tail.
_NOISIEST_CLOUD = 0.15


class Prediction:
    """Predictors of a function's tails, corrected by what they `learn` from true runs.

    ``coarse`` is a cheaper function with the same entries. It is run on the cloud only if it
    explains what the predictors miss. A tail that is predicted to be flat has no outlook.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        rng: np.random.Generator,
        coarse: NormalFunction | None = None,
    ) -> None:
        self.coarse, self.uses_coarse = coarse, False
        self.cloud = cloud_for(predictors, rng)
        self._corrections: list[Array | float] = [0.0] * len(predictors)
        self._errors = [np.zeros(1)] * len(predictors)
        self.use(predictors)

    def use(self, predictors: Sequence[Predictor]) -> None:
        """Take the predictors of a design close by, and keep what was learnt."""
        self.predictors, (points, _, remote) = list(predictors), self.cloud
        self.predicted: list[Predicted] = []
        self.outlooks: list[Outlook | None] = []
        for each, added, errors in zip(predictors, self._corrections, self._errors, strict=True):
            values = each.combine(each.parts(points)) + added
            predicted = Predicted(values, self.cloud.mass, each.aim.p, remote)
            has_tail = predicted.fold > 0 and predicted.mean_excess > 0
            self.predicted.append(predicted)
            self.outlooks.append(Outlook(predicted, errors, each.aim.order) if has_tail else None)

    def level(self, index: int) -> float:
        """Return a tail's quantile or superquantile, by its order, as it is expected to be."""
        predicted, outlook = self.predicted[index], self.outlooks[index]
        level = predicted.level + self.predictors[index].aim.order * predicted.mean_excess
        return level + (outlook.bias if outlook else 0.0)

    def is_poor(self, index: int) -> bool:
        """Whether importance sampling would judge this tail better without the predictor."""
        outlook = self.outlooks[index]
        return outlook is None or (
            outlook.spread > POOR * outlook.predicted.fold
            or outlook.cloud_noise > _NOISIEST_CLOUD
            or outlook.margin(1000, 0.05, 0.0) > POOR * outlook.predicted.fold
        )

    def pick(
        self, counts: Sequence[float] | Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Pick points of the cloud, so that each tail has its count. Tails that overlap share.

        Return their indices, and the expected number of picks of every point.
        """
        visits = self.visits(counts)
        total = max(round(visits.sum()), 1)
        visits *= total / visits.sum()
        return rng.choice(len(visits), total, p=visits / total), visits

    def visits(self, counts: Sequence[float] | Array) -> Array:
        visits = np.zeros(len(self.cloud.points))
        for count, outlook in zip(counts, self.outlooks, strict=True):
            if outlook is not None:
                np.maximum(visits, count * outlook.chances, out=visits)
        return visits

    def corrected(self, index: int, picked: Array, visits: Array, values: Array) -> Corrected:
        """Return a tail as the function's ``values`` at the picked points correct it."""
        true = self.predictors[index].aim.goal.margin(values)
        return Corrected(self.predicted[index], visits, picked, true)

    def learn(self, points: Array, values: Array) -> None:
        """Correct the predictors by these true runs, which can then serve in no verdict."""
        coarse = None if self.coarse is None else self.coarse.values(points)
        found = {}
        for index, predictor in enumerate(self.predictors):
            predicted, true = self.predicted[index], predictor.aim.goal.margin(values)
            ran = np.isfinite(true)
            if self.outlooks[index] is None or ran.sum() < 3:
                continue
            base, clues = _clues(predictor, points, coarse)
            # A run matters if it is, or was thought to be, near the start of the tail or in it.
            depths = (predicted.level - np.maximum(true, base)) / predicted.deviation
            weights = (1 + np.where(depths > 0, depths, depths / 2) ** 2)[ran] ** -2.0
            weights = np.maximum(weights / weights.max(), 1e-8)
            found[index] = fit_correction(
                clues[ran], points[ran], (true - base)[ran], weights, GOOD * predicted.fold
            )
            self._errors[index] = _resampled(found[index].errors, weights)
        coarse = None
        if self.coarse is not None:
            self.uses_coarse = any(len(each.columns) > 1 for each in found.values())
            if self.uses_coarse:
                self.cloud = self.cloud.first(_COARSE_CLOUD)
                coarse = self.coarse.values(self.cloud.points)
        self._corrections = [0.0] * len(self.predictors)
        for index, correction in found.items():
            clues = _clues(self.predictors[index], self.cloud.points, coarse)[1]
            self._corrections[index] = correction(clues, self.cloud.points)
        self.use(self.predictors)


def _clues(predictor: Predictor, points: Array, coarse: Array | None) -> tuple[Array, Array]:
    """Return the uncorrected prediction, and the columns that may explain what it misses."""
    base = predictor.combine(predictor.parts(points))
    highest = max(region.weakest.value for region in predictor.regions)
    columns = [base - highest, base - predictor.combine(predictor.parts(points, planes=True))]
    if coarse is not None:
        other = predictor.aim.goal.margin(coarse)
        columns.insert(0, np.where(np.isfinite(other), other - base, 0.0))
    return base, np.column_stack(columns)


def _resampled(errors: Array, weights: Array) -> Array:
    """Return as many equally likely errors as the weighted ones are worth."""
    order = np.argsort(errors)
    count = max(round(weights.sum() ** 2 / (weights @ weights)), 2)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    return errors[order][np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)]
