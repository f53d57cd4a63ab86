"""What a risk component knows of the samples that reach it."""

from dataclasses import dataclass
from itertools import combinations

from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.sample_set import Origin


@dataclass(frozen=True)
class SampleInfo:
    """The meaning of the rows of an array of samples."""

    mass: Array | None = None
    population: int | None = None
    may_fail: bool = False
    failure_value: float | None = None
    origin: Origin | None = None
    rows: int | None = None  # Only this many of the rows, from the first, are samples.


class SampleSource:
    """A system whose outputs are arrays of samples. Risk components look for it upstream."""

    pathname: str

    def sample_outputs(self) -> dict[str, str]:
        """Return the model's name for each array of samples, by its absolute name."""
        raise NotImplementedError

    def info_on(self, output: str) -> SampleInfo:
        """Describe the samples of one of the model's outputs."""
        raise NotImplementedError


def check_independent(where: str, sources: list[SampleSource]) -> None:
    """Refuse rows that pair two separate draws which are not independent of each other."""
    origins = {source.info_on("").origin for source in sources}
    for one, other in combinations(filter(None, origins), 2):
        if one.seed == other.seed or one.method == other.method == "sobol":
            raise ValueError(
                f"{where}: its samples combine two sample sets, and rows of two Sobol sets, or of "
                "sets with one seed, are strongly dependent. Draw all the inputs from one "
                "Uncertainty, or use method='random' with different seeds."
            )
