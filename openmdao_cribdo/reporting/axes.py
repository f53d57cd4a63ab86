"""What all the plots share: colors, legends, labels and the way onto a page."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from openmdao_cribdo.certificate.markup import tag

BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#c0392b", "#8a949e"
Drawing = tuple[Callable[..., Any], str]  # A function of the axes, and its caption.


def given_or_current(ax: Axes | None) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def legend_above(ax: Axes, columns: int = 2) -> None:
    """Put the legend above the axes, where it hides none of the lines."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def name_rows(ax: Axes, names: list[str]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    ax.set_yticks(
        range(len(names)), [n if len(n) <= 22 else f"...{n[-19:]}" for n in names], parse_math=False
    )
    ax.set_ylim(len(names) - 0.4, -0.6)


def figures(drawings: Iterable[Drawing], height: float = 3.2) -> str:
    parts = []
    for draw, caption in drawings:
        figure, image = Figure(figsize=(4.2, height), layout="constrained"), io.BytesIO()
        draw(figure.add_subplot())
        figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        picture = f'<img alt="{escape(caption)}" src="{source}">'
        parts.append(f"<figure>{picture}{tag('figcaption', caption)}</figure>")
    return f'<div class="figures">{"".join(parts)}</div>'
