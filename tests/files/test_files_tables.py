"""Text tables, as people save them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from openmdao_cribdo.cli import main
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.uncertainty.sample_set import SampleSet

CLEAN = "F [kN],M\n1.5,2000\n-2.25,0.125\n1234.5,7\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = {"F": [1.5, -2.25, 1234.5], "M": [2000, 0.125, 7]}


def read(content, **options):
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return SampleSet.read("a.csv", **options)


def values(samples):
    return {name: samples[name].tolist() for name in samples}


def with_column(heading, *cells):
    lines = zip([heading, *cells], CLEAN.splitlines(), strict=True)
    return "".join(f"{cell},{line}\n" for cell, line in lines)


SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n")},
    **{repr(sep): CLEAN.replace(",", sep) for sep in (";", "\t", "|", "   ", " , ", ",\t")},
    "no last line end": CLEAN.rstrip(),
    "code page": with_column("Prüfer", "Jörg", "Éva", "Åke").encode("cp1252"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234").replace("2000", "2\u202f000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("2000", "2.0D+03"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Load test 3\n" + CLEAN,
    "title with a comma": "Loads, May\n\n" + CLEAN,
    "title in a cell": "Lasten;\n;\n" + GERMAN,
    "title above spaces": "Loads of the third test\n" + CLEAN.replace(",", " "),
    "export details": "Exported,2024-05-01\nRig,3\n\n" + CLEAN,
    "comment header": "# Run 3\n# " + CLEAN.replace(",", " "),
    "empty rows": CLEAN.replace("2000\n", "2000\n,\n  \n") + ",\n\n",
    "separator ends the samples": re.sub(r"(\d)\n", r"\1,\n", CLEAN),
    "separator ends the header": CLEAN.replace("M", "M,"),
    "round brackets": CLEAN.replace("[kN]", "(kN)"),
    "row of units": CLEAN.replace("F [kN],M", "F,M\n[kN],[-]"),
    "labels": with_column("id", "A1", "B-2", ""),
    "notes": with_column("note", '"cracked,\nthen held"', "n/a", "a;b"),
    "dates": with_column("day", "01.02.2024", "02.02.2024", "03.02.2024"),
    "times": with_column("at", "2024-02-01 10:00", "1/2/24", "3 Feb 2024"),
    "row numbers": with_column("", "0", "1", "2"),
    "dakota": "%eval_id interface F[kN] M\n1 NO_ID 1.5 2e3\n2 NO_ID -2.25 .125\n3 NO_ID 1234.5 7\n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_saved_gives_the_clean_samples(name):
    samples = read(SAME[name])
    assert (values(samples), samples.units, samples.weights) == (VALUES, {"F": "kN"}, None)


BAD_CELLS = ["", "n/a", "NaN", "inf", "1e999", "#DIV/0!", "5 kN", "(5)", "5-", "1_0", "0x1", "1 2"]


@pytest.mark.parametrize("cell", BAD_CELLS)
@pytest.mark.parametrize("row", [2, 4])
def test_one_bad_cell_is_named(cell, row):
    lines = CLEAN.splitlines()
    lines[row - 1] = f"1.5,{cell}"
    with pytest.raises(ValueError, match=rf"^a.csv: row {row}, column 2 \('M'\): .*\Z"):
        read("\n".join(lines))
    assert len(read("\n".join(lines), columns=["F"])) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("F;M\n1,5;1.234\n", "row 2, column 2 .*ambiguous"),
        ("F;M\n1,5;2\n2.5;3\n", "row 3, column 1 .*decimal mark ','"),
        ("g\n1,5\n2,25\n", "row 2 .*decimal=','"),
        ("F,M\n1,5,2,5\n", "row 2 .*column 3 has no name"),
        ("F,M,note\n1,2,\n3,4,\n1,234.5,2,\n", "row 4 has 4 cell"),
        ("F,M\n1,2\n3", "row 3 .*column 2 is missing"),
        ("F M Y\n1 2 3\n4   6\n", "row 3 .*column 3 is missing"),
        ("1,2\n3,4\n", "no row of column names"),
        ("x\n1\n\nF,M\n1,2\n3,4\n", "no row of column names"),
        ("id,x\na,1\nb,2\n\nid,F,M\na,1,2\nb,3,4\n", "no row of column names"),
        ("F,M\n", "no samples below row 1"),
        ("F,F\n1,2\n", "columns 1 and 2 are both named 'F'"),
        ("F,\n1,2\n", "row 2, column 2: .*no name"),
        ("F,M\nfirkin,rod\n1,2\n", r"row 2, column 1 .*put units in \[ \]"),
        ("F [kN],M\nN,m\n1,2\n", "other units"),
        ("F\tM\n1.250\t3,5\n2.300\t4,5\n", "row 2, column 1 .*ambiguous"),
        ("F M\n***** 3.5\n***** 4.5\n", "row 2, column 1 .*overflow"),
        ("F M\n1.5 3.5\n2.5 ********\n", "row 3, column 2 .*overflow"),
        ("F M\n1 2\n\nThe next two loads are 3.5 and 4.\n", "row 4 has 8 cell"),
        ("F,M\nbad,worse\n1,2\n", "row 2, column 1 .*'bad'"),
        ("F,M\n1,5%\n2,7%\n", "row 2, column 2 .*'5%'"),
        ("F,M\n1,nan\n2,nan\n", "row 2, column 2 .*'nan'"),
        ("F,M\n1,\n2,\n", "row 2, column 2 .*empty"),
        ("F,M\n" + "1,x\n" * 1200 + "1,2\n", "row 2, column 2 .*'x'"),
        ("F,M\n" + "1,2\n\n" * 600 + "1,x\n", "row 1202, column 2 .*'x'"),
        ("g\nfailed\n1\n", "row 2, column 1 .*'failed'"),
        ("g\n\n1\n2\n", "row 2, column 1 .*empty"),
        ("g\n1\n\n2\n", "row 3, column 1 .*empty"),
        ('g\n1\n2\n""\n', "row 4, column 1.*empty"),
        ("id,F\na,1\nb,2\nTotal,3\n", "row 4, column 1 .*summary"),
        ("id,F\na,1\n# b,2\nc,3\n", "row 3, column 1 .*'#'"),
        ("# F M\n# 9 9\n1 2\n3 4\n", "row 2 has 3 cell"),
        ('F,note\n1,"\n2,"\n3,ok\n', "row 2, column 2: a quotation mark"),
        ("name,note\na,b\n", "no column of numbers"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a sample file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as plain xlsx"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_could_be_misread_is_refused(content, message):
    with pytest.raises(ValueError, match=rf"^a.csv: .*{message}.*\Z"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("F;M\n1,234;5\n", {"decimal": ","}, {"F": [1.234], "M": [5]}),
        ("F;M\n1,234;5\n", {"decimal": "."}, {"F": [1234], "M": [5]}),
        ("F;M\n1.234;5\n", {"decimal": ","}, {"F": [1234], "M": [5]}),
        ("F;M\n1,234;x\n0,5;y\n", {"columns": "F"}, {"F": [1.234, 0.5]}),
        ("F;section\n1,25;3.1\n", {}, {"F": [1.25], "section": [3.1]}),
        ("F M\n1.25-100 3E-1\n-.5+101 4\n", {}, {"F": [1.25e-100, -5e100], "M": [0.3, 4]}),
        ("Springs\n\nData:  y   x\n  10.5E0  70.5E0\n", {}, {"y": [10.5], "x": [70.5]}),
        ("Fit\n b0 1.5 0.1\n b1 2.5 0.2\n\nData: y x\n 1 2\n", {}, {"y": [1], "x": [2]}),
        ("Columns: y x\r\n1 2\r\n", {}, {"y": [1], "x": [2]}),
        ("! y x\n1 2\n", {}, {"y": [1], "x": [2]}),
        ("y x\n1 2\n\nThe run came to an end on 2-May-2031.\n", {}, {"y": [1], "x": [2]}),
        ("F\tM\n1.234\t5\n", {}, {"F": [1.234], "M": [5]}),
        ("g\n1,5\n2\n", {"decimal": ","}, {"g": [1.5, 2]}),
        ("Loads\ng\n1\n", {"header_row": 2}, {"g": [1]}),
        ("Loads\n\ng\n1\n\n", {}, {"g": [1]}),
        ("sep=,\ng\n1\n", {}, {"g": [1]}),
        ("F,2024\n1,2\n", {"header_row": 1}, {"F": [1], "2024": [2]}),
        ("F,M,M,Y\n1,x,,2\n", {"columns": ["Y", "F"]}, {"Y": [2], "F": [1]}),
        ("%eval_id interface g\n7 1 2\n", {"columns": ["eval_id"]}, {"eval_id": [7]}),
        ("k[1],k[0]\n1,2\n", {}, {"k": [[2, 1]]}),
        ("k[1],k[2]\n1,2\n", {}, {"k[1]": [1], "k[2]": [2]}),
        ("T (min),T (max)\n1,2\n", {}, {"T (min)": [1], "T (max)": [2]}),
        ('"peak load" M\n1 2\n', {}, {"peak load": [1], "M": [2]}),
        ("Siła\n1\n".encode("cp1250"), {"encoding": "cp1250"}, {"Siła": [1]}),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_options_and_headings(content, options, expected):
    assert list(values(read(content, **options)).items()) == list(expected.items())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["f"]}, "Did you mean 'F'"),
        ({"weights": "m"}, "Did you mean 'M'"),
        ({"weights": "F"}, "row 3, column 1 .*negative"),
        ({"weights": "M", "columns": ["M"]}, "other than weights"),
        ({"weights": [1, 2, 3]}, "column's name"),
        ({"columns": []}, "one or more names"),
        ({"columns": [0]}, "one or more names"),
        ({"decimal": ";"}, "decimal cannot be ';'"),
        ({"header_row": 0}, "at least 1"),
        ({"header_row": 9}, "that row is empty"),
        ({"encoding": "ansy"}, "unknown"),
        ({"sheet": "Loads"}, "sheet= has no meaning"),
    ],
)
def test_a_wrong_option_is_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(CLEAN, **options)


def test_a_named_column_becomes_the_weights():
    samples = read(CLEAN, weights="M", columns=["F"])
    assert (samples.keys(), samples.weights.tolist()) == (["F"], VALUES["M"])


def test_a_name_that_depends_on_a_guessed_encoding_warns():
    assert read("T [°C],t [µs]\n1,2\n".encode("cp1252")).units == {"T": "degC", "t": "us"}
    for content in ("Länge\n1\n".encode("cp1252"), "Länge,x\n1,äö".encode() + b"\xff\n"):
        with pytest.warns(RiskWarning, match="'Länge' is a guess") as caught:
            assert read(content).keys() == ["Länge"]
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "cells", [("1.5-2.5", "3-4"), ("5.1±0.2", "6.3±0.1"), ("ca. 5.5", "ca. 6.5")]
)
def test_a_column_that_is_left_out_is_named_if_it_looks_like_numbers(cells):
    with pytest.warns(RiskWarning, match=r"row 2, column 1 \('gap'\).*left out"):
        assert values(read(with_column("gap", *cells, ""))) == VALUES
    assert values(read(with_column("gap", *cells, ""), columns=["F", "M"])) == VALUES


def test_a_date_that_has_become_a_number_warns():
    with pytest.warns(RiskWarning, match="'Date'.* may be a date"):
        read(with_column("Date", 45323, 45324, 45325))


def test_running_out_of_memory_is_said(monkeypatch, capsys):
    def exhausted(*args, **options):
        raise MemoryError

    Path("a.csv").write_text(CLEAN)
    monkeypatch.setattr("openmdao_cribdo.files.text.gather", exhausted)
    assert main(["risk", "a.csv"]) == 2
    assert "a.csv: memory ran out" in capsys.readouterr().err


def test_a_dataframe_and_the_files_that_it_writes():
    frame = pd.DataFrame(VALUES)
    assert values(SampleSet(frame.set_index(pd.Index([9, 3, 5])))) == VALUES
    frame.to_csv("frame.csv", sep=";", decimal=",")
    frame.to_excel("frame.xlsx")
    assert values(SampleSet.read("frame.csv")) == values(SampleSet.read("frame.xlsx")) == VALUES
    with pytest.raises(ValueError, match="'F'"):
        SampleSet(pd.DataFrame({"F": pd.array([1.5, None], dtype="Float64")}))


def test_numpy_savetxt():
    matrix = np.random.default_rng(0).normal(size=(5, 2))
    np.savetxt("a.txt", matrix, header="F M")
    assert values(SampleSet.read("a.txt")) == dict(zip("FM", matrix.T.tolist(), strict=True))
