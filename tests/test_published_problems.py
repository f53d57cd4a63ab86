"""The constants that the benchmarks and tests take as true."""

import numpy as np
import published_problems as published
import pytest
from line_quadrature import pof_along_lines
from misleading_cases import ODD_ENTRIES, ODD_POF
from reliability_problems import RELIABILITY
from scipy import integrate, special, stats

NAMES = "WELD HS113 IMPACT LEE_JUNG ONE_STRESS BOTH_STRESSES WELD_SERIES HS113_SERIES IMPACT_SERIES"
DESIGNS = published.CANTILEVERS | {name: getattr(published, name) for name in NAMES.split()}


def test_quadrature_along_lines_counts_both_crossings_of_a_line():
    found = pof_along_lines(lambda u: np.sum(u**2, axis=0) - 16, 3, 2**12, 721, spread=2.0)
    assert found == pytest.approx(stats.chi2(3).sf(16), rel=3e-3)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("RP54", stats.gamma(20).cdf(8.951)),
        ("RP107", stats.norm.sf(5)),
        ("RP111", 2 / np.pi * integrate.quad(special.k0, 12.5, 50)[0]),
    ],
)
def test_a_probability_is_its_closed_form(name, exact):
    assert RELIABILITY[name].pof == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", RELIABILITY)
def test_a_probability_is_that_of_quadrature(name):
    assert RELIABILITY[name].quadrature() == pytest.approx(RELIABILITY[name].pof, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_a_best_cost_is_the_optimum(name):
    case = DESIGNS[name]
    assert case.optimum(case.start) == pytest.approx(case.best, rel=2e-4)


@pytest.mark.slow
def test_an_odd_entry_fails_as_often_as_is_said():
    x = special.ndtri(stats.qmc.Sobol(6, seed=1).random(2**22) + 2.0**-31)
    found = [np.mean(entry(x) > 0) for entry in ODD_ENTRIES.values()]
    assert found == pytest.approx([ODD_POF] * len(found), rel=0.03)
