"""The values that risk components put out, each with its derivatives.

Everything here is for one entry of the output, oriented so that large values are bad.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.smoothed import Smoothed


@dataclass(frozen=True)
class Entry:
    """The samples of one risk, and the component's other inputs that belong to it.

    ``index`` is its place among the component's risks. ``members`` has a row for each entry of the
    output that it is made of: several for a system, and otherwise one.
    """

    exact: Empirical
    distribution: Empirical | Smoothed
    level: float
    index: int
    members: Array
    auxiliary: float | None = None
    slack: Array | None = None


@dataclass(frozen=True)
class Term:
    """A value and its derivatives. The one by the samples is long, so it is made on demand.

    It has a number for each sample, or a row of them for each member of a system.
    """

    value: float
    by_samples: Callable[[], Array] | None = None
    by_auxiliary: float = 0.0
    by_slack: Array | None = None


def measure(entry: Entry, name: str, argument: float) -> Term:
    """The measure itself: a method of the entry's distribution."""
    source = entry.distribution
    return Term(getattr(source, name)(argument), lambda: getattr(source, f"d_{name}")(argument))


def superquantile(entry: Entry, p: float) -> Term:
    """The superquantile, or its upper bound gamma + E[(g - gamma)+] / p."""
    if entry.auxiliary is None:
        return measure(entry, "superquantile", p)
    return _affine(_excess(entry, entry.auxiliary), 1 / p, entry.auxiliary, 1.0)


def bpof(entry: Entry, guard: float) -> Term:
    """bPoF, or its upper bound E[(g - lam)+] / (t - lam).

    Within ``guard`` of the threshold and beyond it the bound rises along a line, so an
    optimizer that steps over the pole is led back.
    """
    if entry.auxiliary is None:
        return measure(entry, "bpof", entry.level)
    gap = entry.level - entry.auxiliary
    if gap > guard:
        excess = _excess(entry, entry.auxiliary)
        return _affine(excess, 1 / gap, 0.0, excess.value / gap**2)
    excess = _excess(entry, entry.level - guard)
    frozen = Term(excess.value, excess.by_samples, 0.0, excess.by_slack)
    return _affine(frozen, 1 / guard, 1 - gap / guard, 1 / guard)


def _excess(entry: Entry, level: float) -> Term:
    """E[(g - level)+], or the mean slack that stands for it."""
    if entry.slack is not None:
        mass = entry.exact.mass_at(np.arange(len(entry.slack)))
        return Term(float(mass @ entry.slack), by_slack=mass)
    source = entry.distribution
    return Term(source.excess(level), lambda: source.d_excess(level), -source.pof(level))


def _affine(term: Term, factor: float, offset: float, by_auxiliary: float) -> Term:
    by_samples = term.by_samples
    return Term(
        offset + factor * term.value,
        None if by_samples is None else lambda: factor * by_samples(),
        by_auxiliary + factor * term.by_auxiliary,
        None if term.by_slack is None else factor * term.by_slack,
    )
