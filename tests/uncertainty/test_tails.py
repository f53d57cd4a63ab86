"""Quantiles at any depth, against closed forms and against sums of the density."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import openmdao_cribdo as cr

Z = np.linspace(-40, 40, 1601)


def quantiles(distribution, z):
    inputs = cr.Uncertainty({"x": distribution})
    return inputs.values_at(np.outer(z, np.ones(inputs.dimension)))["x"]


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return x * np.exp(-x)


@pytest.mark.parametrize(
    ("distribution", "same"),
    [
        (stats.pearson3(1), stats.gamma(4, loc=-2, scale=0.5)),
        (stats.pearson3([1, 2]), stats.gamma([4, 1], loc=[-2, -1], scale=[0.5, 1])),
        (stats.rice(0), stats.rayleigh()),
        (stats.foldnorm(0, scale=2), stats.chi(1, scale=2)),
        (stats.betaprime(1, 3), stats.lomax(3)),
        (stats.make_distribution(stats.rice)(b=[0, 0]) * 2, stats.rayleigh(scale=[2, 2])),
        (stats.exp(stats.Normal(mu=1, sigma=0.5)), stats.lognorm(0.5, scale=np.e)),
        (OnlyDensity(a=0)(), stats.gamma(2)),
    ],
)
def test_tails_agree_with_closed_forms(distribution, same):
    z = np.array([-12, -9, -8, -5, -2, 0.3, 3.9, 4.1, 6, 8, 9, 12, 30])
    p = special.ndtr(-np.abs(z)).reshape(-1, *[1] * np.ndim(same.median()))
    right = np.concatenate([same.ppf(p[z < 0]), same.isf(p[z > 0])])
    np.testing.assert_allclose(quantiles(distribution, z), right, rtol=2e-5)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.f(29, 18),
        stats.rice(110),
        stats.moyal(),
        stats.weibull_max(2.9),
        stats.exponnorm(1.5),
        stats.genlogistic(0.4),
        stats.invgauss(0.145),
        2 * stats.make_distribution(stats.wald)(),
        stats.Mixture([stats.Normal(), stats.Normal(mu=40, sigma=0.1)], weights=[1 - 1e-7, 1e-7]),
    ],
)
def test_the_density_between_two_quantiles_adds_up(distribution):
    x = quantiles(distribution, Z)
    assert np.isfinite(x).all() and (np.diff(x) >= 0).all()
    for z in (-9, -6, 1, 4.5, 8, 12):
        found = integrate.quad(distribution.pdf, *quantiles(distribution, [z, z + 0.2]), epsabs=0)
        right = abs(special.ndtr(-abs(z)) - special.ndtr(-abs(z + 0.2)))
        assert found[0] == pytest.approx(right, rel=2e-4, abs=0)


@pytest.mark.parametrize(
    ("distribution", "beyond"),
    [
        (stats.poisson(3), stats.poisson(3).sf),
        (stats.poisson(3, loc=0.1), lambda x: stats.poisson(3).sf(np.round(x - 0.1))),
        (stats.geom(0.2), lambda k: 0.8**k),
        (stats.zipf(6), lambda k: special.zeta(6, k + 1) / special.zeta(6)),
        (stats.Binomial(n=500, p=0.1), stats.binom(500, 0.1).sf),
    ],
)
def test_discrete_quantiles_are_exact(distribution, beyond):
    z = np.linspace(-3, 8.4, 58)
    x, p = quantiles(distribution, z), special.ndtr(-z)
    assert (beyond(x) <= p).all() and (beyond(x - 1) > p).all()
    x = quantiles(distribution, Z)
    assert np.isfinite(x).all() and (np.diff(x) >= 0).all()


def test_a_far_off_discrete_mode_is_not_lost():
    class TwoPeaks(stats.rv_discrete):
        def _pmf(self, k):
            return 0.9 * (k == 0) + 0.1 * (k == 3000)

    assert quantiles(TwoPeaks(a=0, b=5000)(), [1.0, 1.5]).tolist() == [0, 3000]


def test_wide_and_listed_discrete_tails():
    z = np.array([5.0, 9.0, 20.0])
    right = special.log_ndtr(-z) / np.log1p(-1e-9)
    np.testing.assert_allclose(quantiles(stats.geom(1e-9), z), right, rtol=1e-6)
    listed = stats.rv_discrete(values=([-1.5, 2, 70], [0.3, 0.7 - 1e-12, 1e-12]))
    assert quantiles(listed, [-9, 0, 7, 7.1, 30]).tolist() == [-1.5, 2, 2, 70, 70]


@pytest.mark.parametrize(
    "distribution",
    [stats.levy(), stats.pearson3(-2), stats.vonmises(4), stats.arcsine(), stats.bernoulli(0.3)],
)
def test_odd_tails_stay_finite_and_in_order(distribution):
    x = quantiles(distribution, Z)
    assert np.isfinite(x).all() and (np.diff(x) >= 0).all()


def test_a_tail_that_cannot_be_had_is_blamed_on_the_distribution():
    class Coarse:
        def ppf(self, q):
            return special.ndtri(q)

        def isf(self, q):
            return special.ndtri(1 - q)

    assert quantiles(Coarse(), [5.0]) == pytest.approx(5)
    with pytest.raises(ValueError, match="distribution of 'x' gives no value"):
        quantiles(Coarse(), [9.0])


def test_means_that_scipy_gets_wrong():
    inputs = cr.Uncertainty({"a": cr.truncated_normal(1e6, 1, 0, 1000), "b": stats.rice(110)})
    assert inputs.marginals["a"].mean() == pytest.approx(1000, abs=1e-5)
    assert inputs.marginals["b"].mean() == pytest.approx(110 + 1 / 220, abs=1e-5)
