"""Units as engineers spell them, in OpenMDAO's spelling."""

import re

# Each of OpenMDAO's names, followed by other spellings of it.
_SPELLINGS = """
    s sec secs second seconds Sec, min mins minute minutes mn, h hr hrs hour hours, d dy day days,
    yr years, ms msec, m meter meters metre metres, um micron microns, inch in inches, ft feet foot,
    deg ° degree degrees degT Deg DEG, rad radian radians, degC °C ℃ Celsius, degF °F ℉, degR °R,
    K °K kelvin, kg Kg KG, t tonne tonnes, lb lbs, kN KN, klbf kip kips, kPa KPa kpa, MPa Mpa MPA,
    GPa Gpa, psi psia PSI, kpsi ksi, kW KW kw, Hz hz, rpm RPM, kn kts knots, ohm Ω Ohm, percent %,
    N*m Nm, kN*m kNm KNm, MN*m MNm, N*mm Nmm, N*s Ns, W*h Wh, kW*h kWh, MW*h MWh, mi/h mph, km/h kph
"""
_NAMES = {other: e.split()[0] for e in _SPELLINGS.split(",") for other in e.split()}
_KNOWN = re.compile(
    r"[GMkhdcmun]?(m|g|s|N|Pa|J|W|Hz|V|A|L|bar|rad|mol|ohm)|lb[fm]|slug|psf|atm|hp|Btu|n?mi|mo|year"
    r"|degK|knot|rev|[CF]"
)
_SIGNS = str.maketrans("µμº\u2126\u2212⁻¹²³⁴·⋅\u00d7", "uu°Ω--1234...")
_FACTOR = re.compile(r"((?:[^\W\d]|[°℃℉%])+)(?:(?:\^|\*\*)?(-?\d)|\^\((-?\d)\))?")


def spelled(text: str) -> str | None:
    """Return units as OpenMDAO spells them, or None if they are not all among the usual ones."""
    text = re.sub(r"(?:°|[dD]eg(?:rees?)?)[ _]?([CFKR])\b", r"°\1", text.translate(_SIGNS))
    names = [match[1] for match in _FACTOR.finditer(text)]
    if not names or not all(name in _NAMES or _KNOWN.fullmatch(name) for name in names):
        return None
    text = re.sub(r" *([/*]) *", r"\1", _FACTOR.sub(_factor, text))
    # Only a star is a plain product: W/m-K and W/m K mean W/(m*K), where W/m*K does not.
    text = re.sub(r"/((?:\w+(?:\*\*-?\d)?[-. ]+)+\w+(?:\*\*-?\d)?)", r"/(\1)", text)
    text = re.sub(r"(?<=[\w)])[-. ]+(?=[A-Za-z(])", "*", text)
    return text if re.fullmatch(r"(1/)?([A-Za-z*/()]|\*\*-?\d(?!\w))+", text) else None


def _factor(match: re.Match[str]) -> str:
    name, power = _NAMES.get(match[1], match[1]), match[2] or match[3]
    if not name.isalpha() and match[0] != match.string:  # kg/kWh
        name = f"({name})"
    follows = match.string[match.end() :][:1].isalpha()  # W/m2K
    return name + (f"**{power}" if power else "") + " " * follows
