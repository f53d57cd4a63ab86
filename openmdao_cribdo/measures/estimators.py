"""The four risk measures as functions of an array of samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from openmdao_cribdo.errors import check_choice, check_probability
from openmdao_cribdo.measures import paper
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.validation import (
    as_levels,
    as_samples,
    as_weights,
    normalised,
    orientation,
)


def pof(
    values: ArrayLike,
    threshold: ArrayLike,
    weights: ArrayLike | None = None,
    tail: str = "upper",
    *,
    method: str = "exact",
    likelihood_ratios: ArrayLike | None = None,
) -> Any:
    """Probability of failure, P[g > threshold].

    Parameters
    ----------
    values : array_like
        Samples along axis 0. The result has the shape of one sample.
    threshold : float, or one per entry of a sample
    weights : array_like, optional
        Relative weights, which are normalised.
    tail : {"upper", "lower"}
        With "lower", failure is ``g < threshold``.
    method : {"exact", "paper"}
        The measure of the empirical distribution, or the paper's algorithm for it.
    likelihood_ratios : array_like, optional
        Importance-sampling ratios, in place of ``weights``. They are not normalised.

    Examples
    --------
    >>> pof([0, 1, 2, 3, 4], 2.5)
    0.4
    """
    sample = _Sample(values, weights, likelihood_ratios, tail, method)
    return sample.at_threshold(threshold, Empirical.pof)


def quantile(
    values: ArrayLike,
    alpha: float,
    weights: ArrayLike | None = None,
    tail: str = "upper",
    *,
    method: str = "exact",
    likelihood_ratios: ArrayLike | None = None,
) -> Any:
    """The level that is exceeded with probability at most ``1 - alpha``: the inverse CDF.

    ``alpha`` in [0, 1] is the reliability level for either tail. The other parameters are
    those of `pof`; ``method="paper"`` is the paper's Algorithm 1.

    Examples
    --------
    >>> quantile([0, 1, 2, 3, 4], 0.75)
    3.0
    """
    sample = _Sample(values, weights, likelihood_ratios, tail, method)
    if method == "paper":
        return sample.at_alpha(alpha, lambda g, p: paper.algorithm_1_quantile(g.values, p))
    return sample.at_alpha(alpha, Empirical.quantile)


def superquantile(
    values: ArrayLike,
    alpha: float,
    weights: ArrayLike | None = None,
    tail: str = "upper",
    *,
    method: str = "exact",
    likelihood_ratios: ArrayLike | None = None,
) -> Any:
    """The mean of the worst fraction ``1 - alpha``, also called CVaR.

    It is ``min over gamma of gamma + E[(g - gamma)+] / (1 - alpha)``: the mean at ``alpha = 0``
    and the worst value at ``alpha = 1``. The parameters are those of `quantile`.

    Examples
    --------
    >>> superquantile([0, 1, 2, 3, 4], 0.75)
    3.8
    """
    sample = _Sample(values, weights, likelihood_ratios, tail, method)
    if method == "paper":
        return sample.at_alpha(alpha, lambda g, p: paper.algorithm_1_superquantile(g.values, p))
    return sample.at_alpha(alpha, Empirical.superquantile)


def bpof(
    values: ArrayLike,
    threshold: ArrayLike,
    weights: ArrayLike | None = None,
    tail: str = "upper",
    *,
    method: str = "exact",
    likelihood_ratios: ArrayLike | None = None,
) -> Any:
    """Buffered probability of failure: the size of the tail whose mean is the threshold.

    It is ``min over lam < t of E[(g - lam)+] / (t - lam)``: 1 up to the mean of ``g`` and 0 from
    its maximum. The parameters are those of `pof`; ``method="paper"`` is the paper's Algorithm 2.

    Examples
    --------
    >>> round(bpof([0, 1, 2, 3, 4], 3.8), 12)
    0.25
    """
    sample = _Sample(values, weights, likelihood_ratios, tail, method)
    if method == "paper":
        return sample.at_threshold(threshold, lambda g, t: paper.algorithm_2_bpof(g.values, t))
    return sample.at_threshold(threshold, Empirical.bpof)


class _Sample:
    """Checked arguments, as one upper-tailed distribution for each entry of a sample."""

    def __init__(
        self,
        values: ArrayLike,
        weights: ArrayLike | None,
        ratios: ArrayLike | None,
        tail: str,
        method: str,
    ) -> None:
        check_choice("method", method, ("exact", "paper"))
        self.sign = orientation("tail", tail)
        array = as_samples("values", values)
        count, self.shape = len(array), array.shape[1:]
        if weights is not None and ratios is not None:
            raise ValueError("Give weights or likelihood_ratios, not both.")
        mass = None
        if weights is not None:
            mass = normalised(as_weights("weights", weights, count))
        if ratios is not None:
            mass = as_weights("likelihood_ratios", ratios, count) / count
        if method == "paper" and mass is not None:
            raise ValueError(
                "method='paper' is for equally likely samples. Use method='exact' with weights."
            )
        columns = array.reshape(count, -1).T
        self.entries = (Empirical(g if self.sign > 0 else -g, mass) for g in columns)

    def at_alpha(self, alpha: float, measure: Callable[[Empirical, float], float]) -> Any:
        p = 1 - check_probability("alpha", alpha)
        return self._shaped([self.sign * measure(g, p) + 0.0 for g in self.entries])

    def at_threshold(
        self, threshold: ArrayLike, measure: Callable[[Empirical, float], float]
    ) -> Any:
        levels = self.sign * as_levels("threshold", threshold, self.shape)
        return self._shaped([measure(g, t) for g, t in zip(self.entries, levels, strict=True)])

    def _shaped(self, results: list[float]) -> Any:
        return np.reshape(results, self.shape) if self.shape else float(results[0])
