"""From gradients by the inputs to derivatives by their means and standard deviations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.sensitivity.pathwise import Pull
from openmdao_cribdo.uncertainty.joint import JointDistribution
from openmdao_cribdo.uncertainty.shifts import MOMENTS, moved, value_shifts


def by_moments(joint: JointDistribution, pulls: Sequence[Pull]) -> tuple[Array, Array]:
    """Return each pull's derivatives, and their standard errors: (pulls, moments, dimension).

    Those of a discrete input are NaN, since its values show no slope between them.
    """
    normals, gradients, weights, shares = (
        np.concatenate([getattr(pull, name) for pull in pulls])
        for name in ("normals", "gradients", "weights", "shares")
    )
    counts, doubts = [len(pull.weights) for pull in pulls], np.array([p.doubt for p in pulls])
    firsts, weights, shares = np.cumsum([0, *counts[:-1]]), weights[:, None], shares[:, None]
    found = np.full((2, len(pulls), len(MOMENTS), joint.dimension), np.nan)
    for own, moment, columns, shifts in _shifts(joint, normals):
        terms = weights * gradients[:, columns] * shifts
        unsure = doubts[:, columns] ** 2 * np.add.reduceat(np.abs(weights) * shifts**2, firsts)
        unsure[np.add.reduceat(np.abs(shifts), firsts) == 0] = 0.0
        if own != columns:  # The inputs that follow it count too.
            terms, unsure = terms.sum(axis=1, keepdims=True), unsure.sum(axis=1, keepdims=True)
        totals = np.add.reduceat(terms, firsts)
        noise = np.add.reduceat((terms - shares * np.repeat(totals, counts, axis=0)) ** 2, firsts)
        found[:, :, moment, own] = (
            np.where(np.isnan(unsure), np.nan, totals),
            np.sqrt(noise + unsure),
        )
    return found[0], found[1]


def _shifts(joint: JointDistribution, normals: Array) -> Iterator[tuple[slice, int, slice, Array]]:
    """Yield some entries, one of their moments, and the columns of the values that move with it."""
    correlated, whole = joint.copula.correlated(normals), slice(0, joint.dimension)
    parents = {name for marginal in joint.marginals.values() for name in marginal.given}
    paired = {entry for pair in joint.pairs for entry in pair}
    for name, marginal in joint.marginals.items():
        own = joint.slices[name]
        if marginal.is_discrete:
            continue
        # Only a family that is reshaped changes the copula that keeps its correlations.
        is_alone = not (name in parents or marginal.given)
        if is_alone and not paired.isdisjoint(range(own.start, own.stop)):
            is_alone = moved(joint, name).copula is joint.copula
        if is_alone:
            alone = JointDistribution({name: marginal.distribution})
            for moment, shifts in enumerate(value_shifts(alone, correlated[:, own], name)):
                yield own, moment, own, shifts
            continue
        for entry, i in enumerate(range(own.start, own.stop)):
            for moment, shifts in enumerate(value_shifts(joint, normals, name, entry)):
                yield slice(i, i + 1), moment, whole, shifts
