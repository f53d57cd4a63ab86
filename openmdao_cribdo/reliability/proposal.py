"""A proposal for importance sampling: a mixture of normals in standard normal space."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.designs import standard_normal

# The original distribution bounds every likelihood ratio by 1 / DEFENSIVE_SHARE. A widened copy
# of it keeps looking for failure regions that no centre has found.
DEFENSIVE_SHARE, WIDE_SHARE = 0.1, 0.1
_NUMBERS_HELD = 2**21
# No point is drawn where this part of a tail's probability is left, or so far beyond every centre.
_NEGLIGIBLE, _BEYOND_CENTRES = 1e-5, 2.5
# However common a tail is, an excess may come from far beyond it, so runs go at least this deep.
EXCESS_REACH = 6.0


@dataclass(frozen=True)
class Proposal:
    """Normals with these centres (k, d), standard deviations (k,) or (k, d), and shares (k,).

    A coordinate that is drawn beyond its ``bounds`` (d,) is put back on them. It then has the
    likelihood ratio of that nearer point, which overstates what little probability is out there.
    """

    centres: Array
    spreads: Array
    shares: Array
    bounds: Array | float = np.inf

    @classmethod
    def at(cls, centres: Array, weights: Array) -> Proposal:
        """Unit normals at these centres, with shares in proportion to the weights."""
        return cls(centres, np.ones(len(centres)), weights / (weights.sum() or 1))

    @classmethod
    def mix(cls, weighted: Iterable[tuple[float, Proposal]]) -> Proposal:
        """One mixture of several. Any that has no components leaves its weight to the others."""
        weights, mixtures = zip(*weighted, strict=True)
        shares = np.concatenate([w * m.shares for w, m in zip(weights, mixtures, strict=True)])
        centres = np.vstack([mixture.centres for mixture in mixtures])
        spreads = np.vstack([mixture.deviations for mixture in mixtures])
        return cls(centres, spreads, shares).only(shares > 0)

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def deviations(self) -> Array:
        """The standard deviations, with the shape of the centres."""
        spreads = self.spreads[:, None] if self.spreads.ndim == 1 else self.spreads
        return np.broadcast_to(spreads, self.centres.shape)

    def only(self, kept: Array) -> Proposal:
        shares = self.shares[kept]
        return Proposal(self.centres[kept], self.spreads[kept], shares / (shares.sum() or 1))

    def defended(self, radius: float) -> Proposal:
        """Add the original distribution, and a widened one that reaches ``radius``."""
        dimension = self.centres.shape[1]
        spreads = np.array([1, np.sqrt(1 + radius**2 / dimension)])
        guards = Proposal(
            np.zeros((2, dimension)), spreads, np.array([DEFENSIVE_SHARE, WIDE_SHARE])
        )
        return Proposal.mix([(1, guards), (1 - DEFENSIVE_SHARE - WIDE_SHARE, self)])

    def bounded(self, p: float, is_excess: bool) -> Proposal:
        """Keep to where a tail of this probability can lie. Beyond, tables end and solvers fail."""
        reach = -special.ndtri(_NEGLIGIBLE * p / (2 * self.centres.shape[1]))
        reach = max(reach, EXCESS_REACH * is_excess)
        beyond = np.abs(self.centres).max(axis=0) + _BEYOND_CENTRES
        return replace(self, bounds=np.maximum(beyond, reach))

    def draw(self, count: int, method: str, rng: np.random.Generator) -> Array:
        """Return points of shape (count, d). One more coordinate picks each point's normal."""
        normal = standard_normal(count, self.centres.shape[1] + 1, method, rng)
        which = np.searchsorted(np.cumsum(self.shares)[:-1], special.ndtr(normal[:, 0]))
        points = normal[:, 1:]
        if method == "sobol":
            # The first coordinate is the most even, so a reflection turns it toward each centre.
            mirrors = self.centres / np.maximum(norm(self.centres, axis=1, keepdims=True), 1e-300)
            mirrors[:, 0] += np.where(mirrors[:, 0] < 0, -1, 1)
            mirrors = (mirrors / norm(mirrors, axis=1, keepdims=True))[which]
            points = points - 2 * np.einsum("ij,ij->i", points, mirrors)[:, None] * mirrors
        points = self.centres[which] + self.deviations[which] * points
        return np.clip(points, -self.bounds, self.bounds, out=points)

    def log_terms(self, points: Array) -> Array:
        """The logarithm of each term in the density over the standard normal's: (n, k)."""
        precisions = self.deviations**-2.0
        constant = np.sum(np.log(precisions) - precisions * self.centres**2, axis=1) / 2
        linear = points @ (precisions * self.centres).T
        return linear + points**2 @ (1 - precisions).T / 2 + constant + np.log(self.shares)

    def log_density(self, points: Array) -> Array:
        """The logarithm of the density over that of the standard normal."""
        if not len(self) or not len(points):
            return np.full(len(points), -np.inf)
        size = max(_NUMBERS_HELD // max(self.centres.shape), 1)
        chunks = (points[first : first + size] for first in range(0, len(points), size))
        return np.concatenate([log_sum(self.log_terms(chunk)) for chunk in chunks])

    def likelihood_ratios(self, points: Array) -> Array:
        return np.exp(-self.log_density(points))


def log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) along each row of finite terms; several times as fast as SciPy's."""
    largest = terms.max(axis=1)
    return largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))
