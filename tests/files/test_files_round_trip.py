"""Writing sample files, the npz format, and the limits."""

import base64
import json
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from openmdao_cribdo.files import table
from openmdao_cribdo.uncertainty.sample_set import SampleSet, subset

SUFFIXES = [".csv", ".tsv", ".dat", ".xlsx", ".npz"]
FORMULAS = ["=1+1", "+x", "-x", "@SUM(A1)", "\t=x", "a;=b", "a,=b", "a =b"]
ODD = [*FORMULAS, " x ", "a b", "a [b]", "k[0]", "T (K)", "12", "nan", "'q'", '"', "%41", "a\nb"]
ODD += ["weight", "%eval_id", "# x", "sep=;", "Länge", "\ufeff", "\0", "mc.beam:F", "\ud800"]
UNITS = ["kN", "W/(m*K)", "kg m", "1", "-", "", "%", "[", "sample weight", "sample_weight"]
UNITS += ["°C", "m^2", "kN-m", "sec"]

# A compressed file of format version 1. Never regenerate it: every release must open it.
VERSION_1 = """
eNoL8GZm0WWAAEWGzlj5V/+hQIhBhCG5KDMpJT++ODG3ICe1WC+voJKRQYAhgwmiHkZP9gv1DYhkZChjqFZPSS1OLlK3UlC3
CTU0MlLXUVBPyy8qKUrMi88vSkkFybgl5hSnAsWLMxILUoF8DU0dhVoFCgBXNdANSkBcBsSpQFwExMVAnAnE+UCcB5W3AmIF
IDYEYh0oWwmqDqSmAIhLgbgEqh9ZTzQQw+wBqU0E4lyofcjqQGw3KI1sRylUXyYO80HsbCD2g7JrkfQTa282GfbmQdXkQDHI
3lg0M8qh9oHMSAfFO9QskFgKmnkl0PAvhcojm1MAjY8CJDsToXpwxZUJEBtA3RWAklYbQ+cugaVVbmBazcwrKC2JN4Al0glQ
hTAaeyJNsyAqiRrpUJxIIa74YT9rJgjs3I/qGUXT7kxMzxjCPLMAqnABdTyjYESZd6Ce+WAPdY4DhOKA0gIOqJ671379P7Ln
ylMz0zNKigd3TF2w/7Py4yXfpAD7AG9GJl1m1EISVPSBsBADAjQwgkjMIhNdPyjhToD6lxtF/xqgiUjJGF0jKJEsgKYCVI2V
zAzISQZdIygCsNsYxsKAHB0B3qxsIAkWIHwNpJVZQTwA0F8RyA==
"""


def content(samples):
    stored = [(name, samples[name].shape, samples[name].tobytes()) for name in samples]
    return stored, samples.units, None if samples.weights is None else samples.weights.tobytes()


def again(samples, suffix):
    samples.write(f"a{suffix}")
    return SampleSet.read(f"a{suffix}")


@st.composite
def sample_sets(draw):
    count = draw(st.integers(1, 3))
    names = draw(st.sets(st.sampled_from(ODD) | st.text(min_size=1), min_size=1, max_size=3))
    numbers = st.floats(allow_nan=False, allow_infinity=False) | st.just(1.234)
    shapes = st.sampled_from([(count,), (count, 1), (count, 2), (count, 2, 3)])
    columns = {name: draw(arrays(float, shapes, elements=numbers)) for name in sorted(names)}
    units = {name: draw(st.none() | st.sampled_from(UNITS) | st.text()) for name in columns}
    weights = draw(st.none() | arrays(float, count, elements=st.floats(1e-300, 1e300)))
    return SampleSet(columns, weights, units)


@pytest.mark.filterwarnings("ignore:.*look like a code")
@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(samples=sample_sets())
def test_any_set_comes_back_bit_for_bit(samples, suffix):
    assert content(again(samples, suffix)) == content(samples)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_odd_names_and_extreme_numbers_come_back(suffix):
    numbers = [0.1 + 0.2, -0.0, 5e-324, np.finfo(float).max, 1e22, 2.0**53 + 2]
    units = dict(zip(ODD, UNITS, strict=False))
    samples = SampleSet(dict.fromkeys(ODD, numbers), np.arange(6) / 7, units)
    assert content(again(samples, suffix)) == content(samples)


def test_the_text_is_plain():
    SampleSet({"F": [1.5], "k": [[1, 2]]}, [3], {"F": "kN"}).write("a.CSV")
    assert Path("a.CSV").read_text() == "F [kN],k[0],k[1],weight [sample weight]\n1.5,1.0,2.0,3.0\n"
    assert SampleSet.read("a.CSV", weights="weight").weights == [3]


