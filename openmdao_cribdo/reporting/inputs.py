"""The part of the report on what the certificate is about, with a plot of each uncertain input."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from openmdao_cribdo._json import decoded_number
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate import markup
from openmdao_cribdo.certificate.wording import input_text, model_facts, stored_number
from openmdao_cribdo.reporting.axes import (
    BLUE,
    GREY,
    RED,
    Drawing,
    figures,
    label_axes,
    legend_above,
)
from openmdao_cribdo.reporting.run import Run
from openmdao_cribdo.uncertainty.distribution import Distribution
from openmdao_cribdo.uncertainty.records import QUANTILE_DEPTHS, Record, rebuilt
from openmdao_cribdo.uncertainty.sample_set import SampleSet

_MOST_PLOTS, _MOST_ROWS, _HEIGHT = 24, 200, 2.3
_BAND = np.array([0.05, 0.5, 0.95])


def inputs_section(run: Run) -> list[str]:
    """The inputs as the certificate records them, or else as the run's samples show them."""
    models = run.certificate.provenance.get("models", {}) if run.certificate else {}
    if models:
        return [part for path in models for part in _of_model(run, path, models[path])]
    sets = {tuple(risk.inputs): risk.inputs for risk in run.risks.values() if risk.inputs}
    drawings = [(partial(plot_data, s, name), name) for s in sets.values() for name in s]
    if not drawings:
        return []
    return [
        markup.tag("h2", "Inputs"),
        markup.tag("p", "The run does not record its distributions. These are its samples."),
        figures(drawings[:_MOST_PLOTS], _HEIGHT),
    ]


def _of_model(run: Run, path: str, model: Record) -> list[str]:
    assert run.certificate is not None
    drawn, inputs = run.certificate.provenance["samples"], model["inputs"]
    own = [name for name in drawn if path in drawn[name]["models"]]
    risks = [run.certificate.risks[name] for name in own]
    rows = [["input", "distribution", "mean", "std", "units"]]
    for name, record in list(inputs.items())[:_MOST_ROWS]:
        moments = [stored_number(record[key]) for key in ("mean", "std")]
        rows.append([name, input_text(model, name), *moments, record["units"] or ""])

    data = next(filter(None, (run.risks[n].inputs for n in own if n in run.risks)), None)
    names = sorted(inputs, key=lambda name: -sum(risk.importance.get(name, 0) for risk in risks))
    drawings: list[Drawing] = []
    for name in names[:_MOST_PLOTS]:
        if "distribution" in inputs[name]:
            marks = [point[name] for risk in risks for point in risk.design_points[:1]]
            drawings.append((partial(plot_input, inputs[name], name, marks), name))
        elif data is not None:
            drawings.append((partial(plot_data, data, name), name))
    parts = [
        markup.tag("h2", f"Inputs of {path or 'the model'}"),
        markup.table(rows),
        markup.facts(model_facts(model, _MOST_ROWS)),
        figures(drawings, _HEIGHT),
    ]
    if len(inputs) > _MOST_PLOTS:
        text = f"{_MOST_PLOTS} of {len(inputs):,} inputs are drawn. The certificate's JSON has all."
        parts.append(markup.tag("p", text))
    return parts


def plot_input(record: Record, name: str, marks: list[Any], ax: Axes) -> Axes:
    """The density, or for an array each entry's range. ``marks`` are its design points."""
    label = name + (f" [{record['units']}]" if record["units"] else "")
    stored = record["distribution"]
    if "quantiles" in stored:
        quantiles = decoded_number(stored["quantiles"])
        depths = special.ndtri(_BAND)
        band = np.apply_along_axis(lambda q: np.interp(depths, QUANTILE_DEPTHS, q), 0, quantiles)
    else:
        distribution = rebuilt(stored, name)
        band = distribution.ppf(np.multiply.outer(_BAND, np.ones(distribution.shape)))
    if band[0].size > 1:
        _draw_band(band, label, ax)
        for number, mark in enumerate(marks):
            ax.plot(np.ravel(mark), ".", color=RED, label=None if number else "design point")
    else:
        if "quantiles" in stored:
            ax.plot(quantiles.ravel(), special.ndtr(QUANTILE_DEPTHS), color=BLUE)
            label_axes(ax, label, "probability below")
        else:
            _draw_density(distribution.entry(0), label, ax)
        for number, mark in enumerate(marks):
            ax.axvline(np.ravel(mark)[0], color=RED, label=None if number else "design point")
    if marks or band[0].size > 1:
        legend_above(ax, 3)
    return ax


def plot_data(samples: SampleSet, name: str, ax: Axes) -> Axes:
    """A histogram of an input's samples, or for an array each entry's range."""
    label = name + (f" [{samples.units[name]}]" if name in samples.units else "")
    values, mass = samples[name].reshape(len(samples), -1), samples.probabilities
    if values.shape[1] > 1:
        _draw_band(np.quantile(values, _BAND, 0, weights=mass, method="inverted_cdf"), label, ax)
        legend_above(ax)
    else:
        bins = int(np.clip(len(values) ** 0.5, 5, 50))
        ax.hist(values[:, 0], bins, density=True, weights=mass, color=GREY)
        label_axes(ax, label, "density")
    return ax


def _draw_density(distribution: Distribution, label: str, ax: Axes) -> None:
    x = distribution.from_normal(np.linspace(-3.3, 3.3, 400))
    if distribution.is_discrete:
        x = np.unique(x)
        ax.vlines(x, 0, distribution.pmf(x), color=BLUE, lw=3)
    else:
        reach = 6 * np.ptp(distribution.ppf([0.05, 0.95]))  # A heavy tail would hide the body.
        x = x[np.abs(x - distribution.median()) < reach]
        x = np.union1d(x, np.linspace(x[0], x[-1], 200))
        ax.fill_between(x, distribution.pdf(x), color=BLUE, alpha=0.45, lw=0)
    ax.set_ylim(bottom=0)
    label_axes(ax, label, "probability" if distribution.is_discrete else "density")


def _draw_band(band: Array, label: str, ax: Axes) -> None:
    low, middle, high = band.reshape(3, -1)
    width = float(np.clip(150 / len(low), 0.5, 8))
    ax.vlines(range(len(low)), low, high, color=BLUE, alpha=0.35, lw=width, label="5% to 95%")
    ax.plot(middle, "_", color=BLUE, label="median")
    ax.set_xlim(-0.6, len(low) - 0.4)
    ax.locator_params(axis="x", integer=True)
    label_axes(ax, "entry", label)
