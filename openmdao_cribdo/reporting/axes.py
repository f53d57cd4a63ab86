"""What all the plots share: colors, legends and labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#c0392b", "#8a949e"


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
