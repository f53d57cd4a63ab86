"""Column headings: a name, the index of an array's entry, and units, as in ``k[0] [W/m/K]``."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from urllib.parse import quote, unquote

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.cells import is_value
from openmdao_cribdo.files.table import Table
from openmdao_cribdo.files.units import spelled

_WEIGHT_MARKS = ("sample weight", "sample_weight")
_HEADING = re.compile(
    r"(?P<name>.+?)(?P<index>(?:\[\d{1,9}\])*)"
    r"(?: ?\[(?P<square>[^\[\]]*)\]| \((?P<round>(?:[^()]|\([^()]*\))*)\))?"
)
# Force(kN), but not a function such as u(t) or max(F).
_UNSPACED = re.compile(r"(?!(?:ln|log\d*|sqrt|abs|min|max|mean|std)\()([^(]*[^ (])\((?!t\))(.+)\)")
_PLAIN_NAME = re.compile(r"[^\W\d][\w.:/*^-]*(?: [\w.:/*^-]+)*")
_PLAIN_UNIT = re.compile(r"(?!\d+$)[\w°(][\w°.()/*^-]*")


@dataclass(frozen=True)
class Variable:
    """An input, and the positions of its columns in the order of its flattened entries."""

    positions: list[int]
    shape: tuple[int, ...] = ()
    unit: str | None = None
    is_weight: bool = False


def with_unit(heading: str, cell: str) -> str:
    """Return a heading joined with its cell in a row of units."""
    own, both = _HEADING.fullmatch(heading), _HEADING.fullmatch(f"{heading} [{cell}]")
    if not own or not both or _unit(both) in (None, _unit(own)):
        return heading
    if own["square"] or spelled(own["round"] or ""):
        raise ValueError(f"{heading!r} has other units, {cell!r}, in the row below. Keep one.")
    return both[0]


def spaced_units(headings: list[str], asked: list[str]) -> list[str]:
    """Return ``Force(kN)`` as ``Force (kN)``, unless it is ``asked`` for or has a namesake."""
    stems = Counter(re.split(r" ?[(\[]", heading)[0] for heading in headings)
    return [
        f"{m[1]} ({m[2]})"
        if m and (spelled(m[2]) or m[2] == "-") and stems[m[1]] < 2 and h not in asked
        else h
        for h, m in zip(headings, map(_UNSPACED.fullmatch, headings), strict=True)
    ]


def variables(headings: list[str]) -> dict[str, Variable]:
    """Return what the headings name. A repeated one has several positions but no shape."""
    groups: dict[str, list[tuple[int, re.Match[str]]]] = defaultdict(list)
    for position, heading in enumerate(headings):
        if match := _HEADING.fullmatch(heading):
            groups[_unquoted(match["name"])].append((position, match))
    found: dict[str, Variable] = {}
    for name, group in groups.items():
        if name not in found and (whole := _whole(group)):
            found[name] = whole
            continue
        for at, match in group:  # not one input: "x[1]" without "x[0]", or "T (min)" by "T (max)"
            own = name + match["index"] if match["index"] or name in found else match[0]
            unit = _unit(match) if match["index"] else None
            twins = found[own].positions if own in found else []
            found[own] = Variable([*twins, at], (), unit, match["square"] in _WEIGHT_MARKS)
    return dict(sorted(found.items(), key=lambda item: min(item[1].positions)))


def _whole(group: list[tuple[int, re.Match[str]]]) -> Variable | None:
    entries = {tuple(map(int, re.findall(r"\d+", m["index"]))): at for at, m in group}
    units = {_unit(match) for _, match in group}
    if len(entries) < len(group) or len(units) > 1 or len(set(map(len, entries))) > 1:
        return None
    shape = tuple(max(axis) + 1 for axis in zip(*entries, strict=True))
    if math.prod(shape) != len(entries):
        return None
    is_weight = group[0][1]["square"] in _WEIGHT_MARKS
    return Variable([entries[index] for index in sorted(entries)], shape, units.pop(), is_weight)


def _unit(match: re.Match[str]) -> str | None:
    unit = (match["square"] or match["round"] or "").strip()
    return None if unit in ("", "-", "--", "1") else spelled(unit) or _unquoted(unit)


def _unquoted(text: str) -> str:
    quoted = re.fullmatch(r"'(.*)'", text.strip())
    return unquote(quoted[1], errors="surrogatepass") if quoted else text.strip()


def _quoted(text: str) -> str:
    """Return text in a form that no spreadsheet evaluates and no separator splits."""
    kept = "=+@:/*^!?<>&$"
    parts = (c if c.isalnum() else quote(c, kept, errors="surrogatepass") for c in text)
    return f"'{''.join(parts)}'"


def flattened(table: Table, *, spaces: bool = True) -> tuple[list[str], Array]:
    """Return the headings and a matrix with a column for each. ``variables`` is the inverse."""
    gap = " " if spaces else ""
    headings, blocks = [], []
    for name, values in table.columns.items():
        plain = _PLAIN_NAME.fullmatch(name) and not is_value(name) and (spaces or " " not in name)
        label, suffix = name if plain else _quoted(name), ""
        if (unit := table.units.get(name)) is not None:
            plain = _PLAIN_UNIT.fullmatch(unit) and unit not in _WEIGHT_MARKS
            suffix = f"{gap}[{unit if plain and spelled(unit) in (None, unit) else _quoted(unit)}]"
        for index in np.ndindex(values.shape[1:]):
            headings.append(label + "".join(f"[{i}]" for i in index) + suffix)
        blocks.append(values.reshape(len(values), -1))
    if table.weights is not None:
        name = "weight"
        while name in table.columns:
            name += "_"
        headings.append(f"{name}{gap}[{_WEIGHT_MARKS[not spaces]}]")
        blocks.append(table.weights[:, None])
    return headings, np.hstack(blocks)
