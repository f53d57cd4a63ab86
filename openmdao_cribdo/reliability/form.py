"""FORM and inverse FORM: from one start to one design point.

Each step goes to the design point of the tangent planes, as in HL-RF (Hasofer, Lind, Rackwitz and
Fiessler). Earlier planes stay for as long as they lie above the limit state. They stop the zigzag
of that method on a kink or a strong curve, and a cut set simply has a plane for each entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability import planes, ridge
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.evaluations import STRIDE, Task
from openmdao_cribdo.reliability.rays import RaySearch

# In standard deviations: as far as FORM goes (a PoF of 1e-19), its longest step outward, and the
# distance within which two points are of one region.
FARTHEST, _LONGEST, SAME = 9.0, 6.0, 0.7
# "Smallest of 5" needs the planes, and "corner behind a plane" the retreats.
_MOST_STEPS, _MOST_PLANES, _MOST_RETREATS = 20, 8, 4


class _Plane(NamedTuple):
    point: Array
    value: float
    slope: Array

    def at(self, point: Array) -> float:
        return self.value + float(self.slope @ (point - self.point))


@dataclass
class FORM(RaySearch):
    """Finds a cut set's nearest point at ``level``, or with a ``radius`` its highest that far out.

    Once ``runs.count`` passes ``last_run`` it takes no more gradients.
    """

    tolerance: float
    radius: float | None = None
    last_run: float = np.inf

    def __post_init__(self) -> None:
        self._held: list[_Plane] = []
        self._failing: Array | None = None  # The nearest point seen in the tail.
        self._sign = 1.0
        self._has_purged = self._has_retreated = self._has_stalled = False

    def start(self, point: Array, known: Sequence[DesignPoint] = ()) -> Task[DesignPoint | None]:
        """Iterate from ``point``. Return None if that leads nowhere, or to a ``known`` point."""
        if not point.any() and not self.runs.has_gradients:
            point = self.runs.nudge
        if self.radius is None and (yield from self.at(0 * point)) > self.level:
            self._sign = -1.0  # Where the origin fails, the design point is the nearest safe one.
        best: DesignPoint | None = None
        previous, retreats, stalls = None, 0, 0
        for _ in range(_MOST_STEPS):
            if self.radius is None and not self.runs.has_gradients:
                point = yield from self._not_far_beyond(point)
            values, slopes = yield point, self.cut_set
            own = values[list(self.cut_set)]
            self._note(point, own.min())
            if not (np.isfinite(own).all() and np.isfinite(slopes).all()):
                if previous is None or norm(point - previous) < 0.5:
                    break
                point = (point + previous) / 2
                continue
            new = self._planes(point, own, slopes)
            if self._has_left_region(new) and retreats < _MOST_RETREATS:
                point, retreats = (yield from self._retreat(point)), retreats + 1
                continue
            step = self._advance(new)
            if step is None:
                break
            here, target = step
            stalls += 1
            if best is None or self._merit(here) < self._merit(best):
                best, stalls = here, 0
            self._has_stalled |= stalls > 1
            if any(norm(target - p.point) < max(SAME, 0.3 * float(norm(p.point))) for p in known):
                if not retreats and (self._failing is None or norm(self._failing) > norm(target)):
                    return None
                best = None
                break
            is_out_of_reach = min(norm(point) + 1e-9, norm(target)) >= FARTHEST
            has_stalled = stalls > (3 if len(here.faces) == 1 else _MOST_PLANES)
            if here.converged or is_out_of_reach or has_stalled or self.runs.count > self.last_run:
                break
            if len(new) == 1 and self._sign > 0 and here.is_kink:
                # Exactly on a kink a gradient says little. A value shows that the planes are right.
                value = yield from self.at(target * min(1, FARTHEST / (norm(target) or 1)))
                miss = value - min(plane.at(target) for plane in self._held)
                if abs(miss) < self.tolerance * here.slope and norm(target) < FARTHEST:
                    best = replace(here, point=target, value=value, converged=True)
                    break
            reach = min(norm(point) + _LONGEST, max(FARTHEST, self.radius or 0))
            previous, point = point, target * min(1, reach / (norm(target) or 1))
            if self.radius is None and self.runs.has_gradients:
                point = yield from self._not_far_beyond(point, seen=here.value)
        return (yield from self._settle(best)) if self._sign > 0 else best

    def _planes(self, point: Array, own: Array, slopes: Array) -> list[_Plane]:
        if self._sign > 0:
            return [_Plane(point, float(m), s) for m, s in zip(own, slopes, strict=True)]
        return [_Plane(point, 2 * self.level - own.min(), -slopes[own.argmin()])]

    def _advance(self, new: list[_Plane]) -> tuple[DesignPoint, Array] | None:
        """Take in the planes of a new point. Return what is known there, and where to go next."""
        point, value = new[0].point, min(plane.value for plane in new)
        # A cut set's earlier planes only come in once it has zigzagged, as on a thin curved band.
        held = self._held if len(new) == 1 or self._has_stalled else []
        self._held = _still_above(held, new)[-_MOST_PLANES:] + new
        step = self._solve(self._held)
        if step is None:
            self._held, step = new, self._solve(new)
        if step is None:
            return None
        target, shares = step
        faces = self._sign * np.array([plane.slope for plane in self._held])
        value = value if self._sign > 0 else 2 * self.level - value
        index = self._sign * float(norm(target))
        has_arrived = norm(target - point) < max(self.tolerance, min(self.runs.step, 0.5))
        is_far = np.array([norm(plane.point - point) > 1 for plane in self._held])
        if has_arrived and shares[is_far].any() and not self._has_purged:
            # A plane from afar may hold a smooth search short of its end. A kink brings it back.
            self._held, self._has_purged, has_arrived = new, True, np.False_
            move = (self._solve(new) or step)[0] - point
            target = point + move * min(1, 0.5 / (norm(move) or 1))
        gradient, faces = shares @ faces, faces[shares > 0]
        here = DesignPoint(point, value, gradient, faces, self.cut_set, index, bool(has_arrived))
        return here, target

    def _has_left_region(self, new: list[_Plane]) -> bool:
        """Whether a step from the tail has landed well outside it, on another mode's slope."""
        if self._failing is None or self.radius is not None or self._sign < 0 or len(new) > 1:
            return False
        plane = new[0]
        is_outside = plane.value < self.level - 0.3 * norm(plane.slope)
        return bool(is_outside and plane.at(self._failing) < self.level - 0.1 * norm(plane.slope))

    def _retreat(self, safe: Array) -> Task[Array]:
        """Return a safe point close to where the way from the tail to ``safe`` leaves it."""
        assert self._failing is not None
        inside, safe = yield from self.bisect(self._failing, safe, 0.25)
        self._note(inside, np.inf)
        self._has_retreated = True
        return safe

    def _note(self, point: Array, value: float) -> None:
        if value > self.level and (self._failing is None or norm(point) < norm(self._failing)):
            self._failing = point

    def _settle(self, best: DesignPoint | None) -> Task[DesignPoint | None]:
        """Keep an unfinished search's point if it looks like one. A failure seen counts more."""
        if best is not None and self._is_beside_a_ridge(best):
            best = yield from ridge.ascend(best, self.radius or 0.0, self.tolerance)
        if best is not None and not best.converged:
            distance, is_askew = float(norm(best.point)), _is_askew(best)
            if self.radius is not None:
                flat = np.zeros(len(best.point))
                return replace(best, gradient=flat, faces=flat[None]) if is_askew else best
            is_short = self._gap(best) > 0.3 and distance < FARTHEST - 0.1
            best = None if is_askew or is_short else replace(best, index=best.index_at(self.level))
        if self.radius is None and best and best.converged and self._gap(best) > 3 * self.tolerance:
            best = yield from self._on_boundary(best)
        if self.radius is not None or self._failing is None:
            return best
        if best is None or norm(self._failing) < best.index - 0.2:
            # A region that steps keep leaving has an edge that no slope shows, as of a rare shock.
            return (
                yield from (self.pruned if self._has_retreated else self.crossing)(self._failing)
            )
        return best

    def _is_beside_a_ridge(self, best: DesignPoint) -> bool:
        """Whether inverse FORM has ended where one entry still rises along it."""
        is_on_sphere = self.radius is not None and abs(norm(best.point) - self.radius) < 0.1
        can_go_on = len(self.cut_set) == 1 and best.slope > 0 and self.runs.count <= self.last_run
        return bool(is_on_sphere and can_go_on and not best.converged and _is_askew(best))

    def _on_boundary(self, found: DesignPoint) -> Task[DesignPoint]:
        """Move a point that long differences gave onto the edge of the tail, as of a step."""
        safe, inside = (found.point + side * STRIDE * found.direction for side in (-1, 1))
        if not (yield from self.at(safe)) <= self.level < (yield from self.at(inside)):
            return found
        point, _ = yield from self.bisect(inside, safe, self.tolerance)
        return replace(found, point=point, value=self.level, index=float(found.direction @ point))

    def _not_far_beyond(self, point: Array, seen: float | None = None) -> Task[Array]:
        """Come back from deep in the tail, where a steep limit state makes steps short."""
        depth = self.level - (yield from self.at(0 * point))
        if depth <= 0 or (seen is not None and seen - self.level < depth):
            return point
        if (yield from self.at(point)) - self.level < 0.2 * depth:
            return point
        found = yield from self.crossing(point)
        return found.point

    def _solve(self, held: list[_Plane]) -> tuple[Array, Array] | None:
        slopes = np.array([plane.slope for plane in held])
        offsets = np.array([plane.value - plane.slope @ plane.point for plane in held])
        if self.radius is None:
            return planes.nearest(offsets, slopes, self.level)
        return planes.highest(offsets, slopes, self.radius)

    def _gap(self, found: DesignPoint) -> float:
        return abs(found.value - self.level) / found.slope if found.slope else np.inf

    def _merit(self, found: DesignPoint) -> tuple[int, float]:
        """Smaller is better: first to be on the sphere or the limit state, then the best there."""
        distance, gap = float(norm(found.point)), self._gap(found)
        if self.radius is not None:
            bonus = 0.1 * found.slope * found.converged
            return int(distance > self.radius + 0.1), -found.value - bonus
        return (2, gap) if gap > 0.3 else (int(not found.converged), distance + 2 * gap)


def _is_askew(found: DesignPoint) -> bool:
    return bool(found.direction @ found.point < 0.9 * norm(found.point) - 0.5)


def _still_above(held: list[_Plane], new: list[_Plane]) -> list[_Plane]:
    """Keep the planes between whose points and the new one the limit state looks concave."""
    low = min(new, key=lambda plane: plane.value)

    def is_above(plane: _Plane) -> bool:
        slack = 1e-3 * float(norm(plane.slope) * norm(plane.point - low.point))
        is_same = norm(plane.slope - low.slope) < 1e-3 * norm(low.slope)
        is_over = plane.at(low.point) >= low.value - slack
        return not is_same and is_over and low.at(plane.point) >= plane.value - slack

    return [plane for plane in held if is_above(plane)]
