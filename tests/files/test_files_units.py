"""Rows of units, and the usual spellings."""

from pathlib import Path

import pytest
from openmdao.utils.units import unit_conversion

from openmdao_cribdo.uncertainty.sample_set import SampleSet

FORMS = {
    "square brackets": "t M\n[s] [kN m]\n0 3.5\n1 4.5\n",
    "round brackets": "\nA wave code wrote this.\n\n  t   M\n  (sec)   (kN-m)\n  0 3.5\n  1 4.5\n",
    "tabs": "\nRun of 2 May\n\nt   \tM   \n(s) \t(kN·m) \n 0.0\t 3.5E+00\n 1.0\t 4.5E+00\n",
    "comments": "#t  M\n#sec kNm\n0 3.5\n1 4.5\n",
    "bare": "t,M\ns,kN*m\n0,3.5\n1,4.5\n",
    "bare below a title": "Load test\nt M\ns kN.m\n0 3.5\n1 4.5\n",
    "beside labels": "id;t;M\n;s;kN m\nA;0;3,5\nB;1;4,5\n",
    "with a label": "name,t,M\nunits,s,kN-m\nA,0,3.5\nB,1,4.5\n",
    "mixed": "t,M\n[s],kN m\n0,3.5\n1,4.5\n",
    "above an empty row": "Load test\nt M\ns kNm\n\n0 3.5\n1 4.5\n",
    "repeated": "t [s],M (kN-m)\n-,kNm\n0,3.5\n1,4.5\n",
}


def read(content, **options):
    Path("a.out").write_text(content, "utf-8")
    return SampleSet.read("a.out", **options)


def content(samples):
    return [(name, samples.units.get(name), samples[name].tolist()) for name in samples]


@pytest.mark.parametrize("form", FORMS)
def test_a_row_of_units(form):
    assert content(read(FORMS[form])) == [("t", "s", [0, 1]), ("M", "kN*m", [3.5, 4.5])]


@pytest.mark.parametrize("row", [1, 2])
def test_header_row_may_be_the_names_or_the_units(row):
    assert read(FORMS["square brackets"], header_row=row).units == {"t": "s", "M": "kN*m"}


def test_a_buoy_record():
    samples = read("#YY MM WDIR WSPD GTIME\n#yr mo degT m/s hhmm\n2031 05 120 6.5 1210\n")
    assert samples.units == {"YY": "yr", "MM": "mo", "WDIR": "deg", "WSPD": "m/s", "GTIME": "hhmm"}


@pytest.mark.parametrize("row", ["A,", "A,-", "A,MM", "s,kN,m"])
def test_a_faulty_first_row_is_not_taken_for_units(row):
    with pytest.raises(ValueError, match="row 2"):
        read(f"id,F\n{row}\nB,2\nC,3\n")


def test_a_one_is_a_unit_only_among_units():
    assert content(read("t,F,r\ns,kN,1\n0,3,2\n", columns=["r"])) == [("r", None, [2])]
    assert content(read("id,r\nA,1\nB,2\n")) == [("r", None, [1, 2])]
    assert content(read("id,r\n(a),1\n(b),2\n")) == [("r", None, [1, 2])]


def test_names_that_are_also_units_stay_names():
    assert content(read("m,s\n1,2\n")) == [("m", None, [1]), ("s", None, [2])]
    assert read("Loads, May\n\nm,s\n1,2\n").keys() == ["m", "s"]
    assert read("a,b\n(-),(m)\n1,2\n").units == {"b": "m"}


@pytest.mark.parametrize(
    ("spelling", "si", "size"),
    [
        ("kN-m", "J", 1e3),
        ("Nmm", "J", 1e-3),
        ("sec", "s", 1),
        ("hr", "s", 3600),
        ("µm", "m", 1e-6),
        ("m^2", "m*m", 1),
        ("mm²", "m*m", 1e-6),
        ("N/mm2", "Pa", 1e6),
        ("Mpa", "Pa", 1e6),
        ("mPa", "Pa", 1e-3),
        ("ksi", "Pa", 6.894757e6),
        ("kip-in", "J", 112.9848),
        ("m s-1", "m/s", 1),
        ("m·s⁻²", "m/s/s", 1),
        ("deg/s^2", "rad/s/s", 0.01745329),
        ("kg-m^2", "kg*m*m", 1),
        ("W/m-K", "W/m/K", 1),
        ("W/m²K", "W/m/m/K", 1),
        ("W/(m^2 K)", "W/m/m/K", 1),
        ("W/m*K", "K*W/m", 1),
        ("g/kWh", "kg/J", 1e-3 / 3.6e6),
        ("kN-m/rad", "J/rad", 1e3),
        ("1/sec", "Hz", 1),
        ("mph", "m/s", 0.44704),
        ("RPM", "rad/s", 0.1047198),
        ("°", "rad", 0.01745329),
        ("%", "unitless", 0.01),
    ],
)
def test_openmdao_knows_the_size_of_each_spelling(spelling, si, size):
    units = read(f"x [{spelling}],y\n1,2\n").units["x"]
    assert unit_conversion(units, si) == pytest.approx((size, 0), rel=1e-5)


@pytest.mark.parametrize("spelling", ["°C", "ºC", "℃", "deg C", "deg_C", "degrees C", "degC"])
def test_celsius(spelling):
    assert read(f"T [{spelling}],y\n1,2\n").units == {"T": "degC"}


@pytest.mark.parametrize("spelling", ["psig", "10^3 N", "m**0.5", "MPa*m**0.5", "kg/m**3", "USD/t"])
def test_other_units_are_kept_as_they_are(spelling):
    assert read(f"x [{spelling}],y\n1,2\n").units == {"x": spelling}
