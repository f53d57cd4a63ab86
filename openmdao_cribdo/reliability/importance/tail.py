"""One risk's tail: where it starts, and the components of a proposal that cover it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.form import FARTHEST
from openmdao_cribdo.reliability.importance import fitting
from openmdao_cribdo.reliability.importance.pilot import Pilot
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.regions import Regions
from openmdao_cribdo.reliability.requirement import Requirement

_RAREST = 1e-9  # The tail that stands in for one that is out of reach, where there is no limit.
_BROAD = 0.4  # The share of one normal over an irregular tail, as "outside a sphere in 60" needs.


class Tail:
    """The mixture components for one tail: some fitted to the pilot, and some on design points.

    The latter have the part ``anchored`` of the samples, so no fit can lose a region. The tail of a
    probability starts at its threshold, unless it is wanted ``at_limit``. Any other is the worst
    fraction ``p``.
    """

    def __init__(
        self, requirement: Requirement, dimension: int, anchored: float, at_limit: bool
    ) -> None:
        self.requirement, self._anchored = requirement, anchored
        self.at_threshold = requirement.is_probability and not (at_limit and requirement.p)
        self.p, self.threshold = requirement.p or _RAREST, requirement.threshold or 0.0
        self.radius = max(float(-special.ndtri(self.p)), 0.5)
        self.fitted = self.anchors = self.broad = Proposal.at(np.empty((0, dimension)), np.empty(0))
        # Where the tail starts, its probability, and the expected excess over that level.
        self.level, self.probability, self.excess = self.threshold, 0.0, 0.0
        self._has_given_up = False
        # The pilot's points in the tail, and each one's part in the risk.
        self.points, self.weights = np.empty((0, dimension)), np.empty(0)
        self.values, self._sizes = np.empty(0), np.empty(0)
        # Where regions lie nearer than their points.
        self.median_radii: list[tuple[Array, float]] = []
        self.is_irregular = False  # Whether it has components that no design point gave.
        self._seen: list[DesignPoint] = []

    def sought(self) -> Regions:
        """Return the regions that a search has to fill."""
        if self.at_threshold:
            return Regions(self.requirement, self.threshold)
        return Regions(self.requirement, radius=self.radius)

    @property
    def components(self) -> Proposal:
        rest = Proposal.mix([(1 - _BROAD, self.fitted), (_BROAD, self.broad)])
        return Proposal.mix([(1 - self._anchored, rest), (self._anchored, self.anchors)])

    @property
    def effective_size(self) -> float:
        return fitting.effective_size(self.weights)

    @property
    def index(self) -> float:
        """The distance of a plane with the tail's probability."""
        found = -special.ndtri(min(self.probability, 0.5)) if self.probability else np.inf
        return float(found) if found < FARTHEST else self.radius

    @property
    def urgency(self) -> float:
        """The tail's claim on samples. One that is far inside its limit needs little precision."""
        limit, is_measured = self.requirement.p, self.effective_size > 5
        is_clear = self.at_threshold and limit and self.probability < 0.01 * limit
        return 0.2 if self._has_given_up or (is_clear and is_measured) else 1.0

    @property
    def decisive_level(self) -> float:
        """The quantity beyond which a missed region would change the verdict."""
        return self.threshold if self.at_threshold else self.level

    @property
    def regions(self) -> float:
        """The effective number of components."""
        return fitting.effective_size(self.fitted.shares)

    @property
    def described(self) -> bool:
        """Whether FORM have led to design points that lie at about the tail's distance."""
        return any(p.converged and 0 < p.index < self.index + 1 for p in self._seen)

    @property
    def is_planar(self) -> bool:
        """Whether the pilot has met the tail, and the nearest design point is a smooth one."""
        is_smooth = any(p.slope and p.index > 0 and len(p.faces) == 1 for p in self._seen[:1])
        return is_smooth and len(self.weights) >= 3

    @property
    def expected(self) -> float:
        """The tail's probability, as far as that is known without the pilot."""
        if self.at_threshold and self.is_planar:
            return float(special.ndtr(-self._seen[0].index))
        return self.p

    def take_points(self, points: Sequence[DesignPoint]) -> bool:
        """Anchor on these design points, and give any new one a part. Return whether one was."""
        if not points:
            return False
        indices = np.array([p.index for p in points])
        ways = np.array([p.direction for p in points])
        for way, radius in self.median_radii:
            indices = np.where(ways @ way > 0.9, np.minimum(indices, radius), indices)
        centres = ways * np.clip(indices, 0, FARTHEST)[:, None]
        logs = special.log_ndtr(-indices)
        if self.effective_size > 5:  # A corner holds far less than its distance suggests.
            logs = np.minimum(logs, np.log(self.probability))
        slopes = np.array([p.slope for p in points])
        if self.requirement.is_excess and slopes.any():
            logs += np.log(np.where(slopes > 0, slopes, slopes.max()) / slopes.max())
        weights = np.exp(logs - logs.max())
        if self.at_threshold:
            self.anchors = Proposal.at(centres, weights**0.5).only(weights > 1e-8)
        else:  # A mode that is slack at this design may be the one that binds at the next.
            reach = self.radius / np.maximum(norm(centres, axis=1, keepdims=True), 1e-9)
            spread = weights**0.5 / np.sum(weights**0.5) + 1 / len(points)
            self.anchors = Proposal.at(centres * np.minimum(reach, 1), spread)
        is_new = np.array([not any(p.point is old.point for old in self._seen) for p in points])
        self._seen = list(points)
        is_new &= weights > 1e-4
        share = weights[is_new].sum() / weights.sum()
        self.add(Proposal.at(centres[is_new], weights[is_new]), min(share, 0.5))
        return bool(share > 0.02)

    def add(self, components: Proposal, share: float) -> None:
        self.fitted = Proposal.mix([(1 - share, self.fitted), (share, components)])

    def give_up_threshold(self) -> None:
        """Aim at the worst fraction ``p`` instead, in the same directions."""
        self.at_threshold = False
        components, self._has_given_up = self.fitted, True
        reach = self.radius / np.maximum(norm(components.centres, axis=1, keepdims=True), 1e-9)
        self.fitted = Proposal.at(components.centres * np.minimum(reach, 1), components.shares)
        self.broad = self.broad.only(np.arange(0))

    def measure(self, pilot: Pilot) -> None:
        """Find the tail among the pilot's samples."""
        requirement, mass, threshold = self.requirement, pilot.mass, self.threshold
        values = requirement.quantity(pilot.values)
        g = Empirical(values, mass)
        if not self.at_threshold:
            self.level = g.quantile(self.p)
        elif requirement.is_excess and 0 < (pof := g.pof(threshold)) < 0.2:
            # Failed runs make the buffer endless. It then holds no more than this.
            start = max(g.buffer_start(threshold), g.quantile(min(30 * pof, 0.5)))
            self.level = min(start, threshold)
        inside, tied = values > self.level, values >= self.level
        # The values that tie with a quantile belong to its tail, unless they are the bulk.
        if not self.at_threshold and (self.level == np.inf or mass[tied].sum() < 0.2):
            inside = tied
            self.level = float(np.nextafter(self.level, -np.inf))
        self.points, self.values, mass = pilot.points[inside], pilot.values[inside], mass[inside]
        self.probability = float(mass.sum())
        excess = values[inside] - self.level
        self._sizes, self.excess = np.ones(len(mass)), float(mass @ excess)
        if requirement.is_excess and 0 < self.excess < np.inf:
            self._sizes = 0.3 + 0.7 * excess * self.probability / self.excess
        self.weights = mass * self._sizes

    def variance(self, proposal: Proposal) -> float:
        """The pilot's estimate of the relative variance of one sample of a proposal."""
        if not self.weights.any():
            return np.inf
        ratios = np.exp(np.minimum(-proposal.log_density(self.points), 50))
        return float(self.weights @ (self._sizes * ratios) / self.weights.sum() ** 2) - 1

    def uncovered(self) -> Array:
        """Which of the tail's points the components do not cover, if these matter."""
        left = fitting.uncovered(self.components, self.points, self.probability)
        if left.any():
            terms = self.weights * np.exp(np.minimum(-self.components.log_density(self.points), 50))
            left &= terms[left].sum() > 0.5 * terms.sum()
        return left

    def cover(self, points: Array, probability: float, worth: float, share: float) -> None:
        """Add components for points of Markov chains, each ``worth`` less than one."""
        weights = np.ones(len(points))
        self.broad, self.is_irregular = fitting.single_normal(points, weights, worth), True
        components = fitting.new_components(self.broad, points, weights, probability / 10, worth)
        self.add(components if len(components) else self.broad, share)

    def refit(self) -> None:
        """Fit the components to the pilot, with new ones for its uncovered."""
        if not self.weights.any():
            return
        weights = fitting.tempered(self.weights)
        self.is_irregular |= bool(self.uncovered().any())
        if self.is_irregular and fitting.effective_size(weights) > 10:
            self.broad = fitting.single_normal(self.points, weights)
        if len(self.fitted):
            self.fitted = fitting.refit(self.fitted, self.points, weights)
        uncovered = self.uncovered()
        if uncovered.any():
            heavy = self.weights[uncovered]
            components = fitting.new_components(
                self.components, self.points[uncovered], heavy, self.probability
            )
            self.add(components, float(np.clip(heavy.sum() / self.weights.sum(), 0.05, 0.3)))
