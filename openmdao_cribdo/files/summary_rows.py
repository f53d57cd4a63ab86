"""Rows that would pass for samples: a total or a mean below them, and more of the header above."""

import re

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.cells import DATE, is_number, last_digit
from openmdao_cribdo.files.grid import Grid

_LAST_ROWS = 12
# With no telling label, a row is a summary if a sample would match as well only so seldom.
_CHANCE, _CHANCE_IF_SET_OFF = 3e-5, 3e-3  # by an empty row, its label or more digits
_WORDS = (
    r"(grand |sub-?)?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std\.? ?(dev)?"
    r"|stdev|standard deviation|summe|gesamt|mittelwert|moyenne"
    r"|\d+ ?(%|th)[ -]?(fractile|percentile|quantile)"
)
_ORDERED = ("minimum", "median", "maximum")
_LABEL = re.compile(rf"({_WORDS})[.:]?", re.I)
_HINT = re.compile(
    rf"\b({_WORDS}|s\.?d|dev(iation)?|co?v|variance|overall|count|range|n=\d+"
    r"|m[aá](x|ss)im\w+|m[ií]nim\w+|medel|medi[ao]|ø|平均|最[大小])\b",
    re.I,
)


def check_first_row(grid: Grid, values: dict[int, Array]) -> list[str]:
    """Note a first row with a word above dates, or with an odd label and a value far from all."""
    for position, column in enumerate(grid.columns):
        first, *rest = column.split("\n", 50)[:50]
        if position in values or len(rest) < 2 or not _breaks_series(rest, first, position == 0):
            continue
        far = (abs(v[0] - v[1]) > 10 * np.ptp(v[1:]) > 0 for v in values.values())
        if all(map(DATE.fullmatch, rest)) or any(far):
            doubt = f"the row was read as a sample, but {first!r} is unlike the labels below it"
            return [f"{grid.place(0, position)}: {doubt}. Delete it if it is part of the header."]
    return []


def check_no_summary(grid: Grid, values: dict[int, Array]) -> list[str]:
    """Refuse a summary row. ``values`` has the columns that were read, by position.

    A table of numbers alone may be a stored sample set, which must open. It gets a note, and so
    does a row with an odd label that may match by chance.
    """
    count, matrix = len(grid.rows), np.array(list(values.values()))
    complete = np.isfinite(matrix).all(axis=0)
    samples = np.compress(complete, matrix, axis=1)
    ends = [column.rsplit("\n", 50)[-50:] for column in grid.columns]
    labels = {position: cells for position, cells in enumerate(ends) if position not in values}
    rounding = np.array(
        [min(map(last_digit, ends[position][:-1][:5] or "1")) for position in values]
    )
    notes, top = [], count  # the first of a run of rows whose labels tell
    for line in range(max(count - _LAST_ROWS, 0), count):
        at, top, named, worded, odd = line - count, min(top, line), None, False, False
        for position, cells in labels.items():
            once = cells.count(cells[at]) == 1 or "total" in cells[at].lower()
            named = position if once and _LABEL.fullmatch(cells[at]) else named
            earlier = cells[: top - count]
            worded |= bool(_HINT.search(cells[at])) and not _HINT.search("\n".join(earlier))
            odd |= _breaks_series(earlier, cells[at], position < min(values))
        steps = np.array([last_digit(ends[position][at]) for position in values])
        set_off = grid.rows[line] - 1 in grid.empty_rows or (steps < rounding).any()
        limit = _CHANCE_IF_SET_OFF if set_off or odd else _CHANCE
        what, chance = min(
            (
                _statistic(matrix[:, line], above, steps, worded * rounding, worded, odd)
                for above in (samples[:, : complete[:end].sum()] for end in sorted({top, line}))
            ),
            key=lambda found: found[1],
        )
        is_summary = named is not None or (what and (worded or chance < limit))
        stored = not grid.empty_rows.size and all(is_number(cells[at]) for cells in ends)
        if stored if is_summary else what and odd:
            place = grid.place(line, min(values))
            notes.append(
                f"{place}: the row is the {what} of those above. Delete it if it is a summary."
            )
        elif is_summary:
            why = f"the {what} of the rows above" if what else "labelled as one"
            raise ValueError(
                f"{grid.place(line, min(values) if named is None else named)}: the row is a "
                f"summary, for it is {why}. Delete it; if it is a sample, move it up or relabel it."
            )
        top = top if (worded or odd) and top > 1 else count
    return notes[:1]


def _breaks_series(above: list[str], last: str, leading: bool) -> bool:
    """Return whether a word follows labels that count, as SD follows A, B, C or S1, S2, S3."""
    if len(above) < 2 or (not leading and any(map(is_number, above))):  # data that is not read
        return False
    series = [r".*\d.*", "[A-Y]", "[a-y]"] + [""] * leading
    followed = [each for each in series if all(re.fullmatch(each, label) for label in above)]
    return any(not re.fullmatch(f"{each}|[Zz]", last) for each in followed)


@np.errstate(all="ignore")
def _statistic(
    row: Array, above: Array, steps: Array, rounding: Array, worded: bool, odd: bool
) -> tuple[str | None, float]:
    """Return the statistic that a row gives to its last digit, and a sample's chance of that."""
    if (count := above.shape[1]) < (2 if worded or odd else 3):
        return None, np.inf
    mean, spread = above.mean(axis=1), above.std(axis=1, ddof=1)
    low, high = above.min(axis=1), above.max(axis=1)
    deviations = [spread, spread * np.sqrt(1 - 1 / count)]
    known = {"sum": [mean * count], "mean": [mean], "standard deviation": deviations}
    if worded or odd:
        known |= {"median": [np.median(above, axis=1)], "count": [np.full_like(mean, count)]}
        known |= {"minimum": [low], "maximum": [high], "range": [high - low]}
        known |= {"variance": [d**2 for d in deviations], "standard error": [spread / count**0.5]}
        known["coefficient of variation"] = [k * d / mean for d in deviations for k in (1, 100)]
    steps, fits = np.maximum(steps, 1e-12 * abs(row)), {}
    for name, results in known.items():
        slack = 0.501 * steps + rounding * count ** (0.5 if name == "sum" else -0.5)
        fits[name] = (abs(np.array(results) - row) <= slack).any(axis=0)
    best = max(fits, key=lambda name: fits[name].sum())
    found = fits["sum"] | fits["mean"] if best in ("sum", "mean") else fits[best]
    found = found[np.isfinite(row) & ((row != low) | (row != high))]  # A constant tells nothing.
    chances = np.fmin(steps / spread / (1 + ((row - mean) / spread) ** 4), 1)
    chances[(abs(row - (low + high) / 2) <= steps) | (row == 0)] = 1  # a design's centre, or nil
    chances[(above == row[:, None]).any(axis=1) & (best in _ORDERED)] = 1  # a test, repeated
    enough = found.size and found.mean() >= (0.5 if rounding.any() else 1)
    return (best, chances.prod()) if enough else (None, np.inf)
