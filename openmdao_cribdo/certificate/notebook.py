"""A certificate as a piece of HTML, with no picture and no style sheet, for a notebook."""

from collections.abc import Sequence
from html import escape

import numpy as np

from openmdao_cribdo.certificate.findings import Findings
from openmdao_cribdo.certificate.sensitivities import ranked, subject, with_error
from openmdao_cribdo.certificate.summary import headline, mood, path_of, summary
from openmdao_cribdo.certificate.table import rows_of
from openmdao_cribdo.certificate.wording import described, shown

_COLORS = {"good": "#1e8449", "open": "#e69f00", "bad": "#c0392b"}
_MOST_ROWS = 10


def as_html(certificate: Findings) -> str:
    """Only the border has a color, so that it suits a dark theme too."""
    rows, units = rows_of(certificate), certificate.units
    risks = [
        [
            name,
            described(risk),
            shown(risk.estimate, 4),
            f"{shown(risk.lower, 4)} to {shown(risk.upper, 4)}",
            *((shown(risk.limit), risk.verdict) if risk.verdict else ("", "no limit")),
            ""
            if risk.price is None
            else with_error(np.nansum(risk.price), np.nansum(risk.price_error)),
        ]
        for name, risk, _, _ in rows
    ]
    values = {"objective": certificate.objective, **certificate.design}
    design = [[n, shown(v, 7), units.get(n, "")] for n, v in values.items() if v is not None]
    which = None if certificate.sensitivities else path_of(certificate, rows[0])
    effects = [
        [e.label, with_error(*e[2:4]), with_error(*e[4:])] for e in ranked(certificate, which)
    ]
    style = f"border-left: 6px solid {_COLORS[mood(certificate)]}; padding: 0.4em 0.8em"
    parts = [
        f'<p style="{style}"><b>{escape(headline(certificate))}</b></p>',
        _table(["risk", "measure", "estimate", "interval", "limit", "verdict", "price"], risks),
        _table(["design", "value", "units"], design),
        _table([f"derivative of {subject(certificate, which)}", "by mean", "by std"], effects),
        *(f"<p>Note: {escape(note)}</p>" for note in certificate.notes),
        f"<details><summary>All of it ({certificate.model_runs:,} model runs)</summary>",
        f"<pre>{escape(summary(certificate))}</pre></details>",
    ]
    return f"<div>{''.join(parts)}</div>"


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(kind: str, cells: Sequence[str]) -> str:
        start = f'<{kind} style="text-align: left; padding-right: 1.2em">'
        return f"<tr>{''.join(f'{start}{escape(cell)}</{kind}>' for cell in cells)}</tr>"

    more = [[f"and {len(rows) - _MOST_ROWS:,} more"]] * (len(rows) > _MOST_ROWS)
    body = "".join(line("td", row) for row in [*rows[:_MOST_ROWS], *more])
    table = f'<table style="margin: 0.8em 0"><thead>{line("th", head)}</thead>{body}</table>'
    return table if rows else ""
