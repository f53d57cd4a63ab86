"""Systems of entries: one fails when all the entries of any one of its cut sets do.

Its margin is therefore the largest, over the cut sets, of the smallest margin within each.
``members`` has a row for each entry and a column for each sample, and large values are bad.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice

CutSets = Sequence[Sequence[int]]


def as_system(what: str, system: Any) -> str | list[list[int]] | None:
    """Return a ``system`` option in its plain form, or say what is wrong with it."""
    if system is None or isinstance(system, str):
        if system is not None:
            check_choice(what, system, ("series", "parallel"))
        return system
    try:
        sets = [[operator.index(entry) for entry in cut] for cut in system]
    except TypeError:
        sets = []
    if not sets or not all(sets) or min(map(min, sets)) < 0:
        raise ValueError(
            f"{what} must be 'series', 'parallel' or cut sets such as [[0, 1], [2, 3]]: lists of "
            f"flat indices from 0, none of them empty. Got {system!r}."
        )
    return sets


def cut_sets(system: str | CutSets, size: int, what: str = "system") -> list[list[int]]:
    """Return the cut sets of a system of ``size`` entries."""
    if isinstance(system, str):
        return [[i] for i in range(size)] if system == "series" else [list(range(size))]
    if (last := max(map(max, system))) >= size:
        raise ValueError(
            f"{what} names entry {last}, but the output has {size} entries. "
            f"Count them from 0 to {size - 1}."
        )
    return [sorted(set(cut)) for cut in system]


def margin(members: Array, system: str | CutSets) -> Array:
    """Return the system's margin in each sample."""
    if system == "series":
        return members.max(axis=0)
    worst = np.full(members.shape[1], -np.inf)
    for cut in cut_sets(system, len(members)):
        np.maximum(worst, members[cut].min(axis=0), out=worst)
    return worst


def deciding(members: Array, system: str | CutSets) -> Array:
    """Return a mask with the one entry of each sample that is the system's margin."""
    used = np.unique(np.concatenate(cut_sets(system, len(members))))
    first = used[(members[used] == margin(members, system)).argmax(axis=0)]
    return first == np.arange(len(members))[:, None]


def soft_margin(members: Array, system: str | CutSets, width: float) -> tuple[Array, Array]:
    """Return the margin with its kinks rounded over ``width``, and its slope by each entry.

    Each maximum is ``width * log(sum(exp(g / width)))``, and each minimum likewise. A failed
    sample stays infinite.
    """
    failed = (members == np.inf).any(axis=0)
    scaled, sets = np.where(failed, 0.0, members / width), cut_sets(system, len(members))
    least = np.array(
        [scaled[cut[0]] if len(cut) == 1 else -special.logsumexp(-scaled[cut], 0) for cut in sets]
    )
    whole, slopes = special.logsumexp(least, axis=0), np.zeros(members.shape)
    for cut, own in zip(sets, least, strict=True):
        slopes[cut] += np.exp(own - whole + own - scaled[cut])
    return np.where(failed, margin(members, system), width * whole), slopes