def test_names_stay_text_in_a_spreadsheet():
    samples = SampleSet({name: [1] for name in FORMULAS})
    samples.write("a.csv")
    samples.write("a.xlsx")
    header = Path("a.csv").read_text().splitlines()[0]
    assert [cell[0] for cell in header.split(",")] == ["'"] * len(FORMULAS)
    assert not set(header) & set(" \t;")
    names, numbers = openpyxl.load_workbook("a.xlsx").active.iter_rows()
    assert {(a.data_type, b.data_type) for a, b in zip(names, numbers, strict=True)} == {("s", "n")}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_stored_weights_are_never_lost(suffix):
    SampleSet({"F": [1, 2], "M": [3, 4]}, [5, 6]).write(f"a{suffix}")
    samples = SampleSet.read(f"a{suffix}", columns=["M"])
    assert (samples.keys(), samples.weights.tolist()) == (["M"], [5, 6])
    with pytest.raises(ValueError, match="its own weights"):
        SampleSet.read(f"a{suffix}", weights="F")


def test_absolute_probabilities_need_npz():
    part = subset(SampleSet({"F": np.arange(10)}), np.array([8, 9]))
    back = again(part, ".npz")
    assert (content(back), back.population, back.origin) == (content(part), 10, None)
    for suffix in SUFFIXES[:-1]:
        with pytest.raises(ValueError, match=r"absolute probabilities.*\.npz"):
            part.write(f"a{suffix}")
    assert os.listdir() == ["a.npz"]


def test_version_1_still_opens():
    Path("a.npz").write_bytes(zlib.decompress(base64.b64decode(VERSION_1)))
    samples = SampleSet.read("a.npz")
    expected = SampleSet({"F": [1.5, -0.1], "k": [[1, 2], [3, 4]]}, [0.25, 0.001], {"F": "kN"})
    assert (content(samples), samples.population) == (content(expected), 40)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cribdo_samples": json.dumps({"version": 2})}, "version 2.*Upgrade"),
        ({"cribdo_samples": "[]"}, "damaged"),
        ({"cribdo_samples": None}, r"not written by SampleSet\.write"),
        ({"weights": None}, "damaged"),
        ({"input_0": np.array([{}], dtype=object)}, "no plain array"),
        ({"input_0": [np.nan]}, "NaN"),
    ],
)
def test_an_npz_of_another_kind_is_refused(change, message):
    SampleSet({"F": [1]}, [1]).write("a.npz")
    with np.load("a.npz") as archive:
        members = {**archive, **change}
    np.savez("a.npz", **{key: value for key, value in members.items() if value is not None})
    with pytest.raises(ValueError, match=rf"^a.npz: .*{message}.*\Z"):
        SampleSet.read("a.npz")


@pytest.mark.parametrize("path", [Path("a.npz"), Path("a.xlsx")])
def test_a_missing_or_truncated_archive_is_refused(path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        SampleSet.read(path)
    SampleSet({"F": [1]}).write(path)
    whole = path.read_bytes()
    for keep in (0, 2, 30, len(whole) // 2, -1):
        path.write_bytes(whole[:keep])
        with pytest.raises(ValueError, match=r"^a\..*(truncated|empty).*\Z"):
            SampleSet.read(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_write_that_fails_leaves_the_old_file(suffix, monkeypatch):
    path = Path(f"a{suffix}")
    path.write_text("old")
    monkeypatch.setattr(table, "MAX_BYTES", 400)
    with pytest.raises(ValueError, match="above the limit"):
        SampleSet({"F": np.arange(200)}).write(path)
    assert (path.read_text(), os.listdir()) == ("old", [path.name])


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_a_write_keeps_a_link_and_permissions():
    Path("real.csv").touch(0o600)
    Path("a.csv").symlink_to("real.csv")
    SampleSet({"F": [1]}).write("a.csv")
    assert Path("real.csv").read_text() == "F\n1.0\n"
    assert Path("real.csv").stat().st_mode & 0o777 == 0o600


def test_a_path_that_cannot_be_written_is_explained():
    with pytest.raises(ValueError, match=r"Use one of \.csv"):
        SampleSet({"F": [1]}).write("a.sql")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        SampleSet({"F": [1]}).write("nowhere/a.csv")
    with pytest.raises(ValueError, match="a sheet holds 1,048,575 samples"):
        SampleSet({"F": np.zeros(2**20)}).write("a.xlsx")


def test_the_limits_apply_before_reading(monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 10_000)
    monkeypatch.setattr(table, "MAX_CELLS", 100)
    Path("large.csv").write_bytes(bytes(10_001))
    Path("long.csv").write_text("F,M\n" + "1,2\n" * 50)
    with zipfile.ZipFile("packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(10_001))
    for path, what in [("large.csv", "file"), ("long.csv", "table"), ("packed.xlsx", "unpacked")]:
        with pytest.raises(ValueError, match=f"the {what} .*above the limit"):
            SampleSet.read(path)
