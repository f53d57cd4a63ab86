"""Levels to first order, from the tangent planes at a requirement's design points."""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.corrected.faces import Face, Faces, differ
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level, Row, gains, sizes
from openmdao_cribdo.rbdo.corrected.systems import SystemLevel, deciding
from openmdao_cribdo.rbdo.corrected.tilts import tail_tilts
from openmdao_cribdo.rbdo.design_problem import Model
from openmdao_cribdo.reliability.regions import BEYOND
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.reliability.surrogate.predictor import Part, Predictor

# The nominal point is a poor guide if the tilt has to be this part of the gradient (Lee and Jung).
_MOST_TILT = 0.6
# An entry with no scatter has this part of its size in its place, to stay just inside its limit.
_LEAST_SCATTER = 1e-5


class OnPlanes:
    """``poor`` requirements have their rows run at their own design points. ``linear`` ones, with
    which a driver has lost its way, are not run at all, and nor are the ``kinked``."""

    def __init__(
        self, model: Model, estimator: ControlVariate, has_gradients: bool, rng: np.random.Generator
    ) -> None:
        self._model, self._estimator, self._tracker = model, estimator, estimator.tracker
        self._has_gradients, self._rng = has_gradients, rng
        self.poor = {own for own in model.requirements if own.is_objective and own.has_tail}
        self.linear: set[Requirement] = set()
        self.kinked: dict[Requirement, Faces] = {}
        self._systems: dict[Requirement, SystemLevel] = {}
        self._seen: dict[Requirement, list[Face]] = {}
        self._tops: dict[Requirement, Array] = {}  # The first-order level of each row.
        self._tilts: dict[Requirement, Array] = {}
        self._tilted_at = -1

    @property
    def is_winding(self) -> bool:
        """Whether a limit has shown that the model may have valleys."""
        return any(own.is_limited for own in self.poor | self.linear)

    def levels(self, requirements: list[Requirement]) -> dict[Requirement, Level]:
        """Return them at the design that the estimator has last located."""
        estimator, state = self._estimator, self._tracker.search.runs.function
        parts = {own: self._tracker.parts(own) for own in requirements}
        self._slopes = self._design_slopes([part for own in parts.values() for part in own])
        if self._has_gradients and estimator.prediction and self._tilted_at != estimator.pilots:
            self._tilted_at = estimator.pilots
            unit = sizes(self._model.design())
            self._tilts = tail_tilts(estimator, state, parts, self._slopes, unit)
        self._systems, self._near = {}, set(self._tracker.near)
        return {own: self._level(own, self._with_hidden(own, parts[own])) for own in parts}

    def keep_faces(self, corrected: CorrectedModel) -> list[Requirement]:
        """From now on keep the faces of what the driver has zigzagged over, and return which."""
        watch, tracker, found = corrected.watch, self._tracker, []
        for own, level in corrected.levels.items():
            if watch.is_kinked[level.places].any():
                found.append(own)
                self.kinked[own] = faces = Faces(self._model, tracker.radius(own))
                for row, place in zip(level.rows, level.places, strict=True):
                    for design in watch.designs(place):
                        state = tracker.rescaling.applied_to(self._model.limit_state(design))
                        faces.add(state, design, row.entry, row.base)
        return found

    def allowances(self, level: Level, prices: Array | None) -> Array:
        """Return each part's level, raised so that all at the limit keep a series at its own."""
        own, tops = level.requirement, self._tops[level.requirement]
        # All may rise to the highest, though those below it are expected to stay so.
        shifts, rise = tops.max() - tops, 0.0
        # Where most entries bind, each has a price, and the risk can be shared out by them.
        near = np.count_nonzero(shifts < [row.deviation for row in level.rows])
        system = self._systems.get(own)
        if system and prices is not None and np.count_nonzero(prices) > 0.6 * near:
            entries = np.searchsorted(own.entries, [row.entry for row in level.rows])
            shifts = system.balanced(prices[entries], shifts)
            rise = system.exact(shifts) - system.exact(0.0)
        return level.value + level.back_off + rise - shifts

    def _with_hidden(self, own: Requirement, parts: list[Part]) -> list[Part]:
        """Add the faces of a kinked one, as it also is once probes have found a further face."""
        if not (self._has_gradients and own.has_tail):
            return parts
        design, centres = self._model.design(), {u.tobytes() for u in self._tracker.centres(own)}
        seen = [Face(q, self._slopes[q.point.tobytes(), q.entry], design) for q in parts]
        near = [face for face in seen if face.part.point.tobytes() in centres]
        if own not in self.kinked and near and differ(earlier := self._seen.get(own, []), near):
            self.kinked[own] = Faces(self._model, self._tracker.radius(own), earlier)
        self._seen[own] = near
        if own not in self.kinked:
            return parts
        faces = self.kinked[own].with_hidden(seen)
        self._slopes |= {(q.point.tobytes(), q.entry): slope for q, slope, _ in faces}
        return [face.part for face in faces]

    def _level(self, own: Requirement, parts: list[Part]) -> Level:
        parts = sorted(parts, key=lambda part: part.entry)  # As a predictor has them.
        deviations = np.array([norm(part.gradient) for part in parts])
        tops = np.array([q.value - q.gradient @ q.point for q in parts])
        self._tops[own] = tops = tops + self._tracker.radius(own) * deviations
        size = max(abs(own.level or 0.0), np.abs(tops).max(initial=0, where=np.isfinite(tops)))
        deviations, top = np.maximum(deviations, _LEAST_SCATTER * size or 1e-9), int(tops.argmax())
        rows = self._rows(own, parts, deviations)
        p = self._tracker.p.get(own, 0.5)
        level = Level(own, float(tops[top]), float(deviations[top]), p, rows)
        level.may_kink = own.has_tail and not rows[0].is_linear
        if system := self._system(own, parts, tops + BEYOND * deviations):
            self._systems[own], start = system, system(np.zeros(len(rows)))[0]
            level.value, level.deviation = system.exact(0.0), system.deviation
            level.combine = lambda shifts: ((found := system(shifts))[0] - start, found[1])
        elif len(parts) > 1:  # The deciding part stands for all.
            entries = np.array([part.entry for part in parts])
            level.value = deciding(own, entries, tops)(np.zeros(len(tops)))[0]
            level.combine = deciding(own, entries, tops - level.value)
        return level

    def _system(self, own: Requirement, parts: list[Part], reaches: Array) -> SystemLevel | None:
        """Return None for a mean, far from the limit, and where one part alone matters, as a
        stress does beside the bounds of a trim. ``reaches`` are the most that each may count."""
        if len(parts) == 1 or not own.has_tail or own not in self._near:
            return None
        tracker, prediction = self._tracker, self._estimator.prediction
        centres, least = tracker.centres(own), self._tops[own].max()
        rivals = np.count_nonzero(reaches > (least if own.level is None else min(least, own.level)))
        if own in self.kinked:
            centres, prediction = centres + [part.point for part in parts], None
        elif not centres or (rivals == 1 and own.is_series):
            return None
        if prediction is not None and own in prediction.of:
            return SystemLevel(own, tracker.p[own], prediction.predictor, centres, self._rng)
        planes = Predictor(tracker.search.runs.function, parts)
        return SystemLevel(own, tracker.p[own], planes, centres, self._rng)

    def _rows(self, own: Requirement, parts: list[Part], deviations: Array) -> list[Row]:
        if len(parts) == 1 and own in self._near and self._is_askew(parts[0], deviations[0]):
            self.poor.add(own)
        rows, regions = [], np.bincount([part.entry for part in parts])
        for part, deviation in zip(parts, deviations, strict=True):
            slope = self._slopes.get((part.point.tobytes(), part.entry))
            row = Row(
                part.entry, deviation, None if slope is None else slope + self._tilts.get(own, 0)
            )
            if own in self.linear or own in self.kinked:
                row = row._replace(is_linear=True)
            # The nominal point sees only one of an entry's regions.
            elif slope is None or own in self.poor or regions[part.entry] > 1:
                row = row._replace(base=part.point, value=part.value, own=slope)
            rows.append(row)
        return rows

    def _is_askew(self, part: Part, deviation: float) -> bool:
        if not self._has_gradients:
            return False
        design, wanted = self._model.design(), self._slopes[part.point.tobytes(), part.entry]
        nominal = self._model.nominal(design, True)[1]
        assert nominal is not None
        gain = gains(wanted[None], nominal[[part.entry]], design, np.array([deviation]))
        tilt = norm((wanted - gain * nominal[part.entry]) * sizes(design))
        return bool(tilt > _MOST_TILT * norm(wanted * sizes(design)) + deviation)

    def _design_slopes(self, parts: list[Part]) -> dict[tuple[bytes, int], Array]:
        found: dict[tuple[bytes, int], Array] = {}
        at: dict[bytes, list[int]] = {}
        for part in parts if self._has_gradients else ():
            at.setdefault(part.point.tobytes(), []).append(part.entry)
        state = self._tracker.search.runs.function
        for key, entries in at.items():
            with state.probing():
                slopes = state.by_design(np.frombuffer(key)[None], np.array(entries))[1][0]
            found |= zip([(key, entry) for entry in entries], np.nan_to_num(slopes), strict=True)
        return found
