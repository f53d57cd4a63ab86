"""Adapt a proposal to the tails of several outputs by the cross-entropy method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.tails.proposal import Proposal, fit_centres

_MOST_STAGES, _RAREST, _SAME_CENTRE = 15, 1e-14, 0.5


class Target(NamedTuple):
    """The tail to reach: of probability ``p``, or above ``threshold``, whichever is larger."""

    p: float | None
    threshold: float | None


def adapt(
    evaluate: Callable[[Array], Array],
    dimension: int,
    targets: Sequence[Target],
    rng: np.random.Generator,
    start: Proposal | None = None,
) -> Proposal:
    """Return a proposal for these targets. ``evaluate`` maps points to a row for each target.

    Each stage moves as far into a tail as the effective sample size allows. The points of all
    stages are pooled, under the density of their mixture, so no model run is used only once.
    """
    rarest = min((t.p if t.p else 1e-6 for t in targets), default=1e-6)
    radius = max(float(-special.ndtri(rarest)), 1.0)
    size, elite = max(512, 2 ** int(np.ceil(np.log2(40 * dimension)))), max(40, 3 * dimension)
    stages = [start or Proposal.around(np.empty((0, dimension)), np.empty(0), radius)]
    points, values = np.empty((0, dimension)), np.empty((len(targets), 0))
    arrived_before = start is not None
    for _ in range(_MOST_STAGES):
        new = stages[-1].draw(size, "sobol", rng)
        points, values = np.vstack([points, new]), np.hstack([values, evaluate(new)])
        density = np.logaddexp.reduce([stage.log_density(points) for stage in stages])
        mass = np.exp(-density) / size
        tails = [_reachable_tail(g, mass, t, elite) for g, t in zip(values, targets, strict=True)]
        stages.append(_merged([fit_centres(points[i], mass[i]) for i, _ in tails], radius))
        arrived = all(reached for _, reached in tails)
        if arrived and arrived_before:
            break
        arrived_before = arrived
    return stages[-1]


def _reachable_tail(values: Array, mass: Array, target: Target, elite: int) -> tuple[Array, bool]:
    """Return the points of the deepest tail that enough of them fill, and whether it is the aim."""
    order = np.argsort(values)[::-1]
    ranked, total = values[order], np.cumsum(mass[order])
    effective = total**2 / np.cumsum(mass[order] ** 2)
    aim = int(np.searchsorted(total, target.p or _RAREST))
    if target.threshold is not None:
        aim = max(aim, int(np.count_nonzero(values > target.threshold)) - 1)
    aim = min(aim, len(values) - 1)
    enough = effective[aim:] >= min(elite, effective[aim:].max())
    last = aim + int(enough.argmax())
    # Points that tie cannot be told apart, so the tail takes all of them or none.
    above = int(np.count_nonzero(ranked > ranked[last]))
    tied = int(np.count_nonzero(ranked >= ranked[last]))
    count = above if tied - above > elite and above >= 5 else tied
    return order[:count], bool(total[count - 1] <= 1.5 * total[aim] and effective[last] >= elite)


def _merged(fits: list[tuple[Array, Array]], radius: float) -> Proposal:
    """Give each target an equal part. Within it, a small region gets more than its probability."""
    centres: list[Array] = []
    shares: list[float] = []
    for found, probabilities in fits:
        for centre, share in zip(
            found, probabilities**0.5 / np.sum(probabilities**0.5), strict=True
        ):
            near = [i for i, c in enumerate(centres) if np.linalg.norm(c - centre) < _SAME_CENTRE]
            if near:
                shares[near[0]] += share
            else:
                centres.append(centre)
                shares.append(share)
    return Proposal.around(np.array(centres), np.array(shares), radius)
