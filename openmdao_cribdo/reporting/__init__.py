"""Recorder files in; tables, plots and the HTML report out. Names load on first use."""

from typing import TYPE_CHECKING

from openmdao_cribdo._lazy import lazy_getattr

if TYPE_CHECKING:
    from openmdao_cribdo.reporting.costs import plot_frontier
    from openmdao_cribdo.reporting.page import write_report
    from openmdao_cribdo.reporting.plots import (
        plot_convergence,
        plot_exceedance,
        plot_histogram,
        plot_tail_drivers,
    )
    from openmdao_cribdo.reporting.tables import compare_runs, write_history

__all__ = [
    "compare_runs",
    "plot_convergence",
    "plot_exceedance",
    "plot_frontier",
    "plot_histogram",
    "plot_tail_drivers",
    "write_history",
    "write_report",
]

__getattr__ = lazy_getattr(
    __name__,
    {
        "costs": "plot_frontier",
        "page": "write_report",
        "plots": "plot_convergence plot_exceedance plot_histogram plot_tail_drivers",
        "tables": "compare_runs write_history",
    },
)
