"""Writes a study's Markdown page, figures and JSON. The scripts beside it share this."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt


class StudyPage:
    """Reads the script's command line, and collects its results in a folder named after it."""

    def __init__(self, name, title, script):
        parser = argparse.ArgumentParser(description=title)
        parser.add_argument("--quick", action="store_true", help="a small size, to try the script")
        parser.add_argument("--out", type=Path, default=Path("reports"), help="default: reports")
        parser.add_argument("--store", help="a file of runs, from which a long study resumes")
        arguments = parser.parse_args()
        self.quick, self.folder = arguments.quick, arguments.out / name
        self.store = arguments.store
        self.folder.mkdir(parents=True, exist_ok=True)
        self._parts = [f"# {title}", f"`python run_scripts/{Path(script).name}` writes this page."]

    def text(self, *paragraphs):
        self._parts += [" ".join(paragraph.split()) for paragraph in paragraphs]

    def table(self, header, rows):
        cells = [[c if isinstance(c, str) else f"{c:.5g}" for c in row] for row in rows]
        lines = [header, ["---"] * len(header), *cells]
        self._parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))

    def certificate(self, certificate):
        print(certificate)
        self._parts.append(f"```text\n{certificate}\n```")

    def figure(self, figure, name, caption):
        figure.savefig(self.folder / f"{name}.png", dpi=110, metadata={"Software": None})
        plt.close(figure)
        self._parts.append(f"![{caption}]({name}.png)")

    def save(self, results):
        (self.folder / "README.md").write_text("\n\n".join(self._parts) + "\n", "utf-8")
        (self.folder / "results.json").write_text(json.dumps(results, indent=1) + "\n")
        print(f"Wrote {self.folder / 'README.md'}")
