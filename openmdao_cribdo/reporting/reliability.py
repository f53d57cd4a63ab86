"""The part of the report on a risk's reliability index, design points and importance factors."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from openmdao_cribdo._json import decoded_number
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate import markup
from openmdao_cribdo.certificate.findings import CertifiedRisk
from openmdao_cribdo.measures.risk import TITLES
from openmdao_cribdo.reporting.axes import (
    BLUE,
    GREY,
    RED,
    Drawing,
    label_axes,
    legend_above,
    name_rows,
)

_MOST_ROWS, _MOST_POINTS, _MOST_INDICES = 10, 6, 4
# Neighbouring entries have design points within so many standard deviations, of which one is shown.
_SAME = 0.5


def reliability_drawings(risk: CertifiedRisk, inputs: dict[str, Any]) -> list[Drawing]:
    """``inputs`` has the certificate's record of each uncertain input."""
    drawings: list[Drawing] = []
    if risk.reliability_index is not None:
        drawings.append((partial(plot_index, risk), "Reliability index"))
    if risk.design_points and inputs:
        drawings.append((partial(plot_design_points, risk, inputs), "Design points"))
    if risk.importance:
        drawings.append((partial(plot_importance, risk), "Importance factors"))
    return drawings


def design_point_table(risk: CertifiedRisk, inputs: dict[str, Any]) -> list[str]:
    parts = []
    if risk.design_points:
        points, names = _distinct(risk, inputs), _ranked(risk)
        rows: list[list[Any]] = [["input", "units", "importance"]]
        rows[0] += [f"design point {number}" for number in range(1, len(points) + 1)]
        for name in names[:_MOST_ROWS]:
            share = f"{risk.importance[name]:.1%}" if name in risk.importance else None
            units = inputs.get(name, {}).get("units") or ""
            rows.append([name, units, share, *(point[name] for point in points)])
        parts.append(markup.table(rows))
        if len(names) > _MOST_ROWS or len(risk.design_points) > len(points):
            whole = f"{len(risk.design_points):,} design points of {len(names):,} inputs"
            parts.append(markup.tag("p", f"The certificate's JSON has all {whole}."))
    return parts


def plot_index(risk: CertifiedRisk, ax: Axes) -> Axes:
    """The distance to the nearest design point, beside the index that each probability implies."""
    indices = np.ravel(risk.reliability_index)
    lowest = np.argsort(indices)[:_MOST_INDICES]
    rows = {"design point" if indices.size == 1 else f"entry {i}": indices[i] for i in lowest}
    geometric = len(rows)
    for measure in ("pof", "bpof"):
        if getattr(risk, measure) is not None:
            worst = np.clip(np.nanmax(getattr(risk, measure)), 0, 1)
            rows[f"from {TITLES[measure]}"] = -special.ndtri(worst)
    values = np.array(list(rows.values()))
    colors = [BLUE] * geometric + [GREY] * (len(rows) - geometric)
    bars = ax.barh(range(len(rows)), np.where(np.isfinite(values), values, 0), 0.55, color=colors)
    ax.bar_label(bars, [f"{value:.3g}" for value in values], label_type="center", color="white")
    if risk.measure in ("pof", "bpof") and risk.limit is not None:
        required = -special.ndtri(np.nanmin(risk.limit))
        ax.axvline(required, color=RED, ls=":", label=f"from the limit on {TITLES[risk.measure]}")
        legend_above(ax)
    name_rows(ax, list(rows))
    label_axes(ax, "standard deviations to failure", "")
    return ax


def plot_design_points(risk: CertifiedRisk, inputs: dict[str, Any], ax: Axes) -> Axes:
    """Where each design point puts each input. Of an array it is the entry that moves most."""
    names = _ranked(risk)[:_MOST_ROWS]
    points = _distinct(risk, inputs)
    for number, (point, marker) in enumerate(zip(points, "osD^vP", strict=False), 1):
        shifts = [_shift(point[name], inputs[name]) for name in names]
        ax.plot(shifts, range(len(names)), marker, ls="", alpha=0.8, label=f"point {number}")
    ax.axvline(0, color=GREY, lw=1)
    name_rows(ax, names)
    label_axes(ax, "standard deviations from the mean", "")
    legend_above(ax, 3)
    return ax


def plot_importance(risk: CertifiedRisk, ax: Axes) -> Axes:
    """Each input's share in the scatter of the limit state."""
    names = _ranked(risk)
    shares = [100 * risk.importance[name] for name in names]
    if len(names) > _MOST_ROWS:
        kept = _MOST_ROWS - 1
        names[kept:], shares[kept:] = [f"{len(names) - kept:,} others"], [sum(shares[kept:])]
    ax.bar_label(ax.barh(range(len(names)), shares, 0.55, color=BLUE), fmt="%.1f", padding=2)
    ax.margins(x=0.15)
    name_rows(ax, names)
    label_axes(ax, "importance factor [%]", "")
    return ax


def _ranked(risk: CertifiedRisk) -> list[str]:
    names = risk.importance or risk.design_points[0]
    return sorted(names, key=lambda name: -risk.importance.get(name, 0))


def _distinct(risk: CertifiedRisk, inputs: dict[str, Any]) -> list[dict[str, Any]]:
    kept: list[tuple[dict[str, Any], Array]] = []
    for point in risk.design_points:
        place = np.concatenate([[], *(_shifts(point[n], inputs[n]) for n in point if n in inputs)])
        gaps = [np.linalg.norm(np.nan_to_num(place - other)) for _, other in kept]
        if len(kept) < _MOST_POINTS and (not place.size or min(gaps, default=np.inf) > _SAME):
            kept.append((point, place))
    return [point for point, _ in kept]


def _shifts(value: Any, record: dict[str, Any]) -> Array:
    mean, std = decoded_number(record["mean"]), decoded_number(record["std"])
    return np.ravel((value - mean) / np.where(std > 0, std, np.nan))


def _shift(value: Any, record: dict[str, Any]) -> float:
    shifts = _shifts(value, record)
    return float(shifts[np.argmax(np.nan_to_num(np.abs(shifts)))])
