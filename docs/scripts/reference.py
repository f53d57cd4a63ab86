"""Make the text of docs/reference.md from the signatures, docstrings and declared options."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import openmdao.api as om

import openmdao_cribdo as cr
from openmdao_cribdo import models, reporting
from openmdao_cribdo.certificate.findings import CertifiedRisk
from openmdao_cribdo.reporting.run import RecordedRisk, Run

_HEAD = """# Reference

These are all the public names, from their docstrings. Anything else, including every submodule not
shown here, may change. They are in `import openmdao_cribdo as cr`, unless a heading names a module.
The [README](../README.md#documentation) lists the pages of rules, and
[recorded results](reference/results.md#command-line) has the command line.

<!-- Written by docs/scripts/refresh.py. Edit the docstrings. -->
"""
_CHAPTERS = {
    "Studies": "under_uncertainty optimize certify frontier Certificate RiskWarning",
    "Uncertain inputs": "normal lognormal gumbel weibull uniform truncated_normal truncated fitted "
    "kernel_density conditional Uncertainty SampleSet",
    "Systems": "SamplingGroup PoFComp BPoFComp QuantileComp SuperquantileComp MeanComp "
    "AdaptivePoFComp",
    "Measures of arrays": "pof bpof quantile superquantile",
    "Recorded runs": "record_result read_run",
}
_MEMBERS = {
    cr.Certificate: "verdict uncertainty fresh_samples write read to_json from_json",
    cr.Uncertainty: "sample",
    cr.SampleSet: "read write",
    cr.SamplingGroup: "add_risk model_n2 model_runs linearizations",
    Run: "restart",
}
# What users get back, but never make, follows the name that gives it.
_RECORDS = {
    cr.Certificate: {"certificate.risks[path]": CertifiedRisk},
    cr.read_run: {"run": Run, "run.risks[path]": RecordedRisk},
}
_STOCK = {*om.Group().options, *om.ExplicitComponent().options}


def text() -> str:
    chapters = {
        **{title: (cr, names.split()) for title, names in _CHAPTERS.items()},
        "Plots and reports: `openmdao_cribdo.reporting`": (reporting, reporting.__all__),
        "The paper's models: `openmdao_cribdo.models`": (models, models.__all__),
    }
    index = [f"- {title}: {', '.join(map(_link, own))}" for title, (_, own) in chapters.items()]
    parts = [_HEAD.strip(), "\n".join(index)]
    for title, (module, names) in chapters.items():
        parts.append(f"## {title}")
        for name in names:
            parts += _entry(name, getattr(module, name), "###")
    return "\n\n".join(filter(None, parts)) + "\n"


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})"


def _entry(name: str, thing: Any, level: str) -> Iterator[str]:
    yield f"{level} `{name}`"
    is_class = inspect.isclass(thing)
    is_system = is_class and issubclass(thing, om.Group | om.ExplicitComponent)
    if inspect.isroutine(thing) or thing in (cr.Uncertainty, cr.SampleSet):
        yield f"`{name}{_signature(thing)}`"
    docstring = inspect.getdoc(thing) or ""
    yield from _described(docstring)
    if dataclasses.is_dataclass(thing):
        heads = " ".join(re.findall(r"^\S.*", docstring.partition("---\n")[2], re.M))
        named = re.findall(r"\w+", heads)
        if rest := [f"`{own.name}`" for own in dataclasses.fields(thing) if own.name not in named]:
            yield f"It also has {', '.join(rest)}."
    if is_system:
        yield _options(thing().options)
    for member in _MEMBERS.get(thing, "").split():
        yield from _entry(f"{name}.{member}", getattr(thing, member), "####")
    for title, record in _RECORDS.get(thing, {}).items():
        yield from _entry(title, record, "###")


def _signature(function: Any) -> inspect.Signature:
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature(
        [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    )


def _described(docstring: str) -> Iterator[str]:
    """Turn a NumPy docstring into Markdown. The manual has its own examples."""
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", docstring.replace("``", "`"), flags=re.M)
    yield summary.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title != "Examples":
            items = re.findall(r"^(\S.*)\n?((?: .*\n?|\n)*)", body, re.M)
            yield f"{title}:"
            yield "\n".join(_item(*item) for item in items)


def _item(head: str, body: str) -> str:
    name, _, kind = head.partition(" : ")
    own = textwrap.indent(textwrap.dedent(body).strip(), "  ")
    return f"- `{name}`" + f" ({kind})" * bool(kind) + f":\n{own}" * bool(own)


def _options(options: om.OptionsDictionary) -> str:
    rows = ["| option | default | meaning |", "|---|---|---|"]
    for row in options.to_table(fmt="github", display=False).splitlines()[2:]:
        name, default, *_, meaning = (cell.strip() for cell in row.strip("|").split("|"))
        if name not in _STOCK:
            default = "required" if "Required" in default else f"`{options[name]!r}`"
            rows.append(f"| `{name}` | {default} | {meaning} |")
    return "\n".join(rows)
