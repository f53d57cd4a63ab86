"""Right answers that use no sampling and none of the library."""

import numpy as np
from scipy import optimize, stats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(90)
_WEIGHTS = np.outer(_WEIGHTS, _WEIGHTS) / _WEIGHTS.sum() ** 2


class ShortColumn:
    """The limit state at one design. Given F and Y it is normal, so quadrature is enough."""

    def __init__(self, w, h):
        log_std = np.sqrt(np.log1p(0.1**2))
        z = _NODES[:, None]
        strength = 5 * np.exp(log_std * _NODES[None, :] - log_std**2 / 2)
        per_moment = 4 / (w * h**2 * strength)
        self.mu = per_moment * (2000 + 200 * z) + ((500 + 100 * z) / (w * h * strength)) ** 2
        self.sigma = per_moment * 400 * np.sqrt(0.75)

    def mean(self):
        return np.sum(_WEIGHTS * self.mu)

    def pof(self, t=1.0):
        return np.sum(_WEIGHTS * stats.norm.sf(t, self.mu, self.sigma))

    def excess(self, level):
        u = (self.mu - level) / self.sigma
        return np.sum(_WEIGHTS * self.sigma * (u * stats.norm.cdf(u) + stats.norm.pdf(u)))

    def quantile(self, alpha):
        return optimize.brentq(lambda t: self.pof(t) - (1 - alpha), 0, 100, xtol=1e-13)

    def superquantile(self, alpha):
        level = self.quantile(alpha)
        return level + self.excess(level) / (1 - alpha)

    def bpof(self, t=1.0):
        if self.mean() >= t:
            return 1.0
        start = optimize.brentq(lambda s: self.excess(s) - (t - s) * self.pof(s), -5, t)
        return self.pof(start)


def optimal_area(measure, target):
    """The least area at h = 25 whose "pof" or "bpof" is the target."""

    def surplus(w):
        return np.log(getattr(ShortColumn(w, 25), measure)() / target)

    return 25 * optimize.brentq(surplus, 6, 15)


def closed_forms(family, p):
    """A distribution's (quantile, superquantile) for the upper tail of probability p."""
    z = stats.norm.isf(p)
    return {
        "normal": (z, stats.norm.pdf(z) / p),
        "lognormal": (np.exp(z), np.exp(0.5) * stats.norm.sf(z - 1) / p),
        "exponential": (-np.log(p), 1 - np.log(p)),
    }[family]
