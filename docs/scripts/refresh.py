"""Write the manual's printed outputs, figures and reference anew.

python docs/scripts/refresh.py                    everything
python docs/scripts/refresh.py docs/tutorial.md   these pages and the reference
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

os.environ.update(OPENMDAO_REPORTS="0", MPLBACKEND="Agg")

import blocks
import figures
import matplotlib.pyplot as plt
import reference

FIGURES = blocks.ROOT / "docs" / "figures"


def refresh(page: Path) -> None:
    """The figures of a page are those that its own code saves."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        plt.close("all")
        for printed, shown, (start, end) in reversed(blocks.run(page)):
            text = text[:start] + printed + text[end:]
            if blocks.differences(printed, shown):
                print(f"{page.name}: an output has changed. Read the text around it.")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, FIGURES)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    figures.set_style()
    for page in chosen or blocks.PAGES:
        refresh(page)
    (blocks.ROOT / "docs" / "reference.md").write_text(reference.text(), "utf-8")
    if not chosen:
        figures.measures().savefig(FIGURES / "measures.png")
        figures.design_point().savefig(FIGURES / "design_point.png")
