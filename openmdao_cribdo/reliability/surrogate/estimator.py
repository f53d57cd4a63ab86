"""Judge many requirements on a few fresh runs, each with as many as its own verdict needs.

A requirement is *screened* if it is constant or far from its limit, *predicted* if a predictor
serves as its control variate, and otherwise *irregular*: importance sampling with no predictor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.estimator import (
    IN_HAND,
    SURROGATE,
    Estimate,
    Estimator,
    Forecast,
    Runs,
)
from openmdao_cribdo.reliability.evaluations import NOISY_STEP
from openmdao_cribdo.reliability.importance.estimator import FEWEST_IF_FITTED, ImportanceSampling
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.regions import Regions
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.screened import Planes, ScreenedEstimate
from openmdao_cribdo.reliability.search import THOROUGH
from openmdao_cribdo.reliability.surrogate import sizing
from openmdao_cribdo.reliability.surrogate.mean import unseen_losses
from openmdao_cribdo.reliability.surrogate.pilot import Pilot, first_pilot
from openmdao_cribdo.reliability.surrogate.prediction import Prediction
from openmdao_cribdo.reliability.surrogate.stage import estimates
from openmdao_cribdo.reliability.surrogate.tracker import Tracker

# A pilot serves until the slopes at the design points have changed by this part. An objective's
# optimum is thrice as sensitive to its slope.
_SERVES = 0.15
# A predictor whose errors are below this part of its scale gains nothing from a larger pilot.
_GOOD, _MOST_PILOTS, _ROUGH_PILOT = 0.05, 6, 200
# A predictor is poor if its verdict would take more runs than importance sampling does without it.
_POOR = 1200
# The runs for that: the fewest with which it can start, and the most for its search and a stage.
_IRREGULAR = 3000, 6000
_TOO_POORLY = "is predicted too poorly"
_NO_SLOPE = "has no slope: it is flat, jumps, fails to run or has no end of regions"
# Its search comes after a frugal one, and leaves most of the work to its pilot.
_SECOND_SEARCH = replace(THOROUGH, tolerance=0.1, corners=(128, 128), gradients=60)
# The runs of a stage for one region, beyond the fewest, times its precision.
_USUAL_STAGE = 8


class ControlVariate(Estimator):
    """``precision`` is the back-off that is worth its runs, in logarithms of the probability."""

    is_joint, stages, fewest = False, 3, 10

    def __init__(self, requirements: Sequence[Requirement], at_limit: bool = False) -> None:
        super().__init__(requirements)
        self.tracker, self.precision = Tracker(requirements, at_limit), sizing.USUAL_PRECISION
        self.prediction: Prediction | None = None
        self.irregular: ImportanceSampling | None = None
        self.pilot: Pilot | None = None
        self._at_limit, self._moved, self._error = at_limit, 0.0, 0.04
        self._anchors: Pilot | None = None
        self._pool_seed = 0
        self._screened: dict[Requirement, Planes] = {}
        self._without: list[Requirement] = []  # The irregular ones.
        self._notes: dict[Requirement, str] = {}
        self._losses: dict[Requirement, tuple[float, float]] = {}  # Of the means, once probed.
        self._is_stale = False  # Whether importance sampling has to adapt again.
        self.pilots, self.is_explored, self._roughest = 0, False, np.inf

    def locate(self, state: LimitState, rng: np.random.Generator) -> None:
        """Follow the points and the pilot to another design.

        Probes serve only their own: however short a step is, it may bring in a way to fail.
        """
        if state is self.tracker.given:
            return
        self._pool_seed = self._pool_seed or int(rng.integers(1, 2**63))
        rescaling = self.tracker.state and self.tracker.rescaling
        self.tracker.locate(state, rng)
        if rescaling not in (None, self.tracker.rescaling):  # What is known is in other units.
            self.pilot = self._anchors = None
        self.is_explored, self._losses = False, {}
        self.prediction, before, runs = None, self._anchors, self.tracker.search.runs
        if before is None:
            return
        known = {point.tobytes() for point in runs.linearised(runs.tracked)}
        kept = np.array([not u.any() or u.tobytes() in known for u in before.points], dtype=bool)
        if kept.any():
            before = Pilot(before.points[kept], before.values[kept], before.slopes[kept])
            after = Pilot.linearised(runs, before.points)
            self._moved += self.tracker.change(self._predicted, before, after)
            self.pilot, self._anchors = self.pilot and self.pilot.moved(before, after), after
        if not (kept.any() and self._moved < _SERVES and self._is_covered):
            self.pilot = None

    @property
    def _is_covered(self) -> bool:
        """Whether the pilot was made about every design point that there is now."""
        new = [u for own in self._predicted for u in self.tracker.centres(own)]
        if not new or self._anchors is None:
            return True
        return bool(cdist(new, self._anchors.points).min(axis=1, initial=np.inf).max() < 1.5)

    def foreseen(self) -> float:
        """Return about the runs and gradients that it will still take."""
        if self.prediction is not None:
            stage = self._visits(self._error).sum() + self._irregular_count(self._error)
            return float(stage + self._probing_cost)
        return (
            self.least_cost()
            + _USUAL_STAGE * self.tracker.region_count(self._predicted) / self.precision
        )

    def least_cost(self) -> float:
        """Return about the fewest runs in which it can still come to a verdict."""
        if self.tracker.state is None:
            return 0.0
        size, centres = self.tracker.state.dimension, self.tracker.region_count(self._predicted)
        pilot = 2 * size + 12 + 4 * centres if self.pilot is None else 0
        return self._probing_cost + pilot + 4 + 24 * centres

    @property
    def _probing_cost(self) -> int:
        size = self.tracker.search.runs.function.dimension
        return 0 if self.is_explored else min(3 * size * size, 176)

    def is_smooth(self, rng: np.random.Generator) -> bool:
        """Whether a first pilot predicts every tail well, with no sign of a further region."""
        self.predict(rng, runs=0)
        if self._without or (self.prediction is not None and self.prediction.roughness > _GOOD):
            self.pilot = self.prediction = None
            return False
        return True

    def adapt(
        self,
        state: LimitState,
        rng: np.random.Generator,
        runs: float = np.inf,
        may_probe: bool = True,
    ) -> None:
        self.locate(state, rng)
        tracker, start = self.tracker, self.tracker.search.runs.count
        if may_probe and not self.is_explored:
            progress.foresee(self.foreseen(), "the design points have moved")
            progress.stage("probing for other ways to fail")
            self.is_explored, self._is_stale, self._screened, self.prediction = True, True, {}, None
            tracker.explore()
            self._screen(*tracker.search.probed)
            tracker.weigh_probes()
            self.pilot = self.pilot if self._is_covered else None
        self.predict(rng, runs - (tracker.search.runs.count - start))
        left = runs - (tracker.search.runs.count - start)
        if self.prediction is not None:
            means = [own for own in self.prediction.of if own.is_limited and not own.has_tail]
            for own in (own for own in means if may_probe and own not in self._losses):
                self._losses[own] = unseen_losses(own, self.prediction, rng)
            self._give_up(self._poor(left), _TOO_POORLY)
        if self._without and self._is_stale:
            if self.irregular is None or self.irregular.requirements != self._without:
                self.irregular = ImportanceSampling(self._without)
            most = int(min(_IRREGULAR[1], left))
            self.irregular.adapt(
                tracker.search.runs.function,
                rng,
                at_limit=self._at_limit,
                most_runs=most,
                effort=_SECOND_SEARCH,
            )
            self._is_stale = False

    def predict(self, rng: np.random.Generator, runs: float) -> None:
        """Fit the predictor at the design last located. A pilot that still serves costs no run."""
        tracker = self.tracker
        if self.prediction is not None or tracker.state is None:
            return
        self._give_up([own for own in self._predicted if tracker.is_irregular(own)], _NO_SLOPE)
        if not (predicted := self._predicted):
            self.pilot = self._anchors = None
            return
        with tracker.state.probing():
            centres = np.unique([u for own in predicted for u in tracker.centres(own)], axis=0)
            self._anchors = Pilot.linearised(tracker.search.runs, centres)
            found = self.pilot and self._fitted()
            # A pilot that has been carried here may have lost its accuracy on the way.
            if not found or (self._moved and (found.flat or found.roughness > self._roughest)):
                found = self._learn(centres, rng, runs)
        self.prediction = found
        self._give_up(found.flat, _TOO_POORLY)

    def forecasts(self, error: float, runs: float) -> dict[Requirement, Forecast]:
        """Foresee the economical stage for limits that all bind, within so many runs."""
        found, self._error = {}, error
        if self.prediction is not None:
            limited = {own: each for own, each in self.prediction.of.items() if own.is_limited}
            counts = {r: sizing.economical(p, self.precision, error) for r, p in limited.items()}
            binding = {
                own: min(count, sizing.needed(own, limited[own], error))
                if sizing.slack(own, limited[own]) > 1.5 * limited[own].scale
                else count
                for own, count in counts.items()
            }
            planned = IN_HAND * max(self.prediction.visits(binding).sum(), 1)
            part = min((runs - self._probing_cost) / planned, 1.0)
            found = {
                own: Forecast(*map(float, limited[own].forecast(max(part * count, 5), error)))
                for own, count in counts.items()
            }
        return found

    def count(self, error: float) -> int:
        self._error, of = error, self.prediction.of if self.prediction else {}
        count = round(self._visits(error).sum() + self._irregular_count(error))
        if of:
            worst = max(of, key=lambda own: of[own].spread / (of[own].scale or 1.0))
            is_rough = of[worst].spread > _GOOD * of[worst].scale
            why = "is hard to predict" if is_rough else "is close to its limit"
            progress.foresee(count, f"{worst.label} {why}")
        return count

    def estimate(self, state: LimitState, count: int, seed: int) -> list[Estimate]:
        rng, visits, tracker = np.random.default_rng(seed), self._visits(self._error), self.tracker
        own = round(count * visits.sum() / max(self.count(self._error), 1))
        found: dict[Requirement, Estimate] = {}
        runs, before = (
            Runs(SURROGATE, 0, seed, regions=self.tracker.region_count(self._predicted)),
            state.failed,
        )
        points, values = np.empty((0, state.dimension)), np.empty((0, state.size))
        if self.prediction is not None and own:
            visits *= own / visits.sum()
            picked = rng.choice(len(visits), own, p=visits / visits.sum())
            points = self.prediction.pool.points[picked]
            distinct, places = np.unique(picked, return_inverse=True)
            values = tracker.search.runs.values(self.prediction.pool.points[distinct])[places]
            masses = self.prediction.pool.mass[picked] / visits[picked]
            record = {"picked": {"points": points, "masses": masses}}
            runs = runs._replace(size=own, failed=state.failed - before, record=record)
            found |= estimates(tracker, self.prediction, runs, visits, picked, values, self._losses)
        if self._without and self.irregular is not None:
            for sampled in self.irregular.estimate(
                tracker.search.runs.function, max(count - own, 1), seed
            ):
                found[sampled.requirement] = sampled
                if sampled.doubt and sampled.doubt.is_of_weights:
                    sampled.doubt, self._is_stale = sampled.doubt._replace(is_lasting=False), True
                runs = runs if own else sampled.runs
        far = [each for each in self.requirements if each not in found]
        for each, planes in self._planes(far, points, values).items():
            found[each] = ScreenedEstimate(requirement=each, runs=runs, planes=planes)
            if not planes.is_clear:
                tracker.joined.add(each)
                tracker.given = None
        for each, note in self._notes.items():
            found[each].notes.append(note)
        for each in self.requirements:
            found[each].is_rescaled = tracker.rescaling.changes(each)
        if self.pilot is not None:
            self.pilot += Pilot.of(points, values)
        self.prediction = None
        return [found[each] for each in self.requirements]

    @property
    def _predicted(self) -> list[Requirement]:
        return [own for own in self.tracker.near if own not in self._without]

    def _give_up(self, requirements: list[Requirement], why: str) -> None:
        for own in requirements:
            self._without = [*self._without, own]
            self._is_stale = True
            if self.prediction is not None:
                self.prediction.of.pop(own, None)
            progress.foresee(_IRREGULAR[0], f"the tail of {own.label} {why}")
            self._notes[own] = f"Importance sampling took over for {own.name!r}, whose tail {why}."

    def _planes(self, far: list[Requirement], points: Array, values: Array) -> dict:
        """Bound screened requirements by these runs, and those that the search has made."""
        runs, regions = self.tracker.search.runs, self.tracker.regions
        known = runs.linearised(runs.tracked)[:1] or [np.zeros(points.shape[1])]
        points, values = np.vstack([known, points]), np.vstack([runs.at(known), values])
        found = {}
        for own in far:
            planes = Planes.of(regions.get(own) or Regions(own, radius=1.0), points, values)
            found[own] = planes.widened(self._screened[own]) if own in self._screened else planes
        return found

    def _screen(self, points: Array, values: Array) -> None:
        """Give a search of its own to each requirement that the probes leave in doubt."""
        tracker = self.tracker
        near, state = set(tracker.near), tracker.given
        assert state is not None
        far = [own for own in self.requirements if own not in near]
        self._screened = self._planes(far, points, values)
        doubtful = [own for own, planes in self._screened.items() if not planes.is_clear]
        if doubtful:
            self._give_up([own for own in near if tracker.is_irregular(own)], _NO_SLOPE)
            tracker.joined.update(doubtful)
            tracker.locate(state, np.random.default_rng(0))
            with state.probing():
                tracker.search.follow(points, values)

    def _learn(self, centres: Array, rng: np.random.Generator, runs: float) -> Prediction:
        """Fit the predictor to a new pilot, which grows while it saves more than it costs."""
        evaluations = self.tracker.search.runs
        start, self._moved, self.pilots = evaluations.count, 0.0, self.pilots + 1
        assert self._anchors is not None
        for_objective = any(own.is_objective for own in self._predicted)
        self.pilot = first_pilot(evaluations, self._anchors, centres, for_objective, rng)
        self.prediction, wanted = self._fitted(), np.inf
        for _ in range(_MOST_PILOTS):
            usable = {own: each for own, each in self.prediction.of.items() if not each.is_flat}
            counts = {own: self._foreseen(own) for own in usable}
            total, spent = self.prediction.visits(counts).sum(), evaluations.count - start
            rough = {r: n for r, n in counts.items() if self.prediction.error(r) > _GOOD}
            size = int(np.clip(spent, 16, 128))
            visits = self.prediction.visits(rough)
            # A rough predictor is given a few hundred runs, as a kink needs. Noise is not learnt.
            is_rough = any(self.prediction.error(own) > 4 * _GOOD for own in rough)
            is_rough &= evaluations.step != NOISY_STEP
            has_stalled = total > wanted - size / 4 and not (is_rough and spent < _ROUGH_PILOT)
            if (visits.sum() < 3 * size and not is_rough) or has_stalled or spent + 4 * size > runs:
                break
            progress.stage("pilot runs", size)
            points = self.prediction.pool.points[
                rng.choice(len(visits), size, p=visits / visits.sum())
            ]
            self.pilot += Pilot.of(points, evaluations.values(points))
            self.prediction, wanted = self._fitted(self.prediction), total
        self._roughest = 1.5 * max(self.prediction.roughness, _GOOD)
        return self.prediction

    def _fitted(self, earlier: Prediction | None = None) -> Prediction:
        """The pool has the same numbers each time, so a design that stays keeps its levels."""
        assert self.pilot is not None
        rng = np.random.default_rng(self._pool_seed)
        return Prediction(self.tracker, self._predicted, self.pilot, rng, earlier)

    def _foreseen(self, own: Requirement) -> float:
        """The runs that it will take. A driver will bring one that is near to its limit."""
        assert self.prediction is not None
        predicted = self.prediction.of[own]
        if self._at_limit and own.is_limited and sizing.slack(own, predicted) < predicted.deviation:
            return sizing.economical(predicted, self.precision, self._error)
        return sizing.needed(own, predicted, self._error)

    def _poor(self, runs: float) -> list[Requirement]:
        """Return the requirements that are better off with no predictor, if that can be paid."""
        assert self.prediction is not None
        found = []
        for own, each in self.prediction.of.items():
            error = self.prediction.error(own) if own.has_tail else 0.0
            is_dear = error > 4 * _GOOD and self._foreseen(own) > _POOR
            if runs > _IRREGULAR[0] and (is_dear or error * each.scale > each.deviation):
                found.append(own)
            elif is_dear:
                self._notes[own] = f"{own.name!r} is predicted poorly, so its back-off is wide."
        return found

    def _visits(self, error: float) -> Array:
        if self.prediction is None or not self.prediction.of:
            return np.zeros(0)
        of = self.prediction.of
        return self.prediction.visits(
            {own: 30 if of[own].is_flat else sizing.needed(own, of[own], error) for own in of}
        )

    def _irregular_count(self, error: float) -> float:
        """Enough for the weights to be trusted, and for the pilot's estimates to be decided."""
        if not self._without or self.irregular is None or self.irregular.adaptation is None:
            return 0.0
        adaptation, widths = self.irregular.adaptation, []
        for tail in adaptation.tails:
            is_decided = tail.at_threshold and tail.requirement.p and tail.probability
            widths.append(abs(np.log(tail.p / tail.probability)) - 0.1 if is_decided else 0.0)
        relative = max(min(widths), 2 * self.precision) / (1.3 - special.ndtri(error))
        wanted = adaptation.spread * max(relative**-2, 1.5 * FEWEST_IF_FITTED)
        return float(np.clip(wanted, 600, max(_IRREGULAR[1] - adaptation.runs, 2000)))
