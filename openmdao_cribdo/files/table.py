"""What every format reads and writes, the options of reading, and the size limits."""

import zipfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice, check_count, suggestion

MAX_BYTES = 512 * 2**20
MAX_CELLS = 50_000_000
_TOO_LARGE = "Use fewer samples, or keep them in arrays and call SampleSet(mapping)."


@dataclass(frozen=True)
class Table:
    """Samples by name. ``population`` is set when the weights are absolute probabilities."""

    columns: dict[str, Array]
    units: dict[str, str] = field(default_factory=dict)
    weights: Array | None = None
    population: int | None = None
    notes: list[str] = field(default_factory=list)  # what the user must be warned of


@dataclass
class Request:
    """The arguments of ``SampleSet.read`` after the path, checked."""

    weights: str | None = None
    columns: Collection[str] | None = None
    header_row: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.weights, str | None):
            raise TypeError(f"weights must be a column's name, got {type(self.weights).__name__}.")
        if not isinstance(self.sheet, str | None):
            raise TypeError(f"sheet must be a sheet's name, got {self.sheet!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")
        if self.header_row is not None:
            self.header_row = check_count("header_row", self.header_row)
        if self.columns is not None:
            self.columns = names = _several(self.columns)
            if not names or not all(isinstance(name, str) for name in names):
                raise ValueError(f"columns must be one or more names, got {list(names)}.")
        if isinstance(self.missing, Mapping):
            self.missing = {name: _codes(codes) for name, codes in self.missing.items()}
        elif self.missing is not None:
            self.missing = _codes(self.missing)

    @property
    def names(self) -> list[str]:
        """Every name that the options mention."""
        coded = self.missing if isinstance(self.missing, dict) else ()
        return [*(self.columns or ()), *([] if self.weights is None else [self.weights]), *coded]

    def codes(self, name: str) -> tuple[list[float], set[str]]:
        """Return the numbers and the texts that stand for a missing value in a column."""
        codes = self.missing.get(name, ()) if isinstance(self.missing, dict) else self.missing or ()
        return [c for c in codes if isinstance(c, float)], {c for c in codes if isinstance(c, str)}

    def choose(self, known: Collection[str]) -> list[str]:
        """Return the names to read: those asked for or else all, and the weights' column."""
        for name in self.names:
            if name not in known:
                raise ValueError(f"there is no column {name!r}. {suggestion(name, known)}")
        return list(dict.fromkeys([*(self.columns or known), *filter(None, [self.weights])]))

    def table(
        self,
        columns: dict[str, Array],
        units: dict[str, str],
        stored_weights: Array | None = None,
        population: int | None = None,
    ) -> Table:
        """Return the columns that were read as a table, with the weights taken out of them."""
        if self.weights is not None and stored_weights is not None:
            raise ValueError("the file has its own weights. Leave out weights=.")
        weights = stored_weights if self.weights is None else columns[self.weights]
        inputs = {name: values for name, values in columns.items() if name != self.weights}
        if not inputs:
            raise ValueError("there is no column of numbers, other than weights, to be samples.")
        return Table(inputs, {n: units[n] for n in inputs if n in units}, weights, population)


def _several(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _codes(given: Any) -> tuple[float | str, ...]:
    """Return each code as a finite number, or else as text in lower case."""
    codes: list[float | str] = []
    for code in _several(given):
        if isinstance(code, bool) or not isinstance(code, str | int | float | np.number):
            raise TypeError(f"missing takes numbers or text, such as [-999, 'NA'], got {code!r}.")
        codes.append(str(code).strip().lower())
        with suppress(ValueError):
            codes[-1] = float(code) if np.isfinite(float(code)) else codes[-1]
    return tuple(codes)


def check_bytes(count: int, what: str = "the file") -> None:
    """Refuse a file above the size limit."""
    if count > MAX_BYTES:
        raise ValueError(f"{what} is above the limit of {MAX_BYTES / 2**20:g} MiB. {_TOO_LARGE}")


def check_unpacked(archive: zipfile.ZipFile) -> None:
    """Refuse an archive by its stated unpacked size, beyond which zipfile reads nothing."""
    check_bytes(sum(member.file_size for member in archive.infolist()), "the unpacked file")


def check_cells(count: int) -> None:
    """Refuse a table with too many rows times columns."""
    if count > MAX_CELLS:
        raise ValueError(f"the table is above the limit of {MAX_CELLS:,} cells. {_TOO_LARGE}")
