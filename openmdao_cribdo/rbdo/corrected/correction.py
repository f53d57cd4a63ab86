"""Make the corrected model of one model at each new design, from what its estimator knows."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level, Row, gains, sizes
from openmdao_cribdo.rbdo.corrected.systems import SystemLevel
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model
from openmdao_cribdo.reliability.requirement import Requirement, hazard
from openmdao_cribdo.reliability.sharing import FAR
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.reliability.surrogate.kriging import Kriging
from openmdao_cribdo.reliability.surrogate.predictor import Part, Predictor
from openmdao_cribdo.uncertainty.designs import standard_normal

# The nominal point is a poor guide if the tilt has to be this part of the gradient (Lee and Jung).
_MOST_TILT = 0.6
# A tail that has no design point is driven on so many samples, and a spread on so many pairs.
_TAIL_POINTS, _MOST_PAIRS = 6, 16
# So many of the pilot's points give gradients by the design, where it has none by the inputs.
_TILT_POINTS = 8
# Probes serve until the variables have moved by this part of their largest sizes, in the mean.
_MOVED = 0.1
# The entries of one system are hard to drive together if their scatters differ by this factor.
_UNLIKE = 300

Combine = Callable[[Array], tuple[float, Array]]


@dataclass
class Irregular:
    """Samples of a tail, and its level when their quantities had the mean ``at``."""

    points: Array
    level: float
    deviation: float
    at: float | None = None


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
        self.irregular: dict[Requirement, Irregular] = {}
        self._systems: dict[Requirement, SystemLevel] = {}
        self._tops: dict[Requirement, Array] = {}  # The first-order level of each row.
        # What the last prediction added to the first-order level and deviation of so many rows.
        self._biases: dict[Requirement, tuple[float, float, int]] = {}
        self._tilts: dict[Requirement, Array] = {}
        self._adaptation: object = None
        self._tilted_at, self._probed_at, self._largest = -1, model.design(), np.abs(model.design())

    def follow(self, runs: float) -> CorrectedModel:
        """Follow the design points to the present design, and correct the model there."""
        design = self.model.design()
        self._largest = np.maximum(self._largest, np.abs(design))
        moves = (design - self._probed_at) / sizes(self._largest)
        is_near = bool(np.sum(moves**2) <= _MOVED**2 * len(moves))
        self.estimator.locate(self.model.limit_state(), self._rng, is_near)
        if self.estimator.pilot is not None:
            self.estimator.predict(self._rng, runs)
        return self._correct()

    def adapt(self, runs: float) -> None:
        """Correct it again, by a predictor. That takes runs only where the design has moved far."""
        if not self.estimator.is_explored:
            self._probed_at = self.model.design()
        before = self.estimator.prediction, self.estimator.is_explored
        self.estimator.adapt(self.model.limit_state(), self._rng, runs)
        if before != (self.estimator.prediction, True) or self.estimator.irregular:
            self._correct()
        for own in self._systems:
            slopes = [point.slope for point in self.estimator.tracker.regions[own].within(FAR)]
            if len(own.cut_sets) > 1 and max(slopes) > _UNLIKE * min(slopes) > 0:
                self._problem.note(
                    f"The entries of {own.name!r} scatter on very different scales, which costs "
                    "many runs. Divide each by its allowable.",
                    warn=True,
                )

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
            return tops + level.back_off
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
        self._take_irregular()
        self._near = set(tracker.near)
        driven = [own for own in self.model.requirements if own.is_driven]
        parts = {own: tracker.parts(own) for own in driven if own not in self.irregular}
        self._slopes = self._design_slopes([part for own in parts.values() for part in own])
        if prediction is not None and self._tilted_at != self.estimator.pilots:
            self._tilted_at = self.estimator.pilots
            self._tilts = self._tail_tilts(parts) if self._has_gradients else {}
        self._systems, levels = {}, []
        for own in driven:
            if own in self.irregular:
                levels.append(self._on_samples(own))
                continue
            level = self._on_planes(own, parts[own])
            if prediction is not None and own in prediction.of:
                found = prediction.of[own]
                self._biases[own] = (
                    found.level - level.value,
                    found.deviation / level.deviation,
                    len(level.rows),
                )
            bias, factor, rows = self._biases.get(own, (0.0, 1.0, 0))
            if own in self._near and rows == len(level.rows):
                level.value, level.deviation = (
                    level.value + bias,
                    level.deviation * factor or level.deviation,
                )
            if not own.has_tail and (own in self._with_scatter or not self._has_gradients):
                self._on_sigma_points(level)
            levels.append(level)
        self.corrected = CorrectedModel(self.model, levels, self._has_gradients)
        return self.corrected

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
        if len(parts) > 1 and centres and own in self._near:
            prediction = self.estimator.prediction
            is_predicted = prediction is not None and own in prediction.of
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
        if own in self.linear:
            rows = [Row(row.entry, row.deviation, row.gradient, is_linear=True) for row in rows]
        level = Level(own, float(tops[top]), float(deviations[top]), p, rows)
        if system is not None:
            start = system(np.zeros(len(rows)))[0]
            level.value, level.deviation = system.exact(0.0), system.deviation
            level.combine = lambda shifts: ((found := system(shifts))[0] - start, found[1])
        elif len(parts) > 1:  # Far from its limit, or a mean: the deciding part stands for all.
            level.combine = _deciding(own, np.array([part.entry for part in parts]), tops)
            level.value = level.combine(np.zeros(len(tops)))[0]
            level.combine = _deciding(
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

    def _tail_tilts(self, parts: dict[Requirement, list[Part]]) -> dict[Requirement, Array]:
        """Return how the gradient of each tail as a whole differs from that at its design point.

        The pilot's gradients by the design are kriged, and averaged as the measure weighs them.
        """
        pilot, prediction, state = (
            self.estimator.pilot,
            self.estimator.prediction,
            self.model.limit_state(),
        )
        assert pilot is not None and prediction is not None
        single = {
            own: found[0]
            for own, found in parts.items()
            if len(found) == 1 and own in prediction.of
        }
        if not single:
            return {}
        has_own = self.estimator.tracker.search.runs.has_gradients and pilot.sloped > 1
        points = pilot.points[: pilot.sloped if has_own else pilot.sloped + _TILT_POINTS]
        entries = np.unique([part.entry for part in single.values()])
        with state.probing():
            slopes = state.by_design(points, entries)[1]
        found, krigings, count = {}, dict[bytes, Kriging](), max(2**15 // len(single), 256)
        for own, part in single.items():
            column, weights = np.searchsorted(entries, part.entry), prediction.of[own].weights
            changes = slopes[:, column] - self._slopes[part.point.tobytes(), part.entry]
            distances = norm(points - part.point, axis=1)
            rows = (distances > 0) & (distances < 1.3 * np.sqrt(points.shape[1]) + 2)
            if rows.any() and np.isfinite(changes[rows]).all():
                key = part.point.tobytes()
                if key not in krigings:
                    krigings[key] = Kriging(np.vstack([part.point, points[rows]]), 0)
                ranks = (np.arange(count) + 0.5) / count * weights.sum()
                typical = prediction.pool.points[np.searchsorted(np.cumsum(weights), ranks)]
                found[own] = (
                    krigings[key].mean_weights(typical, np.full(count, 1 / count))[1:]
                    @ changes[rows]
                )
        return found

    def _rows_at(
        self, own: Requirement, points: Array, deviation: float
    ) -> tuple[list[Row], Array]:
        """Return a row for each of its entries at each point, and their values by point."""
        state = self.model.limit_state()
        with state.probing():
            if self._has_gradients:
                values, slopes = state.by_design(points, own.entries)
            else:
                values, slopes = (
                    state.values(points),
                    np.full((len(points), len(own.entries)), None),
                )
        rows = [
            Row(entry, deviation, None, point, row[entry], slope)
            for point, row, block in zip(points, values, slopes, strict=True)
            for entry, slope in zip(own.entries, block, strict=True)
        ]
        return rows, values[:, own.entries]

    def _on_samples(self, own: Requirement) -> Level:
        known = self.irregular[own]
        rows, values = self._rows_at(own, known.points, known.deviation)
        mean = _over_points(own, np.nan_to_num(values, posinf=known.level), np.mean)
        now = mean(np.zeros(len(rows)))[0]
        known.at = now if known.at is None else known.at
        value = known.level + now - known.at
        level = Level(own, value, known.deviation, own.p or self.estimator.tracker.p[own], rows)
        level.combine = lambda shifts: ((found := mean(shifts))[0] - now, found[1])
        return level

    def _on_sigma_points(self, level: Level) -> None:
        """Drive a mean on points whose own mean is exact for a cubic, where one will not do."""
        own, size = level.requirement, self.model.limit_state().dimension
        half = standard_normal(min(size + 1, _MOST_PAIRS), size, "sobol", np.random.default_rng(0))
        if size <= len(half):
            left, _, right = np.linalg.svd(half, full_matrices=False)
            half = left @ right
        half /= np.sqrt(np.mean(half**2, axis=0))
        level.rows, values = self._rows_at(own, np.vstack([half, -half]), level.deviation)
        mean, spread = (_over_points(own, values, how) for how in (np.mean, np.std))
        now, seen = (each(np.zeros(len(level.rows)))[0] for each in (mean, spread))
        factor = level.deviation / seen if seen else 1.0
        level.combine = lambda shifts: ((found := mean(shifts))[0] - now, found[1])
        level.scatter = lambda shifts: tuple(factor * each for each in spread(shifts))  # type: ignore[assignment,return-value]

    def _take_irregular(self) -> None:
        """Take the level and some samples of each tail that importance sampling has adapted to."""
        sampler = self.estimator.irregular
        if sampler is None or sampler.adaptation is None or sampler.adaptation is self._adaptation:
            return
        self._adaptation, pilot = sampler.adaptation, sampler.adaptation.pilot
        for tail in sampler.adaptation.tails:
            own = tail.requirement
            p, values = own.p or self.estimator.tracker.p[own], own.quantity(pilot.values)
            g = Empirical(
                np.minimum(values, values.max(initial=0, where=np.isfinite(values))), pilot.mass
            )
            start, level = g.quantile(p), g.superquantile(p) if own.is_excess else g.quantile(p)
            lower = min(p * np.e, (1 + p) / 2)
            scale = (g.quantile(p / np.e) - g.quantile(lower)) / np.log(lower * np.e / p)
            deviation = scale * hazard(p) or 1e-3 * abs(level) or 1.0
            is_typical = (values >= start) & (own.is_excess | (values <= start + scale))
            weights = pilot.mass * (is_typical & np.isfinite(values)) + 1e-300 * np.isfinite(values)
            rows = self._rng.choice(len(weights), _TAIL_POINTS, p=weights / weights.sum())
            self.irregular[own] = Irregular(pilot.points[np.unique(rows)], level, deviation)


def _deciding(own: Requirement, entries: Array, tops: Array) -> Combine:
    """Return the quantity of parts that start at these values, as a function of their rises."""

    def combine(shifts: Array) -> tuple[float, Array]:
        parts, values = tops + shifts, np.full(entries.max() + 1, -np.inf)
        np.maximum.at(values, entries, parts)
        found = float(own.quantity(values))
        return found, np.eye(1, len(parts), int(np.argmax(parts == found)))[0]

    return combine


def _over_points(own: Requirement, values: Array, how: Callable) -> Combine:
    """Return the mean or the deviation of its quantity over points, as their entries rise."""

    def combine(shifts: Array) -> tuple[float, Array]:
        entries = values + shifts.reshape(values.shape)
        whole = np.full((len(values), own.entries.max() + 1), -np.inf)
        whole[:, own.entries] = entries
        each = own.quantity(whole)
        weights = np.ones(len(each)) if how is np.mean else (each - each.mean()) / (each.std() or 1)
        is_deciding = (entries == each[:, None]).argmax(axis=1)[:, None] == np.arange(
            len(own.entries)
        )
        return float(how(each)), (is_deciding * weights[:, None] / len(each)).ravel()

    return combine
