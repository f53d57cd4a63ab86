"""The joint distribution of a model's uncertain inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice, check_count, check_memory
from openmdao_cribdo.uncertainty.designs import METHODS, standard_normal
from openmdao_cribdo.uncertainty.marginal import Marginal
from openmdao_cribdo.uncertainty.nataf import normal_factor
from openmdao_cribdo.uncertainty.sample_set import (
    Origin,
    SampleSet,
    checked_units,
    origin,
    probabilities,
    whole,
    with_provenance,
)


class Uncertainty:
    """Uncertain inputs: a distribution for each, and their correlation.

    Parameters
    ----------
    marginals : mapping
        For each input's name, a SciPy distribution or one such as ``cr.normal(mean, std)``.
    correlation : mapping or array_like, optional
        The Pearson correlation of the inputs, as ``{("F", "M"): 0.5}`` or as a matrix. An entry
        of an array is named by its flat index, as ``"x[2]"``.
    units : mapping, optional
        OpenMDAO units by name. An input with no entry is in the model's own units.

    Examples
    --------
    >>> from openmdao_cribdo import normal
    >>> Uncertainty({"F": normal(500, 100)}).sample(1000)
    <SampleSet of 1,000 samples of F>
    """

    def __init__(
        self,
        marginals: Mapping[str, Any],
        correlation: Any = None,
        units: Mapping[str, str | None] | None = None,
    ) -> None:
        if not isinstance(marginals, Mapping) or not marginals:
            raise ValueError(
                "Uncertainty needs a mapping with at least one input, such as "
                f"{{'F': cr.normal(500, 100)}}; got {marginals!r}."
            )
        self._marginals = [Marginal(name, source) for name, source in marginals.items()]
        self._units = checked_units(units, marginals)
        self._factor = normal_factor(self._marginals, correlation)

    def sample(self, n: int, method: str = "sobol", seed: int | None = 0) -> SampleSet:
        """Draw ``n`` samples by scrambled "sobol" points, "lhs" or plain "random" numbers.

        The same seed gives the same samples. ``seed=None`` takes a new one from the system.
        """
        count = check_count("The number of samples", n)
        check_choice("method", method, METHODS)
        check_memory(count, 32 * dimension(self))
        if seed is None:
            seed = int(np.random.default_rng().integers(2**63))
        seed = check_count("seed", seed, minimum=0)
        points = standard_normal(count, dimension(self), method, np.random.default_rng(seed))
        return with_provenance(from_normal(self, points), Origin(self, method, seed))

    def __repr__(self) -> str:
        return f"<Uncertainty of {', '.join(marginal.name for marginal in self._marginals)}>"


def dimension(uncertainty: Uncertainty) -> int:
    """Return the number of scalar random variables."""
    return sum(marginal.size for marginal in uncertainty._marginals)


def from_normal(uncertainty: Uncertainty, points: Array, mass: Array | None = None) -> SampleSet:
    """Map independent standard normal points to samples of the inputs."""
    if uncertainty._factor is not None:
        points = points @ uncertainty._factor.T
    columns, start = {}, 0
    for marginal in uncertainty._marginals:
        columns[marginal.name] = marginal.from_normal(points[:, start : start + marginal.size])
        start += marginal.size
    return SampleSet(columns, mass, uncertainty._units)


def means(samples: SampleSet) -> dict[str, Array]:
    """Return each input's mean: the distribution's where it is known, else the samples'."""
    drawn = origin(samples)
    if drawn is not None:
        return {marginal.name: marginal.mean() for marginal in drawn.uncertainty._marginals}
    samples = whole(samples)
    mass = probabilities(samples)
    return {name: np.average(samples[name], axis=0, weights=mass) for name in samples}
