"""Checks on units, which may come from the header of anybody's file."""

import re

from openmdao.utils.units import is_compatible, valid_units

# OpenMDAO evaluates units as Python, so only names, numbers and products of them get that far.
_PLAIN = re.compile(r"(?:[A-Za-z%](?:[A-Za-z0-9]|_(?!_))*+(?!\.)|\d++(?:\.\d+)?+|[*/() -])++")


def are_units(text: object) -> bool:
    """Whether OpenMDAO knows these units."""
    try:
        return isinstance(text, str) and bool(_PLAIN.fullmatch(text)) and valid_units(text)
    except Exception:
        return False


def are_convertible(given: str, wanted: str | None) -> bool:
    """Whether a value in ``given`` units can be expressed in ``wanted`` ones."""
    return wanted is not None and are_units(given) and is_compatible(given, wanted)


def of_a_difference(units: str | None) -> str | None:
    """Return units in which a difference converts with no offset."""
    return {"degC": "degK", "degF": "degR"}.get(units or "", units)
