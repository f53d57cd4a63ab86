"""A lower bound on a convex problem from tangent planes and a linear program.

The problem is: minimize f[0](x) subject to f[i](x) <= 0 and lower <= x <= upper. A tangent plane
of a convex function lies below it everywhere, so the program over the planes bounds the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from openmdao_cribdo._typing import Array

_MOST_CUTS = 150
# A plane may stand above its function by this part of its rise: finite differences are no better.
_SLOPE_ERROR, _ROUNDING = 1e-5, 1e-10


@dataclass
class NotConvex(Exception):
    """Function ``row`` is ``value`` at ``tested``, under its tangent plane from ``tangent_at``."""

    row: int
    tangent_at: Array
    tested: Array
    value: float
    plane: float


class Planes:
    """The tangent planes so far. Each new point tests all of them, and is tested by them."""

    def __init__(
        self, evaluate: Callable[[Array], tuple[Array, Array]], bounds: Array, box: Array
    ) -> None:
        """``box`` is finite, and equal to ``bounds`` wherever those are."""
        self._evaluate, self._bounds, self._box = evaluate, bounds, box
        self.points: list[Array] = []
        self.values: list[Array] = []
        self._slopes: list[Array] = []

    def add(self, point: Array) -> Array:
        values, slopes = self._evaluate(point)
        for other, its_values, its_slopes in zip(
            self.points, self.values, self._slopes, strict=True
        ):
            _test(other, its_values, its_slopes, point, values)
            _test(point, values, slopes, other, its_values)
        self.points.append(point)
        self.values.append(values)
        self._slopes.append(slopes)
        return values

    @property
    def scales(self) -> Array:
        """How much each function changes across the box, by its planes at the first point."""
        scales = np.abs(self._slopes[0]) @ np.diff(self._box, axis=0)[0]
        scales = np.maximum(scales, 1e-3 * np.abs(self.values).max(axis=0))
        return np.where(scales > 0, scales, 1.0)

    def bound(self, enough: float, tolerance: float, hopeless: float = -np.inf) -> float:
        """Add planes until the bound reaches ``enough`` or the optimum, and return it.

        It also ends at a feasible point whose value is below ``hopeless``.
        """
        bound = -np.inf
        for _ in range(_MOST_CUTS):
            bound, point = self._solve(self._bounds)
            if bound >= enough:
                break
            if point is None:  # Unbounded so far: look inside the box, and widen that.
                point = self._solve(self._box)[1]
                reach = np.diff(self._box, axis=0) * [[-0.5], [0.5]]
                self._box = np.where(np.isfinite(self._bounds), self._bounds, self._box + reach)
                if point is None:
                    continue
            values = self.add(point)
            feasible = np.all(values[1:] <= 1e-9 * self.scales[1:])
            if feasible and (values[0] - bound <= tolerance or values[0] < hopeless):
                break
        return bound

    def _solve(self, bounds: Array) -> tuple[float, Array | None]:
        """Solve the program in variables and rows of order one."""
        origin, width, scales = self.points[0], np.diff(self._box, axis=0)[0], self.scales
        width = np.where(width > 0, width, 1.0)
        slopes, points, values = map(np.array, (self._slopes, self.points, self.values))
        offsets = values + np.einsum("kij,kj->ki", slopes, origin - points)
        offsets[:, 0] -= values[0, 0]
        is_objective = np.tile(np.arange(len(scales)) == 0, len(points))
        matrix = (slopes * width / scales[:, None]).reshape(-1, len(width))
        right, box = -(offsets / scales).ravel(), (bounds - origin) / width
        found = linprog(
            np.append(np.zeros(len(width)), 1.0),
            np.column_stack([matrix, -1.0 * is_objective]),
            right,
            bounds=[*box.T, (None, None)],
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not found.success:
            return (np.inf if found.status == 2 else -np.inf), None
        # Any non-negative multipliers give a bound, so the solver's tolerances cannot raise it.
        multipliers = np.maximum(-found.ineqlin.marginals, 0)
        multipliers /= multipliers[is_objective].sum()
        reduced = multipliers @ matrix
        corner = np.where(reduced > 0, box[0], box[1])
        least = reduced @ np.where(np.isfinite(corner), corner, found.x[:-1]) - multipliers @ right
        return float(values[0, 0] + scales[0] * least), origin + width * found.x[:-1]


def _test(start: Array, values: Array, slopes: Array, point: Array, actual: Array) -> None:
    plane = values + slopes @ (point - start)
    allowed = _SLOPE_ERROR * np.abs(slopes) @ np.abs(point - start) + _ROUNDING * (
        np.abs(values) + np.abs(slopes) @ np.abs(start)
    )
    above = np.flatnonzero(plane - actual > allowed)
    if len(above):
        row = int(above[0])
        raise NotConvex(row, start, point, float(actual[row]), float(plane[row]))
