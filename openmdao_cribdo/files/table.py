"""What every format reads and writes, the choice of columns, and the size limits."""

import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import suggestion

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


@dataclass(frozen=True)
class Request:
    """The arguments of ``SampleSet.read`` after the path."""

    weights: str | None = None
    columns: Sequence[str] | None = None
    header_row: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def choose(self, known: Collection[str]) -> list[str]:
        """Return the names to read: those asked for or else all, and the weights' column."""
        names = list(known if self.columns is None else self.columns)
        if self.weights is not None:
            names.append(self.weights)
        for name in names:
            if name not in known:
                raise ValueError(f"there is no column {name!r}. {suggestion(name, known)}")
        return list(dict.fromkeys(names))

    def table(
        self,
        columns: dict[str, Array],
        units: dict[str, str],
        stored_weights: Array | None = None,
        population: int | None = None,
    ) -> Table:
        """Return the columns that were read as a table, with the weights taken out of them."""
        weights = stored_weights
        if self.weights is not None:
            if stored_weights is not None:
                raise ValueError(
                    f"the file has its own weights, so {self.weights!r} cannot be the weights. "
                    "Leave out weights=."
                )
            weights = columns[self.weights]
        inputs = {name: values for name, values in columns.items() if name != self.weights}
        if not inputs:
            raise ValueError("there is no column of numbers, other than weights, to be samples.")
        return Table(inputs, {n: units[n] for n in inputs if n in units}, weights, population)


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
