"""Codes for a missing value, declared and not."""

import json
from pathlib import Path

import numpy as np
import pytest

from openmdao_cribdo.cli import main
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.uncertainty.sample_set import SampleSet, subset

BUOY = "hh dir speed\n00 99 6.5\n01 120 99.0\n02 999 7.5\n03 80 99.00\n04 110 5.0\n"


def read(content, **options):
    Path("a.dat").write_text(content)
    return SampleSet.read("a.dat", **options)


def column(*cells):
    return "id,F\n" + "".join(f"S{i},{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("code", [99, -99, 999, -999, 9999, -9999.9, 99.99, -999.25, -32768, 1e30])
def test_an_undeclared_code_is_named(code):
    with pytest.warns(RiskWarning, match="1 value.* of 'F'") as caught:
        assert len(read(column(6.5, code, 7.25, 5))) == 4
    assert f"missing=[{float(code)}]" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert len(read(column(6.5, code, 7.25, 5), missing=[])) == 4


def test_codes_do_not_hide_one_another_or_hide_by_their_number():
    speeds = (8 * np.random.default_rng(0).weibull(2, 5000)).round(1)
    with pytest.warns(RiskWarning, match=r"9,001 value.*missing=\[99.0, 999.0\]"):
        read(column(*speeds, *[99.0] * 9000, 999))
    with pytest.warns(RiskWarning, match=r"4 value.*missing=\[99.0\]"):
        read(column(*[99.0] * 4))
    with pytest.warns(RiskWarning) as caught:
        read(column(6.5, -999, 7.25, 99, 5), missing=[-999])
    assert "missing=[99.0]" in str(caught[1].message)


@pytest.mark.parametrize(
    "cells",
    [
        (100.1, 99.0, 100.3, 100.2),
        (99.9, 99.0, 99.99, 99.9),
        (1013.2, 999.0, 1011.0, 1012.5),
        (3, 250, 99, 41, 170),
        (6.5, 7.25, 5, 97.3),
    ],
)
def test_an_honest_value_is_no_code(cells):
    assert read(column(*cells))["F"].tolist() == list(cells)


def test_declared_rows_are_left_out_and_counted():
    with pytest.warns(RiskWarning, match=r"left out 2 of 5 rows .*'speed' in 2"):
        assert read(BUOY, columns=["speed"], missing=99)["speed"].tolist() == [6.5, 7.5, 5]
    with pytest.warns(RiskWarning, match=r"left out 3 of 5 rows .*'dir' in 1, 'speed' in 2"):
        assert read(BUOY, missing={"dir": 999, "speed": [99]})["dir"].tolist() == [99, 110]


@pytest.mark.parametrize(
    ("cell", "code"), [("MM", "MM"), ("", ""), ("NaN", np.nan), ("N/A", "n/a"), ("-9.0", "-9")]
)
def test_a_code_may_be_text(cell, code):
    with pytest.warns(RiskWarning, match="left out 1 of 3 rows"):
        assert read(column(cell, 1.5, 2.5), missing=[code])["F"].tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match=r"row 3.*'bad'.*missing=\['bad'\]"):
        read(column(cell, "bad", 2.5), missing=[code])


def test_a_code_says_nothing_of_the_decimal_mark():
    with pytest.warns(RiskWarning, match="left out 1 of 3 rows"):
        assert read("F\n1.250\n-999\n2.375\n", missing=[-999])["F"].tolist() == [1.25, 2.375]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".npz"])
def test_arrays_and_weights_keep_their_rows(suffix):
    SampleSet({"k": [[1, 2], [3, -999], [5, 6], [7, 8]], "w": [1, 2, -999, 4]}).write(f"a{suffix}")
    with pytest.warns(RiskWarning, match="left out 2 of 4 rows"):
        samples = SampleSet.read(f"a{suffix}", weights="w", missing=np.array([-999]))
    assert (samples["k"].tolist(), samples.weights.tolist()) == ([[1, 2], [7, 8]], [1, 4])


def test_what_cannot_be_left_out():
    with pytest.raises(ValueError, match="every row has a missing value"):
        read(column(99, 99), missing=[99])
    with pytest.raises(ValueError, match="Did you mean 'speed'"):
        read(BUOY, missing={"sped": 99})
    with pytest.raises(TypeError, match="numbers or text"):
        read(BUOY, missing=True)
    subset(SampleSet({"F": [1, 2, 3]}), np.array([0, 1])).write("a.npz")
    with pytest.raises(ValueError, match="absolute probabilities"):
        SampleSet.read("a.npz", missing=[1])


@pytest.mark.filterwarnings("default::openmdao_cribdo.errors.RiskWarning")
def test_the_command_takes_codes(capsys):
    Path("a.csv").write_text(column(1.5, -999, 2.5, "NA", 99, 3.5))
    command = "risk a.csv --threshold 3 --json --missing -999 NA --missing 99"
    assert main(command.split()) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["pof"]["estimate"] == pytest.approx(1 / 3)
    assert "left out 3 of 6 rows" in err


@pytest.mark.parametrize(
    ("code", "count"), [(-8888, 1), (777, 1), (-6999, 1), (-1234, 2), (500, 2)]
)
def test_a_code_need_not_be_nines(code, count):
    values = [12.5, 14.1, 9.3, *[code] * count, 11.2, 13.3, 10.8]
    Path("a.csv").write_text("T\n" + "\n".join(map(str, values)))
    with pytest.warns(RiskWarning, match=rf"missing=\[{code}"):
        SampleSet.read("a.csv")


@pytest.mark.parametrize("values", [[12.5, 14.1, 500, 9.3], [100, 100, 200, 200, 400, 400]])
def test_a_single_outlier_and_whole_sizes_are_no_codes(values):
    Path("a.csv").write_text("T\n" + "\n".join(map(str, values)))
    assert len(SampleSet.read("a.csv")) == len(values)


@pytest.mark.parametrize(("code", "scale"), [(-200, 10), (-200, 250), (-50, 4), (5000, 250)])
def test_a_code_that_recurs_beyond_a_gap_is_named_however_wide_the_record(code, scale):
    values = (scale * np.random.default_rng(1).gamma(2, size=3000)).round(1)
    assert len(read(column(*values))) == 3000
    values[::40] = code
    with pytest.warns(RiskWarning, match=rf"75 value.*missing=\[{code}.0\]"):
        read(column(*values))


def test_the_levels_of_a_design_and_idle_periods_are_no_codes():
    assert len(read(column(*[1, 10, 100, 1000] * 3))) == 12
    assert len(read(column(0, 0, 0, 1501.5, 1498.0, 1502.5, 1500.0))) == 7
