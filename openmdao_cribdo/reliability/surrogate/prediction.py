"""A predictor of some requirements at one design, tabulated on a pool of weighted points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.fit.critical import masses
from openmdao_cribdo.reliability.importance import fitting
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.reliability.regions import Regions
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.search import Search
from openmdao_cribdo.reliability.sharing import FAR
from openmdao_cribdo.reliability.surrogate.mean import PredictedMean
from openmdao_cribdo.reliability.surrogate.pilot import Pilot
from openmdao_cribdo.reliability.surrogate.predicted_tail import PredictedTail
from openmdao_cribdo.reliability.surrogate.predictor import Predictor
from openmdao_cribdo.reliability.surrogate.tracker import Tracker

Predicted = PredictedTail | PredictedMean
# The pool's points for each of up to four centres, which leave it 2% of noise; and for a coarse
# model, which has to be run at them. The most numbers keep 500 entries within 300 MB.
_EACH, _WITH_COARSE, _MOST_NUMBERS = 2**15, 2**13, 2**22
# The shares of the original distribution, a widened one, and unit and widened ones at the centres.
_SHARES = (0.08, 0.07, 0.6, 0.25)
# A pool whose sum is this noisy has missed the tail, as that of a paraboloid in 100 inputs does.
_NOISY = 0.06


class Pool(NamedTuple):
    """Points with their probabilities. The ``remote`` ones are unusually far from every centre."""

    points: Array
    mass: Array
    remote: Array

    @classmethod
    def about(
        cls, centres: Proposal, radius: float, is_excess: bool, size: int, rng: np.random.Generator
    ) -> Pool:
        dimension = centres.centres.shape[1]
        spreads = np.sqrt([1, 1 + max(radius**2, 1) / dimension])
        guards = Proposal(np.zeros((2, dimension)), spreads, np.array(_SHARES[:2]))
        wide = replace(centres, spreads=centres.spreads * np.sqrt(1 + 9 / dimension))
        proposal = Proposal.mix([(1, guards), (_SHARES[2], centres), (_SHARES[3], wide)])
        proposal = proposal.bounded(special.ndtr(-radius), is_excess)
        points = proposal.draw(size, "sobol", rng)
        nearest = cdist(points, centres.centres, "sqeuclidean").min(axis=1)
        mass = proposal.likelihood_ratios(points) / size
        return cls(points, mass, nearest > special.chdtri(dimension, 0.1))


class Prediction:
    """``of`` has what is predicted for each requirement, with the errors that the pilot shows.

    It takes the pool of an ``earlier`` one, which had the same points and a smaller pilot.
    """

    def __init__(
        self,
        tracker: Tracker,
        requirements: Sequence[Requirement],
        pilot: Pilot,
        rng: np.random.Generator,
        earlier: Prediction | None = None,
    ) -> None:
        assert tracker.state is not None
        self._tracker, self.state, self._rng = tracker, tracker.state, rng
        self._pilot = pilot
        parts = [part for own in requirements for part in tracker.parts(own)]
        self.predictor = predictor = Predictor(self.state, parts)
        points = np.unique([u for own in requirements for u in tracker.centres(own)], axis=0)
        weights = self._relevance(pilot)
        for own in (own for own in requirements if own.has_tail):
            # An error far below the tail changes nothing, and one far inside it little.
            regions = tracker.regions[own]
            heights = (own.quantity(pilot.values) - regions.level) / self._slope(own)
            weights[:, np.searchsorted(predictor.entries, own.entries)] /= 1 + heights[:, None] ** 4
        guesses = pilot.values.copy()
        guesses[:, predictor.entries] -= predictor.fit(pilot, weights)
        self._errors = {
            own: _resampled(
                own.quantity(pilot.values) - own.quantity(guesses),
                weights[:, np.searchsorted(predictor.entries, own.entries)].max(axis=1),
            )
            for own in requirements
        }
        centres = Proposal.at(points, np.ones(len(points)))
        if earlier is not None and earlier.predictor.uses_coarse == predictor.uses_coarse:
            self.first_pool: Pool = earlier.first_pool
        else:
            self.first_pool = self._draw(centres)
        for turn in range(3):
            self._tabulate(self._draw(centres) if turn else self.first_pool)
            fitted = [
                (1.0, fitting.single_normal(self.pool.points, fitting.tempered(tail.weights)))
                for tail in self.of.values()
                if isinstance(tail, PredictedTail) and not tail.is_flat
                if tail.noise(tail.start, 0) > _NOISY * tail.p * max(len(points) / 4, 1) ** 0.5
            ]
            if not fitted or len(requirements) > 32:
                break
            centres = Proposal.mix([(0.3 * len(fitted), centres), *fitted])

    @property
    def roughness(self) -> float:
        """The largest error of any requirement, as a part of its scale."""
        return max(map(self.error, self.of), default=0.0)

    @property
    def flat(self) -> list[Requirement]:
        """Those whose predicted tail has no scale, and so is of no use."""
        return [own for own, each in self.of.items() if own.has_tail and each.is_flat]

    def error(self, own: Requirement) -> float:
        """Return a requirement's error as a part of its scale; 1 or more if no run bears it out.

        A wild correction can invent a tail, and widen it until any error looks small.
        """
        found = self.of[own]
        if not isinstance(found, PredictedTail) or found.is_flat:
            return found.spread / (found.scale or 1.0)
        widening = max(found.deviation / (2 * self._slope(own)), 1.0)
        unreached = (found.start - own.quantity(self._pilot.values).max()) / found.scale
        return max(found.spread / found.scale * widening, 3 * unreached - 1.5)

    def values(self, points: Array) -> Array:
        """Return the limit state's entries as predicted; those that are not are -inf."""
        found = np.full((len(points), self.state.size), -np.inf)
        found[:, self.predictor.entries] = self.predictor(points)
        return found

    def visits(self, counts: dict[Requirement, float]) -> Array:
        """Return the expected runs at each point, so that each has its count. Tails share."""
        visits = np.zeros(len(self.pool.points))
        for own, count in counts.items():
            np.maximum(visits, count * self.of[own].chances, out=visits)
        return visits

    def design_points(self) -> dict[Requirement, list[DesignPoint]]:
        """Return the predictor's own design points, at each limit or else at each quantile."""
        tails = {own: tail for own, tail in self.of.items() if isinstance(tail, PredictedTail)}
        known = [self._tracker.regions[own].distinct() for own in tails]
        regions = [
            Regions(
                replace(own, cut_sets=tuple(dict.fromkeys(point.cut_set for point in points))),
                tail.start if own.level is None else own.level,
            )
            for (own, tail), points in zip(tails.items(), known, strict=True)
        ]
        search = Search(_AsLimitState(self), regions, self._rng)
        search.locate(known)
        return {own: found.distinct() for own, found in zip(tails, regions, strict=True)}

    def _slope(self, own: Requirement) -> float:
        return max(point.slope for point in self._tracker.regions[own].within(FAR))

    def _draw(self, centres: Proposal) -> Pool:
        tracker, requirements = self._tracker, list(self._errors)
        size = _EACH * min(len(centres), 4)
        most = max(
            _MOST_NUMBERS // max(len(self.predictor.entries), self.state.dimension // 2), 2**12
        )
        size = (
            _WITH_COARSE if self.predictor.uses_coarse else min(size, 2 ** most.bit_length() // 2)
        )
        radius = max(map(tracker.radius, requirements))
        is_excess = any(own.is_excess for own in requirements)
        return Pool.about(centres, radius, is_excess, size, self._rng)

    def _tabulate(self, pool: Pool) -> None:
        tracker, requirements, self.pool = self._tracker, list(self._errors), pool
        values = np.asfortranarray(self.predictor(pool.points))
        self.of: dict[Requirement, Predicted] = {}
        guesses = {}
        for own in requirements:
            places = tuple(tuple(np.searchsorted(self.predictor.entries, c)) for c in own.cut_sets)
            guesses[own] = replace(own, cut_sets=places).quantity(values)
        for own, mass in masses(self.state.fit, pool.points, pool.mass, guesses).items():
            guess, errors = guesses[own], self._errors[own]
            if not own.has_tail:
                self.of[own] = PredictedMean(guess, mass, errors)
                continue
            tail = PredictedTail(guess, mass, tracker.p[own], own.is_excess, errors, pool.remote)
            if own in tracker.floating and not tail.is_flat:
                tracker.follow(own, getattr(tail, own.measure)(own.threshold))
                tail = PredictedTail(guess, mass, tracker.p[own], tail.order, errors, pool.remote)
            self.of[own] = tail

    def _relevance(self, pilot: Pilot) -> Array:
        """Weigh each run, for each entry, by how usual a sample it is of one of its regions.

        A run at a part's own point shows no error, so it has no weight.
        """
        parts, entries = self.predictor.parts, self.predictor.entries
        squares = cdist(pilot.points, [part.point for part in parts], "sqeuclidean")
        firsts = np.searchsorted([part.entry for part in parts], entries)
        beyond = np.minimum.reduceat(squares, firsts, axis=1) - 1.7 * (pilot.points.shape[1] + 1)
        is_sample = (squares.min(axis=1) > 0) & pilot.points.any(axis=1)
        return is_sample[:, None] / (1 + np.maximum(beyond, 0) / 6) ** 4


class _AsLimitState(LimitState):
    def __init__(self, prediction: Prediction) -> None:
        self._prediction = prediction
        self.dimension, self.size = prediction.state.dimension, prediction.state.size

    def values(self, points: Array) -> Array:
        return self._prediction.values(points)


def _resampled(errors: Array, weights: Array) -> Array:
    """Return as many equally likely errors as the weighted ones are worth."""
    order, count = np.argsort(errors), max(round(fitting.effective_size(weights)), 2)
    cumulative = np.cumsum(weights[order]) / (weights.sum() or 1.0)
    ranks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)
    return errors[order][np.minimum(ranks, len(errors) - 1)]
