"""The risk report: one HTML file with its pictures inside, and no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

from openmdao_cribdo.certification.summary import described, headline, shown
from openmdao_cribdo.files.paths import PathLike, replacing
from openmdao_cribdo.reporting import plots
from openmdao_cribdo.reporting.run import RecordedRisk, Run
from openmdao_cribdo.reporting.tables import compare_runs

_MOST_HISTORIES = 9
NO_CERTIFICATE = (
    "Not certified: the run holds no certificate. Its numbers are those of the last recorded case, "
    "on the samples that the design was fitted to."
)


def write_report(runs: Run | Sequence[Run], path: PathLike) -> None:
    """Write the page for a run, or for several runs with a table that compares them first."""
    runs = [runs] if isinstance(runs, Run) else list(runs)
    style = resources.files(__package__).joinpath("report.css").read_text()
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        f"<title>Risk report</title><style>{style}</style></head><body>",
    ]
    if len(runs) > 1:
        rows = compare_runs(runs)
        parts += [
            _tag("h1", "Runs compared"),
            _table([[key, *(r[key] for r in rows)] for key in rows[0]]),
        ]
    for run in runs:
        parts += _sections(run)
    with replacing(Path(path)) as stream:
        stream.write("\n".join([*parts, "</body></html>"]).encode(errors="xmlcharrefreplace"))


def _sections(run: Run) -> list[str]:
    certificate = run.certificate
    mood, finding = "open", NO_CERTIFICATE if certificate is None else headline(certificate)
    if certificate is not None and (certificate.verdict == "violated" or not certificate.feasible):
        mood = "bad"
    elif certificate is not None and certificate.verdict == "holds":
        mood = "good" if certificate.status in (None, "converged") else "open"
    design: list[list[Any]] = [
        [name, value, run.units.get(name, "")] for name, value in run.design.items()
    ]
    if run.objective_name is not None:
        units = run.units.get(run.objective_name, "")
        design.append([f"{run.objective_name} (objective)", run.objective, units])
    parts = [
        _tag("h1", f"Risk report: {run.name}"),
        f'<p class="verdict {mood}">{escape(finding)}</p>',
        _table([["design", "value", "units"], *design]),
    ]
    if run.risks:
        parts.append(_risk_table(run))
    for risk in run.risks.values():
        parts += [_tag("h2", f"{risk.name}: {described(risk)}"), _risk_figures(risk)]
    names = [name for name in run.history if name not in run.design] + list(run.design)
    names = sorted(names, key=lambda name: name != run.objective_name)[:_MOST_HISTORIES]
    if any(len(rows) > 1 for rows in run.history.values()):
        drawings = [(partial(plots.plot_convergence, run, name=name), name) for name in names]
        parts += [_tag("h2", "Convergence"), _figures(drawings)]
    if certificate is not None:
        parts += [_tag("h2", "Certificate"), _tag("pre", str(certificate))]
    return parts


def _risk_table(run: Run) -> str:
    rows: list[list[Any]] = [["risk", "measure", "limit", "on its own samples"]]
    certified = run.certificate.risks if run.certificate else {}
    rows[0] += ["estimate", "interval", "verdict"] if certified else []
    for name, risk in run.risks.items():
        found = certified.get(name)
        rows.append([name, described(risk), found.limit if found else risk.limit, risk.value])
        if found:
            verdict = (found.verdict or "no limit") + " (in-sample)" * found.in_sample
            rows[-1] += [found.estimate, f"{shown(found.lower)} to {shown(found.upper)}", verdict]
    return _table(rows)


def _risk_figures(risk: RecordedRisk) -> str:
    if risk.samples is None:
        return _tag(
            "p",
            "The run holds no samples of this risk. cr.optimize stores them at its end; after a "
            "plain run_driver, cr.record_result(prob) does.",
        )
    drawings = [
        (partial(plots.plot_histogram, risk), f"The {len(risk.samples):,} final samples"),
        (partial(plots.plot_exceedance, risk), "PoF and bPoF for any threshold"),
    ]
    if risk.inputs is not None:
        drawings.append((partial(plots.plot_tail_drivers, risk), "Which inputs drive the tail"))
    return _figures(drawings)


def _figures(drawings: Iterable[tuple[Callable[..., Any], str]]) -> str:
    from matplotlib.figure import Figure

    parts = []
    for draw, caption in drawings:
        figure, image = Figure(figsize=(4.6, 3.2), layout="constrained"), io.BytesIO()
        draw(figure.add_subplot())
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        picture = f'<img alt="{escape(caption)}" src="{source}">'
        parts.append(f"<figure>{picture}{_tag('figcaption', caption)}</figure>")
    return f'<div class="figures">{"".join(parts)}</div>'


def _table(rows: Sequence[Sequence[Any]]) -> str:
    lines = [
        "".join(_tag("td" if number else "th", cell_text(cell)) for cell in row)
        for number, row in enumerate(rows)
    ]
    return f'<div class="table"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def cell_text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return "-" if value is None else value
    return f"{value:,}" if isinstance(value, int) else shown(value, 6)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"
