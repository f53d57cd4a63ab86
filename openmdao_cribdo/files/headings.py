"""Column headings: a name, the index of an array's entry, and units, as in ``k[0] [W/m/K]``."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import quote, unquote

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.cells import is_value
from openmdao_cribdo.files.table import Table

_WEIGHT_MARKS = ("sample weight", "sample_weight")
_HEADING = re.compile(
    r"(?P<name>.+?)(?P<index>(?:\[\d{1,9}\])*)"
    r"(?: ?\[(?P<square>[^\[\]]*)\]| \((?P<round>(?:[^()]|\([^()]*\))*)\))?"
)
_PLAIN_NAME = re.compile(r"[^\W\d][\w.:/*^-]*(?: [\w.:/*^-]+)*")
_PLAIN_UNIT = re.compile(r"(?!\d+$)[\w°(][\w°.()/*^-]*")


@dataclass(frozen=True)
class Variable:
    """An input, and the positions of its columns in the order of its flattened entries."""

    positions: list[int]
    shape: tuple[int, ...] = ()
    unit: str | None = None
    is_weight: bool = False


def has_unit(heading: str) -> bool:
    """Return whether a heading ends with units in square brackets."""
    match = _HEADING.fullmatch(heading)
    return match is not None and match["square"] is not None


def variables(headings: list[str]) -> dict[str, Variable]:
    """Return what the headings name. A repeated one has several positions but no shape."""
    groups: dict[str, list[tuple[int, re.Match[str]]]] = defaultdict(list)
    for position, heading in enumerate(headings):
        if match := _HEADING.fullmatch(heading):
            groups[_unquoted(match["name"])].append((position, match))
    found: dict[str, Variable] = {}
    for name, group in groups.items():
        for own, variable in _named(name, group):
            repeated = own in found
            found[own] = (
                Variable(found[own].positions + variable.positions) if repeated else variable
            )
    return dict(sorted(found.items(), key=lambda item: min(item[1].positions)))


def _named(name: str, group: list[tuple[int, re.Match[str]]]) -> Iterator[tuple[str, Variable]]:
    if whole := _whole(group):
        yield name, whole
        return
    # Not one input: "x[1]" without "x[0]", or "T (min)" beside "T (max)".
    for position, match in group:
        if match["index"]:
            yield name + match["index"], Variable([position], unit=_unit(match))
        else:
            yield match[0], Variable([position], is_weight=match["square"] in _WEIGHT_MARKS)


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
    return None if unit in ("", "-", "1") else _unquoted(unit)


def _unquoted(text: str) -> str:
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] == "'":
        return unquote(text[1:-1], errors="surrogatepass")
    return text


def _quoted(text: str) -> str:
    """Return text in a form that no spreadsheet evaluates and no separator splits."""
    kept = "=+@:/*^!?<>&$"
    parts = (c if c.isalnum() else quote(c, kept, errors="surrogatepass") for c in text)
    return f"'{''.join(parts)}'"


def flattened(table: Table, *, spaces: bool = True) -> tuple[list[str], Array]:
    """Return the headings and a matrix with a column for each. ``variables`` is the inverse."""
    gap = " " if spaces else ""
    headings = []
    blocks = []
    for name, values in table.columns.items():
        plain = _PLAIN_NAME.fullmatch(name) and not is_value(name) and (spaces or " " not in name)
        label, suffix = name if plain else _quoted(name), ""
        if (unit := table.units.get(name)) is not None:
            plain = _PLAIN_UNIT.fullmatch(unit) and unit not in _WEIGHT_MARKS
            suffix = f"{gap}[{unit if plain else _quoted(unit)}]"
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
