"""The design points of many requirements from design to design, and which of them need any."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from scipy import optimize, special
from scipy.spatial.distance import cdist

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint, count_regions
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.rare_losses import beyond_a_tail
from openmdao_cribdo.reliability.regions import BEYOND, Regions
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.rescaling import Rescaling
from openmdao_cribdo.reliability.search import CROWD, FRUGAL, Search
from openmdao_cribdo.reliability.sharing import FAR
from openmdao_cribdo.reliability.surrogate.pilot import Pilot
from openmdao_cribdo.reliability.surrogate.predictor import Part

# A probability is followed at its threshold, between these tails and down to this part of its
# limit. Deeper than that, runs would only go where tables end.
_COMMONEST, _RAREST, _BELOW_LIMIT = 0.4, 1e-15, 0.1
_LEAST_RADIUS, _MOST_PASSES = 0.25, 5
# A region that values alone have placed, this much farther out than the tail, adds nothing to its
# probability. It may to its excess, as a step of 150 at 3.5 deviations does.
_NEGLIGIBLE = 1.5


class Tracker:
    """After `locate`, ``regions`` has the points of each requirement that has a tail.

    ``p`` is the tail that each is followed at. That of a probability starts at its threshold,
    unless it has a limit and is wanted ``at_limit``, where a driver will take it.
    """

    def __init__(self, requirements: Sequence[Requirement], at_limit: bool) -> None:
        self.requirements = list(requirements)
        self.p = {own: own.p or 1e-3 for own in requirements if own.has_tail}
        self.floating = [
            own
            for own in self.p
            if own.is_probability and not (at_limit and own.p and not own.is_objective)
        ]
        self.joined: set[Requirement] = set()  # These are never screened.
        self.regions: dict[Requirement, Regions] = {}
        self._with_losses: set[Requirement] = set()
        self.given: LimitState | None = None
        self.state: LimitState | None = None  # The same, with its ``rescaling``.

    def locate(self, state: LimitState, rng: np.random.Generator) -> None:
        """Follow the points to this limit state."""
        if state is not self.given:
            if self.state is None:
                self.rescaling = Rescaling.none(state.size)
            self._start(state, rng)
            self._find()
            if (renewed := self.rescaling.renewed(self.regions.values())) is self.rescaling:
                return
            self.rescaling = renewed
            self._start(state, rng)
        self._find()

    def _start(self, state: LimitState, rng: np.random.Generator) -> None:
        self.given, self.state = state, self.rescaling.applied_to(state)
        self.search = Search(self.state, [], rng, FRUGAL)

    def _find(self) -> None:
        runs = self.search.runs
        means = [own.entries for own in self.requirements if not own.has_tail]
        runs.tracked = np.unique(np.concatenate([runs.tracked, *means]))
        for _ in range(_MOST_PASSES):
            known = [self.regions[own].points if self.regions else [] for own in self.p]
            self.regions = {own: self._sought(own) for own in self.p}
            self.search.regions = list(self.regions.values())
            with runs.function.probing():
                self.search.locate(known)
            if not (self._aim() | self._join_nearest()):
                break
        runs.tracked = np.unique(np.concatenate([runs.tracked, *(r.entries for r in self.near)]))

    def explore(self) -> None:
        """Probe for further regions."""
        assert self.state is not None
        # A corner is high on the sphere but holds little, and must not hide the regions below it.
        for own, regions in self.regions.items():
            regions.ceiling = np.inf if own.level is None else own.level
        if self.regions:
            with self.state.probing():
                self.search.explore()

    def weigh_probes(self) -> None:
        """Find the requirements that are not screened, and have a rare loss beyond their tails."""
        with self.search.runs.function.probing():
            self._with_losses = set(filter(self._has_rare_loss, self.regions))

    def _has_rare_loss(self, own: Requirement) -> bool:
        regions = self.regions[own]
        slope = max((point.slope for point in regions.within(FAR)), default=0.0)
        if not (own.is_excess and slope):
            return False
        mean = slope / max(regions.nearest, 1.0)  # About that of a normal variable.
        return bool(len(beyond_a_tail(self.search, own, regions.level, self.p[own], mean)))

    @property
    def near(self) -> list[Requirement]:
        """The requirements that are not screened."""
        return [
            own
            for own in self.requirements
            if not own.is_certain
            and (not own.has_tail or own in self.joined or self.regions[own].within(FAR))
        ]

    def radius(self, requirement: Requirement) -> float:
        return requirement.radius(self.p[requirement]) if requirement.has_tail else 0.0

    def is_irregular(self, requirement: Requirement) -> bool:
        """Whether tangent planes cannot describe its tail, as of a step or of runs that fail."""
        if not requirement.has_tail or requirement in self._with_losses:
            return requirement.has_tail
        regions, reach = self.regions[requirement], BEYOND if requirement.is_excess else _NEGLIGIBLE
        rough = [
            point
            for point in regions.within(BEYOND)
            # Off the axes, values alone place a region well beyond where it is.
            if point.index < regions.nearest + reach or np.count_nonzero(point.point) > 1
            if not point.slope and not (np.isfinite(point.value) and _is_beside(point, regions))
        ]
        is_endless = regions.is_ring or (
            self.search.is_crowded and len(regions.within(0.7)) > CROWD
        )
        return bool(rough) or is_endless or not any(p.slope for p in regions.within(FAR))

    def parts(self, requirement: Requirement) -> list[Part]:
        """Return a plane for each of its entries in each of their regions, the nearest first."""
        found, runs = [], self.search.runs
        points = self.regions[requirement].points if requirement.has_tail else []
        reach, by_entry = self.radius(requirement) + BEYOND, dict[tuple, list[DesignPoint]]()
        for point in (point for point in points if point.slope):
            nearer = by_entry.setdefault(point.cut_set, [])
            # A tangent that is too high at a nearer point is of a ripple, and no region's.
            is_low = all(point.predict(q.point[None])[0] < q.value + 0.1 * q.slope for q in nearer)
            if len(point.cut_set) == 1 and (not nearer or (point.index < reach and is_low)):
                nearer.append(point)
                faces = point.faces if point.is_kink else point.gradient[None]
                found.append(
                    Part(point.cut_set[0], point.point, point.value, point.gradient, faces)
                )
        # An entry of a longer cut set is smooth where the set is not, so one plane serves.
        sloped = [point for point in points if point.slope]
        for entry in np.setdiff1d(requirement.entries, [part.entry for part in found]):
            own = [point.point for point in sloped if entry in point.cut_set]
            at = (own or runs.linearised(np.array([entry])) or [np.zeros(runs.function.dimension)])[
                0
            ]
            at = at if requirement.has_tail else 0 * at
            values, slopes = runs.linearize([at], np.array([entry]))
            slope = np.nan_to_num(slopes[0])
            found.append(Part(int(entry), at, float(values[0, entry]), slope[0], slope))
        return found

    def centres(self, requirement: Requirement) -> list[Array]:
        """Return the points about which its tail lies."""
        if not requirement.has_tail:
            return [np.zeros(self.search.runs.function.dimension)]
        return [point.point for point in self.regions[requirement].within(FAR) if point.slope]

    def region_count(self, requirements: Sequence[Requirement]) -> int:
        """The number of failure regions found. One that entries share counts once."""
        tailed = (own for own in requirements if own.has_tail)
        return count_regions(point for own in tailed for point in self.regions[own].distinct())

    def change(self, requirements: Sequence[Requirement], before: Pilot, after: Pilot) -> float:
        """By what part the slopes of their entries have changed at their points."""
        largest = 0.0
        for own in requirements:
            for centre in self.centres(own):
                row = cdist([centre], before.points).argmin()
                entry = own.entries[after.values[row, own.entries].argmax()]
                turn = np.linalg.norm(after.slopes[row, entry] - before.slopes[row, entry])
                turn /= max(float(np.linalg.norm(after.slopes[row, entry])), 1e-300)
                largest = max(largest, np.nan_to_num(turn) * (3 if own.is_objective else 1))
        return float(largest)

    def follow(self, requirement: Requirement, tail: float) -> None:
        """Follow a probability at this tail from now on, as far as that is of use."""
        least = _BELOW_LIMIT * requirement.p if requirement.p else _RAREST
        self.p[requirement] = float(np.clip(tail, min(least, _COMMONEST), _COMMONEST))

    def _sought(self, own: Requirement) -> Regions:
        may_screen = np.isfinite(own.high) and not np.isfinite(own.low) and not own.is_objective
        radius = max(self.radius(own), _LEAST_RADIUS)
        if own in self.floating and own.p and own not in self.joined:
            radius = max(own.radius(own.p), _LEAST_RADIUS)  # It is screened by its limit.
        return Regions(own, radius=radius, may_screen=may_screen and own not in self.joined)

    def _aim(self) -> bool:
        """Move the tail of each probability to its threshold. Return whether one moved far."""
        has_moved = False
        for own in self.floating:
            regions = self.regions[own]
            indices = [p.index_at(own.level or 0.0) for p in regions.within(FAR) if p.slope]
            if indices:
                self.joined.add(own)
                self.follow(own, _tail_at(own, min(indices)))
                has_moved |= abs(max(self.radius(own), _LEAST_RADIUS) - regions.nearest) > 0.5
        return has_moved

    def _join_nearest(self) -> bool:
        """A verdict rests on fresh runs, so the nearest requirement is never screened."""
        varying = [own for own in self.regions if not own.is_certain]
        if not varying or any(own.has_tail for own in self.near):
            return False

        def spare(own: Requirement) -> float:
            regions = self.regions[own]
            return min((p.index for p in regions.points), default=np.inf) - regions.nearest

        self.joined.add(min(varying, key=spare))
        return True


def _tail_at(requirement: Requirement, radius: float) -> float:
    """Invert `Requirement.radius`."""
    radius = float(np.clip(radius, 0.1, 8.2))
    if not requirement.is_excess:
        return float(special.ndtr(-radius))
    start = optimize.brentq(lambda z: requirement.radius(special.ndtr(-z)) - radius, -4, 9)
    return float(special.ndtr(-start))


def _is_beside(rough: DesignPoint, regions: Regions) -> bool:
    """Whether a point with no slope lies about the tangent plane of one that has."""
    return any(
        point.slope
        and point.predict(rough.point[None])[0] > regions.level - point.slope
        and rough.point @ point.direction > 0.5 * norm(rough.point)
        for point in regions.points
    )
