"""Markov chains within a tail, for regions that design points cannot describe.

Subset sampling is Au and Beck's (Probabilistic Engineering Mechanics 16, 2001). Its samples depend
on each other, so they only shape the proposal, and no verdict rests on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array

_CHAIN, _ACCEPTED = 5, 0.4


class Level(NamedTuple):
    """Points of the tail above ``level``, and an estimate of its probability."""

    points: Array
    level: float
    probability: float


class Chains:
    """Chains that leave the standard normal distribution above a level as it is."""

    def __init__(self, quantity: Callable[[Array], Array], rng: np.random.Generator) -> None:
        self._quantity, self._rng, self._step = quantity, rng, 0.6

    def advance(self, points: Array, values: Array, level: float) -> tuple[Array, Array]:
        """Move each point by Crank and Nicolson's step, which does not suffer from many inputs."""
        steps = np.minimum(self._step * self._rng.uniform(0.5, 1.5, (len(points), 1)), 1)
        trial = np.sqrt(1 - steps**2) * points + steps * self._rng.standard_normal(points.shape)
        found = self._quantity(trial)
        moves = found > level
        self._step = min(self._step * np.exp(0.7 * (moves.mean() - _ACCEPTED)), 1.0)
        return np.where(moves[:, None], trial, points), np.where(moves, found, values)


def subset_sampling(
    quantity: Callable[[Array], Array],
    dimension: int,
    size: int,
    level: float,
    rarest: float,
    rng: np.random.Generator,
) -> Level:
    """Descend a fifth at a time to the tail above ``level``, or to one of probability ``rarest``.

    It stops short where the quantity is flat.
    """
    chains, points = Chains(quantity, rng), rng.standard_normal((size, dimension))
    values, reached, probability = quantity(points), -np.inf, 1.0
    while reached < level and probability > 1.01 * rarest:
        count = int(size * min(max(1 / _CHAIN, rarest / probability), 0.9))
        cut = min(float(np.sort(values)[-count - 1]), level)
        above = values > cut
        if not above.any():
            break
        reached, probability = cut, probability * float(above.mean())
        states = [(points[above], values[above])]
        for _ in range(min(round(size / above.sum()), 4 * _CHAIN) - 1):
            states.append(chains.advance(*states[-1], reached))
        points, values = np.vstack([s[0] for s in states]), np.hstack([s[1] for s in states])
        size = len(values) if len(values) < size else size
    return Level(points, reached, probability)


def settle(
    quantity: Callable[[Array], Array],
    seeds: Array,
    level: float,
    steps: int,
    rng: np.random.Generator,
) -> Array:
    """Let far points of a tail drift to where most of it lies. Return the last third of the way."""
    chains, state = Chains(quantity, rng), (seeds, np.full(len(seeds), np.inf))
    kept = []
    for step in range(steps):
        state = chains.advance(*state, level)
        if 3 * step >= 2 * steps and step % 2:
            kept.append(state[0])
    return np.vstack(kept)
