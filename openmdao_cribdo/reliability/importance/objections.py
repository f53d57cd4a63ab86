"""Evidence against an interval: failures that were seen before the samples that it rests on."""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import pof
from openmdao_cribdo.reliability.importance.adaptation import Adaptation
from openmdao_cribdo.reliability.limit_state import LimitState

# Honest sets of samples disagree at these errors about once in a million. A pilot is so much the
# noisier that its own error nearly decides that ("two opposite regions").
_ERROR, _ERROR_OF_SEEN = 1e-3, 1e-5
# Subset sampling is seldom too high by this factor.
_SUBSET_FACTOR = 30


def exceeds(seen: Empirical, judged: Empirical, level: float) -> bool:
    """Whether one set of samples shows more beyond a level than the other can account for."""
    return pof(seen, level, _ERROR_OF_SEEN).lower > pof(judged, level, _ERROR).upper


def objections(
    adaptation: Adaptation, i: int, judged: Empirical, state: LimitState
) -> Iterator[str]:
    """Yield what speaks against ``judged``: tail ``i``'s values in the proposal's samples of this
    limit state. If the adaptation was at another design, its failures are first run again."""
    tail, quantity = adaptation.tails[i], adaptation.tails[i].requirement.quantity
    level, is_own = tail.decisive_level, adaptation.search.runs.function is state

    def renewed(points: Array, values: Array) -> Array:
        if not is_own and (failed := values > level).any():
            with state.probing():
                values = values.copy()
                values[failed] = quantity(state.values(points[failed]))
        return values

    for proposal, points, values in adaptation.pilot.draws:
        mass, values = proposal.likelihood_ratios(points) / len(points), quantity(values)
        if exceeds(Empirical(values, mass), judged, level) and exceeds(
            Empirical(renewed(points, values), mass), judged, level
        ):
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
    if np.any(renewed(points[is_missed], quantity(values[is_missed])) > level):
        yield "a probe of the search"
