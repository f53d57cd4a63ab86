"""The paper's two sampling algorithms, which round the tail to whole samples."""

import math

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import tail_count


def algorithm_1_quantile(values: Array, p: float) -> float:
    """The k-th largest value, with k = ceil(m p)."""
    rank = max(math.ceil(tail_count(len(values), p)), 1)
    return float(np.partition(values, len(values) - rank)[len(values) - rank])


def algorithm_1_superquantile(values: Array, p: float) -> float:
    """Q + mean((g - Q)+) / p, with Algorithm 1's quantile Q."""
    level = algorithm_1_quantile(values, p)
    if p == 0 or not np.isfinite(level):
        return level
    return level + float(np.sum(values[values > level] - level)) / tail_count(len(values), p)


def algorithm_2_bpof(values: Array, threshold: float) -> float:
    """(k - 1) / m for the first k at which the mean of the k largest values is below t.

    There is no such k when the mean of all is at or above the threshold; bPoF is then 1.
    """
    below = np.cumsum(np.sort(values)[::-1] - threshold) < 0
    return int(below.argmax()) / len(values) if below.any() else 1.0
