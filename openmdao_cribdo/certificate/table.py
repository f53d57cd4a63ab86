"""A certificate's risks as one table, with those that bind first."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from openmdao_cribdo.certificate.findings import VERDICTS, CertifiedRisk, Findings
from openmdao_cribdo.certificate.wording import aligned, described, shown, with_error
from openmdao_cribdo.measures.risk import PROBABILITIES

_MOST_ROWS = 15
# A probability is near its limit above a tenth of it, and another measure within a hundredth.
_NEAR_PROBABILITY, _NEAR_VALUE = 0.1, 0.01
_PER_ENTRY = (
    *("threshold", "estimate", "lower", "upper", "limit", "sampled_value", "pof", "bpof"),
    *("quantile", "superquantile", "buffer", "reliability_index"),
)


class Row(NamedTuple):
    """A risk, cut down to its entry that is nearest to its limit if it has limits on several."""

    name: str
    risk: CertifiedRisk
    slack: float  # Below 1, the entry is near its limit or past it.
    entries: str
    path: str  # The risk's name, without its entry.


def rows_of(certificate: Findings) -> list[Row]:
    """Return the risks with the worst verdict first, and then with the least slack."""
    order = (*VERDICTS, None)
    rows = [_row(name, risk) for name, risk in certificate.risks.items()]
    return sorted(rows, key=lambda row: (order.index(row.risk.verdict), row.slack))


def table(rows: list[Row]) -> list[str]:
    cells = [("risk", "measure", "estimate", "interval", "limit", "verdict", "")]
    for name, risk, _, entries, _ in rows[:_MOST_ROWS]:
        digits = 3 if risk.measure in PROBABILITIES else 5
        estimate, lower, upper = (shown(v, digits) for v in (risk.estimate, risk.lower, risk.upper))
        limit = (shown(risk.limit), risk.verdict) if risk.verdict else ("", "")
        cells.append((name, described(risk), estimate, f"{lower} to {upper}", *limit, entries))
    lines = aligned(cells)
    if rest := Counter(row.risk.verdict or "no limit" for row in rows[_MOST_ROWS:]):
        counts = ", ".join(f"{verdict}: {count:,}" for verdict, count in rest.items())
        lines.append(f"and {rest.total():,} more in risks ({counts})")
    return lines


def full_cells(certificate: Findings) -> list[list[Any]]:
    """Return the table for a page, which has room for more digits and columns."""
    head = ["risk", "measure", "limit", "on its own samples", "estimate", "interval", "verdict"]
    cells: list[list[Any]] = [[*head, "price", ""]]
    for name, risk, _, entries, _ in rows_of(certificate):
        own = None if np.isnan(risk.sampled_value).all() else risk.sampled_value
        verdict = (risk.verdict or "no limit") + " (in-sample)" * risk.in_sample
        found = [risk.estimate, f"{shown(risk.lower)} to {shown(risk.upper)}", verdict]
        price = None
        if risk.price is not None:
            price = with_error(np.nansum(risk.price), np.nansum(risk.price_error))
        cells.append([name, described(risk), risk.limit, own, *found, price, entries])
    return cells


def _row(name: str, risk: CertifiedRisk) -> Row:
    if risk.verdict is None:
        return Row(name, risk, np.inf, "", name)
    slack, shape = _slack(risk), np.shape(risk.estimate)
    if slack.size == 1:
        return Row(name, risk, slack.item(), "", name)
    at = np.unravel_index(slack.argmin(), shape)
    own: dict[str, Any] = {
        field: np.broadcast_to(value, shape)[at]
        for field in _PER_ENTRY
        if np.ndim(value := getattr(risk, field))
    }
    limited = np.isfinite(np.broadcast_to(risk.limit, shape)).sum()
    entries = f"worst of {limited:,} entries; {(slack < 1).sum():,} near or past the limit"
    label = f"{name}[{', '.join(map(str, at))}]"
    return Row(label, replace(risk, **own), slack[at], entries, name)


def _slack(risk: CertifiedRisk) -> np.ndarray:
    """Return how far each entry's interval stays from its limit. It is negative past the limit."""
    limit, lower, upper = np.broadcast_arrays(risk.limit, risk.lower, risk.upper)
    with np.errstate(all="ignore"):
        if risk.measure in PROBABILITIES:
            slack = np.log(np.maximum(upper, 1e-300) / limit) / np.log(_NEAR_PROBABILITY)
        else:
            room = limit - upper if risk.tail == "upper" else lower - limit
            room = np.maximum(lower - limit, limit - upper) if risk.verdict == "holds" else room
            slack = room / np.maximum(_NEAR_VALUE * np.abs(limit), upper - lower)
    return np.where(np.isnan(limit), np.inf, np.nan_to_num(slack, nan=-1e300))
