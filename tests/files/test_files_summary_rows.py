"""Totals, means and the like below the samples."""

import statistics
from pathlib import Path

import numpy as np
import pytest

from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.uncertainty.sample_set import SampleSet

COUPONS = "coupon,load [kN]\nA,10.5\nB,11.5\nC,12.5\n"
LOADS = [412.37, 398.02, 455.91, 430.66, 387.45, 441.28]
STATISTICS = [sum, statistics.mean, statistics.stdev, statistics.pstdev, statistics.variance]
STATISTICS += [statistics.median, len, lambda x: statistics.stdev(x) / statistics.mean(x)]


def read(content, **options):
    Path("a.csv").write_text(content, "utf-8")
    return SampleSet.read("a.csv", **options)


def table(labels, loads):
    return "id,F\n" + "".join(f"{a},{b}\n" for a, b in zip(labels, loads, strict=False))


@pytest.mark.parametrize(
    "rows",
    [
        "Mean,11.5",
        "Mean value,11.5\nStd. deviation,1.0\nCoV,0.087",
        "SD,1.0",
        "Total load,34.5",
        "Ø,11.5",
        "s,1.0",
        "平均,11.5",
        ",34.5",
        "Total,35",
        "5% fractile,9.1",
    ],
)
def test_a_labelled_summary_is_refused_at_its_first_row(rows):
    with pytest.raises(ValueError, match=r"row 5, .*summary"):
        read(COUPONS + rows)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_summary_is_known_by_its_value_in_any_language(statistic):
    labels = [f"S{i}" for i in range(6)]
    with pytest.raises(ValueError, match=r"row 8, .*summary"):
        read(table([*labels, "Tunnusluku"], [*LOADS, f"{statistic(LOADS):.5g}"]))
    assert len(read(table([*labels, "Tunnusluku"], [*LOADS, 405.55]))) == 7


@pytest.mark.parametrize("statistic", [sum, statistics.mean, statistics.stdev])
def test_a_summary_needs_no_label(statistic):
    with pytest.warns(RiskWarning, match=r"row 8, .*summary"):
        read("F\n" + "\n".join(map(str, [*LOADS, statistic(LOADS)])))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_stored_set_opens_whole_whatever_its_last_row_is(name):
    SampleSet({"F": [*LOADS, statistics.mean(LOADS)]}).write(name)
    with pytest.warns(RiskWarning, match="the mean of those above"):
        assert len(SampleSet.read(name)) == len(LOADS) + 1


@pytest.mark.parametrize("load", [min(LOADS[:5]), max(LOADS[:5]), statistics.median(LOADS[:5])])
def test_a_repeated_test_is_a_sample_unless_its_label_names_the_statistic(load):
    with pytest.warns(RiskWarning, match="row 7, .*Delete it if it is a summary"):
        assert read(table([*"ABCDE", "Retest"], [*LOADS[:5], load]))["F"][-1] == load
    with pytest.raises(ValueError, match=r"row 7, .*summary"):
        read(table([*"ABCDE", "Valor máximo"], [*LOADS[:5], load]))


def test_an_odd_label_and_few_digits_may_be_chance():
    with pytest.warns(RiskWarning, match="row 5, .*Delete it if it is a summary"):
        assert len(read(COUPONS + "Reference,11.5")) == 4


def test_a_mean_with_more_digits_than_the_samples():
    with pytest.raises(ValueError, match=r"row 5, .*the mean"):
        read(table(["north", "south", "east", "Promedio"], [10.5, 11.75, 12.5, 11.583]))


def test_a_total_of_values_that_are_shown_rounded():
    with pytest.raises(ValueError, match=r"row 6, .*the sum"):
        read(table(["oak", "elm", "ash", "fir", "Total load"], [10.4, 11.4, 12.4, 9.4, 43.7]))


def test_a_summary_beside_missing_values_and_unread_columns():
    with pytest.raises(ValueError, match=r"row 6, .*the mean"):
        read(COUPONS + "D,-999\nMedel,11.5\n", missing=[-999])
    with pytest.raises(ValueError, match=r"row 5, .*the mean"):
        read("no,F\n1,10.5\n2,11.5\n3,12.5\nMedel,11.5\n", columns=["F"])


@pytest.mark.parametrize(
    "content",
    [
        COUPONS + "D,11.5\n",
        COUPONS + "D,12.5\n",
        COUPONS + "Reference,11.2\n",
        "F\n1\n2\n3\n6\n",
        "case,a,b,c\nV1,8,2,0\nV2,8,2,0\nV3,30,19,0\ntilt,8,2,6\nbase,8,2,6\n",
        "id,F\nrange 1,10\nrange 2,12\nrange 3,11\n",
        "id,F\nwest,10\nnorth,12\neast,11\n",
        "F,note\n10,\n12,\n11,\n12,cracked\n",
        "a,b,c\n0.111,0.222,0.333\n0.333,0.444,0.555\n0.111,0.444,0.333\n0.333,0.222,0.555\n"
        "0.222,0.333,0.444\n",
    ],
)
def test_a_sample_may_equal_a_statistic(content):
    assert len(read(content)) == content.count("\n") - 1


def test_honest_tables_are_not_refused():
    rng = np.random.default_rng(0)
    for trial in range(200):
        loads = rng.lognormal(0, 1, rng.integers(4, 26)).round(trial % 5)
        labels = [f"S{i}" for i in range(26)] if trial % 2 else rng.choice(["pass", "FAIL"], 26)
        assert len(read(table(labels, loads))) == len(loads)


@pytest.mark.parametrize("form", ["{:.6f}E-03", "{:.6f}D+04", "{:.6f}e7", "{:.6f}e\u221205"])
def test_the_digits_of_a_number_with_an_exponent_count(form):
    loads, labels = [load / 100 for load in LOADS], [*"ABCDEF", "Reference"]
    with pytest.warns(RiskWarning, match=r"row 8, .*the mean"):
        read("F\n" + "\n".join(map(form.format, [*loads, statistics.mean(loads)])))
    assert len(read(table(labels, map(form.format, [*loads, 4.0555])))) == 7
