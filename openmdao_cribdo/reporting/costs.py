"""Plots of what safety costs: the frontier, and which inputs move the optimum."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from openmdao_cribdo.certificate import markup
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certificate.sensitivities import effect_cells, ranked, subject
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.measures.risk import PROBABILITIES, TITLES
from openmdao_cribdo.reporting.axes import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    figures,
    given_or_current,
    label_axes,
    legend_above,
    name_rows,
)

_MOST_ROWS = 10


def plot_frontier(
    certificates: Sequence[Certificate], ax: Axes | None = None, risk: str | None = None
) -> Axes:
    """The optimal objective against the limit, with each price as a tangent.

    A design whose limits were not shown to hold is hollow, and an infeasible one is a cross that
    the line leaves out.

    Parameters
    ----------
    certificates : sequence of Certificate
        As `frontier` returns them.
    ax : matplotlib Axes, optional
        By default pyplot's current ones. They are returned.
    risk : str, optional
        The path of the risk whose limit is along the axis. By default it is the one that varies.
    """
    names = _varied(certificates, risk)
    first, ax = certificates[0].risks[names[0]], given_or_current(ax)
    ordered = sorted(certificates, key=lambda each: np.nanmin(each.risks[names[0]].limit))
    limits = np.array([np.nanmin(each.risks[names[0]].limit) for each in ordered])
    values = np.array([each.objective for each in ordered], dtype=float)
    feasible = np.array([each.feasible for each in ordered])
    holds = feasible & [each.verdict == "holds" for each in ordered]
    ax.plot(limits[feasible], values[feasible], color=BLUE)
    for shown, marker, edge, face, label in (
        (holds, "o", BLUE, BLUE, "holds"),
        (feasible & ~holds, "o", BLUE, "white", "not shown to hold"),
        (~feasible, "x", RED, RED, "infeasible"),
    ):
        if shown.any():
            ax.plot(limits[shown], values[shown], marker, mec=edge, mfc=face, label=label, zorder=3)
    is_log = first.measure in PROBABILITIES
    places = np.log(limits) if is_log else limits
    steps, label = np.array([-0.3, 0.3]) * (np.ptp(places) / len(places) or 0.1), "price"
    for place, value, each in zip(places, values, ordered, strict=True):
        if each.risks[names[0]].price is not None:
            price = sum(np.nansum(each.risks[name].price) for name in names)
            ends = np.exp(place + steps) if is_log else place + steps
            ax.plot(ends, value + price * steps, color=ORANGE, lw=3, label=label)
            label = "_price"
    ax.set_xscale("log" if is_log else "linear")
    units = first.units and not is_log, certificates[0].units.get("objective")
    label_axes(
        ax,
        f"limit on the {TITLES[first.measure]}" + (f" [{first.units}]" if units[0] else ""),
        "optimal objective" + (f" [{units[1]}]" if units[1] else ""),
    )
    legend_above(ax, 4)
    return ax


def _varied(certificates: Sequence[Certificate], risk: str | None) -> list[str]:
    if not len(certificates) or any(each.objective is None for each in certificates):
        raise ValueError("plot_frontier needs certificates with an objective, from cr.frontier.")
    names = [name for name, own in certificates[0].risks.items() if own.limit is not None]
    if risk is not None:
        chosen = [name for name in names if risk in (name, name.rpartition(".")[2])]
        if not chosen:
            raise ValueError(f"{risk!r} is no risk with a limit. {suggestion(risk, names)}")
        return chosen[:1]
    if not names:
        raise ValueError("The certificates have no risk with a limit to draw them against.")
    varied = [n for n in names if len({np.nanmin(c.risks[n].limit) for c in certificates}) > 1]
    return varied or names[:1]


def plot_sensitivities(certificate: Certificate, name: str | None, ax: Axes) -> Axes:
    """What a step of a tenth of each input's std, in its mean and in its std, would change."""
    effects = ranked(certificate, name)[:_MOST_ROWS]
    scatter, *columns = np.array([effect[1:] for effect in effects]).T
    steps = np.nan_to_num(0.1 * scatter * columns, posinf=0, neginf=0)
    for (values, errors), offset, color, label in (
        (steps[:2], -0.19, GREY, "mean up by 0.1 std"),
        (steps[2:], 0.19, BLUE, "std up by 10%"),
    ):
        ax.barh(
            np.arange(len(effects)) + offset, values, 0.36, xerr=errors, color=color, label=label
        )
    ax.axvline(0, color="black", lw=0.8)
    ax.locator_params(axis="x", nbins=5)
    name_rows(ax, [effect.label for effect in effects])
    units = certificate.units.get("objective") if name is None else None
    what = subject(certificate, name).partition(" of ")[0]
    label_axes(ax, f"change in {what}" + (f" [{units}]" if units else ""), "")
    legend_above(ax)
    return ax


def costs_section(certificate: Certificate) -> list[str]:
    """The ranked chart, beside the derivatives themselves with their standard errors."""
    if not (effects := ranked(certificate)):
        return []
    chart = figures([(partial(plot_sensitivities, certificate, None), "Strongest first")])
    table = markup.table(effect_cells(effects), _MOST_ROWS)
    return [
        markup.tag("h2", "What moves the optimal objective"),
        markup.tag("p", "The table has its derivatives, with their standard errors."),
        f'<div class="beside">{chart}<div>{table}</div></div>',
    ]
