"""Plots of a risk from its certificate alone, so under every method."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from openmdao_cribdo.certificate.findings import CertifiedRisk
from openmdao_cribdo.certificate.wording import system_name
from openmdao_cribdo.measures.risk import PROBABILITIES, TITLES
from openmdao_cribdo.reporting.axes import BLUE, GREY, ORANGE, RED, label_axes, legend_above

# Probabilities are drawn down to this part of the least limit. Lower ones sit on that floor.
_FLOOR = 1e-6


def plot_curve(risk: CertifiedRisk, output: str, ax: Axes) -> Axes:
    """PoF and bPoF against the threshold. The limit holds where its point is above the curve."""
    curve, (level, p) = risk.curve, _aim(risk)
    pof = np.where(curve["pof"] > 0, curve["pof"], np.nan)
    ax.plot(curve["levels"], pof, color=BLUE, label="PoF")
    if np.isfinite(curve["mean"]).any():
        ax.plot(curve["mean"], pof, color=ORANGE, label="bPoF")
    if np.isfinite(level):
        ax.axvline(level, color=RED, lw=2.5, label="threshold")
    if p > 0:
        ax.axhline(p, color="black", ls=":", label="limit" if risk.alpha is None else "1 - alpha")
    ax.set_yscale("log")
    draw_bounds(risk, ax)
    which = ", cautious fit" * ("cautious" in curve)
    label_axes(ax, f"threshold on {_label(risk, output)}", f"probability{which}")
    legend_above(ax, 3)
    return ax


def draw_bounds(risk: CertifiedRisk, ax: Axes) -> None:
    """Shade the bounds on the PoF, and mark the interval that the verdict rests on."""
    curve, (level, p) = risk.curve, _aim(risk)
    floor = np.min(curve["pof"], where=curve["pof"] > 0, initial=1.0) / 3
    lower, label = np.maximum(curve["lower"], floor), "cautious " * ("cautious" in curve) + "bounds"
    ax.fill_between(
        curve["levels"], lower, curve["upper"], color=BLUE, alpha=0.2, lw=0, label=label
    )
    ends = [_entry(risk, end) for end in (risk.lower, risk.upper)]
    style: dict[str, Any] = {"color": "black", "lw": 3, "zorder": 3, "label": "interval"}
    if risk.measure in PROBABILITIES and ends[1] > floor:
        ax.vlines(level, max(ends[0], floor), ends[1], **style)
    elif risk.measure not in PROBABILITIES and p > 0 and np.isfinite(ends).all():
        ax.hlines(p, ends[0], ends[1], **style)


def plot_density(risk: CertifiedRisk, output: str, ax: Axes) -> Axes:
    """The density of the tail, as the steps of the curve give it."""
    order, level = np.argsort(risk.curve["levels"]), _aim(risk)[0]
    edges, pof = risk.curve["levels"][order], risk.curve["pof"][order]
    ax.stairs(np.abs(np.diff(pof)) / np.diff(edges), edges, fill=True, color=GREY, alpha=0.6)
    start = level - _entry(risk, risk.buffer) * (1 if risk.tail == "upper" else -1)
    draw_levels(ax, [level, start, _entry(risk, risk.quantile), _entry(risk, risk.superquantile)])
    ax.set_yscale("log")
    label_axes(ax, _label(risk, output), "probability density of the tail")
    legend_above(ax)
    return ax


def draw_levels(ax: Axes, levels: Iterable[float], alpha: str = "") -> None:
    """Mark those that are finite. The buffer goes from its start to the threshold."""
    threshold, start, quantile, superquantile = levels
    if np.isfinite(threshold):
        ax.axvline(threshold, color=RED, lw=2.5, label="threshold")
    if np.isfinite(start):
        ax.axvspan(start, threshold, color=ORANGE, alpha=0.25, lw=0, label="buffer")
    for value, name, color in ((quantile, "", BLUE), (superquantile, "super", "black")):
        if np.isfinite(value):
            ax.axvline(value, color=color, ls="--", label=f"{name}quantile{alpha}")


def plot_predictions(risk: CertifiedRisk, output: str, ax: Axes) -> Axes:
    """The fresh runs against the predictor. Those off the line are what widens the interval."""
    true, guess, level = risk.curve["true"], risk.curve["predicted"], _aim(risk)[0]
    ran = np.isfinite(true)
    ends = [guess.min(), guess.max()]
    ax.plot(ends, ends, color=GREY, lw=1, label="as predicted")
    ax.plot(guess[ran], true[ran], "o", ms=4, color=BLUE, alpha=0.7, label="fresh run")
    if not ran.all():
        ax.plot(guess[~ran], guess[~ran], "x", color=RED, label="failed run")
    if np.isfinite(level):
        ax.axhline(level, color=RED, lw=1, label="threshold")
    label_axes(ax, f"predicted {_label(risk, output)}", "from the model")
    legend_above(ax, 3)
    return ax


def plot_entries(risk: CertifiedRisk, ax: Axes) -> Axes:
    """Each entry's estimate and interval along a vector, with the limit."""
    limit = np.nan if risk.limit is None else risk.limit
    value, lower, upper, limit = map(
        np.ravel, np.broadcast_arrays(risk.estimate, risk.lower, risk.upper, limit)
    )
    places, title = np.arange(len(value)), TITLES[risk.measure]
    if risk.measure in PROBABILITIES:
        floor = _FLOOR * min(limit[limit > 0], default=max(np.nanmax(upper), 1e-290))
        title += f", drawn down to {floor:.0e}" * bool(np.any(value < floor))
        value, lower, upper = np.maximum([value, lower, upper], floor)
        ax.set_yscale("log")
    elif risk.units:
        title += f" [{risk.units}]"
    width = float(np.clip(150 / len(places), 0.8, 6))
    ax.vlines(places, lower, upper, color=BLUE, alpha=0.35, lw=width, label="interval")
    ax.plot(places, value, "o", ms=width + 1, color=BLUE, label="estimate")
    if np.isfinite(limit).any():
        ax.stairs(limit, np.arange(len(places) + 1) - 0.5, baseline=None, color=RED, label="limit")
    ax.locator_params(axis="x", integer=True)
    label_axes(ax, "entry", title)
    legend_above(ax, 3)
    return ax


def _entry(risk: CertifiedRisk, values: Any) -> float:
    """Return the number for the entry that the curve is of, or NaN."""
    flat = np.ravel(np.nan if values is None else values)
    return float(flat[risk.curve["entry"] if len(flat) > 1 else 0])


def _aim(risk: CertifiedRisk) -> tuple[float, float]:
    """Return the value that is not to be passed, and the probability with which it may be."""
    if risk.alpha is not None:
        return _entry(risk, risk.limit), 1 - risk.alpha
    return 0.0 if _is_margin(risk) else _entry(risk, risk.threshold), _entry(risk, risk.limit)


def _is_margin(risk: CertifiedRisk) -> bool:
    return bool(risk.system) and np.size(risk.threshold) > 1


def _label(risk: CertifiedRisk, output: str) -> str:
    output += f"[{risk.curve['entry']}]" * (np.size(risk.estimate) > 1)
    output += " less its level" * _is_margin(risk)
    output += f", {system_name(risk.system)}" if risk.system else ""
    return output + (f" [{risk.units}]" if risk.units and not _is_margin(risk) else "")
