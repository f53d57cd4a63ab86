"""Make the best prediction of a function's tails that a few true runs allow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.function import NormalFunction
from openmdao_cribdo.reliability.surrogate.anchor_points import AnchorPoints
from openmdao_cribdo.reliability.surrogate.correction import MOST_KRIGED_INPUTS
from openmdao_cribdo.reliability.surrogate.prediction import GOOD, Prediction

_FIRST, _MOST_STAGES = 16, 4


def pilot(
    anchors: AnchorPoints,
    prediction: Prediction,
    function: NormalFunction,
    rng: np.random.Generator,
    slacks: Sequence[float],
    allowed: float,
) -> Prediction:
    """Teach the prediction by about ``allowed`` runs at most, in stages for as long as that pays.

    A tail with much slack to its limit can bear a large error. A run that is far worse than
    predicted is followed up, and the prediction is then made anew.
    """
    points, values = np.empty((0, function.dimension)), np.empty((0, function.size))
    counts = [float(_FIRST + 4 * (len(each.regions) - 1)) for each in prediction.predictors]
    spreads = np.full(len(counts), np.inf)
    for _ in range(_MOST_STAGES):
        total = prediction.visits(counts).sum()
        scale = min(1.0, (max(allowed, _FIRST / 2) - len(points)) / max(total, 1))
        if round(scale * total) < _FIRST / 2:
            break
        picked, visits = prediction.pick([scale * count for count in counts], rng)
        points = np.vstack([points, prediction.samples.points[picked]])
        values = np.vstack([values, function.values(prediction.samples.points[picked])])
        if follow_up(anchors, prediction, function, picked, visits, values[-len(picked) :]):
            predictors = anchors.predictors(function, measure=True)
            prediction = Prediction(predictors, rng, prediction.coarse, prediction.inputs)
            spreads[:] = np.inf
        prediction.learn(points, values)
        for index, forecast in enumerate(prediction.forecasts):
            spread = 0.0 if forecast is None else forecast.spread
            enough = np.fmax(GOOD * prediction.predicted[index].fold, slacks[index] / 10)
            # Kriging can only begin at the second stage, so that one need not have been earned.
            can_learn = function.dimension <= MOST_KRIGED_INPUTS and spread < 0.7 * spreads[index]
            more = max(len(points) / len(counts), 24, 4 * function.dimension)
            # A correction can move the tail to where no run has been.
            goes_on = (spread > enough and can_learn) or not prediction.is_confirmed[index]
            counts[index], spreads[index] = more * goes_on, spread
    return prediction


def follow_up(
    anchors: AnchorPoints,
    prediction: Prediction,
    function: NormalFunction,
    picked: Array,
    visits: Array,
    values: Array,
) -> list[int]:
    """Pursue each tail's worst surprise. Return the tails that had one."""
    surprised = []
    for index, forecast in enumerate(prediction.forecasts):
        if forecast is not None:
            for run in prediction.corrected(index, picked, visits, values).surprises()[:1]:
                anchors.pursue(function, index, prediction.samples.points[picked[run]], values[run])
                surprised.append(index)
    return surprised
