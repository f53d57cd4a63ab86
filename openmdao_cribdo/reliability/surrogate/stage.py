"""The estimates that one stage's fresh runs give, and the surprises among those runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.estimator import (
    Doubt,
    Estimate,
    Runs,
)
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedEstimate, CorrectedTail
from openmdao_cribdo.reliability.surrogate.mean import MeanEstimate, PredictedMean
from openmdao_cribdo.reliability.surrogate.prediction import Prediction
from openmdao_cribdo.reliability.surrogate.tracker import Tracker

_NOTED = 0.05  # Of a standard deviation, which is about the usual way from a mean to its bound.


def estimates(
    tracker: Tracker,
    prediction: Prediction,
    runs: Runs,
    visits: Array,
    picked: Array,
    values: Array,
    losses: Mapping[Requirement, tuple[float, float]],
) -> dict[Requirement, Estimate]:
    """``values`` are the true ones at the ``picked`` points of the pool."""
    found: dict[Requirement, Estimate] = {}
    surprises, points = dict[int, None](), prediction.design_points()
    for own, each in prediction.of.items():
        true = own.quantity(values)
        if isinstance(each, PredictedMean):
            misses, ratios = true - each.values[picked], each.mass[picked] / visits[picked]
            found[own] = MeanEstimate(
                requirement=own,
                runs=runs,
                predicted=each,
                prediction=prediction,
                misses=misses,
                ratios=ratios,
                losses=(lost := losses.get(own, (0.0, 0.0))),
            )
            if max(lost) > _NOTED * each.scale:
                found[own].notes.append(
                    f"Probes of {own.name!r} met rare losses that its runs cannot measure, so its "
                    f"bound allows {max(lost):.3g} for them. Limit its superquantile instead, or "
                    "use plain sampling with many samples."
                )
            continue
        tail = CorrectedTail(each, visits, picked, true)
        found[own] = CorrectedEstimate(
            requirement=own,
            runs=runs,
            tail=tail,
            prediction=prediction,
            points=prediction.pool.points[picked],
            design_points=points[own],
        )
        surprises |= dict.fromkeys(tail.surprises()[:3].tolist())
    rows = list(surprises)
    for own in _with_new_regions(tracker, prediction.pool.points[picked[rows]], values[rows]):
        text = f"A fresh run of {own.name!r} has shown another failure region."
        if own in found:
            found[own] = replace(found[own], doubt=Doubt(text, is_lasting=False))
    return found


def _with_new_regions(tracker: Tracker, points: Array, values: Array) -> list[Requirement]:
    """Search from runs that were far worse than predicted, and say for whom that was news."""
    if not len(points) or tracker.state is None:
        return []
    before = {own: len(regions.within(1.5)) for own, regions in tracker.regions.items()}
    with tracker.state.probing():
        tracker.search.follow(points, values)
    return [own for own, count in before.items() if len(tracker.regions[own].within(1.5)) > count]
