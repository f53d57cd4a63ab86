"""A fixed set of samples of the uncertain inputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import RiskWarning, suggestion
from openmdao_cribdo.files.formats import read_table, write_table
from openmdao_cribdo.files.paths import PathLike, naming
from openmdao_cribdo.files.table import Request, Table
from openmdao_cribdo.measures.validation import as_samples, as_weights, normalised
from openmdao_cribdo.uncertainty.joint import JointDistribution, checked_units

Codes = float | str | Sequence[float | str]


@dataclass(frozen=True)
class Origin:
    """How a sample set was drawn, so that more can be drawn."""

    uncertainty: JointDistribution
    method: str
    seed: int


class MeasuredColumn(np.ndarray):
    """Values with their units, which indexing, sorting and copying keep, and arithmetic drops."""

    units: str | None = None
    is_weighted = False

    def __array_finalize__(self, source: Any) -> None:
        vars(self).update(vars(source) if isinstance(source, MeasuredColumn) else {})

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if isinstance(result, MeasuredColumn):  # changed in place
            result.units = None
        return result[()] if return_scalar else result

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class SampleSet:
    """Named, read-only arrays with one sample per row.

    Parameters
    ----------
    mapping : mapping or DataFrame
        For each input's name, its samples along axis 0.
    weights : array_like, optional
        One relative weight per sample.
    units : mapping, optional
        OpenMDAO units by name. An input with no entry is in the model's own units.
    """

    is_measured = True  # Then a column brings its units to `fitted`.

    def __init__(
        self,
        mapping: Mapping[str, ArrayLike] | Any,
        weights: ArrayLike | None = None,
        units: Mapping[str, str | None] | None = None,
    ) -> None:
        if not hasattr(mapping, "items"):
            raise TypeError(
                f"SampleSet takes a mapping of names to arrays, got {type(mapping).__name__}. "
                "To load a file, use SampleSet.read(path)."
            )
        self._columns: dict[str, Array] = {}
        for name, values in mapping.items():
            if not isinstance(name, str) or not name or name in self._columns:
                raise ValueError(f"Each input needs a name of its own, as text; got {name!r}.")
            self._columns[name] = _frozen(as_samples(f"Input {name!r}", values, finite=True))
        lengths = {name: len(values) for name, values in self._columns.items()}
        if not lengths:
            raise ValueError("A SampleSet needs at least one input, and the mapping is empty.")
        if len(set(lengths.values())) > 1:
            raise ValueError(f"All inputs need the same number of samples, got lengths {lengths}.")
        self._weights = (
            None if weights is None else _frozen(as_weights("weights", weights, len(self)))
        )
        self._units = checked_units(units, self._columns)
        self.origin: Origin | None = None  # None for measured data.
        # Set when the weights are probabilities that must not be rescaled: likelihood ratios
        # over the number of draws, or a part of a larger set. It is that number of draws.
        self.population: int | None = None
        self.part_of: SampleSet | None = None

    @classmethod
    def read(
        cls,
        path: PathLike,
        weights: str | None = None,
        *,
        columns: Sequence[str] | None = None,
        header_row: int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        missing: Codes | Mapping[str, Codes] | None = None,
    ) -> SampleSet:
        """Read a table in text or a workbook, an npz, a recorder file or a SamplingGroup's store.

        The result is measured data: no more samples can be drawn from it. What is ambiguous or
        not a number raises a ValueError that gives the row, the column and the fix.

        Parameters
        ----------
        path : str or Path
            The file. Its content decides the format.
        weights : str, optional
            The column of relative weights. Weights that ``write`` stored are found without it.
        columns : sequence of str, optional
            The names to read, without units. By default, every column that has numbers.
        header_row : int, optional
            The row of names, counted from 1.
        decimal : {".", ","}, optional
            The decimal mark. The other mark may then set off thousands.
        encoding : str, optional
            The encoding of a text file that has no byte-order mark, such as ``"cp1250"``.
        sheet : str, optional
            The name of the worksheet.
        missing : sequence of float or str, or a mapping of them by column, optional
            Codes for a missing value, such as ``[-999, "NA"]``. A row that has one in a column
            that is read is left out, and a RiskWarning says how many were.
        """
        request = Request(weights, columns, header_row, decimal, encoding, sheet, missing)
        table = read_table(path, request)
        with naming(path):
            samples = cls(table.columns, table.weights, table.units)
        for note in table.notes:
            warnings.warn(f"{path}: {note}", RiskWarning, stacklevel=2)
        return with_provenance(samples, None, table.population)

    def write(self, path: PathLike) -> None:
        """Write a ``.csv``, ``.tsv``, ``.dat``, ``.txt``, ``.xlsx`` or ``.npz`` file in one step.

        ``read`` gives back the same names, values, units and weights, bit for bit. The
        ``Uncertainty`` that the samples were drawn from is not stored.
        """
        write_table(path, Table(self._columns, self._units, self._weights, self.population))

    @property
    def weights(self) -> Array | None:
        """The weights as they were given, or None when the samples are equally likely."""
        return self._weights

    @property
    def units(self) -> dict[str, str]:
        """The units of those inputs that have any."""
        return dict(self._units)

    @property
    def probabilities(self) -> Array | None:
        """Each sample's probability, or None when all are 1 / len(self)."""
        if self._weights is None or self.population is not None:
            return self._weights
        return normalised(self._weights)

    @property
    def whole(self) -> SampleSet:
        """The set that these samples were taken from, or else themselves."""
        return self if self.part_of is None else self.part_of

    def keys(self) -> list[str]:
        """Return the names of the inputs."""
        return list(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            raise KeyError(f"The samples have no input {name!r}. {suggestion(name, self)}")
        if not self.is_measured or (name not in self._units and self._weights is None):
            return self._columns[name]
        column = self._columns[name].view(MeasuredColumn)
        column.units, column.is_weighted = self._units.get(name), self._weights is not None
        return column

    def __repr__(self) -> str:
        weighted = "" if self._weights is None else "weighted "
        return f"<SampleSet of {len(self):,} {weighted}samples of {', '.join(self)}>"


def _frozen(values: Array) -> Array:
    copy = np.array(values, order="C")
    copy.flags.writeable = False
    return copy


def with_provenance(
    samples: SampleSet, origin: Origin | None, population: int | None = None
) -> SampleSet:
    """Record on a new set where it came from, and return it."""
    samples.origin, samples.population = origin, population
    return samples


def subset(samples: SampleSet, index: Array) -> SampleSet:
    """Return some of the samples, each with the probability that it has in the whole set."""
    mass = samples.probabilities
    weights = np.full(len(index), 1 / len(samples)) if mass is None else mass[index]
    part = SampleSet({name: samples[name][index] for name in samples}, weights, samples.units)
    part.part_of, part.is_measured = samples.whole, samples.is_measured
    return with_provenance(part, samples.origin, samples.population or len(samples))
