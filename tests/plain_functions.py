"""Plain functions of standard normals whose tails are known, for the tests and the benchmark."""

from dataclasses import dataclass

import numpy as np
from scipy import integrate, special, stats

from openmdao_cribdo.reliability.limit_state import LimitState


class Plain(LimitState):
    """A limit state made of a formula in correlated standard normals. It counts its runs."""

    def __init__(self, formula, dimension, gradients=False, factor=None):
        self.formula, self.dimension, self.factor = formula, dimension, factor
        self.has_gradients, self._gradients = bool(gradients), gradients
        self.size = self._at(np.zeros((1, dimension))).shape[1]
        self.runs = self.calls = 0

    def _at(self, points):
        points = points if self.factor is None else points @ self.factor.T
        values = np.asarray(self.formula(points), dtype=float).reshape(len(points), -1)
        return np.where(np.isnan(values).any(axis=1, keepdims=True), np.inf, values)

    def values(self, points):
        self.runs, self.calls = self.runs + len(points), self.calls + 1
        return self._at(points)

    def linearize(self, points, entries):
        """``gradients`` is True for right ones, or a function that spoils them."""
        self.runs += len(points)
        steps = 1e-8 * np.eye(self.dimension)
        with np.errstate(invalid="ignore"):
            beside = points + 1e-4 * np.sin(np.arange(self.dimension))  # Off any tie.
            slopes = np.array([(self._at(u + steps) - self._at(u[None])).T / 1e-8 for u in beside])
        slopes = slopes if self._gradients is True else self._gradients(slopes)
        return self.values(points), slopes[:, entries]

    def extremes(self, inputs):
        return super().extremes(inputs) if self.factor is None else self.factor[inputs]


@dataclass(frozen=True)
class Case:
    """A margin that fails above zero with the probability ``pof``."""

    formula: object
    dimension: int
    pof: float
    correlation: object = None

    def with_idle(self, count, correlation=0.0, seed=0):
        """The same case among ``count`` more inputs that do nothing, all in another order.

        Each of them has this ``correlation`` with one input that matters.
        """
        order = np.random.default_rng(seed).permutation(self.dimension + count)
        places, formula = order[: self.dimension], self.formula
        matrix = np.eye(len(order))
        for active, idle in zip(places, order[self.dimension :], strict=False):
            matrix[active, idle] = matrix[idle, active] = correlation
        return Case(lambda u: formula(u[:, places]), len(order), self.pof, matrix)

    def plain(self, gradients=False):
        factor = None if self.correlation is None else np.linalg.cholesky(self.correlation)
        return Plain(self.formula, self.dimension, gradients, factor)


def expectation(function, distribution=stats.norm):
    edges = distribution.ppf(special.ndtr(np.linspace(-8, 8, 4001)))
    return float(integrate.simpson(function(edges) * distribution.pdf(edges), x=edges))


def column(u, width=10.0, height=25.0):
    spread = np.sqrt(np.log(1.01))
    force, moment = 500 + 100 * u[:, 0], 2000 + 400 * (0.5 * u[:, 0] + 0.75**0.5 * u[:, 1])
    strength = 5 * np.exp(spread * u[:, 2] - spread**2 / 2) * width * height
    return 4 * moment / (height * strength) + (force / strength) ** 2 - 1


# The substation of Byun, de Oliveira and Royset: each part's type, and the cut sets.
TYPES = np.array([0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 5, 5])
_CUT_SETS = """1,2 4,5 4,7 4,9 5,6 6,7 6,9 5,8 7,8 8,9 11,12 1,3,5 1,3,7 1,3,9 2,3,4 2,3,6 2,3,8
4,10,12 6,10,12 8,10,12 5,10,11 7,10,11 9,10,11 1,3,10,12 2,3,10,11"""
CUT_SETS = [tuple(int(part) - 1 for part in parts.split(",")) for parts in _CUT_SETS.split()]
TESTING = np.array([7.0, 7.0, 7.0, 7.0, 1.0, 7.0])


def substation_parts(u, testing=TESTING):
    return 365 + special.log_ndtr(u) / (18 * np.exp(-2 * testing[TYPES]))


def substation(parts):
    return np.max([parts[:, list(cut_set)].min(axis=1) for cut_set in CUT_SETS], axis=0)


def substation_pof(testing=TESTING, level=0.0):
    """Exact, from all 4,096 states of the parts."""
    fails = -np.expm1(-(365 - level) * 18 * np.exp(-2 * testing[TYPES]))
    states = (np.arange(4096)[:, None] >> np.arange(12)) & 1
    return float(np.where(states, fails, 1 - fails).prod(axis=1) @ substation(states))


