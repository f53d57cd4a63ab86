"""The rule for 1.234 and 1,234."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.uncertainty.sample_set import SampleSet


def read(content, **options):
    Path("a.csv").write_text(content, "utf-8")
    return SampleSet.read("a.csv", **options)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("F;t\n4,321E+02;0,5\n7,500e-01;1,5\n", [432.1, 0.75]),
        ("F;t\n4,321D+02;1\n-7,500D+00;2\n", [432.1, -7.5]),
        ("F;t\n4\u00a0321,125;1\n7,500;2\n", [4321.125, 7.5]),
        ("F;t\n4'321,125;1\n", [4321.125]),
        ("F;t\n4,321;0,5\n7,500;2\n", [4.321, 7.5]),
        ("F;t\n4.321;0.5\n7.500;2\n", [4.321, 7.5]),
        ('F,t\n"4,321","0,5"\n', [4.321]),
        ("F,t\n0,1\n4.320,2\n", [0, 4.32]),
        ("F M Y\n0 1,5 2,5\n-4,321 1,5 0\n7,5 2,5 0\n", [0, -4.321, 7.5]),
        ("F\n0\n0\n4,25\n", [0, 0, 4.25]),
        ("F\n0\n4.320\n", [0, 4.32]),
    ],
)
def test_a_mark_that_is_settled(content, expected):
    assert read(content)["F"].tolist() == expected
    assert read(content, columns=["F"])["F"].tolist() == expected


@pytest.mark.parametrize(
    "content",
    [
        "F;n\n4,320;5\n",
        "F;n\n4.320;5\n",
        "F\tn\n4,320\t5\n",
        "F\tn\n4.320\t5\n870\t6\n",
        "F;clause\n4.320;2.1\n870;2.2\n",
        "F\ta\tb\n4.320\t0.5\t0,5\n",
    ],
)
def test_a_mark_in_doubt_is_decimal_and_warns(content):
    with pytest.warns(RiskWarning, match="row 2, column 1 .*may set off thousands.*decimal="):
        assert read(content, columns=["F"])["F"][0] == 4.32
    other = "." if "4,320" in content else ","
    assert read(content, columns=["F"], decimal=other)["F"][0] == 4320


@pytest.mark.parametrize(
    "content",
    [
        "F;M\n4.320;0,5\n",
        "F;M\n4,320;0.5\n",
        "F;M\n4.320;4,320\n",
        "F;M\n4.320;1\n4,320;2\n",
        "F;M;Y\n4.320;0.5;0,5\n",
        'F,M\n"4,320",1\n870,2\n',
    ],
)
def test_a_file_with_both_marks_is_refused(content):
    with pytest.raises(ValueError, match=r"column 1 .*ambiguous.*decimal="):
        read(content)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("mark", ".,")
def test_generated_tables_give_the_values_that_were_written(separator, mark):
    rng = np.random.default_rng(0)
    for _ in range(60):
        forms = rng.choice([".3f", ".3E", ".4g", ".1f", ".0f", ",.2f"], 2)
        drawn = rng.choice([-1, 0, 1, 1, 1], (3, 2)) * 10 ** rng.uniform(-1, 4, (3, 2))
        rows = [list(map(format, row, forms)) for row in drawn]
        expected = [[float(cell.replace(",", "")) for cell in row] for row in rows]
        local = str.maketrans(".,", ",.") if mark == "," else {}
        rows = [[cell.translate(local) for cell in row] for row in rows]
        lines = [separator.join(f'"{c}"' if separator in c else c for c in row) for row in rows]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(thousands|code for a missing|a summary)")
            try:
                samples = read("\n".join([f"F{separator}M", *lines]))
            except ValueError as error:
                assert separator == mark == "," and "ambiguous" in str(error)
                continue
        assert np.column_stack([samples["F"], samples["M"]]).tolist() == expected
