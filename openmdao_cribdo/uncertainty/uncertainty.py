"""The joint distribution of a model's uncertain inputs."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice, check_count, check_memory
from openmdao_cribdo.uncertainty.designs import METHODS, standard_normal
from openmdao_cribdo.uncertainty.joint import JointDistribution
from openmdao_cribdo.uncertainty.sample_set import (
    Origin,
    SampleSet,
    with_provenance,
)


class Uncertainty(JointDistribution):
    """Uncertain inputs: a distribution for each, and their correlation.

    Parameters
    ----------
    marginals : mapping
        For each input's name, a SciPy distribution or one such as ``cr.normal(mean, std)``,
        ``cr.fitted(data, family)`` or ``cr.conditional(function, given)``.
    correlation : mapping or array_like, optional
        The Pearson correlation of the inputs, as ``{("F", "M"): 0.5}`` or as a matrix. An entry
        of an array is named by its flat index, as ``"x[2]"``.
    units : mapping, optional
        OpenMDAO units by name. An input with no entry is in the model's own units, or in those
        of the column that it was fitted to.
    rank_correlation : mapping or array_like, optional
        Spearman's correlation, in the same forms, in place of ``correlation``.

    Examples
    --------
    >>> from openmdao_cribdo import normal
    >>> Uncertainty({"F": normal(500, 100)}).sample(1000)
    <SampleSet of 1,000 samples of F>
    """

    def sample(self, n: int, method: str = "sobol", seed: int | None = 0) -> SampleSet:
        """Draw ``n`` samples by scrambled "sobol" points, "lhs" or plain "random" numbers.

        The same seed gives the same samples. ``seed=None`` takes a new one from the system.
        """
        return draw(self, n, method, seed)

    def __repr__(self) -> str:
        return f"<Uncertainty of {', '.join(self.marginals)}>"


def draw(uncertainty: JointDistribution, n: int, method: str, seed: int | None) -> SampleSet:
    """Return samples that remember how they were drawn."""
    count = check_count("The number of samples", n)
    check_choice("method", method, METHODS)
    check_memory(count, 32 * uncertainty.dimension)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**63))
    seed = check_count("seed", seed, minimum=0)
    points = standard_normal(count, uncertainty.dimension, method, np.random.default_rng(seed))
    return with_provenance(from_normal(uncertainty, points), Origin(uncertainty, method, seed))


def from_normal(
    uncertainty: JointDistribution, points: Array, mass: Array | None = None
) -> SampleSet:
    """Map independent standard normal points to samples of the inputs."""
    samples = SampleSet(uncertainty.values_at(points), mass, uncertainty.units)
    samples.is_measured = False
    return samples


def means(samples: SampleSet) -> dict[str, Array]:
    """Return each input's mean: the distribution's where it is known, else the samples'."""
    drawn = samples.origin
    if drawn is not None:
        return {name: marginal.mean() for name, marginal in drawn.uncertainty.marginals.items()}
    samples = samples.whole
    mass = samples.probabilities
    return {name: np.average(samples[name], axis=0, weights=mass) for name in samples}
