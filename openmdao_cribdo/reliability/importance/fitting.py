"""Fit a mixture of normals to weighted points of a tail.

With many inputs, most of what a few hundred points say about each one is noise, and the variance of
importance sampling grows with the exponential of its square. So every estimate is shrunk, after
James and Stein, and only what stands clear of the noise is kept whole.
"""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.proposal import Proposal, log_sum

_NARROWEST, _WIDEST = 0.6, 3.0
# On the boundary of a half-space of probability p, a fitting proposal's ratio is about 15 p.
_COVERED = 150.0
_MOST_NEW_COMPONENTS, _FEWEST_TO_MOVE, _FEWEST_TO_RESHAPE = 16, 4, 8


def effective_size(weights: Array) -> float:
    largest = weights.max(initial=0.0)
    return (
        float(np.sum(weights / largest) ** 2 / np.sum((weights / largest) ** 2)) if largest else 0
    )


def uncovered(components: Proposal, points: Array, probability: float) -> Array:
    """Which points the components draw too seldom for a tail of this probability."""
    return -components.log_density(points) > np.log(_COVERED * max(probability, 1e-300))


def tempered(weights: Array) -> Array:
    """Cut the few largest weights down to the next, so that no fit rests on a handful of points."""
    return np.minimum(weights, np.sort(weights)[-int(np.sqrt(len(weights)))] or np.inf)


def single_normal(points: Array, weights: Array, worth: float = 1.0) -> Proposal:
    """One normal over all the points. A point of a Markov chain is ``worth`` less than one."""
    start = Proposal.at(np.zeros((1, points.shape[1])), np.ones(1))
    return refit(start, points, weights, worth, is_guess=True)


def new_components(
    known: Proposal, points: Array, weights: Array, probability: float, worth: float = 1.0
) -> Proposal:
    """Return components for those points that the known ones do not cover."""
    components, starts = known.only(np.arange(0)), list[Array]()
    is_left = uncovered(known, points, probability)
    points, weights = points[is_left], weights[is_left] / weights.sum()
    left = np.ones(len(points), dtype=bool)
    while len(starts) < _MOST_NEW_COMPONENTS and weights[left].sum() > 0.02:
        # Among equals, take the point nearest the origin: the least of it is chance.
        first = np.where(left, weights / (1 + np.sum(points**2, axis=1)), -1).argmax()
        centre = points[first]
        for _ in range(3):
            near = left & (points @ centre > 0.7 * centre @ centre)
            near[first] = True
            count = max(worth * effective_size(weights[near]), 1)
            centre = np.average(points[near], axis=0, weights=weights[near])
        starts.append(_shrunk(centre, 1 / count)[0])
        left &= ~near & (points @ starts[-1] <= 0.8 * starts[-1] @ starts[-1] + 1)
    if starts:
        components = Proposal.at(np.array(starts), np.ones(len(starts)))
        components = refit(components, points, weights, worth, is_guess=True)
    return components


def refit(
    components: Proposal, points: Array, weights: Array, worth: float = 1.0, is_guess: bool = False
) -> Proposal:
    """Improve the components by expectation-maximization. One that owns few points stays as it is.

    Unless they are a guess, the given directions and shares are believed until the points disagree.
    """
    weights = weights / weights.sum()
    size, start = worth * effective_size(weights), components
    belief = 0.5 if is_guess else 2.0 * len(components)
    for _ in range(5 if len(components) > 1 else 1):
        terms = components.log_terms(points)
        owned = weights[:, None] * np.exp(terms - log_sum(terms)[:, None])
        totals = owned.sum(axis=0)
        sizes = worth * totals**2 / np.maximum(np.sum(owned**2, axis=0), 1e-300)
        sizes = np.minimum(sizes, 20 * size * totals + 1)
        centres, spreads = np.array(start.centres), np.array(start.deviations)
        for k in np.flatnonzero((sizes >= _FEWEST_TO_MOVE) | (is_guess & (totals > 1e-6))):
            own, count = owned[:, k] / totals[k], max(sizes[k], 1.0)
            mean = own @ points
            centres[k] = _centre(mean, 1 / count, None if is_guess else start.centres[k])
            if count >= _FEWEST_TO_RESHAPE:
                spreads[k] = _spreads(own @ (points - centres[k]) ** 2, count)
        components = Proposal(
            centres, spreads, (size * totals + belief * start.shares) / (size + belief)
        )
    return components.only(components.shares > 1e-3 / len(components))


def _centre(mean: Array, noise: float, before: Array | None) -> Array:
    """Shrink a mean toward the origin, or toward an earlier centre's line if that is nearer."""
    centre, risk = _shrunk(mean, noise)
    if before is not None and before.any():
        along = before * (mean @ before) / (before @ before)
        across, other_risk = _shrunk(mean - along, noise)
        if other_risk <= risk:
            return along + across
    return centre


def _spreads(variances: Array, count: float) -> Array:
    """Shrink the variances toward their common value, and that toward one."""
    # The cube root of a sample variance is nearly normal (Wilson and Hilferty).
    noise = 2 / (9 * count)
    roots = np.cbrt(variances) + noise - 1
    common = float(np.median(roots))
    common *= max(1 - 3 * noise / len(roots) / (common**2 or 1), 0)
    roots = 1 + common + _shrunk(roots - common, 1.5 * noise)[0]
    return np.clip(np.maximum(roots, 0) ** 1.5, _NARROWEST, _WIDEST)


def _shrunk(estimate: Array, noise: float) -> tuple[Array, float]:
    """Return a better estimate, given the variance of each entry, and its expected square error."""
    stands_out = estimate**2 > noise * (2 * np.log(len(estimate)) + 2)
    rest = estimate[~stands_out]
    factor = 1 - noise * len(rest) / (rest @ rest) if rest.any() else 0.0
    factor *= factor > 1.5 * np.sqrt(2 / (len(rest) + 8))  # Chance alone gives up to this.
    risk = noise * (np.count_nonzero(stands_out) + factor * len(rest))
    return np.where(stands_out, estimate, factor * estimate), float(risk)
