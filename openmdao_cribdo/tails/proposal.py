"""A proposal for importance sampling: a mixture of normals in standard normal space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.designs import standard_normal

# The original distribution bounds every likelihood ratio by 1 / DEFENSIVE_SHARE. A widened copy
# of it keeps looking for failure regions that no centre has found.
DEFENSIVE_SHARE, WIDE_SHARE = 0.1, 0.1
_MOST_CENTRES = 8


@dataclass(frozen=True)
class Proposal:
    """Normals with these centres (k, d), standard deviations (k,) and probabilities (k,)."""

    centres: Array
    spreads: Array
    shares: Array

    @classmethod
    def around(cls, centres: Array, shares: Array, radius: float) -> Proposal:
        """Unit normals at these centres, the defensive one, and one that reaches ``radius``."""
        dimension = centres.shape[1]
        all_shares = np.array([DEFENSIVE_SHARE, WIDE_SHARE])
        if len(centres):
            all_shares = np.append(all_shares, (1 - all_shares.sum()) * shares / shares.sum())
        spreads = np.ones(len(all_shares))
        spreads[1] = np.sqrt(1 + radius**2 / dimension)
        return cls(
            np.vstack([np.zeros((2, dimension)), centres]), spreads, all_shares / all_shares.sum()
        )

    def draw(self, count: int, method: str, rng: np.random.Generator) -> Array:
        """Return points of shape (count, d). One more coordinate picks each point's normal."""
        normal = standard_normal(count, self.centres.shape[1] + 1, method, rng)
        which = np.searchsorted(np.cumsum(self.shares)[:-1], special.ndtr(normal[:, 0]))
        return self.centres[which] + self.spreads[which, None] * normal[:, 1:]

    def log_density(self, points: Array) -> Array:
        """The logarithm of the density over that of the standard normal."""
        squares = np.einsum("ij,ij->i", points, points)[:, None]
        distances = squares - 2 * points @ self.centres.T + np.sum(self.centres**2, axis=1)
        terms = (squares - distances / self.spreads**2) / 2 - points.shape[1] * np.log(self.spreads)
        return special.logsumexp(terms + np.log(self.shares), axis=1)

    def likelihood_ratios(self, points: Array) -> Array:
        return np.exp(-self.log_density(points))


def fit_centres(points: Array, weights: Array) -> tuple[Array, Array]:
    """Fit unit normals to weighted points by cross-entropy, and return centres and shares.

    Centres are added one at a time, at the point that is explained worst, for as long as the
    Bayesian information criterion improves. Separate failure regions so get a centre each.
    """
    weights = weights / weights.sum()
    size = 1 / (weights @ weights)
    penalty = (points.shape[1] + 1) * np.log(max(size, 2)) / (2 * size)
    best = _expectation_maximization(points, weights, (weights @ points)[None])
    while len(best[0]) < _MOST_CENTRES:
        surprise = weights * (best[2].max() - best[2]) ** 2
        trial = _expectation_maximization(
            points, weights, np.vstack([best[0], points[surprise.argmax()]])
        )
        if weights @ (trial[2] - best[2]) <= penalty:
            break
        best = trial
    kept = best[1] > 1e-9
    return best[0][kept], best[1][kept]


def _expectation_maximization(
    points: Array, weights: Array, centres: Array
) -> tuple[Array, Array, Array]:
    """Return centres, shares and each point's log-likelihood."""
    shares = np.full(len(centres), 1 / len(centres))
    squares = np.einsum("ij,ij->i", points, points)[:, None]
    for _ in range(25):
        terms = points @ centres.T - (squares + np.sum(centres**2, axis=1)) / 2 + np.log(shares)
        likelihood = np.logaddexp.reduce(terms, axis=1)
        owned = weights[:, None] * np.exp(terms - likelihood[:, None])
        shares = owned.sum(axis=0) + 1e-300
        centres = owned.T @ points / shares[:, None]
    return centres, shares, likelihood
