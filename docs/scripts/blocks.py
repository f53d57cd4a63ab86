"""Run the code of a page, and compare what it prints with what the page shows.

The ``python`` blocks of a page run in order as one script, and so do the ``cribdo`` commands of its
``sh`` blocks. A ``text`` block right after one is its output. If that ends with a line ``...``, it
is the first paragraphs alone. ``<!-- continues PAGE -->`` first runs the first block of that page.
A ``py`` block needs a cluster, and is only compiled.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path
from typing import NamedTuple

from openmdao_cribdo.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = re.compile(
    r"^```(?P<kind>python|py|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.M | re.S,
)
_MORE = "...\n"
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
# By the text before it, the factor within which a number stays from one stream of samples to the
# next. The worst of entries that all bind, and a standard error of one digit, are chance.
_FACTORS = (
    (re.compile(r"(\w\[|\+/- )$"), None),
    (re.compile(r"(runs:|surrogate:|samples:|sampling:|effectively|gap|and) $"), 2.0),
    (re.compile(r"= $"), 1.02),
)
_OTHERS, _SMALL, _FOR_SMALL = 1.1, 0.02, 1.5  # Most small numbers are estimated probabilities.
_NEXT_TO_NOTHING = 1e-7  # Below it are only rough bounds on risks that are far from their limits.


class Output(NamedTuple):
    """What a block printed and what the page shows of it, which is the page's text at ``span``."""

    printed: str
    shown: str
    span: tuple[int, int]


def run(page: Path) -> list[Output]:
    """Run a page in the working folder."""
    text, names, outputs = page.read_text("utf-8"), {"__name__": "__main__"}, []
    for other in re.findall(r"<!-- continues (\S+) -->", text):
        _printed(next(_BLOCK.finditer((page.parent / other).read_text("utf-8"))), other, names)
    for block in _BLOCK.finditer(text):
        printed, shown = _printed(block, page.name, names), block["shown"]
        if shown is not None:
            if shown.endswith(_MORE):
                paragraphs = printed.split("\n\n")[: shown.count("\n\n") + 1]
                printed = "\n\n".join(paragraphs).rstrip("\n") + "\n" + _MORE
            outputs.append(Output(printed, shown, block.span("shown")))
    return outputs


def _printed(block: re.Match[str], name: str, names: dict[str, object]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        if block["kind"] == "sh":
            for command in re.findall(r"(?:^|&& )cribdo (.*)", block["code"], re.M):
                if status := main(shlex.split(command, comments=True)):
                    raise RuntimeError(f"{name}: cribdo {command} ended with status {status}.")
        else:
            lines_before = "\n" * block.string.count("\n", 0, block.start("code"))
            code = compile(lines_before + block["code"], name, "exec")
            if block["kind"] == "python":
                exec(code, names)
    return stream.getvalue()


def differences(printed: str, shown: str) -> list[str]:
    """Words must be the same, and numbers within their factors or a unit of the last decimal."""
    if _NUMBER.sub(" # ", printed).split() != _NUMBER.sub(" # ", shown).split():
        return [f"The words differ. The code prints:\n{printed}"]
    return [
        f"{old[0]} is shown, but the code prints {new[0]}."
        for old, new in zip(_NUMBER.finditer(shown), _NUMBER.finditer(printed), strict=True)
        if not _agrees(old, new[0])
    ]


def _agrees(shown: re.Match[str], printed: str) -> bool:
    old, new = (float(text.replace(",", "")) for text in (shown[0], printed))
    before, usual = shown.string[: shown.start()], _FOR_SMALL if abs(old) < _SMALL else _OTHERS
    factor = next((factor for pattern, factor in _FACTORS if pattern.search(before)), usual)
    decimals = re.fullmatch(r"[^.]*\.(\d+)", shown[0])
    if factor is None or max(abs(old), abs(new)) < _NEXT_TO_NOTHING:
        return True
    if abs(new - old) <= (1.01 * 10.0 ** -len(decimals[1]) if decimals else 0):
        return True
    return old * new > 0 and max(old / new, new / old) <= factor
