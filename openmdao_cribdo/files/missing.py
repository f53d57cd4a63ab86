"""Codes that stand for a missing value: those that the user declares, and those that look it."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.table import Request, Table

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 11) for part in range(5)]
_ALIKE = [int(digit * length) for digit in "78" for length in range(3, 7)]
_OTHERS = [999.25, 6999, 7999, 9998, 32767, 32768, 65535, 1e20, 1e30, 1e35, 1e37, 1e38, 9.96921e36]
_USUAL_CODES = np.unique(np.outer([1, -1], [*_NINES, *_ALIKE, *_OTHERS]))


def without_missing(table: Table, request: Request) -> Table:
    """Leave out the rows that hold a declared code. Note them, and any code that may remain."""
    columns = dict(table.columns)
    if table.weights is not None and request.weights is not None:
        columns[request.weights] = table.weights
    held = {}
    for name, values in columns.items():  # A reader of text has put NaN for each code.
        coded = np.isin(values, request.codes(name)[0]) | np.isnan(values) & bool(request.missing)
        held[name] = coded.reshape(len(values), -1).any(axis=1)
    if counts := ", ".join(f"{n!r} in {rows.sum():,}" for n, rows in held.items() if rows.any()):
        kept = ~np.any(list(held.values()), axis=0)
        if not kept.any():
            raise ValueError(f"every row has a missing value ({counts}). Choose other columns=.")
        if table.population is not None:
            raise ValueError("the weights are absolute probabilities: no row can be left out.")
        note = f"left out {(~kept).sum():,} of {len(kept):,} rows for a missing value ({counts})."
        columns = {name: values[kept] for name, values in table.columns.items()}
        weights = None if table.weights is None else table.weights[kept]
        table = Table(columns, table.units, weights, notes=[*table.notes, note])
    for name, values in table.columns.items() if request.missing != () else ():
        entries = values.reshape(len(values), -1).T
        if codes := sorted({code for entry in entries for code in _stray_codes(entry)}):
            table.notes.append(
                f"{np.isin(values, codes).sum():,} value(s) of {name!r} look like a code for a "
                f"missing value, but were read as samples. Leave their rows out with "
                f"missing={codes}, or give missing=[] if they are real."
            )
    return table


@np.errstate(all="ignore")
def _stray_codes(values: Array) -> list[float]:
    """Return the usual codes that are far from the other values, and extremes that recur."""
    usual = _USUAL_CODES[np.searchsorted(_USUAL_CODES[:-1], values)] == values
    codes, rest = np.unique(values[usual]).tolist(), values[~usual]
    if not rest.size or (len(values) < 4 and len(set(rest)) < 2):
        return codes if len(codes) == 1 and len(values) > 3 else []
    recurring = _recurring_ends(rest)
    rest = rest[~np.isin(rest, recurring)]
    scatter = min(np.ptp(rest), 5 * rest.std())
    return recurring + [c for c in codes if np.abs(rest - c).min() > max(scatter, abs(c) / 3)]


def _recurring_ends(values: Array) -> list[float]:
    """Return each whole extreme that recurs more than its neighbours, beyond a gap in the tail."""
    ends = [end for end in (values.min(), values.max()) if end % 1 == 0 and not 0 <= end < 100]
    found = []
    for end in (end for end in ends if np.count_nonzero(values == end) > 1):
        distances, counts = np.unique(np.abs(values - end), return_counts=True)
        near = slice(1, 1 + np.clip(len(counts) // 2, 3, 10))
        spans = max(8 / counts[0], 1)  # A pair needs a wider gap than many do.
        gap = len(counts) > 2 and spans * np.ptp(distances[near]) < distances[1]
        found += [float(end)] if gap and counts[0] > np.median(counts[near]) else []
    return found
