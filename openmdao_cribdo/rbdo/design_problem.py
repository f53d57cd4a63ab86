"""What the loop needs of a problem. OpenMDAO's is in ``study/``, and a SciPy one in the tests."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.reliability.fit.error import FitError
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.uncertainty.joint import JointDistribution

if TYPE_CHECKING:
    from openmdao_cribdo.rbdo.corrected.model import CorrectedModel

BackOffs = Mapping[Requirement, float]


@dataclass(frozen=True)
class Solution:
    """Where a driver has ended. The problem is left at that design.

    Attributes
    ----------
    broken : a description of each constraint that it does not meet
    stall : why it is no optimum, if it is not
    is_cut_short : whether the budget ended the work before an optimum, or none, had been shown
    """

    broken: Sequence[str] = field(default_factory=tuple)
    stall: str | None = None
    is_cut_short: bool = False

    @property
    def is_feasible(self) -> bool:
        return not self.broken


class Prices(NamedTuple):
    """The objective, and by how much it would rise if a level did by one.

    ``of_entries`` has the same for each entry of a series that the driver has taken apart.
    """

    objective: float
    sign: float  # -1 if the objective is to be large.
    of_levels: dict[Requirement, float]
    of_entries: dict[Requirement, Array]


class Model(ABC):
    """A source of runs, and the requirements on its entries.

    Its design is a flat array of those of its inputs that the driver can move. ``fit`` is set by
    the loop, for a model with fitted inputs.
    """

    name: str
    requirements: list[Requirement]
    fit: FitError | None = None

    def distributions(self) -> Sequence[JointDistribution]:
        """Return those behind the standard normals, in the order of their columns."""
        return ()

    def limit_state(self, design: Array | None = None) -> LimitState:
        """Return it at a design, or else at the problem's. One design has one limit state."""
        state = self.state_at(design)
        return state if self.fit is None else self.fit.widened(state)

    @abstractmethod
    def state_at(self, design: Array | None) -> LimitState:
        """Return the limit state under the distributions as they are stated."""

    @abstractmethod
    def design(self) -> Array: ...

    @abstractmethod
    def nominal(self, design: Array, gradients: bool) -> tuple[Array, Array | None]:
        """Return the entries at the nominal point, and if asked their gradients by the design."""


class DesignProblem(ABC):
    """A driver, an objective, and models with requirements.

    ``runs`` and ``gradients`` count what the models have done since the call began.
    """

    models: Sequence[Model]
    follows_gradients: bool

    @property
    @abstractmethod
    def runs(self) -> int: ...

    @property
    @abstractmethod
    def gradients(self) -> int: ...

    @property
    def requirements(self) -> list[Requirement]:
        return [requirement for model in self.models for requirement in model.requirements]

    @abstractmethod
    def result(self) -> tuple[Any, float | None]:
        """Return the design, for `go_to`, and its objective."""

    @abstractmethod
    def go_to(self, design: Any) -> None:
        """Set a design. Nothing is run."""

    def best(self) -> tuple[Any, float | None] | None:
        """Return the same of the best feasible design in the driver's last run, if any was."""
        return None

    @abstractmethod
    def note(self, text: str, warn: bool = False) -> None:
        """Have the certificate say this."""

    def fingerprint(self) -> Sequence[object]:
        """Return what a stage's samples follow from if the user has given no seed."""
        return [model.design().astype("float32").tobytes() for model in self.models]

    def objections(self) -> Mapping[str, str]:
        """Return, by a requirement's name, why its runs would not be those of the user's model."""
        return {}

    # The driver on samples.

    @abstractmethod
    def solve(
        self, back_offs: BackOffs, tolerance: float = 0.0, is_rough: bool = False
    ) -> Solution:
        """Optimize on the samples in use, so far inside each limit.

        It may stop at gains of ``tolerance`` of the objective. A rough solve is only a start.
        """

    @abstractmethod
    def settle(self) -> Solution:
        """Evaluate and record the current design on the samples in use."""

    @abstractmethod
    def sample_count(self) -> int:
        """Return the runs of one pass over the samples of all the models."""

    @abstractmethod
    def sampled(self, requirement: Requirement) -> Empirical | None:
        """Return its quantity on the samples in use, as they were last run."""

    @abstractmethod
    def constrained(self, requirement: Requirement) -> tuple[str, float]:
        """Return the measure on which the driver has its limit, and the value that it last saw."""

    @abstractmethod
    def use_points(self, points: Mapping[Model, tuple[Array, Array]]) -> None:
        """From now on use these standard normal points, with these masses, and run them."""

    @contextmanager
    def widened(self, models: Sequence[Model]) -> Iterator[Mapping[Model, Array]]:
        """Within the block, have these models' own samples follow their widened fits.

        Yield the standard normal points, which are those that the samples were drawn with.
        """
        raise NotImplementedError
        yield

    def tail_rows(self, is_widened: bool) -> dict[Model, Array]:
        """Return masks of the samples that the driver depends on, where others can be left out."""
        return {}

    @contextmanager
    def only(self, rows: Mapping[Model, Array]) -> Iterator[None]:
        """Use only these of the models' samples within the block."""
        raise NotImplementedError
        yield

    def prepare(self, with_samples: bool) -> None:  # noqa: B027
        """Run the problem at its design for no recorder, so that each model has its own."""

    # The driver on corrected models.

    @contextmanager
    def standing_in(self) -> Iterator[set[Requirement]]:
        """Span the solves on corrected models. Yield the series that the driver can take apart."""
        yield set()

    @abstractmethod
    def solve_corrected(
        self, corrected: Mapping[Model, CorrectedModel], is_rough: bool
    ) -> Solution:
        """Optimize with these in place of the samples. A rough result is not the last."""

    @abstractmethod
    def settle_corrected(self, corrected: Mapping[Model, CorrectedModel]) -> Solution:
        """Evaluate and record the current design with these."""

    def prices(self) -> Prices | None:
        """Return the multipliers of the last `solve_corrected`, if its driver has gradients."""
        return None
