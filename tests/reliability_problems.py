"""Published reliability problems, which fail where their margin is below zero.

"RP" numbers are those of TNO's black-box reliability challenge (Rozsas and Slobbe, 2019). Each
probability is that of `Reliability.quadrature`, and a test holds it to that.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from few_runs_cases import counted_problem
from line_quadrature import pof_along_lines
from scipy import special, stats

import openmdao_cribdo as cr


@dataclass(frozen=True)
class Reliability:
    margin: object
    marginals: list
    pof: float

    def quadrature(self, shift=0.0):
        """Return the probability that the margin, with this added, is below zero."""
        z, size = np.linspace(-8, 8, 3201), len(self.marginals)
        tables = [
            np.where(z < 0, m.ppf(special.ndtr(z)), m.isf(special.ndtr(-z))) for m in self.marginals
        ]

        def excess(u):
            return -shift - self.margin(*map(np.interp, u, [z] * size, tables))

        if size <= 3:
            return pof_along_lines(excess, size, 2**13, 1441, spread=2.0)
        return pof_along_lines(excess, size, 2**16, 97)

    def problem(self, limit, reach=5.0, start=0.0, **options):
        """Return a problem and its log. The design is added to the margin, and costs as much."""
        inputs = cr.Uncertainty({f"z{i}": each for i, each in enumerate(self.marginals)})
        return counted_problem(
            lambda x, z: self.margin(*z) + x[0],
            inputs,
            cr.PoFComp(threshold=0.0, tail="lower", limit=limit),
            [start],
            ([-reach], [reach]),
            lambda x: x[0] + reach,
            **options,
        )


def lognormal(mean, deviation):
    square = 1 + (deviation / mean) ** 2
    return stats.lognorm(np.sqrt(np.log(square)), scale=mean / np.sqrt(square))


def gumbel(mean, deviation):
    scale = deviation * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def least(*margins):
    return reduce(np.minimum, margins)


def magnitude(value):
    """The absolute value, in a form that a complex step can pass."""
    return value * np.sign(value.real)


def rp14(strength, diameter, force, length, torque):
    return strength - 32 * np.sqrt((force * length / 4) ** 2 + torque**2) / (np.pi * diameter**3)


def rp35(a, b):
    return least(2 - b + np.exp(-(a**2) / 10) + (a / 5) ** 4, 4.5 - a * b)


def rp38(a, b, c, d, e, f, g):
    above = d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)
    return 155_900 - a * (b / c) ** 3 / 2 * above / (d * e * (d + f + 2 * f * g))


def rp55(a, b):
    gap = magnitude(a - b)
    return least(0.2 + 0.6 * gap**4 - gap / ROOT2, 5 / ROOT2 - 2.2 - gap)


def rp57(a, b):
    return least(np.maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def rp60(a, b, c, d, load):
    rest = np.maximum(least(b, c, d) - load / 2, np.maximum(d, least(b, c)) - load)
    return least(a - load, rest)


def rp91(a, b, c, d, e):
    fitted = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d + 0.077 * b**2 + 0.11 * c**2 + d**2 / 54
    fitted = fitted - b * c - 0.106 * b * d - 0.11 * c * d
    stress = np.maximum(np.sqrt(c**2 + d**2 - c * d + 3 * e**2), magnitude(d))
    return least(fitted, 84_000 * a / stress - 1)


def rp110(a, b):
    first = np.where(a.real <= 3.5, 0.85 - a / 10, 4 - a)
    return least(first, np.where(b.real <= 2, 2.3 - b, 0.5 - b / 10))


def four_branch(a, b):
    return least(3 + (a - b) ** 2 / 10 - magnitude(a + b) / ROOT2, 7 / ROOT2 - magnitude(a - b))


N, ROOT2 = stats.norm, np.sqrt(2)
TWO = [N()] * 2
RELIABILITY = {
    "RP8": Reliability(
        lambda a, b, c, d, e, f: a + 2 * (b + c) + d - 5 * (e + f),
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        7.904e-4,
    ),
    "RP14": Reliability(
        rp14,
        [stats.uniform(70, 10), N(39, 0.1), gumbel(1500, 350), N(400, 0.1), N(250e3, 35e3)],
        7.720e-4,
    ),
    "RP22": Reliability(lambda a, b: 2.5 - (a + b) / ROOT2 + (a - b) ** 2 / 10, TWO, 4.207e-3),
    "RP24": Reliability(
        lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4, [N(10, 3)] * 2, 2.860e-3
    ),
    "RP25": Reliability(lambda a, b: np.maximum(a**2 - 8 * b + 16, 32 - 16 * a + b), TWO, 4.148e-5),
    "RP28": Reliability(
        lambda a, b: a * b - 146.14, [N(78064, 11710), N(0.0104, 0.00156)], 1.453e-7
    ),
    "RP31": Reliability(lambda a, b: 2 - b + (4 * a) ** 4, TWO, 3.227e-3),
    "RP33": Reliability(lambda a, b, c: least(27**0.5 - a - b - c, 3 - c), [N()] * 3, 2.575e-3),
    "RP35": Reliability(rp35, TWO, 3.479e-3),
    "RP38": Reliability(
        rp38, [N(m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)], 8.071e-3
    ),
    "RP53": Reliability(
        lambda a, b: 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20, [N(1.5), N(2.5)], 3.132e-2
    ),
    "RP54": Reliability(lambda *z: sum(z) - 8.951, [stats.expon()] * 20, 9.869e-4),
    "RP55": Reliability(rp55, [stats.uniform(-1, 2)] * 2, 5.600e-1),
    "RP57": Reliability(rp57, TWO, 2.824e-2),
    "RP60": Reliability(
        rp60,
        [lognormal(m, m / 10) for m in (2200, 2100, 2300, 2000)] + [lognormal(1200, 480)],
        4.489e-2,
    ),
    "RP75": Reliability(lambda a, b: 3 - a * b, TWO, 9.819e-3),
    "RP89": Reliability(lambda a, b: least(8 - a**2 - b, 6 - a / 5 - b), TWO, 5.471e-3),
    "RP91": Reliability(
        rp91, [N(0.07433, 0.005), N(0.1, 0.01), N(13, 60), N(4751, 48), N(-684, 11)], 7.002e-4
    ),
    "RP107": Reliability(lambda *z: 5 * 10**0.5 - sum(z), [N()] * 10, 2.867e-7),
    "RP110": Reliability(rp110, TWO, 3.196e-5),
    "RP111": Reliability(lambda a, b: 12.5 - magnitude(a * b), TWO, 8.028e-7),
    "four-branch": Reliability(four_branch, TWO, 2.223e-3),
    "axial stressed beam": Reliability(
        lambda strength, force: strength - force / (100 * np.pi),
        [lognormal(300, 30), N(75e3, 5e3)],
        2.920e-2,
    ),
}
