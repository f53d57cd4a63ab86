"""The one cache of a limit state's values and gradients, filled in batches by searches in step."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any, TypeVar

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import CutSet

T = TypeVar("T")
# A task yields a point and the entries whose gradients it needs, if any. It is sent all the values
# there, and those gradients.
Task = Generator[tuple[Array, CutSet], tuple[Array, Array], T]

# Steps of finite differences, in standard deviations. The second is for an output with a solver's
# noise, and the third for one that moves in steps, as one of discrete inputs does.
STEP, NOISY_STEP, STRIDE = 0.01, 0.3, 1.0
_NUMBERS_HELD, _REMEMBERED = 2**21, 256


class Evaluations:
    """Values and gradients, by finite differences where the limit state has none to trust.

    Every gradient is taken of the ``tracked`` entries too, so that one run serves them all.
    """

    def __init__(self, function: LimitState) -> None:
        self.function = function
        self.has_gradients = function.has_gradients
        self.count = 0
        self.step = STEP if function.is_continuous else STRIDE
        self.tracked = np.empty(0, dtype=int)
        self._has_tried_step = not function.is_continuous
        # A small move that differs in every coordinate. Differences across a tie would mislead.
        self.nudge = 0.1 * np.random.default_rng(0).standard_normal(function.dimension)
        self._recent: dict[bytes, Array] = {}
        self._by_inputs: dict[bytes, Array] = {}
        # By point: the values, the entries that were differentiated, and their gradients.
        self._sloped: dict[bytes, tuple[Array, Array, Array]] = {}

    @property
    def batch(self) -> int:
        """The most points to hold at once, which keeps memory linear in the dimension."""
        return max(_NUMBERS_HELD // (self.function.dimension + self.function.size), 64)

    @property
    def gradient_cost(self) -> int:
        sides = 2 if self.step == STRIDE else 1
        return 2 if self.has_gradients else sides * self.function.dimension + 1

    def values(self, points: Array) -> Array:
        if not len(points):
            return np.empty((0, self.function.size))
        self.count += len(points)
        if self.function.is_continuous:
            return self.function.values(points)
        # Many points stand for the same values of discrete inputs, which need one run.
        keys = [inputs.tobytes() for inputs in self.function.inputs(points)]
        new = {k: u for k, u in zip(keys, points, strict=True) if k not in self._by_inputs}
        values = self.function.values(np.array(list(new.values()))) if new else ()
        found = self._by_inputs | dict(zip(new, values, strict=True))
        # A failure is run again, since a probe may fail where a sample has to raise or be counted.
        self._by_inputs |= {key: found[key] for key in new if np.isfinite(found[key]).all()}
        return np.array([found[key] for key in keys])

    def has_run(self, point: Array) -> bool:
        return point.tobytes() in self._recent

    def at(self, points: Sequence[Array]) -> list[Array]:
        """Return the values at a few points, without running a recent one again."""
        new = {key: point for point in points if (key := point.tobytes()) not in self._recent}
        self._recent.update(zip(new, self.values(np.array(list(new.values()))), strict=True))
        for point in points:
            self._recent[point.tobytes()] = self._recent.pop(point.tobytes())
        found = [self._recent[point.tobytes()] for point in points]
        for key in list(self._recent)[:-_REMEMBERED]:
            del self._recent[key]
        return found

    def together(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Advance all the tasks a step at a time, and return what each of them returns."""
        results: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while answers:
            asked = {}
            for i, answer in answers.items():
                try:
                    asked[i] = tasks[i].send(answer)
                except StopIteration as end:
                    results[i] = end.value
            plain = [i for i in asked if not asked[i][1]]
            sloped = [i for i in asked if asked[i][1]]
            values = self.at([asked[i][0] for i in plain])
            answers = {i: (v, np.empty(0)) for i, v in zip(plain, values, strict=True)}
            answers.update(zip(sloped, self._linearize([asked[i] for i in sloped]), strict=True))
        return [results[i] for i in range(len(tasks))]

    def linearize(self, points: Sequence[Array] | Array, entries: Array) -> tuple[Array, Array]:
        """Return the values (n, size) and these entries' gradients (n, entries, dimension)."""
        found = self._linearize([(point, entries) for point in points])
        return np.array([values for values, _ in found]), np.array([slopes for _, slopes in found])

    def linearised(self, entries: Array) -> list[Array]:
        """Return the points at which the gradients of all these entries are known."""
        return [np.frombuffer(key) for key in self._sloped if self._knows(key, entries)]

    def _knows(self, key: bytes, entries: Any) -> bool:
        return key in self._sloped and bool(np.isin(entries, self._sloped[key][1]).all())

    def _linearize(self, asked: Sequence[tuple[Array, Any]]) -> list[tuple[Array, Array]]:
        new = [(u, entries) for u, entries in asked if not self._knows(u.tobytes(), entries)]
        points = list({point.tobytes(): point for point, _ in new}.values())
        needed = np.unique([entry for _, entries in new for entry in entries]).astype(int)
        entries = np.union1d(needed, self.tracked)
        size = max(self.batch // max(len(entries), 1), 1)
        for first in range(0, len(points), size):
            some = np.array(points[first : first + size])
            values, slopes = self._jacobians(some, entries, np.searchsorted(entries, needed))
            for point, row, block in zip(some, values, slopes, strict=True):
                self._recent[point.tobytes()] = row
                self._sloped[point.tobytes()] = row, entries, block
        found = []
        for point, own in asked:
            if not self._knows(point.tobytes(), own):  # Other entries have just taken their place.
                found += self._linearize([(point, own)])
                continue
            values, known, slopes = self._sloped[point.tobytes()]
            found.append((values, slopes[np.searchsorted(known, own)]))
        for key in list(self._sloped)[:-_REMEMBERED]:
            del self._sloped[key]
        return found

    def _jacobians(self, points: Array, entries: Array, needed: Array) -> tuple[Array, Array]:
        """``needed`` are the places among the entries of those that were asked for."""
        if self.has_gradients:
            self.count += 2 * len(points)
            values, slopes = self.function.linearize(points, entries)
            slopes = np.array(slopes, dtype=float)
        else:
            values = np.array(self.at(list(points)))
            slopes = np.full((len(points), len(entries), points.shape[1]), np.nan)
        ran = np.isfinite(values[:, entries]).all(axis=1)
        # A gradient of zero is not believed: it may be undeclared, on a tie, or on a step.
        tries = [(False, self.step), (True, self.step), (False, STRIDE)]
        for aside, step in tries[: 1 if self.step == STRIDE else 3]:
            is_missing = ~np.isfinite(slopes[:, needed]).all(axis=(1, 2))
            is_flat = ~is_missing & ~slopes[:, needed].any(axis=(1, 2))
            lacking = ran & (is_missing | (is_flat & (aside or step == STRIDE)))
            if lacking.any():
                bases = points[lacking] + self.nudge * aside
                there = self.values(bases) if aside else values[lacking]
                with np.errstate(invalid="ignore"):
                    slopes[lacking] = self._differences(bases, there, entries, step)
        if not self.has_gradients and self._is_noisy(
            points[ran], values[ran], entries[needed], slopes[ran][:, needed]
        ):
            self.step = NOISY_STEP
            return self._jacobians(points, entries, needed)
        return values, slopes

    def _is_noisy(self, points: Array, values: Array, entries: Array, slopes: Array) -> bool:
        """Whether, the first time, a step down the differences falls by less than they say."""
        lengths = np.linalg.norm(slopes[:, 0], axis=1)
        usable = np.flatnonzero(np.isfinite(lengths) & (lengths > 0))
        if self._has_tried_step or not len(usable):
            return False
        i, self._has_tried_step = usable[0], True
        below = self.values(points[i][None] - STEP * slopes[i, 0] / lengths[i])[0]
        fall = (values[i, entries[0]] - below[entries[0]]) / (STEP * lengths[i])
        return not 0.8 < fall < 1.25

    def _differences(self, points: Array, values: Array, entries: Array, step: float) -> Array:
        count, dimension = points.shape
        slopes = np.empty((count * dimension, len(entries)))
        for first in range(0, len(slopes), self.batch):
            rows = np.arange(first, min(first + self.batch, len(slopes)))
            which, axis = np.divmod(rows, dimension)
            moved = points[which]
            behind = values[which]
            if step == STRIDE:  # So long a difference has to be central.
                moved[rows - first, axis] -= step / 2
                behind = self.values(moved)
            moved[rows - first, axis] += step
            slopes[rows] = (self.values(moved)[:, entries] - behind[:, entries]) / step
        return slopes.reshape(count, dimension, -1).transpose(0, 2, 1)
