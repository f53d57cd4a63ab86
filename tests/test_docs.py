"""The README, the docs and the run scripts do what they show."""

import json
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_code_runs(page):
    exec(
        compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"),
        {"__name__": "__main__"},
    )


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("reports/*/README.md")], ids=lambda p: str(p.relative_to(ROOT))
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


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
