"""Designs that are over their limit, with outputs and coarse models that mislead a predictor."""

from functools import partial

import numpy as np
from oracles import ShortColumn
from plain_functions import column
from rare_cases import HARD_CASES, HardCase, Margin, standard
from scipy import optimize, stats

import openmdao_cribdo as cr

_Z = np.linspace(-9, 9, 3601)
_PHASES = np.sin(2 * np.pi * np.arange(len(_Z)) / len(_Z))


def plus_a_normal(function, threshold, rest, weights, slopes=None, size=3):
    """Return a case that is x[0] plus a quantity with these values and weights, and its bPoF."""
    weights = weights / weights.sum()

    def ratio(start):
        z = rest - start
        return weights @ (z * stats.norm.cdf(z) + stats.norm.pdf(z)) / (threshold - start)

    pof = weights @ stats.norm.sf(threshold - rest)
    bpof = optimize.minimize_scalar(ratio, bounds=(threshold - 4, threshold - 0.01)).fun
    return HardCase(function, {"x": standard(size)}, threshold, pof, None, slopes), bpof


def kinked(slope, at, threshold):
    def function(x):
        return x[:, 0] + slope * (x[:, 1] - at) * (x[:, 1].real > at)

    rest = slope * np.maximum(_Z - at, 0)
    return plus_a_normal(function, threshold, rest, stats.norm.pdf(_Z), {"x": None})


def noisy(size, threshold, gradients):
    """The noise is a function of the inputs, as a solver's is, and its gradient leaves it out."""

    def function(x):
        return x[:, 0] + size * np.sqrt(2) * np.sin(1e4 * x @ np.sqrt([2, 3, 5]))

    slopes = {"x": lambda x: np.eye(3)[[0] * len(x)]} if gradients else None
    return plus_a_normal(function, threshold, size * np.sqrt(2) * _PHASES, _Z * 0 + 1, slopes)


def short_column(width, gradients=True):
    truth, slopes = ShortColumn(width, 25), {"x": None} if gradients else None
    case = HardCase(lambda x: column(x, width), {"x": standard(3)}, 0.0, truth.pof(), None, slopes)
    return case, truth.bpof()


# Each is a case, its bPoF if that is known, and a coarse model if it has one.
MISLEADING = {
    "short column, 1e-2": (*short_column(8.5), None),
    "short column, 1e-6": (*short_column(12.4), None),
    "kink with a region of its own": (*kinked(1.0, 2.0, 4.75), None),
    "slight kink": (*kinked(0.45, 1.8, 4.75), None),
    "steep kink, 1e-2": (*kinked(3.0, 2.3, 2.33), None),
    "noise of 1%": (*noisy(0.01, 3.0, False), None),
    "noise of 10%": (*noisy(0.1, 3.0, True), None),
    "optimistic coarse model": (*short_column(9.5, False), lambda x: column(x, 10.5)),
    "coarse model without an input": (
        *short_column(9.5, False),
        lambda x: column(x * [1, 1, 0], 9.5),
    ),
    "coarse model without the kink": (*kinked(0.6, 1.5, 3.1), lambda x: x[:, 0]),
} | {
    name: (HARD_CASES[name], None, None)
    for name in [
        "19 loads and a lognormal",
        "largest of 10",
        "paraboloid in 100",
        "sum of 1,000",
        "substation as one output",
        "Pearson III",
        "Poisson",
    ]
}


def over_its_limit(name, measure, factor=1.05):
    """Return a problem whose true PoF or bPoF is this many times its limit, and that truth."""
    case, bpof, coarse = MISLEADING[name]
    truth, kind = (case.pof, cr.PoFComp) if measure == "pof" else (bpof, cr.BPoFComp)
    options = {}
    if coarse is not None:
        given = {"sampled": {"x": 3}, "design": {}, "slopes": {}, "entries": 1}
        options["low_fidelity"] = partial(Margin, function=coarse, **given)
    risk = kind(threshold=case.threshold, limit=truth / factor)
    return case.problem({"risk": risk}, **options).setup(), truth


ODD_POF, _INDEX = 1e-3, stats.norm.isf(1e-3)


def _oblique(x):
    return x[:, 2:].sum(axis=1) / 2


def _beside_a_slope(shape):
    """A slight slope by x[0], which puts the entry far away at first order, and a hidden part."""
    v = np.linspace(-9, 9, 180_001)
    rest, weights = shape(v), stats.norm.pdf(v) * (v[1] - v[0])
    level = optimize.brentq(lambda t: weights @ stats.norm.sf(t, rest, 0.02) - ODD_POF, 0.1, 99)
    return lambda x: 0.02 * x[:, 0] + shape(_oblique(x)) - level


def _product_level():
    def pof(level):
        return np.trapezoid(stats.norm.sf(level / (np.abs(_Z) + 1e-9)) * stats.norm.pdf(_Z), _Z)

    return optimize.brentq(lambda level: pof(level) - ODD_POF, 1, 9)


_PRODUCT, _CORNER = _product_level(), stats.norm.isf(ODD_POF**0.5)
_NEAR = np.sqrt([0.9, 0, 0.1, 0, 0, 0])
# Each is above zero with the probability ODD_POF, as a function of six standard normals.
ODD_ENTRIES = {
    "plane of its own": lambda x: _oblique(x) - _INDEX,
    "plane close to another": lambda x: x @ _NEAR - _INDEX,
    "square": _beside_a_slope(np.square),
    "cube": _beside_a_slope(lambda v: v**3),
    "exponential": lambda x: np.exp(3 * (_oblique(x) - _INDEX)) - 1,
    "hinge": _beside_a_slope(lambda v: (v - 2.5) * (v.real > 2.5)),
    "product": lambda x: x[:, 2] * x[:, 3] - _PRODUCT,
    "constant until it jumps": lambda x: 2.0 * (_oblique(x).real > _INDEX) - 1,
    "constant until a corner": lambda x: 2.0 * (x[:, 2:4].real > _CORNER).all(axis=1) - 1,
    "constant until a slight jump": lambda x: 1.001 * (_oblique(x).real > _INDEX) - 1,
}


def one_of_many(name, gradients=True, factor=1.05):
    """Return a problem of 20 entries. Only the last is over its limit, and the first is near."""
    turns, indices = np.linspace(0, 0.5, 19), np.linspace(3.5, 12, 19)

    def function(x):
        planes = x[:, :2] @ [np.cos(turns), np.sin(turns)] - indices
        return np.column_stack([planes, ODD_ENTRIES[name](x)])

    case = HardCase(function, {"x": standard(6)}, 0.0, ODD_POF, None, gradients and {"x": None})
    risk = cr.PoFComp(threshold=0.0, limit=ODD_POF / factor)
    return case.problem({"risk": risk}, entries=20).setup(), ODD_POF


def unlike_units(gradients=True, factor=1.05):
    """Return a series of three independent entries, whose scatters differ by up to 1e10."""

    def function(x):
        return np.column_stack(
            [1e6 * (x[:, 0] - 3.3), np.exp(x[:, 1] - 3.4) - 1, 1e-4 * (x[:, 2] - 3.2)]
        )

    truth = 1 - stats.norm.cdf([3.3, 3.4, 3.2]).prod()
    case = HardCase(function, {"x": standard(3)}, 0.0, truth, None, gradients and {"x": None})
    risk = cr.PoFComp(threshold=0.0, limit=truth / factor, system="series")
    return case.problem({"risk": risk}, entries=3).setup(), truth
