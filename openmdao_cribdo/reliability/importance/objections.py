"""Evidence against an interval: failures that were seen before the samples that it rests on."""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import pof
from openmdao_cribdo.reliability.importance.adaptation import Adaptation

# Honest sets of samples disagree at these errors about once in a million. A pilot is so much the
# noisier that its own error nearly decides that ("two opposite regions").
_ERROR, _ERROR_OF_SEEN = 1e-3, 1e-5
# Subset sampling is seldom too high by this factor.
_SUBSET_FACTOR = 30


def exceeds(seen: Empirical, judged: Empirical, level: float) -> bool:
    """Whether one set of samples shows more beyond a level than the other can account for."""
    return pof(seen, level, _ERROR_OF_SEEN).lower > pof(judged, level, _ERROR).upper


def objections(adaptation: Adaptation, i: int, judged: Empirical) -> Iterator[str]:
    """Yield what speaks against ``judged``: tail ``i``'s values in the proposal's samples."""
    level, quantity = adaptation.tails[i].decisive_level, adaptation.tails[i].requirement.quantity
    for proposal, points, values in adaptation.pilot.draws:
        mass = proposal.likelihood_ratios(points) / len(points)
        if exceeds(Empirical(quantity(values), mass), judged, level):
            yield "the pilot samples"
    reached = adaptation.irregular[i].reached
    if reached and reached.level >= level:
        most = pof(judged, reached.level, _ERROR).upper
        if reached.probability > _SUBSET_FACTOR * most:
            yield "subset sampling"
    # A plane through such a probe would hold more than the bound, and the proposal would miss it.
    most, (points, values) = pof(judged, level, _ERROR).upper, adaptation.search.probed
    is_missed = special.ndtr(-norm(points, axis=1)) > most
    is_missed &= -adaptation.proposal.log_density(points) > np.log(most * judged.population)
    if np.any(quantity(values[is_missed]) > level):
        yield "a probe of the search"
