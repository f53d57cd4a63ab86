"""The risk report: one HTML file with its pictures inside, and no script."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from openmdao_cribdo.certificate.markup import facts, table, tag
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certificate.sensitivities import fit_text, price_text, ranked
from openmdao_cribdo.certificate.summary import headline, mood
from openmdao_cribdo.certificate.table import full_cells, rows_of
from openmdao_cribdo.certificate.wording import described
from openmdao_cribdo.files.paths import PathLike, replacing
from openmdao_cribdo.measures.risk import TITLES
from openmdao_cribdo.reporting import plots
from openmdao_cribdo.reporting.axes import Drawing, figures
from openmdao_cribdo.reporting.certified_tail import plot_entries, plot_predictions
from openmdao_cribdo.reporting.costs import costs_section, plot_sensitivities
from openmdao_cribdo.reporting.inputs import inputs_section
from openmdao_cribdo.reporting.reliability import design_point_table, reliability_drawings
from openmdao_cribdo.reporting.run import RecordedRisk, Run
from openmdao_cribdo.reporting.tables import compare_runs

_MOST_HISTORIES, _MOST_DRAWN, _MOST_ROWS = 9, 6, 15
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
            tag("h1", "Runs compared"),
            table([[key, *(r[key] for r in rows)] for key in rows[0]]),
        ]
    for run in runs:
        parts += ["<article>", *_sections(run), "</article>"]
    with replacing(Path(path)) as stream:
        stream.write("\n".join([*parts, "</body></html>"]).encode(errors="xmlcharrefreplace"))


def _sections(run: Run) -> list[str]:
    certificate = run.certificate
    finding = NO_CERTIFICATE if certificate is None else headline(certificate)
    design: list[list[Any]] = [
        [name, value, run.units.get(name, "")] for name, value in run.design.items()
    ]
    if run.objective_name is not None:
        units = run.units.get(run.objective_name, "")
        design.insert(0, [f"{run.objective_name} (objective)", run.objective, units])
    parts = [
        tag("h1", f"Risk report: {run.name}"),
        f'<p class="verdict {mood(certificate) if certificate else "open"}">{escape(finding)}</p>',
        *([_risk_table(run)] if run.risks else []),
        table([["design", "value", "units"], *design], _MOST_ROWS),
    ]
    if certificate is not None and certificate.notes:
        parts.append(f"<ul>{''.join(tag('li', note) for note in certificate.notes)}</ul>")
    if certificate is not None:
        parts += costs_section(certificate)
    names = _by_urgency(run)
    for name in names[:_MOST_DRAWN]:
        risk = run.risks[name]
        parts += [tag("h2", f"{name}: {described(risk)}"), *_risk_section(run, risk)]
    if len(names) > _MOST_DRAWN:
        text = f"These are the {_MOST_DRAWN} of {len(names):,} risks that are nearest their limits."
        parts.append(tag("p", text if certificate else f"{_MOST_DRAWN} risks are drawn."))
    parts += inputs_section(run)
    names = [name for name in run.history if name not in run.design] + list(run.design)
    names = sorted(names, key=lambda name: name != run.objective_name)[:_MOST_HISTORIES]
    if any(len(rows) > 1 for rows in run.history.values()):
        drawings = [(partial(plots.plot_convergence, run, name=name), name) for name in names]
        parts += [tag("h2", "Convergence"), figures(drawings, 2.3)]
    if certificate is not None:
        parts += [tag("h2", "Certificate"), tag("pre", str(certificate)), *_record(certificate)]
    return parts


def _by_urgency(run: Run) -> list[str]:
    certificate = run.certificate
    first = [row.path for row in rows_of(certificate)] if certificate else []
    return [name for name in dict.fromkeys([*first, *run.risks]) if name in run.risks]


def _record(certificate: Certificate) -> list[str]:
    """The seeds and the versions, and on paper a place to sign."""
    record, texts = certificate.provenance, {}
    for path, model in record.get("models", {}).items():
        if own := model.get("own_samples"):
            texts[f"samples of {path}"] = f"{own['count']:,}, {own['method']}, seed {own['seed']}"
    for name, drawn in record.get("samples", {}).items():
        if drawn["count"]:
            texts[f"judging {name}"] = "{count:,}, {method}, seed {seed}".format(**drawn)
    if record:
        texts["versions"] = ", ".join(map(" ".join, record["versions"].items()))
    blanks = "".join(tag("span", word) for word in ("Checked by", "Date", "Signature"))
    return [f'<footer>{facts(texts)}<p class="signature">{blanks}</p></footer>']


def _risk_table(run: Run) -> str:
    """A certified risk with many entries is shown by the one that is nearest to its limit."""
    if (certificate := run.certificate) is None:
        own = [[name, described(r), r.limit, r.value] for name, r in run.risks.items()]
        return table([["risk", "measure", "limit", "on its own samples"], *own], _MOST_ROWS)
    return table(full_cells(certificate), _MOST_ROWS)


def _risk_section(run: Run, risk: RecordedRisk) -> list[str]:
    drawings: list[Drawing] = []
    found, texts = risk.certified, list[str | None]()
    if found is not None and np.size(found.estimate) > 1:
        drawings.append((partial(plot_entries, found), "Each entry, with its interval"))
    if risk.samples is not None:
        drawings += [
            (partial(plots.plot_histogram, risk), f"The {len(risk.samples):,} final samples"),
            (partial(plots.plot_exceedance, risk), "PoF and bPoF for any threshold"),
        ]
    elif found is not None and found.curve:
        drawings.append((partial(plots.plot_exceedance, risk), "PoF and bPoF for any threshold"))
    elif found is None:
        texts.append(
            "The run holds no samples of this risk. cr.optimize stores them at its end, unless it "
            "is interrupted. After a run_driver, cr.record_result does."
        )
    if risk.inputs is not None and risk.samples is not None:
        drawings.append((partial(plots.plot_tail_drivers, risk), "Which inputs drive the tail"))
    if found is None or run.certificate is None:
        return [figures(drawings), *(tag("p", text) for text in texts if text)]
    if "true" in found.curve:
        draw = partial(plot_predictions, found, risk.output or "output")
        drawings.append((draw, "The fresh runs against their predictions"))
    fit = run.certificate.fits.get(risk.name)
    texts = [price_text(found), fit and fit_text(found, fit)]
    drawings += reliability_drawings(found, risk.input_records)
    if ranked(run.certificate, risk.name) and not run.certificate.sensitivities:
        draw = partial(plot_sensitivities, run.certificate, risk.name)
        drawings.append((draw, f"What moves the {TITLES[found.measure]}"))
    return [
        *(tag("p", f"{text[0].upper()}{text[1:]}.") for text in texts if text),
        figures(drawings),
        *design_point_table(found, risk.input_records),
    ]
