import pytest
from oracles import ShortColumn, optimal_area


def test_quadrature_gives_the_tabulated_measures():
    column = ShortColumn(10, 25)
    assert column.pof() == pytest.approx(3.33575e-4, rel=1e-5)
    assert column.bpof() == pytest.approx(9.04503e-4, rel=1e-5)
    assert column.superquantile(0.99) == pytest.approx(0.836283, rel=1e-6)


@pytest.mark.parametrize(
    ("target", "by_pof", "by_bpof"),
    [(0.05, 187.01, 201.53), (0.01, 210.07, 222.58), (1e-3, 237.93, 248.92), (1e-6, 307.14, 316.3)],
)
def test_quadrature_gives_the_tabulated_areas(target, by_pof, by_bpof):
    assert optimal_area("pof", target) == pytest.approx(by_pof, abs=0.006)
    assert optimal_area("bpof", target) == pytest.approx(by_bpof, abs=0.006)
