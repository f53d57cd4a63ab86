"""What instruments and people put above and beside the samples."""

from pathlib import Path

import pytest

from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.uncertainty.sample_set import SampleSet

ROWS = "0.5,31.5\n1.5,42.25\n2.5,38\n"
TABLE = "t [s],F [kN]\n" + ROWS
EXPECTED = [("t", "s", [0.5, 1.5, 2.5]), ("F", "kN", [31.5, 42.25, 38])]
STAMPED = "".join(f"2031-03-0{day} 06:00,{row}\n" for day, row in enumerate(ROWS.split(), 1))
LOGGER = "TOA5,pier,CR6,871,Std.09,CPU:p.CR6,5120,Hourly\nTIMESTAMP,t,F\nTS,s,kN\n,Smp,Max\n"


def read(content, **options):
    Path("a.csv").write_text(content, "utf-8")
    return SampleSet.read("a.csv", **options)


def content(samples):
    return [(name, samples.units.get(name), samples[name].tolist()) for name in samples]


def labelled(*labels):
    return "".join(map("{},{}\n".format, ["id", *labels], TABLE.splitlines()))


SAME = {
    "settings": "Operator,Kim\nSpan,120,mm\nDepth,8.5,mm\nRate,2,mm/min\nt,F\ns,kN\n" + ROWS,
    "settings in tabs": ("Batch,none\nSpan,120\nDepth,8.5\n" + TABLE).replace(",", "\t"),
    "short settings": "by:,Kim\nL0:,120\nd:,8.5\n\n" + TABLE,
    "more settings than samples": "Span,120\nDepth,8.5\n" * 5 + TABLE,
    "settings above labels": "Span,120\nDepth,8.5\n" + labelled("S1", "S2", "S3"),
    "settings in words": "By: Kim\nFree span: 120 mm\nt F\ns kN\n" + ROWS.replace(",", " "),
    "station above one column": "48213,PIER,DK,1,54.2\nday,t [s],F [kN]\n" + STAMPED,
    "long station": "48213,PIER,1,54.2,-3.1,12,7,0,4\nday,t [s],F [kN]\n" + STAMPED,
    "station": "48213,PIER,1,54.2,-3.1,12\n" + TABLE,
    "station, as wide as the table": "48213,54.2,PIER\nday,t [s],F [kN]\n" + STAMPED,
    "logger": LOGGER + STAMPED,
    "logger, in quotes": '"' + LOGGER.replace(",", '","').replace("\n", '"\n"')[:-1] + STAMPED,
    "dashes for units": "t [s],F [kN]\n-,-\n" + ROWS,
    "dashes beside labels": "day,t [s],F [kN]\n,-,--\n" + STAMPED,
    "a ruled line": "t F\ns kN\n---------\n" + ROWS.replace(",", " "),
    "no space before units": "t(s),F(kN)\n" + ROWS,
    "alloys": labelled("5083-H111", "6082-T651", "7050 T7"),
    "steels": labelled("316L", "17-4PH", "42CrMo4"),
    "specimens": labelled("1A", "1B", "2A"),
    "significance": labelled("", "***", "****"),
    "a word above a series": labelled("baseline", "S1", "S2"),
}


@pytest.mark.parametrize("name", SAME)
def test_the_samples_are_found(name):
    assert content(read(SAME[name])) == EXPECTED


def test_a_title_above_a_column_of_numbers_and_one_of_labels():
    assert read("Results\nload,site\n1.5,north\n2.5,south\n").keys() == ["load"]


def test_settings_single_out_the_names_below_them():
    assert read("Operator,Kim\nSpan,120\nx,y\n" + ROWS).keys() == ["x", "y"]


def test_a_logger_with_its_header_row_and_units_of_its_own():
    assert content(read(LOGGER + STAMPED, header_row=2)) == EXPECTED
    assert read(LOGGER.replace("s,kN", "RN,Volts") + STAMPED).units == {"F": "Volts"}


@pytest.mark.parametrize("names", [("t", "2107"), ("2106", "2107")])
def test_a_number_above_units_is_a_name(names):
    samples = read("day,{},{}\n,s,kN\n".format(*names) + STAMPED)
    assert samples.units == dict(zip(names, ["s", "kN"], strict=True))
    assert read("t;2107\ns;kN\n0,5;3\n").units == {"t": "s", "2107": "kN"}


def test_letters_below_a_number_may_be_names_or_units():
    with pytest.warns(RiskWarning, match="row 2 may hold names or units"):
        assert read("t,2107\ns,N\n" + ROWS).keys() == ["s", "N"]
    assert read("t,2107\ns,N\n" + ROWS, header_row=1).units == {"t": "s", "2107": "N"}


@pytest.mark.filterwarnings("ignore:.*names or units")
@pytest.mark.parametrize("title", ["Rig,3", "Span,120,mm", "Run,1,of,2"])
def test_a_title_with_a_number_does_not_turn_names_into_units(title):
    assert read(f"{title}\nrpm,psi\n{ROWS}").keys() == ["rpm", "psi"]


def test_a_letter_below_a_title_may_be_a_name_or_a_unit():
    with pytest.warns(RiskWarning, match="row 2 may hold names or units"):
        read("Second load test\nF\n1.5\n")
    assert read("Second load test\nF\n1.5\n", header_row=2).keys() == ["F"]
    with pytest.warns(RiskWarning, match="row 2 may hold names or units"):
        read("Rig,3\nt,site\n1.5,north\n")
    assert read("Force\nN\n1.5\n").units == {"Force": "N"}


@pytest.mark.parametrize(
    "table",
    ["day,t,F\nlevel,2,30\n" + STAMPED, "id,F\nchannel,3\nS1,510.5\nS2,498\nS3,503\n"],
)
def test_a_second_row_of_the_header_is_named(table):
    with pytest.warns(RiskWarning, match="row 2, column 1 .*part of the header"):
        read(table)


def test_brackets_that_are_no_units_stay_in_the_name():
    names = ["u(t)", "f(x)", "max(F)", "T(min)", "T(max)", "k(1)"]
    samples = read(",".join(names) + "\n1,2,3,4,5,6\n")
    assert (samples.keys(), samples.units) == (names, {})
    assert read("t(s),F(kN)\n" + ROWS, columns=["F(kN)"]).keys() == ["F(kN)"]


@pytest.mark.parametrize(
    "table",
    [
        "id,F\nS1,1\nS2,2\n\nsite,x,y\nnorth,1,2\nsouth,3,4\n",
        "site,x,y\nnorth,1,2\nsouth,3,4\n\nid,F\n" + "S1,1\n" * 9,
        "S1,1\nS2,2\nbad,worse\nS3,3\n",
        "1,\nbad,worse\n3,4\n",
        "F,M\n1,2\n-,-\n3,4\n",
        "F\n-\n1\n2\n",
    ],
)
def test_samples_are_never_taken_for_a_title_or_a_line(table):
    with pytest.raises(ValueError, match="row"):
        read(table)
