"""The risk report: one HTML file with its pictures inside, and no script."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certificate.summary import headline
from openmdao_cribdo.certificate.wording import described, shown
from openmdao_cribdo.files.paths import PathLike, replacing
from openmdao_cribdo.reporting import plots
from openmdao_cribdo.reporting.inputs import inputs_section
from openmdao_cribdo.reporting.markup import facts, figures, table, tag
from openmdao_cribdo.reporting.reliability import reliability_section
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
            tag("h1", "Runs compared"),
            table([[key, *(r[key] for r in rows)] for key in rows[0]]),
        ]
    for run in runs:
        parts += ["<article>", *_sections(run), "</article>"]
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
        tag("h1", f"Risk report: {run.name}"),
        f'<p class="verdict {mood}">{escape(finding)}</p>',
        table([["design", "value", "units"], *design]),
    ]
    if run.risks:
        parts.append(_risk_table(run))
    if certificate is not None and certificate.notes:
        parts.append(f"<ul>{''.join(tag('li', note) for note in certificate.notes)}</ul>")
    for name, risk in run.risks.items():
        parts += [tag("h2", f"{name}: {described(risk)}"), _risk_figures(risk)]
        if certificate is not None and name in certificate.risks:
            parts += reliability_section(certificate.risks[name], _inputs_of(certificate, name))
    parts += inputs_section(run)
    names = [name for name in run.history if name not in run.design] + list(run.design)
    names = sorted(names, key=lambda name: name != run.objective_name)[:_MOST_HISTORIES]
    if any(len(rows) > 1 for rows in run.history.values()):
        drawings = [(partial(plots.plot_convergence, run, name=name), name) for name in names]
        parts += [tag("h2", "Convergence"), figures(drawings, 2.3)]
    if certificate is not None:
        parts += [tag("h2", "Certificate"), tag("pre", str(certificate)), *_record(certificate)]
    return parts


def _inputs_of(certificate: Certificate, risk: str) -> dict[str, Any]:
    record = certificate.provenance
    paths = record["samples"][risk]["models"] if record else []
    return {name: own for path in paths for name, own in record["models"][path]["inputs"].items()}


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
    rows: list[list[Any]] = [["risk", "measure", "limit", "on its own samples"]]
    certified = run.certificate.risks if run.certificate else {}
    rows[0] += ["estimate", "interval", "verdict"] if certified else []
    for name, risk in run.risks.items():
        found = certified.get(name)
        own = None if found and np.isnan(found.sampled_value).all() else risk.value
        rows.append([name, described(risk), found.limit if found else risk.limit, own])
        if found:
            verdict = (found.verdict or "no limit") + " (in-sample)" * found.in_sample
            rows[-1] += [found.estimate, f"{shown(found.lower)} to {shown(found.upper)}", verdict]
    return table(rows)


def _risk_figures(risk: RecordedRisk) -> str:
    if risk.samples is None:
        return tag(
            "p",
            "The run holds no samples of this risk. cr.optimize stores them at its end, unless it "
            "is interrupted or has surrogate=True. After a run_driver, cr.record_result does.",
        )
    drawings = [
        (partial(plots.plot_histogram, risk), f"The {len(risk.samples):,} final samples"),
        (partial(plots.plot_exceedance, risk), "PoF and bPoF for any threshold"),
    ]
    if risk.inputs is not None:
        drawings.append((partial(plots.plot_tail_drivers, risk), "Which inputs drive the tail"))
    return figures(drawings)
