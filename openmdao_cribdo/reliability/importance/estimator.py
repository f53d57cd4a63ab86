"""Independent samples of a proposal that covers every failure region found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.estimator import IMPORTANCE, Doubt, Estimate, Estimator, Runs
from openmdao_cribdo.reliability.importance.adaptation import Adaptation
from openmdao_cribdo.reliability.importance.objections import exceeds, objections
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.monte_carlo import SampleEstimate, stream
from openmdao_cribdo.reliability.regions import Regions
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.screened import Planes, ScreenedEstimate
from openmdao_cribdo.reliability.search import Search

# Importance samples are trusted when the tail is worth this many, and this share of those in it.
# "Outside a sphere in 60" fails both on 500 samples.
FEWEST_EFFECTIVE, _LEAST_EFFICIENCY = 30, 0.005
# With no design point behind a proposal, as for "pass or fail", a few samples may all have missed
# its heavy weights.
FEWEST_IF_FITTED = 100
# A stage after the first has at least this many samples, which keeps the back-off near 0.2%.
_USUAL_COUNT = 10_000
# A tail whose samples are worth less than this share of their number gets half the error. The
# substation as one output needs that.
_UNEVEN = 0.25


@dataclass(kw_only=True)
class WeightedEstimate(SampleEstimate):
    has_uneven_weights: bool = False

    def interval(self, measure: str, error: float) -> Interval:
        """Uneven weights hint at heavier ones that were not drawn."""
        return super().interval(measure, error / 2 if self.has_uneven_weights else error)


class ImportanceSampling(Estimator):
    """``adaptation`` is the latest, and the next starts from it.

    ``own`` gives the driver's samples of a requirement at the design that is judged, if it has any.
    """

    def __init__(
        self,
        requirements: Sequence[Requirement],
        own: Callable[[Requirement], Empirical | None] = lambda requirement: None,
    ) -> None:
        super().__init__(requirements)
        self.tailed = [requirement for requirement in requirements if requirement.has_tail]
        self.adaptation: Adaptation | None = None
        self._own, self._is_first = own, True

    def adapt(
        self, state: LimitState, rng: np.random.Generator, runs: float = np.inf, **options: Any
    ) -> None:
        """``options`` are those of `Adaptation`."""
        progress.stage("finding the ways to fail")
        self._is_first = self.adaptation is None
        with state.probing():
            self.adaptation = Adaptation(state, self.tailed, rng, self.adaptation, **options)

    @property
    def _adapted(self) -> Adaptation:
        assert self.adaptation is not None
        return self.adaptation

    def count(self, error: float) -> int:
        return max(self._adapted.count, 0 if self._is_first else _USUAL_COUNT)

    def estimate(self, state: LimitState, count: int, seed: int) -> list[Estimate]:
        adaptation = self._adapted
        proposal, rng, before = adaptation.proposal, np.random.default_rng(seed), state.failed

        def draw(size: int) -> tuple[Array, Array]:
            points = proposal.draw(size, "random", rng)
            return points, proposal.likelihood_ratios(points)

        collectors = stream(state, self.requirements, count, draw)
        record = {"proposal": asdict(proposal)}
        runs = Runs(IMPORTANCE, count, seed, state.failed - before, adaptation.region_count, record)
        found: list[Estimate] = []
        for requirement, collector in zip(self.requirements, collectors, strict=True):
            own = WeightedEstimate(requirement=requirement, runs=runs, collector=collector)
            found.append(self._examined(own, state) if requirement.has_tail else own)
        return found

    def _examined(self, estimate: WeightedEstimate, state: LimitState) -> Estimate:
        adaptation = self._adapted
        requirement, collector = estimate.requirement, estimate.collector
        i = self.tailed.index(requirement)
        if collector.lowest == collector.highest and (constant := self._constant(i, estimate)):
            return constant
        size, count = estimate.tail()
        estimate.has_uneven_weights = size < _UNEVEN * count
        estimate.design_points = self._design_points(i, state)
        fewest = FEWEST_IF_FITTED if adaptation.is_only_fitted(i) else FEWEST_EFFECTIVE
        if size < max(fewest, _LEAST_EFFICIENCY * count):
            estimate.doubt = Doubt(
                f"The importance weights of {requirement.name!r} have degenerated: its tail is "
                f"worth only {size:.1f} samples, so its interval is unreliable and nothing is "
                "certified. Use more samples, fewer random inputs, or plain sampling.",
                is_of_weights=True,
            )
        elif source := next(self._contradictions(i, collector.distribution()), None):
            estimate.doubt = Doubt(
                f"Failures of {requirement.name!r} were seen in {source} that its interval cannot "
                "account for, so nothing is certified. Put each way to fail out as an entry of its "
                "own, with system='series', or use plain sampling."
            )
        return estimate

    def _constant(self, i: int, estimate: WeightedEstimate) -> Estimate | None:
        """An entry that no run has moved has no tail to aim at, where others of its model have."""
        adaptation = self._adapted
        own, (points, values) = estimate.requirement, adaptation.search.probed
        points = np.vstack([adaptation.pilot.points, points])
        values = np.vstack([adaptation.pilot.values, values])
        planes = Planes.of(Regions(own, radius=adaptation.tails[i].radius), points, values)
        is_alone = not (own.is_certain or np.ptp(adaptation.pilot.values, axis=0).any())
        if is_alone or not planes.is_constant or not own.is_series:
            return None
        return ScreenedEstimate(requirement=own, runs=estimate.runs, planes=planes)

    def _design_points(self, i: int, state: LimitState) -> list[DesignPoint]:
        """Return them at the threshold or the limit, or else at the quantile."""
        adaptation = self._adapted
        requirement, points = self.tailed[i], adaptation.design_points(i)
        if not points or requirement.level is None or adaptation.search.regions[i].radius is None:
            return points
        own = replace(requirement, cut_sets=tuple(dict.fromkeys(p.cut_set for p in points)))
        search = Search(state, [Regions(own, requirement.level)], np.random.default_rng(0))
        search.runs = adaptation.search.runs
        with state.probing():
            search.locate([points])
        return search.regions[0].distinct()

    def _contradictions(self, i: int, judged: Empirical) -> Iterator[str]:
        adaptation = self._adapted
        yield from objections(adaptation, i, judged)
        own = self._own(self.tailed[i])
        if own is not None and exceeds(own, judged, adaptation.tails[i].decisive_level):
            yield "the problem's own samples"
