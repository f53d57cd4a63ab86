"""What a look has learnt about one risk, and the interface of the methods that learn it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.bootstrap import bootstrap_interval
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.measures.intervals import interval, tail_size
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.tracked_risk import TrackedRisk

FRESH, IMPORTANCE, BOOTSTRAP = "fresh samples", "importance sampling", "bootstrap"
_NUMBERS_HELD = 2**22


@dataclass(kw_only=True)
class Evidence(ABC):
    """The outcome of ``count`` samples, ``failed`` of which could not be evaluated.

    ``seed`` is that of the stream that they were drawn from. A ``doubt`` is a reason why the
    intervals cannot be trusted: the verdict is then "inconclusive", and the user is warned.
    ``details`` are further fields of the `CertifiedRisk`, and replace those of the same name.
    """

    method: str
    count: int
    seed: int
    failed: int = 0
    doubt: str | None = None
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def intervals(self, measure: str, error: float) -> Array:
        """Return the estimates, lower ends and upper ends of all entries, with large values bad.

        Each end is wrong with a probability of at most ``error / 2``.
        """

    @abstractmethod
    def effective_tail(self, risk: TrackedRisk, estimates: Array) -> float | None:
        """Return the number of equally weighted samples that the thinnest tail is worth."""

    @abstractmethod
    def conservativeness(self, sign: float) -> dict[str, list[float]]:
        """Return those of pof, bpof, buffer, quantile and superquantile that the risk defines."""


@dataclass(kw_only=True)
class SampleEvidence(Evidence):
    """Evidence that is the samples themselves, plain or weighted: a collector for each entry."""

    collectors: list[Collector]

    def intervals(self, measure: str, error: float) -> Array:
        if self.method == BOOTSTRAP:
            found = [bootstrap_interval(measure, c, error, self.seed) for c in self.collectors]
            return np.array(found).T
        return np.array([interval(measure, c, error) for c in self.collectors]).T

    def tails(self, risk: TrackedRisk, estimates: Array) -> list[tuple[float, int]]:
        """Return the effective and the actual number of samples in each tail that decides."""
        found = []
        for collector, estimate in zip(self.collectors, estimates, strict=True):
            g, p = collector.distribution(), risk.p or 0.0
            if risk.risk.is_probability:
                # A weighted tail is judged where the proposal aimed: at the limit, or beyond it.
                p = estimate if g.mass is None else max(estimate, p)
            inside = 0 if g.mass is None else int(np.count_nonzero(g.values >= g.quantile(p)))
            found.append((tail_size(g, p), inside))
        return found

    def effective_tail(self, risk: TrackedRisk, estimates: Array) -> float | None:
        return min(self.tails(risk, estimates))[0] if risk.has_tail else None

    def conservativeness(self, sign: float) -> dict[str, list[float]]:
        rows = []
        for collector in self.collectors:
            g, p, t = collector.distribution(), collector.p, collector.threshold
            row = dict.fromkeys(["pof", "bpof", "buffer", "quantile", "superquantile"], np.nan)
            if t is not None:
                bpof = g.bpof(t)
                buffer = t - g.buffer_start(t) if 0 < bpof < 1 else (np.inf if bpof else 0.0)
                row |= {"pof": g.pof(t), "bpof": bpof, "buffer": buffer}
            if p is not None:
                row["quantile"] = sign * g.quantile(p)
                row["superquantile"] = sign * g.superquantile(p)
            rows.append(row)
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def collectors_for(risk: TrackedRisk) -> list[Collector]:
    room = max(_NUMBERS_HELD // len(risk.levels), 2**14)
    return [Collector(risk.p, level, room) for level in risk.levels]


class Request(NamedTuple):
    """A look at one model: its samples, the error for each end of an interval, and a new seed."""

    sample_count: int
    error: float
    seed: int


class Examiner(ABC):
    """A method of gathering evidence on the risks that come straight from one sampled model."""

    # Whether the problem's own samples are run too. If not, "sampled_value" is among the details.
    runs_own_samples = True

    @abstractmethod
    def default_count(self, risks: list[TrackedRisk]) -> int:
        """Return the samples of a look for which the user has given no number."""

    @abstractmethod
    def examine(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        """Return evidence by risk name, from runs at the current design that are new to it."""
