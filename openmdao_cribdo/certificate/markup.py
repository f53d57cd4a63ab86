"""The pieces of an HTML page. All text is escaped here."""

import re
from collections.abc import Sequence
from html import escape
from itertools import compress
from typing import Any

from openmdao_cribdo.certificate.wording import shown


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def table(rows: Sequence[Sequence[Any]], most: int | None = None) -> str:
    """The first row is the head, which a printer repeats on each page.

    Rows beyond the ``most`` are folded away, and a column with nothing in it is left out.
    """
    used = [
        any(c is not None and str(c) for c in own[1:] or own) for own in zip(*rows, strict=True)
    ]
    rows = [list(compress(row, used)) for row in rows]
    if most is not None and len(rows) > most + 2:
        rest = tag("summary", f"{len(rows) - most - 1:,} more") + table(
            [rows[0], *rows[most + 1 :]]
        )
        return f"{table(rows[: most + 1])}<details>{rest}</details>"
    head = "".join(tag("th", _cell_text(cell)) for cell in rows[0])
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows[1:])
    return f'<div class="table"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def facts(texts: dict[str, str]) -> str:
    return f"<dl>{''.join(tag('dt', what) + tag('dd', text) for what, text in texts.items())}</dl>"


def _cell(value: Any) -> str:
    """A line may break at the minus of 1e-05 unless the number is kept whole."""
    text = re.sub(r"[\d.]+e-\d+", r"<span>\g<0></span>", escape(_cell_text(value)))
    return f"<td>{text}</td>"


def _cell_text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return "-" if value is None else value
    return f"{value:,}" if isinstance(value, int) else shown(value, 6)
