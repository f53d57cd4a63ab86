"""One risk's tail: where it starts, and the parts of a proposal that cover it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.reliability import fitting
from openmdao_cribdo.reliability.climb import FARTHEST
from openmdao_cribdo.reliability.goal import DesignPoint, Goal
from openmdao_cribdo.reliability.pilot import Pilot
from openmdao_cribdo.reliability.proposal import Proposal

_RAREST = 1e-9  # The tail that stands in for one that is out of reach, where there is no limit.


@dataclass(frozen=True)
class Target:
    """A tail to sample: where the goal's margin is positive, or else its worst fraction ``p``.

    ``is_excess`` says that the size of the margin counts too, as in a bPoF or a superquantile.
    With ``at_threshold``, ``p`` is the tail to sample if no failure is within reach.
    """

    goal: Goal
    p: float | None
    at_threshold: bool
    is_excess: bool = False

    @property
    def radius(self) -> float:
        return max(float(-special.ndtri(self.p or _RAREST)), 0.5)

    @property
    def sought(self) -> Goal:
        return replace(self.goal, radius=None if self.at_threshold else self.radius)


class Tail:
    """The parts for one target: some fitted to the pilot, and anchors on the design points.

    The anchors have the part ``anchored`` of the samples, so no fit can lose a region.
    """

    def __init__(self, target: Target, dimension: int, anchored: float) -> None:
        self.target, self._anchored = target, anchored
        self.fitted = self.anchors = self.blanket = Proposal.at(
            np.empty((0, dimension)), np.empty(0)
        )
        # Where the tail starts, its probability, and the expected excess over that level.
        self.level = self.probability = self.excess = 0.0
        self._blanketed, self._has_given_up = 0.4, False
        # The pilot's points in the tail, and each one's part in the risk.
        self.points, self.weights = np.empty((0, dimension)), np.empty(0)
        self.values, self._sizes = np.empty(0), np.empty(0)
        self._is_fresh = np.empty(0, dtype=bool)
        self.insets: list[tuple[Array, float]] = []  # Where regions lie nearer than their points.
        self.is_irregular = False  # Whether it has parts that no design point gave.
        self._seen: list[DesignPoint] = []

    @property
    def parts(self) -> Proposal:
        return self._mixed(self._blanketed)

    def _mixed(self, blanketed: float) -> Proposal:
        rest = Proposal.mix([(1 - blanketed, self.fitted), (blanketed, self.blanket)])
        return Proposal.mix([(1 - self._anchored, rest), (self._anchored, self.anchors)])

    @property
    def effective_size(self) -> float:
        return fitting.effective_size(self.weights)

    @property
    def index(self) -> float:
        """The distance of a plane with the tail's probability."""
        found = -special.ndtri(min(self.probability, 0.5)) if self.probability else np.inf
        return float(found) if found < FARTHEST else self.target.radius

    @property
    def urgency(self) -> float:
        """The tail's claim on samples. One that is far inside its limit needs little precision."""
        limit, is_measured = self.target.p, self.effective_size > 5
        is_clear = self.target.at_threshold and limit and self.probability < 0.01 * limit
        return 0.2 if self._has_given_up or (is_clear and is_measured) else 1.0

    @property
    def decisive_level(self) -> float:
        """The margin beyond which a missed region would change the verdict."""
        return 0.0 if self.target.at_threshold else self.level

    @property
    def regions(self) -> float:
        """The effective number of parts."""
        return fitting.effective_size(self.fitted.shares)

    @property
    def described(self) -> bool:
        """Whether climbs have led to design points that lie at about the tail's distance."""
        return any(p.converged and 0 < p.index < self.index + 1 for p in self._seen)

    @property
    def is_planar(self) -> bool:
        """Whether the pilot has met the tail, and the nearest design point is a smooth one."""
        is_smooth = any(p.slope and p.index > 0 and len(p.faces) == 1 for p in self._seen[:1])
        return is_smooth and len(self.weights) >= 3

    @property
    def expected(self) -> float:
        """The tail's probability, as far as that is known without the pilot."""
        if self.target.at_threshold and self.is_planar:
            return float(special.ndtr(-self._seen[0].index))
        return self.target.p or _RAREST

    def take_points(self, points: Sequence[DesignPoint]) -> bool:
        """Anchor on these design points, and give any new one a part. Return whether one was."""
        if not points:
            return False
        indices = np.array([p.index for p in points])
        ways = np.array([p.direction for p in points])
        for way, radius in self.insets:
            indices = np.where(ways @ way > 0.9, np.minimum(indices, radius), indices)
        centres = ways * np.clip(indices, 0, FARTHEST)[:, None]
        logs = special.log_ndtr(-indices)
        if self.effective_size > 5:  # A corner holds far less than its distance suggests.
            logs = np.minimum(logs, np.log(self.probability))
        slopes = np.array([p.slope for p in points])
        if self.target.is_excess and slopes.any():
            logs += np.log(np.where(slopes > 0, slopes, slopes.max()) / slopes.max())
        weights = np.exp(logs - logs.max())
        if self.target.at_threshold:
            self.anchors = Proposal.at(centres, weights**0.5).only(weights > 1e-8)
        else:  # A mode that is slack at this design may be the one that binds at the next.
            reach = self.target.radius / np.maximum(norm(centres, axis=1, keepdims=True), 1e-9)
            spread = weights**0.5 / np.sum(weights**0.5) + 1 / len(points)
            self.anchors = Proposal.at(centres * np.minimum(reach, 1), spread)
        is_new = np.array([not any(p.point is old.point for old in self._seen) for p in points])
        self._seen = list(points)
        is_new &= weights > 1e-4
        share = weights[is_new].sum() / weights.sum()
        self.add(Proposal.at(centres[is_new], weights[is_new]), min(share, 0.5))
        return bool(share > 0.02)

    def add(self, parts: Proposal, share: float) -> None:
        self.fitted = Proposal.mix([(1 - share, self.fitted), (share, parts)])

    def give_up_threshold(self) -> None:
        """Aim at the worst fraction ``p`` instead, in the same directions."""
        self.target = replace(self.target, p=self.target.p or _RAREST, at_threshold=False)
        parts, self._has_given_up = self.fitted, True
        reach = self.target.radius / np.maximum(norm(parts.centres, axis=1, keepdims=True), 1e-9)
        self.fitted = Proposal.at(parts.centres * np.minimum(reach, 1), parts.shares)
        self.blanket = self.blanket.only(np.arange(0))

    def measure(self, pilot: Pilot) -> None:
        """Find the tail among the pilot's samples."""
        target, mass = self.target, pilot.mass
        margins = target.goal.margin(pilot.values)
        g = Empirical(margins, mass)
        if not target.at_threshold:
            self.level = g.quantile(target.p or _RAREST)
        elif target.is_excess and 0 < g.pof(0.0) < 0.2:
            # Failed runs make the buffer endless. It then holds no more than this.
            self.level = min(max(g.buffer_start(0.0), g.quantile(min(30 * g.pof(0.0), 0.5))), 0.0)
        inside, tied = margins > self.level, margins >= self.level
        # The values that tie with a quantile belong to its tail, unless they are the bulk.
        if not target.at_threshold and (self.level == np.inf or mass[tied].sum() < 0.2):
            inside = tied
            self.level = float(np.nextafter(self.level, -np.inf))
        self.points, self.values, mass = pilot.points[inside], pilot.values[inside], mass[inside]
        self.probability = float(mass.sum())
        excess = margins[inside] - self.level
        self._sizes, self.excess = np.ones(len(mass)), float(mass @ excess)
        if target.is_excess and 0 < self.excess < np.inf:
            self._sizes = 0.3 + 0.7 * excess * self.probability / self.excess
        self.weights = mass * self._sizes
        self._is_fresh = np.flatnonzero(inside) >= len(inside) - len(pilot.draws[-1].points)

    def variance(self, proposal: Proposal) -> float:
        """The pilot's estimate of the relative variance of one sample of a proposal."""
        if not self.weights.any():
            return np.inf
        ratios = np.exp(np.minimum(-proposal.log_density(self.points), 50))
        return float(self.weights @ (self._sizes * ratios) / self.weights.sum() ** 2) - 1

    def strays(self) -> Array:
        """Which of the tail's points the parts do not cover, if these matter."""
        left = fitting.uncovered(self.parts, self.points, self.probability)
        if left.any():
            terms = self.weights * np.exp(np.minimum(-self.parts.log_density(self.points), 50))
            left &= terms[left].sum() > 0.5 * terms.sum()
        return left

    def cover(self, points: Array, probability: float, worth: float, share: float) -> None:
        """Add parts for equally likely points of Markov chains, each ``worth`` less than one."""
        weights = np.ones(len(points))
        self.blanket, self.is_irregular = fitting.blanket(points, weights, worth), True
        parts = fitting.new_parts(self.blanket, points, weights, probability / 10, worth)
        self.add(parts if len(parts) else self.blanket, share)

    def refit(self) -> None:
        """Fit the parts to the pilot, with new ones for its strays."""
        if not self.weights.any():
            return
        weights, fresh = fitting.tempered(self.weights), self._is_fresh
        if len(self.blanket) and fresh.sum() >= 10:
            # Many parts can fit noise, so they compete with the blanket on points new to both.
            def variance(share: float) -> float:
                logs = -self._mixed(share).log_density(self.points[fresh])
                return float(weights[fresh] @ np.exp(np.minimum(logs, 50)))

            self._blanketed = min((0.2, 0.35, 0.5, 0.7, 0.9), key=variance)
        self.is_irregular |= bool(self.strays().any())
        if self.is_irregular and fitting.effective_size(weights) > 10:
            self.blanket = fitting.blanket(self.points, weights)
        if len(self.fitted):
            self.fitted = fitting.refit(self.fitted, self.points, weights)
        strays = self.strays()
        if strays.any():
            heavy = self.weights[strays]
            parts = fitting.new_parts(self.parts, self.points[strays], heavy, self.probability)
            self.add(parts, float(np.clip(heavy.sum() / self.weights.sum(), 0.05, 0.3)))
