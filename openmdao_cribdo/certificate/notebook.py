"""A certificate as a piece of HTML, with no picture and no style sheet, for a notebook."""

from openmdao_cribdo.certificate.findings import Findings
from openmdao_cribdo.certificate.markup import table, tag
from openmdao_cribdo.certificate.sensitivities import chief_effects, effect_cells
from openmdao_cribdo.certificate.summary import headline, mood, summary
from openmdao_cribdo.certificate.table import full_cells

_COLORS = {"good": "#1e8449", "open": "#e69f00", "bad": "#c0392b"}
_MOST_ROWS = 10


def as_html(certificate: Findings) -> str:
    """Only the border has a color, so that it suits a dark theme too."""
    values, units = {"objective": certificate.objective, **certificate.design}, certificate.units
    design = [[n, value, units.get(n, "")] for n, value in values.items() if value is not None]
    title, effects = chief_effects(certificate)
    style = f"border-left: 6px solid {_COLORS[mood(certificate)]}; padding: 0.4em 0.8em"
    whole = tag("summary", f"All of it ({certificate.model_runs:,} model runs)")
    parts = [
        f'<p style="{style}">{tag("b", headline(certificate))}</p>',
        table(full_cells(certificate), _MOST_ROWS),
        table([["design", "value", "units"], *design], _MOST_ROWS) if design else "",
        tag("p", title) + table(effect_cells(effects), _MOST_ROWS) if effects else "",
        *(tag("p", f"Note: {note}") for note in certificate.notes),
        f"<details>{whole}{tag('pre', summary(certificate))}</details>",
    ]
    return f"<div>{''.join(parts)}</div>"
