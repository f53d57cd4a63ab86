"""The README, the docs and the run scripts do what they show."""

import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import openmdao_cribdo as cr
from openmdao_cribdo import models, reporting
from openmdao_cribdo.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
BLOCKS = runpy.run_path(str(ROOT / "docs/scripts/blocks.py"))
PAGES, differences = BLOCKS["PAGES"], BLOCKS["differences"]
STALE = "If the change is meant, run docs/scripts/refresh.py."


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(r"^```(py|sh)", page.read_text("utf-8"), re.M)],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_code_prints_what_is_shown(page):
    for printed, shown, _ in BLOCKS["run"](page):
        assert not differences(printed, shown), STALE
    for figure in Path().glob("*.png"):
        assert f"figures/{figure.name})" in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("printed", "shown", "agrees"),
    [
        ("area = 446.1 mm**2", "area = 444.8726 mm**2", True),
        ("area = 460.1 mm**2", "area = 444.8726 mm**2", False),
        ("bPoF  7.1e-07  holds", "bPoF 8.78e-07 holds", True),
        ("bPoF 8.78e-06 holds", "bPoF 8.78e-07 holds", False),
        ("bPoF 8.78e-07 violated", "bPoF 8.78e-07 holds", False),
        ("Model runs: 1,100", "Model runs: 800", True),
        ("Model runs: 1,100", "Model runs: 108", False),
        ("price 0.135 +/- 0.003", "price -0.135 +/- 0.003", False),
        ("the 2 regions", "the 3 regions", False),
    ],
)
def test_comparison_of_outputs(printed, shown, agrees):
    assert bool(differences(printed, shown)) != agrees


def test_reference_is_that_of_the_docstrings():
    text = runpy.run_path(str(ROOT / "docs/scripts/reference.py"))["text"]()
    assert (ROOT / "docs/reference.md").read_text("utf-8") == text, STALE
    for name in [*cr.__all__, *reporting.__all__, *models.__all__]:
        assert f"### `{name}`" in text


@pytest.mark.parametrize("command", ["run", "report", "risk"])
def test_every_flag_is_listed(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    page = (ROOT / "docs/reference/results.md").read_text("utf-8")
    row = re.search(rf"^\| `cribdo {command}.*", page, re.M)[0]
    flags = set(re.findall(r"--[\w-]*\w(?![-\w])", capsys.readouterr().out.split("example:")[0]))
    assert flags - {"--help", "--json"} == set(re.findall(r"--[\w-]+", row))


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("reports/*/README.md")], ids=lambda p: str(p.relative_to(ROOT))
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize(
    "study", runpy.run_path(str(ROOT / "run_scripts/all_reports.py"))["STUDIES"]
)
def test_run_script(study, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "run_scripts")
    monkeypatch.setattr(sys, "argv", [study, "--quick"])
    runpy.run_path(str(ROOT / "run_scripts" / f"{study}.py"), run_name="__main__")
    folder = Path("reports", study)
    assert json.loads((folder / "results.json").read_text())
    assert {path.name for path in folder.iterdir()} == {
        path.name for path in (ROOT / folder).iterdir()
    }
