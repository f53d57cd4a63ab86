"""Plots of a recorded run. Each draws on the axes given, or on pyplot's, and returns them."""

import numpy as np
from matplotlib.axes import Axes

from openmdao_cribdo.certificate.findings import CertifiedRisk
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.reporting import certified_tail
from openmdao_cribdo.reporting.axes import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    given_or_current,
    label_axes,
    legend_above,
)
from openmdao_cribdo.reporting.reliability import plot_design_points
from openmdao_cribdo.reporting.run import RecordedRisk, Run
from openmdao_cribdo.reporting.tail_view import TailView

_MOST_INPUTS, _MOST_LINES = 12, 12


def plot_histogram(risk: RecordedRisk | CertifiedRisk, ax: Axes | None = None) -> Axes:
    """The output's density, with threshold, quantile, superquantile and the buffer shaded.

    ``risk`` is one of a run's or of a certificate's. With no samples, as after ``surrogate=True``,
    it is the density of the tail that the certificate has found.
    """
    if found := _without_samples(risk):
        return certified_tail.plot_density(*found, given_or_current(ax))
    assert isinstance(risk, RecordedRisk)
    view, ax = TailView(risk), given_or_current(ax)
    finite = np.isfinite(view.g.values)
    values = view.sign * view.g.values[finite]
    edges = np.histogram_bin_edges(values, int(np.clip(len(values) ** 0.5 / 2, 10, 80)))
    ax.hist(values, edges, weights=view.mass[finite] / np.diff(edges)[0], color=GREY, alpha=0.6)
    levels = view.threshold, view.buffer_start, view.quantile, view.superquantile
    certified_tail.draw_levels(ax, view.sign * np.array(levels), f", {1 - view.p:.10g}")
    if view.p < 1e-3:  # The tail would be invisible on a linear axis.
        ax.set_yscale("log")
        ax.set_ylim(bottom=1e-3 * view.p / np.ptp(edges))
    if not finite.all():
        view.label += f" ({np.count_nonzero(~finite)} failed samples are not drawn)"
    label_axes(ax, view.label, "probability density")
    legend_above(ax)
    return ax


def plot_exceedance(risk: RecordedRisk | CertifiedRisk, ax: Axes | None = None) -> Axes:
    """PoF and bPoF against the threshold, on a logarithmic axis, with the limit.

    ``risk`` is one of a run's or of a certificate's. The lines are those of the run's samples if it
    has any, and else the certificate's. The band is the certificate's bounds on the PoF.
    """
    if found := _without_samples(risk):
        return certified_tail.plot_curve(*found, given_or_current(ax))
    assert isinstance(risk, RecordedRisk)
    view, ax = TailView(risk), given_or_current(ax)
    values, mass = view.g.top(len(view.g.values))
    total = np.cumsum(mass)
    shown = np.unique(np.geomspace(1, len(values), 400).astype(int) - 1)
    shown = shown[np.isfinite(values[shown]) & (total[shown] >= 1e-3 * view.p)]
    ax.step(view.sign * values[shown], total[shown], where="post", color=BLUE, label="PoF")
    if np.isfinite(values[0]):  # bPoF is p at the threshold that is the mean of the tail of p.
        means = np.cumsum(mass * values) / total
        ax.plot(view.sign * means[shown], total[shown], color=ORANGE, label="bPoF")
    if np.isfinite(view.threshold):
        ax.axvline(view.sign * view.threshold, color=RED, lw=2.5, label="threshold")
    if risk.limit is not None and risk.tail_probability:
        ax.axhline(risk.tail_probability, color="black", ls=":", label="limit")
    if risk.certified and risk.certified.curve:
        certified_tail.draw_bounds(risk.certified, ax)
    ax.set_yscale("log")
    label_axes(ax, f"threshold on {view.label}", "probability")
    legend_above(ax, 3)
    return ax


def plot_tail_drivers(risk: RecordedRisk, ax: Axes | None = None) -> Axes:
    """Where each uncertain input lies in the tail's samples: its mean, and its 10% to 90% range.

    The unit is the input's own standard deviation about its own mean. An input that matters is
    far from zero, or has a wide range if it fails on both sides. The strongest come first.
    With no samples, as after ``surrogate=True``, the certificate's design points are drawn.
    """
    if risk.samples is None and risk.certified and risk.certified.design_points:
        return plot_design_points(risk.certified, risk.input_records, given_or_current(ax))
    view, ax = TailView(risk), given_or_current(ax)
    if risk.inputs is None:
        raise ValueError(f"The run holds no uncertain inputs for {risk.name!r}.")
    tail, rows = (view.g.values >= view.quantile) & (view.mass > 0), []
    for name in risk.inputs:
        columns = risk.inputs[name].reshape(len(view.mass), -1).T
        for entry, column in enumerate(columns):
            centred = column - np.average(column, weights=view.mass)
            z = centred[tail] / (np.average(centred**2, weights=view.mass) ** 0.5 or 1.0)
            weights = view.mass[tail]
            ends = np.quantile(z, [0.1, 0.9], weights=weights, method="inverted_cdf")
            label = name if len(columns) == 1 else f"{name}[{entry}]"
            rows.append(
                (np.average(z**2, weights=weights), label, np.average(z, weights=weights), *ends)
            )
    _, labels, means, lows, highs = zip(*sorted(rows)[-_MOST_INPUTS:], strict=True)
    ax.hlines(range(len(labels)), lows, highs, color=BLUE, lw=6, alpha=0.35)
    ax.plot(means, range(len(labels)), "o", color=BLUE)
    ax.axvline(0, color=GREY, lw=1)
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(-0.6, len(labels) - 0.4)
    label_axes(ax, "standard deviations from the mean", "")
    return ax


def plot_convergence(run: Run, ax: Axes | None = None, name: str | None = None) -> Axes:
    """A variable of ``run.history`` against the driver's evaluations; by default the objective."""
    name = name or run.objective_name or ""
    if name not in run.history:
        raise ValueError(f"The run has no history of {name!r}. {suggestion(name, run.history)}")
    ax, rows = given_or_current(ax), run.history[name].reshape(len(run.history[name]), -1)
    if rows.shape[1] > _MOST_LINES:
        rows = np.column_stack([rows.min(axis=1), rows.max(axis=1)])
    ax.plot(rows, marker="." if len(rows) < 80 else "", color=BLUE if rows.shape[1] == 1 else None)
    for bound in run.constraints.get(name, ()):
        for level in np.unique([] if bound is None else bound)[:_MOST_LINES]:
            ax.axhline(level, color=RED, ls=":")
    if name.rpartition(".")[2] in ("pof", "bpof") and np.any(rows > 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.get_major_locator().set_params(integer=True)
    label_axes(ax, "evaluation", name + (f" [{run.units[name]}]" if name in run.units else ""))
    return ax


def _without_samples(risk: RecordedRisk | CertifiedRisk) -> tuple[CertifiedRisk, str] | None:
    """Return the certificate's record and the output's name, if that is all there is to draw."""
    if isinstance(risk, CertifiedRisk):
        if not risk.curve:
            raise ValueError(
                "The certificate has no tail of this risk: it is a mean or a constant, its verdict "
                "was refused, or it is from an older release. Draw the risk from cr.read_run."
            )
        return risk, "output"
    is_all = risk.samples is None and risk.certified is not None and risk.certified.curve
    return (risk.certified, risk.output or "output") if is_all and risk.certified else None
