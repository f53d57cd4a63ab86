"""The tails of one function, predicted on one set of samples, and the true runs that they share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import spatial, special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.control_variate import CorrectedTail
from openmdao_cribdo.measures.margin_forecast import MarginForecast
from openmdao_cribdo.measures.predicted_tail import PredictedTail
from openmdao_cribdo.reliability.fitting import effective_size
from openmdao_cribdo.reliability.function import NormalFunction
from openmdao_cribdo.reliability.surrogate.correction import Correction, fit_correction
from openmdao_cribdo.reliability.surrogate.input_planes import InputMap, input_planes
from openmdao_cribdo.reliability.surrogate.predictor import Predictor
from openmdao_cribdo.reliability.surrogate.predictor_samples import samples_for
from openmdao_cribdo.reliability.surrogate.quadratic import Quadratic

_COARSE_SAMPLES = 2**13
# Errors of the predictor, in changes of level that change the probability by a factor of e. Below
# the first it is not worth improving. Above the second it is poor: it saves no runs.
GOOD, POOR = 0.06, 1.2
# Samples whose own sum is this uncertain have missed the tail.
_NOISIEST_SUM = 0.15


class Prediction:
    """Predictors of a function's tails, corrected by what they `learn` from true runs.

    ``coarse`` is a cheaper function with the same entries. It is run on the samples only if it
    explains what the predictors miss, and the same goes for ``inputs``, which gives planes in the
    inputs' own units. A tail that is predicted to be flat has no forecast.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        rng: np.random.Generator,
        coarse: NormalFunction | None = None,
        inputs: InputMap | None = None,
    ) -> None:
        self.coarse, self.inputs, self.uses_coarse = coarse, inputs, False
        self.samples = samples_for(predictors, rng)
        self._corrections: list[Array | float] = [0.0] * len(predictors)
        self._coarse_values: Array | None = None
        self._errors = [np.zeros(1)] * len(predictors)
        # For each tail, whether the runs that it has learnt from reach the start of it.
        self.is_confirmed = [True] * len(predictors)
        self.use(predictors)

    def use(self, predictors: Sequence[Predictor]) -> None:
        """Take the predictors of a design close by, and keep what was learnt."""
        self.predictors, (points, _, remote) = list(predictors), self.samples
        self.predicted: list[PredictedTail] = []
        self.forecasts: list[MarginForecast | None] = []
        for each, added, errors in zip(predictors, self._corrections, self._errors, strict=True):
            values = each.combine(each.parts(points)) + added
            predicted = PredictedTail(values, self.samples.mass, each.definition.p, remote)
            has_tail = predicted.fold > 0 and predicted.mean_excess > 0
            self.predicted.append(predicted)
            self.forecasts.append(
                MarginForecast(predicted, errors, each.definition.order) if has_tail else None
            )

    def level(self, index: int) -> float:
        """Return a tail's quantile or superquantile, by its order, as it is expected to be."""
        predicted, forecast = self.predicted[index], self.forecasts[index]
        level = predicted.level + self.predictors[index].definition.order * predicted.mean_excess
        return level + (forecast.bias if forecast else 0.0)

    def is_poor(self, index: int) -> bool:
        """Whether importance sampling would judge this tail better without the predictor."""
        forecast = self.forecasts[index]
        return forecast is None or (
            not self.is_confirmed[index]
            or forecast.spread > POOR * forecast.predicted.fold
            or forecast.predicted.fold > 10 * self.predictors[index].plain_fold
            or forecast.sampling_noise > _NOISIEST_SUM
            or forecast.margin(1000, 0.05, 0.0) > POOR * forecast.predicted.fold
        )

    def pick(
        self, counts: Sequence[float] | Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Pick samples, so that each tail has its count. Tails that overlap share.

        Return their indices, and the expected number of picks of every point.
        """
        visits = self.visits(counts)
        total = max(round(visits.sum()), 1)
        visits *= total / visits.sum()
        return rng.choice(len(visits), total, p=visits / total), visits

    def visits(self, counts: Sequence[float] | Array) -> Array:
        visits = np.zeros(len(self.samples.points))
        for count, forecast in zip(counts, self.forecasts, strict=True):
            if forecast is not None:
                np.maximum(visits, count * forecast.chances, out=visits)
        return visits

    def corrected(self, index: int, picked: Array, visits: Array, values: Array) -> CorrectedTail:
        """Return a tail as the function's ``values`` at the picked points correct it."""
        true = self.predictors[index].definition.goal.margin(values)
        return CorrectedTail(self.predicted[index], visits, picked, true)

    def learn(self, points: Array, values: Array) -> None:
        """Correct the predictors by these true runs, which can then serve in no verdict."""
        coarse = None if self.coarse is None else self.coarse.values(points)
        inputs = None if self.inputs is None else self.inputs(points)
        found = {}
        for index, predictor in enumerate(self.predictors):
            predicted, true = self.predicted[index], predictor.definition.goal.margin(values)
            # A wild curvature can widen the predicted tail until any error looks small.
            fold = min(predicted.fold, 2 * predictor.plain_fold)
            ran = np.isfinite(true)
            if self.forecasts[index] is None or ran.sum() < 3:
                continue
            base, clues = self._clues(predictor, points, coarse, inputs)
            weights = _relevance(predictor, predicted, points[ran], np.maximum(true, base)[ran])
            found[index] = fit_correction(
                clues[ran], points[ran], (true - base)[ran], weights, GOOD * fold
            )
            self._errors[index] = _resampled(found[index].errors, weights)
        self._apply(found)
        for index, (predictor, tail) in enumerate(
            zip(self.predictors, self.predicted, strict=True)
        ):
            highest = predictor.definition.goal.margin(values).max()
            self.is_confirmed[index] = bool(highest >= tail.level)

    def _apply(self, found: dict[int, Correction]) -> None:
        coarse = inputs = None
        has_clues = any(len(each.columns) > 1 for each in found.values())
        self.uses_coarse = has_clues and self.coarse is not None
        if has_clues and self.coarse is not None:
            self.samples = self.samples.first(_COARSE_SAMPLES)
            if self._coarse_values is None:
                self._coarse_values = self.coarse.values(self.samples.points)
            coarse = self._coarse_values
        points = self.samples.points
        if has_clues and self.inputs is not None:
            inputs = self.inputs(points)
        self._corrections = [0.0] * len(self.predictors)
        for index, correction in found.items():
            clues = self._clues(self.predictors[index], points, coarse, inputs)[1]
            self._corrections[index] = correction(clues, points)
        self.use(self.predictors)

    def _clues(
        self, predictor: Predictor, points: Array, coarse: Array | None, inputs: Array | None
    ) -> tuple[Array, Array]:
        """Return the uncorrected prediction, and the columns that may explain what it misses."""
        base, others = predictor.combine(predictor.parts(points)), []
        if coarse is not None:
            quantity = predictor.definition.goal.margin(coarse)
            others.append(np.where(np.isfinite(quantity), quantity, base))
        if inputs is not None and self.inputs is not None:
            others.append(input_planes(predictor, self.inputs, points, inputs))
        for shape in (Quadratic.parabola, Quadratic.plane):
            others.append(predictor.combine(predictor.parts(points, shape)))
        highest = max(region.weakest.value for region in predictor.regions)
        return base, np.column_stack([*(other - base for other in others), base - highest])


def _relevance(
    predictor: Predictor, predicted: PredictedTail, points: Array, values: Array
) -> Array:
    """Weigh runs by how near they are to the start of the tail, and to one of its design points."""
    heights = (values - predicted.level) / predicted.deviation
    logs = np.where(heights < 0, -(heights**2) / 2, -2 * np.log1p(heights**2 / 2))
    distances = spatial.distance.cdist(points, predictor.points, "sqeuclidean").min(axis=1)
    logs -= np.maximum(distances - special.chdtri(points.shape[1], 0.3), 0.0) / 4
    weights = np.maximum(np.exp(logs - logs.max()), 1e-12)
    # A bad prediction can make all but one or two seem irrelevant.
    while effective_size(weights) < min(0.6 * len(weights), 10):
        weights **= 0.8
    return weights


def _resampled(errors: Array, weights: Array) -> Array:
    """Return as many equally likely errors as the weighted ones are worth."""
    order = np.argsort(errors)
    count = max(round(effective_size(weights)), 2)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    return errors[order][np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)]
