"""What every method of judging a design does, and what it gives back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import Requirement

FRESH, IMPORTANCE, SURROGATE = "fresh samples", "importance sampling", "surrogate"
BOOTSTRAP = "bootstrap"
# Where a budget has room for one stage only, that has this many times the runs that it should need.
IN_HAND = 1.4


class Runs(NamedTuple):
    """The fresh runs of one stage. ``record`` has what it takes to draw them again from ``seed``.

    ``regions`` is the number of failure regions that a search found, if the method rests on one.
    """

    method: str
    size: int
    seed: int
    failed: int = 0
    regions: int | None = None
    record: dict[str, Any] | None = None


class Doubt(NamedTuple):
    """Why an interval cannot be trusted. One that ``is_lasting`` would meet another stage too."""

    text: str
    is_lasting: bool = True
    is_of_weights: bool = False  # Adapting the proposal again may lift it.


class Forecast(NamedTuple):
    """What a stage is expected to find, in the units of the measure.

    ``bias`` is by how much its estimate will exceed what the driver sees, ``reach`` the way from
    that estimate to its bound, and ``luck`` the standard deviation of the two together.
    """

    bias: Any  # Each is a float, or an array for stages of several sizes.
    reach: Any
    luck: Any

    @property
    def back_off(self) -> Any:
        """How far inside its limit a design must be for the stage to pass nine times in ten."""
        return self.bias + self.reach + 1.3 * self.luck


@dataclass(kw_only=True)
class Estimate(ABC):
    """What the runs of one stage show of one requirement."""

    requirement: Requirement
    runs: Runs
    doubt: Doubt | None = None
    notes: list[str] = field(default_factory=list)
    design_points: list[DesignPoint] = field(default_factory=list)
    reliability_index: float | None = None
    is_rescaled: bool = False  # If so its PoF is right, but its levels are in no real unit.

    @abstractmethod
    def interval(self, measure: str, error: float) -> Interval:
        """Return a measure with its bounds. Each is wrong with a probability of ``error``."""

    @property
    def deciding(self) -> Estimate:
        """The estimate that has to be within the limits: with fitted inputs, a cautious one."""
        return self

    @property
    def fit(self) -> dict[str, Any] | None:
        """What having few data costs, if an input was fitted to any."""
        return None

    @property
    def is_undecidable(self) -> bool:
        """Whether neither a back-off nor another stage would bound it."""
        return False

    def effective_tail(self) -> float | None:
        """Return the number of equally weighted samples that the tail is worth."""
        return None

    def conservativeness(self) -> dict[str, float]:
        """Return those of pof, bpof, buffer, quantile and superquantile that are defined."""
        return {}

    def count_to_decide(self, found: Interval, error: float) -> float | None:
        """Return the runs at which the interval would clear the limit; None if none would."""
        own, count = self.requirement, self.runs.size
        limit = own.high if found.upper > own.high else own.low
        reach = found.upper - found[0] if found.estimate <= limit else found[0] - found.lower
        if not np.isfinite(reach):
            return 1.1 * max(100 / (own.p or 1 / count), 2 * count)
        ratio = reach / max(abs(limit - found.estimate), 1e-12 * reach)
        # With no failure seen the interval shrinks as 1 / n, and otherwise as its root.
        return 1.1 * count * (ratio if own.is_probability and found.estimate == 0 else ratio**2)


class Estimator(ABC):
    """Adapts to a limit state, and then turns fresh runs of it into estimates with bounds.

    Attributes
    ----------
    is_joint
        Whether the bounds of all requirements hold together. If not, each has the whole error,
        which still serves for "every limit holds" (the intersection-union test).
    stages
        The most stages that it is worth at one design. Each learns from those before.
    fewest
        The runs below which a stage is not worth making.
    """

    is_joint, stages, fewest = True, 1, 100

    def __init__(self, requirements: Sequence[Requirement]) -> None:
        self.requirements = list(requirements)

    def adapt(self, state: LimitState, rng: np.random.Generator, runs: float = np.inf) -> None:  # noqa: B027
        """Learn where to run this limit state. No run that is made here serves in a verdict.

        ``runs`` is what there is for this and for the stage.
        """

    @abstractmethod
    def count(self, error: float) -> int:
        """Return the runs that the next stage should make, with this error for each bound."""

    @abstractmethod
    def estimate(self, state: LimitState, count: int, seed: int) -> list[Estimate]:
        """Return an estimate of each requirement, from so many runs that follow from the seed."""
