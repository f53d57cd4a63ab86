"""How many true runs a look at a model's tails needs, and whether a predictor saves any."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.surrogate.model_tails import ModelTails


def poor_predictor(tails: ModelTails, error: float) -> str | None:
    """Say which predictor is poor, if any is whose limit is near enough for that to matter."""
    for index, own in enumerate(tails.entries):
        is_clear = tails.forecast(index).margin(100, error, 2.0) < tails.slack(index) / 2
        if tails.prediction.is_poor(index) and not is_clear:
            return f"the predictor of {own.name!r} is poor"
    return None


def counts_for(tails: ModelTails, error: float, room: float, stretch: float) -> Array:
    """Return each tail's runs in a look.

    A limit gets the fewest that should show it to hold, if that is no more than ``stretch``
    times the economical number. Any other tail gets that number.
    """
    counts = []
    for index in range(len(tails.entries)):
        forecast = tails.forecast(index)
        usual = forecast.economical_count(error, room)
        enough = forecast.count_for(tails.slack(index), error, room)
        is_close = enough is None and tails.slack(index) > forecast.margin(4000, error, 0.0)
        counts.append(min(enough or (np.inf if is_close else usual), stretch * usual))
    return np.array(counts, dtype=float)


def fitted(tails: ModelTails, counts: Array, most: float) -> Array:
    return counts * min(1.0, most / total(tails, counts))


def total(tails: ModelTails, counts: Array) -> float:
    """The runs of a look with these counts. Tails that overlap share them."""
    return float(tails.prediction.visits(counts).sum())
