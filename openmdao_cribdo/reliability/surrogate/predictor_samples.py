"""Many weighted points about the design points, at which only predictors are evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.surrogate.predictor import Predictor

# The points for each of up to four centres, and the most numbers that they may take.
_EACH, _MOST_NUMBERS = 2**15, 2**23
# The shares of the original distribution, a widened one, and unit and widened ones at the centres.
_SHARES = (0.08, 0.07, 0.6, 0.25)


class PredictorSamples(NamedTuple):
    """Points with likelihood ratios. The ``remote`` ones are unusually far from every centre."""

    points: Array
    ratios: Array
    remote: Array

    @property
    def mass(self) -> Array:
        return self.ratios / len(self.ratios)

    def first(self, count: int) -> PredictorSamples:
        return PredictorSamples(*(column[:count] for column in self))


def samples_for(predictors: Sequence[Predictor], rng: np.random.Generator) -> PredictorSamples:
    centres = np.array([region.point for each in predictors for region in each.regions])
    centres, which = np.unique(centres, axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), np.concatenate([each.shares() for each in predictors]))
    shares = shares / shares.sum()
    count, dimension = centres.shape
    radius = max(each.definition.radius for each in predictors)
    variances = [1, 1 + radius**2 / dimension, *[1] * count, *[1 + 9 / dimension] * count]
    proposal = Proposal(
        np.vstack([np.zeros((2, dimension)), centres, centres]),
        np.sqrt(variances),
        np.concatenate([_SHARES[:2], _SHARES[2] * shares, _SHARES[3] * shares]),
    ).bounded(special.ndtr(-radius), any(each.definition.order for each in predictors))
    size = max(min(_EACH * min(count, 4), _MOST_NUMBERS // dimension), 2**11)
    points = proposal.draw(size, "sobol", rng)
    nearest = np.min(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
    remote = nearest + np.einsum("ij,ij->i", points, points) > special.chdtri(dimension, 0.1)
    return PredictorSamples(points, proposal.likelihood_ratios(points), remote)