sf, isf = stats.norm.sf, stats.norm.isf
BETA = isf(1e-6)


def mean_of(u):
    """A standard normal that all of these inputs have an equal part in."""
    return u.sum(axis=1) / np.sqrt(u.shape[1])


CASES = {
    "short column": Case(column, 3, 3.33575e-4),
    "19 loads and a lognormal": Case(
        lambda u: mean_of(u[:, :19]) + 0.005 * np.exp(1.5 * u[:, 19]) - 5.5,
        20,
        expectation(lambda z: sf(5.5 - 0.005 * np.exp(1.5 * z))),
    ),
    "largest of 10": Case(lambda u: u.max(axis=1) - isf(1e-7), 10, 1e-6),
    "largest size of 20": Case(lambda u: np.abs(u).max(axis=1) - isf(2.5e-8), 20, 1e-6),
    "paraboloid in 100": Case(
        lambda u: u[:, 0] + 4.5 - 0.1 * np.sum(u[:, 1:] ** 2, axis=1),
        100,
        expectation(lambda s: sf(0.1 * s - 4.5), stats.chi2(99)),
    ),
    "sum of 1,000": Case(lambda u: mean_of(u) - BETA, 1000, 1e-6),
    "substation as one output": Case(
        lambda u: substation(substation_parts(u)), 12, substation_pof()
    ),
    "Poisson": Case(
        lambda u: np.searchsorted(isf(stats.poisson(3).sf(np.arange(60))), u[:, 0]) - 10.5,
        1,
        stats.poisson(3).sf(10),
    ),
    "Poisson and a normal": Case(
        lambda u: np.searchsorted(isf(stats.poisson(3).sf(np.arange(60))), u[:, 0]) + u[:, 1] - 15,
        2,
        stats.poisson(3).pmf(np.arange(60)) @ sf(15 - np.arange(60)),
    ),
    "steep mode behind a gentle one": Case(
        lambda u: np.maximum(mean_of(u[:, :10]) - 5.2, 100 * (mean_of(u[:, 10:]) - BETA)),
        20,
        1e-6 + sf(5.2),
    ),
    "corner behind a plane": Case(
        lambda u: np.maximum(u[:, 0] - 5, 20 * (u[:, 1:3].min(axis=1) - 3.1)),
        6,
        sf(5) + sf(3.1) ** 2,
    ),
    "smallest of 5": Case(lambda u: u.min(axis=1) - 1.5, 5, sf(1.5) ** 5),
    "product of two": Case(
        lambda u: u[:, 0] * u[:, 1] - 12, 2, expectation(lambda z: sf(12 / (np.abs(z) + 1e-9)))
    ),
    "curved toward the origin": Case(
        lambda u: u[:, 0] + 0.1 * np.sum(u[:, 1:] ** 2, axis=1) - 7,
        10,
        expectation(lambda s: sf(7 - 0.1 * s), stats.chi2(9)),
    ),
    "curved away": Case(
        lambda u: u[:, 0] - 0.5 * np.sum((u[:, 1:] - 0.5) ** 2, axis=1) - 3,
        6,
        expectation(lambda s: sf(3 + 0.5 * s), stats.ncx2(5, 1.25)),
    ),
    "ring": Case(lambda u: np.hypot(u[:, 0], u[:, 1]) - 5.2, 8, np.exp(-(5.2**2) / 2)),
    "outside a sphere in 60": Case(
        lambda u: np.sum(u**2, axis=1) - stats.chi2.isf(1e-7, 60), 60, 1e-7
    ),
    "pass or fail": Case(lambda u: (mean_of(u) > BETA) - 0.5, 10, 1e-6),
    "flat until near failure": Case(lambda u: np.maximum(mean_of(u) - 4, 0) - 0.7, 10, sf(4.7)),
    "runs that fail": Case(
        lambda u: np.where(mean_of(u[:, 1:4]) < -BETA, np.nan, u[:, 0] - 5), 6, 1e-6 + sf(5)
    ),
    "solver noise": Case(
        lambda u: mean_of(u) - BETA + 0.03 * np.sin(1e7 * u @ np.arange(1.0, 7)), 6, 1.005e-6
    ),
    "rare shock": Case(
        lambda u: mean_of(u[:, 1:]) + 2.5 * (u[:, 0] > isf(1e-3)) - 5.5,
        5,
        1e-3 * sf(3) + 0.999 * sf(5.5),
    ),
    "narrow band": Case(
        lambda u: np.maximum(u[:, 0] - 5, 10 * (0.3 - np.abs(u[:, 1] - 5))),
        4,
        sf(5) + sf(4.7) - sf(5.3),
    ),
}
