"""Estimates that are the samples themselves: fresh ones, weighted ones, or measured data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.bootstrap import bootstrap_interval, collect
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import FEWEST, Interval, interval, tail_size
from openmdao_cribdo.reliability.estimator import BOOTSTRAP, FRESH, Estimate, Estimator, Runs
from openmdao_cribdo.reliability.fit.kept_runs import KeptRuns
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import Requirement

MOST_BY_DEFAULT = 20_000_000
_CHUNK, _NUMBERS_HELD = 2**17, 2**22

# Gives so many standard normal points, and their likelihood ratios if they have any.
Draw = Callable[[int], tuple[Array, Array | None]]


@dataclass(kw_only=True)
class SampleEstimate(Estimate):
    collector: Collector

    def __post_init__(self) -> None:
        if self._is_tied and not self.requirement.is_certain:
            where = "all" if self._is_constant else "the worst of its"
            self.notes.append(
                f"An output of {self.requirement.name!r} has one value in {where} "
                f"{self.runs.size:,} samples. They cannot show how large a rarer value would be."
            )

    def interval(self, measure: str, error: float) -> Interval:
        if self.requirement.is_certain and self._is_constant and not measure.endswith("pof"):
            return Interval(*[float(self.collector.highest)] * 3)
        if self.runs.method == BOOTSTRAP:
            return bootstrap_interval(measure, self.collector, 2 * error, self.runs.seed)
        return interval(measure, self.collector, min(2 * error, 1.0))

    @property
    def is_undecidable(self) -> bool:
        return self._is_constant and self._is_tied

    def effective_tail(self) -> float | None:
        return self.tail()[0] if self.requirement.has_tail else None

    def tail(self) -> tuple[float, int]:
        """Return the effective and the actual number of weighted samples in the deciding tail."""
        own, g = self.requirement, self.collector.distribution()
        tails = [own.p or 0.0]
        if own.is_probability:
            found = getattr(g, own.measure)(own.threshold)
            # A weighted tail is judged where the proposal aimed: at the limit, or beyond it.
            tails = [found] if g.mass is None else [max(found, tails[0]), *[found] * (found > 0)]
        return max(
            (tail_size(g, p), 0 if g.mass is None else int(np.sum(g.values >= g.quantile(p))))
            for p in tails
        )

    def conservativeness(self) -> dict[str, float]:
        g, p, t = self.collector.distribution(), self.collector.p, self.collector.threshold
        found: dict[str, float] = {}
        if t is not None:
            bpof = g.bpof(t)
            buffer = t - g.buffer_start(t) if 0 < bpof < 1 else (np.inf if bpof else 0.0)
            found |= {"pof": g.pof(t), "bpof": bpof, "buffer": buffer}
        if p is not None:
            found |= {"quantile": g.quantile(p), "superquantile": g.superquantile(p)}
        return found

    def count_to_decide(self, found: Interval, error: float) -> float | None:
        own = self.requirement
        if self._is_tied:
            self.notes[-1:] = [
                f"{note} Limit the quantity before it is clipped, leave a constant entry out, or "
                "use a PoF. In under_uncertainty, list a constant in nominal_constraints."
                for note in self.notes[-1:]
            ]
            return None
        is_counted = self.runs.method == FRESH and own.measure in ("pof", "quantile")
        if is_counted and own.p and own.level is not None and self.collector.highest <= own.level:
            # No sample has failed, and this many in a row would not by chance.
            return float(stats.geom.isf(error, own.p))
        return super().count_to_decide(found, error)

    @property
    def _is_constant(self) -> bool:
        return bool(self.collector.lowest == self.collector.highest)

    @property
    def _is_tied(self) -> bool:
        """Whether the measure needs the size of values that, however many are drawn, never vary."""
        measure, own = self.requirement.measure, self.collector
        if measure == "superquantile" and not self._is_constant:
            return bool(own.distribution().top(FEWEST)[0][-1] == own.highest)
        return self._is_constant and measure not in ("pof", "quantile")


class MonteCarlo(Estimator):
    """Independent samples of the inputs' own distribution. The driver has had ``own`` of them."""

    def __init__(self, requirements: Sequence[Requirement], own: int = 0) -> None:
        super().__init__(requirements)
        self._own = own

    def count(self, error: float) -> int:
        """Enough for a tail of 100 or more, and more for a large sample set.

        An optimum's own error falls with its tail, so a finer judgement is then worth its cost.
        """
        tails = [requirement.p for requirement in self.requirements]
        counts = [max(100, 50 * math.sqrt(self._own * p)) / p if p else self._own for p in tails]
        return min(round(max(1000, *counts)), MOST_BY_DEFAULT)

    def estimate(self, state: LimitState, count: int, seed: int) -> list[Estimate]:
        rng, before = np.random.default_rng(seed), state.failed
        collectors = stream(
            state,
            self.requirements,
            count,
            lambda size: (rng.standard_normal((size, state.dimension)), None),
        )
        runs = Runs(FRESH, count, seed, state.failed - before)
        return [
            SampleEstimate(requirement=requirement, runs=runs, collector=collector)
            for requirement, collector in zip(self.requirements, collectors, strict=True)
        ]


class Bootstrap(Estimator):
    """Resamples the ``data`` of each requirement, where there is no distribution to draw from."""

    fewest = 0

    def __init__(
        self, requirements: Sequence[Requirement], data: Callable[[], list[Empirical]]
    ) -> None:
        super().__init__(requirements)
        self._data = data

    def count(self, error: float) -> int:
        return 0

    def estimate(self, state: LimitState, count: int, seed: int) -> list[Estimate]:
        found: list[Estimate] = []
        for own, g in zip(self.requirements, self._data(), strict=True):
            collector = collect(g.values, g.mass, own.p, _threshold(own))
            note = (
                f"{own.name!r} has no distribution to draw from, so its interval is a bootstrap of "
                "its own samples. It is optimistic for a design that was fitted to them."
            )
            runs = Runs(BOOTSTRAP, collector.count, seed)
            found.append(
                SampleEstimate(requirement=own, runs=runs, collector=collector, notes=[note])
            )
        return found


def stream(
    state: LimitState, requirements: Sequence[Requirement], count: int, draw: Draw
) -> list[Collector]:
    """Run the limit state at drawn points, as many at a time as take little memory."""
    room = max(_NUMBERS_HELD // len(requirements), 2**14)
    kind = Collector if state.fit is None else partial(KeptRuns, state.fit, count)
    collectors: list[Collector] = [kind(own.p, _threshold(own), room) for own in requirements]
    chunk = int(
        np.clip(_NUMBERS_HELD >> (state.dimension + state.size).bit_length(), 2**10, _CHUNK)
    )
    for first in range(0, count, chunk):
        points, ratios = draw(min(chunk, count - first))
        values = state.values(points)
        for requirement, collector in zip(requirements, collectors, strict=True):
            collector.add(quantity := requirement.quantity(values), ratios)
            if isinstance(collector, KeptRuns):
                collector.keep(points, quantity, ratios)
    return collectors


def _threshold(requirement: Requirement) -> float | None:
    return requirement.level if requirement.has_tail else None
