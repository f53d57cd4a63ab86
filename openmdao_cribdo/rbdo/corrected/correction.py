"""Make the corrected model of one model at each new design, from what its estimator knows."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.corrected.faces import Face, Faces, displaced
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level, Row, gains, sizes
from openmdao_cribdo.rbdo.corrected.on_points import Irregular, on_samples, on_sigma_points
from openmdao_cribdo.rbdo.corrected.systems import SystemLevel, deciding
from openmdao_cribdo.rbdo.corrected.tilts import tail_tilts
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model
from openmdao_cribdo.reliability.regions import BEYOND
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.sharing import FAR
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.reliability.surrogate.predictor import Part, Predictor

# The nominal point is a poor guide if the tilt has to be this part of the gradient (Lee and Jung).
_MOST_TILT = 0.6
# A verdict needs probes at its own design, where no variable differs by more than this part of its
# largest size: the column's last step of 8% can bring in another way to fail.
_SAME = 0.02
# The rounds make do with probes and a predictor until the variables have moved so far, in the mean.
_MOVED = 0.1
# The entries of one system are hard to drive together if their scatters differ by this factor.
_UNLIKE = 300


class Correction:
    """``corrected`` is the latest. ``poor`` have their rows run at their own design points, and
    ``linear`` ones, with which a driver has lost its way, not at all."""

    def __init__(
        self,
        problem: DesignProblem,
        model: Model,
        estimator: ControlVariate,
        rng: np.random.Generator,
        with_scatter: Collection[Requirement],
    ) -> None:
        self._problem, self.model, self.estimator, self._rng = problem, model, estimator, rng
        self._has_gradients, self._with_scatter = problem.follows_gradients, with_scatter
        self.corrected: CorrectedModel | None = None
        self.poor = {own for own in model.requirements if own.is_objective and own.has_tail}
        self.linear: set[Requirement] = set()
        self.kinked: dict[Requirement, Faces] = {}
        self._seen: dict[Requirement, list[Face]] = {}
        self.irregular: dict[Requirement, Irregular] = {}
        self._systems: dict[Requirement, SystemLevel] = {}
        self._tops: dict[Requirement, Array] = {}  # The first-order level of each row.
        # What the last prediction added to the first-order level and deviation of so many rows.
        self._biases: dict[Requirement, tuple[float, float, int]] = {}
        self._tilts: dict[Requirement, Array] = {}
        self._adaptation: object = None
        self._rescaling: object = None
        self._tilted_at, self._largest = -1, np.abs(model.design())
        self._probed_at: Array | None = None
        self._informed_at: Array | None = None
        self.is_informed = False  # Whether its levels are those of a predictor.

    def follow(self, runs: float) -> CorrectedModel:
        """Follow the design points to the present design, and correct the model there."""
        self._largest = np.maximum(self._largest, np.abs(self.model.design()))
        is_near = self._moves(self._probed_at).max(initial=0) <= _SAME
        self.is_informed &= self._is_close(self._informed_at)
        self.estimator.locate(self.model.limit_state(), self._rng, bool(is_near))
        for faces in self.kinked.values():
            faces.revisit(self.estimator.tracker)
        if self.estimator.pilot is not None:
            self.estimator.predict(self._rng, runs)
        return self._correct()

    def adapt(self, runs: float, is_final: bool) -> None:
        """Correct it again, by a predictor. That takes runs only where the design has moved far.

        Probes wait for the design that ``is_final``, unless the model shows that they are due.
        """
        estimator, before = self.estimator, (self.estimator.prediction, self.estimator.is_explored)
        may_probe = is_final or not (
            self._is_close(self._probed_at)
            or (not self.is_winding and estimator.is_smooth(self._rng))
        )
        if may_probe and not estimator.is_explored:
            self._probed_at = self.model.design()
        if not self.is_informed:
            self.is_informed, self._informed_at = True, self.model.design()
        estimator.adapt(self.model.limit_state(), self._rng, runs, may_probe)
        if before != (estimator.prediction, estimator.is_explored) or estimator.irregular:
            self._correct()
        for own in self._systems:
            slopes = [point.slope for point in self.estimator.tracker.regions[own].within(FAR)]
            if len(own.cut_sets) > 1 and max(slopes) > _UNLIKE * min(slopes) > 0:
                self._problem.note(
                    f"The entries of {own.name!r} scatter on very different scales, which costs "
                    "many runs. Divide each by its allowable.",
                    warn=True,
                )

    def _moves(self, there: Array | None) -> Array:
        if there is None:
            return np.full(1, np.inf)
        return np.abs(self.model.design() - there) / sizes(self._largest)

    def _is_close(self, there: Array | None) -> bool:
        moves = self._moves(there)
        return bool(moves @ moves <= _MOVED**2 * len(moves))

    @property
    def is_winding(self) -> bool:
        """Whether a limit has shown that the model may have valleys."""
        return any(own.is_limited for own in self.poor | self.linear)

    def keep_faces(self) -> list[Requirement]:
        """From now on drive on planes what the driver has zigzagged over, and return which."""
        assert self.corrected is not None
        watch, tracker, found = self.corrected.watch, self.estimator.tracker, []
        for own, level in self.corrected.levels.items():
            if watch.is_kinked[level.places].any():
                found.append(own)
                self.kinked[own] = faces = Faces(self.model, tracker.radius(own))
                for row, place in zip(level.rows, level.places, strict=True):
                    for design in watch.designs(place):
                        state = tracker.rescaling.applied_to(self.model.limit_state(design))
                        faces.add(state, design, row.entry, row.base)
        return found

    def noises(self) -> dict[Requirement, float]:
        """Return by how much each level may differ from one prediction to the next."""
        predicted = self.estimator.prediction.of if self.estimator.prediction else {}
        found = {own: 0.05 * each.deviation for own, each in self.irregular.items()}
        return found | {own: 0.5 * each.spread for own, each in predicted.items()}

    def take_level(self, own: Requirement, value: float) -> None:
        """Take the level of an irregular tail from a stage, which knows it better than a pilot."""
        if self.corrected is not None and own in self.corrected.levels:
            self.irregular[own].level += value - self.corrected.levels[own].value

    def allowances(self, level: Level, prices: Array | None) -> Array:
        """Return each part's level, raised so that all at the limit keep a series at its own."""
        own, tops = level.requirement, self._tops[level.requirement]
        if own not in self._systems:
            return tops - tops.max() + level.value + level.back_off
        # All may rise to the highest, though those below it are expected to stay so.
        system, shifts, expected = self._systems[own], tops.max() - tops, np.zeros(len(tops))
        # Where most entries bind, each has a price, and the risk can be shared out by them.
        near = np.count_nonzero(shifts < [row.deviation for row in level.rows])
        if prices is not None and np.count_nonzero(prices) > 0.6 * near:
            entries = np.searchsorted(own.entries, [row.entry for row in level.rows])
            shifts = expected = system.balanced(prices[entries], shifts)
        rise = system.exact(expected) - system.exact(0.0)
        return level.value + level.back_off + rise - shifts

    def _correct(self) -> CorrectedModel:
        tracker, prediction = self.estimator.tracker, self.estimator.prediction
        state = tracker.state
        assert state is not None
        if self._rescaling is not tracker.rescaling:  # What is known is in other units.
            self._rescaling, self._biases, self._tilts = tracker.rescaling, {}, {}
        self._take_irregular()
        self._near = set(tracker.near)
        driven = [own for own in self.model.requirements if own.is_driven]
        sampled = {own for own, known in self.irregular.items() if not known.has_planes}
        parts = {own: tracker.parts(own) for own in driven if own not in sampled}
        self._slopes = self._design_slopes([part for own in parts.values() for part in own])
        if prediction is not None and self._tilted_at != self.estimator.pilots:
            self._tilted_at = self.estimator.pilots
            if self._has_gradients:
                self._tilts = tail_tilts(self.estimator, state, parts, self._slopes)
        self._systems, levels = {}, []
        for own in driven:
            if own in sampled:
                levels.append(on_samples(state, self._has_gradients, own, self.irregular[own]))
                continue
            level = self._on_planes(own, self._with_hidden(own, parts[own]))
            level.may_kink = own.has_tail and not level.rows[0].is_linear
            if prediction is not None and own in prediction.of:
                found = prediction.of[own]
                factor = found.deviation / level.deviation
                self._biases[own] = found.level - level.value, factor, len(level.rows)
            bias, factor, rows = self._biases.get(own, (0.0, 1.0, 0))
            if known := self.irregular.get(own):
                level.value, level.deviation = known.followed(level.value), known.deviation
            elif own in self._near and rows == len(level.rows):
                level.value, level.deviation = (
                    level.value + bias,
                    level.deviation * factor or level.deviation,
                )
            if not own.has_tail and (own in self._with_scatter or not self._has_gradients):
                on_sigma_points(state, self._has_gradients, level)
            levels.append(level)
        self.corrected = CorrectedModel(self.model, tracker.rescaling, levels, self._has_gradients)
        return self.corrected

    def _with_hidden(self, own: Requirement, parts: list[Part]) -> list[Part]:
        """Add the faces of a kinked one, as it also is if a new region has displaced a part."""
        if not (self._has_gradients and own.has_tail):
            return parts
        design = self.model.design()
        seen = [Face(q, self._slopes[q.point.tobytes(), q.entry], design) for q in parts]
        earlier, self._seen[own] = self._seen.get(own, []), seen
        if own not in self.kinked and (lost := displaced(earlier, seen)):
            self.kinked[own] = Faces(self.model, self.estimator.tracker.radius(own), lost)
        if own not in self.kinked:
            return parts
        faces = self.kinked[own].with_hidden(seen)
        self._slopes |= {(q.point.tobytes(), q.entry): slope for q, slope, _ in faces}
        return [face.part for face in faces]

    def _on_planes(self, own: Requirement, parts: list[Part]) -> Level:
        tracker = self.estimator.tracker
        assert tracker.state is not None
        radius, p = tracker.radius(own), tracker.p.get(own, 0.5)
        parts = sorted(parts, key=lambda part: part.entry)  # As a predictor has them.
        deviations = np.array([norm(part.gradient) for part in parts])
        tops = np.array([q.value - q.gradient @ q.point for q in parts]) + radius * deviations
        # An entry with no scatter is scaled by its size, and so is kept just inside its limit.
        least = (
            1e-5 * max(abs(own.level or 0.0), np.abs(tops).max(initial=0, where=np.isfinite(tops)))
            or 1e-9
        )
        deviations, top = np.maximum(deviations, least), int(tops.argmax())
        self._tops[own] = tops
        centres, system = tracker.centres(own) if own.has_tail else [], None
        if own in self.kinked:
            centres += [part.point for part in parts]
        # One part alone may matter, as a stress does beside the far bounds of a trim.
        rivals = np.count_nonzero(
            tops + BEYOND * deviations > min(tops[top], np.inf if own.level is None else own.level)
        )
        is_alone = rivals == 1 and own.is_series and own not in self.kinked
        if len(parts) > 1 and centres and own in self._near and not is_alone:
            prediction = self.estimator.prediction
            is_predicted = (
                prediction is not None and own in prediction.of and own not in self.kinked
            )
            predictor = (
                prediction.predictor
                if prediction and is_predicted
                else Predictor(tracker.state, parts)
            )
            self._systems[own] = system = SystemLevel(own, p, predictor, centres, self._rng)
        # The nominal point sees only one of an entry's regions.
        regions = np.bincount([part.entry for part in parts])
        if len(parts) == 1 and own in self._near and self._is_askew(parts[0], deviations[0]):
            self.poor.add(own)
        rows = [
            self._row(
                part, deviation, own in self.poor or regions[part.entry] > 1, self._tilts.get(own)
            )
            for part, deviation in zip(parts, deviations, strict=True)
        ]
        if own in self.linear or own in self.kinked:
            rows = [Row(row.entry, row.deviation, row.gradient, is_linear=True) for row in rows]
        level = Level(own, float(tops[top]), float(deviations[top]), p, rows)
        if system is not None:
            start = system(np.zeros(len(rows)))[0]
            level.value, level.deviation = system.exact(0.0), system.deviation
            level.combine = lambda shifts: ((found := system(shifts))[0] - start, found[1])
        elif (
            len(parts) > 1
        ):  # Alone, far from its limit, or a mean: the deciding part stands for all.
            level.combine = deciding(own, np.array([part.entry for part in parts]), tops)
            level.value = level.combine(np.zeros(len(tops)))[0]
            level.combine = deciding(
                own, np.array([part.entry for part in parts]), tops - level.value
            )
        return level

    def _row(self, part: Part, deviation: float, is_true: bool, tilt: Array | None) -> Row:
        own = self._slopes.get((part.point.tobytes(), part.entry))
        if own is None:
            return Row(part.entry, deviation, None, part.point, part.value)
        wanted = own if tilt is None else own + tilt
        row = Row(part.entry, deviation, wanted)
        return row._replace(base=part.point, value=part.value, own=own) if is_true else row

    def _is_askew(self, part: Part, deviation: float) -> bool:
        if not self._has_gradients:
            return False
        design, wanted = self.model.design(), self._slopes[part.point.tobytes(), part.entry]
        nominal = self.model.nominal(design, True)[1]
        assert nominal is not None
        gain = gains(wanted[None], nominal[[part.entry]], design, np.array([deviation]))
        tilt = norm((wanted - gain * nominal[part.entry]) * sizes(design))
        return bool(tilt > _MOST_TILT * norm(wanted * sizes(design)) + deviation)

    def _design_slopes(self, parts: list[Part]) -> dict[tuple[bytes, int], Array]:
        found: dict[tuple[bytes, int], Array] = {}
        state = self.estimator.tracker.state
        at: dict[bytes, list[int]] = {}
        for part in parts if self._has_gradients else ():
            at.setdefault(part.point.tobytes(), []).append(part.entry)
        for key, entries in at.items():
            assert state is not None
            with state.probing():
                slopes = state.by_design(np.frombuffer(key)[None], np.array(entries))[1][0]
            found.update(
                zip([(key, entry) for entry in entries], np.nan_to_num(slopes), strict=True)
            )
        return found

    def _take_irregular(self) -> None:
        """Take the level and some samples of each tail that importance sampling has adapted to."""
        sampler = self.estimator.irregular
        if sampler is None or sampler.adaptation is None or sampler.adaptation is self._adaptation:
            return
        self._adaptation, pilot = sampler.adaptation, sampler.adaptation.pilot
        for tail in sampler.adaptation.tails:
            own = tail.requirement
            p = own.p or self.estimator.tracker.p[own]
            has_planes = not self.estimator.tracker.is_irregular(own)
            self.irregular[own] = Irregular.of(own, p, pilot, has_planes, self._rng)
