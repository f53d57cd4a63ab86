"""The two figures of the page of concepts."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import openmdao_cribdo as cr

BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#C0392B", "#777777"


def set_style() -> None:
    plt.rcParams.update({"savefig.dpi": 90, "figure.constrained_layout.use": True})


def measures() -> Figure:
    """One output, with the two measures of a threshold and the two of a level."""
    output, threshold, alpha = stats.gumbel_r(0.62, 0.12), 1.0, 0.9
    values = output.ppf((np.arange(100_000) + 0.5) / 100_000)
    pof, bpof = cr.pof(values, threshold), cr.bpof(values, threshold)
    quantile, superquantile = cr.quantile(values, alpha), cr.superquantile(values, alpha)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), sharey=True)
    g = np.linspace(0.35, 1.45, 1000)

    def shade(ax, start, color, label):
        ax.fill_between(g, output.pdf(g), where=g >= start, color=color, label=label, lw=0)

    buffered = f"bPoF {bpof:.2f}: both areas,\nwhose mean is the threshold"
    shade(left, output.isf(bpof), ORANGE, buffered)
    shade(left, threshold, RED, f"PoF {pof:.2f}: beyond the threshold")
    left.vlines(threshold, 0, 1.2, "black", label="threshold")
    shade(right, quantile, "#BBD8EA", f"the worst {1 - alpha:.0%}")
    right.vlines(quantile, 0, 1.2, BLUE, "dashed", label=f"quantile {quantile:.2f}: its edge")
    right.vlines(superquantile, 0, 1.2, BLUE, label=f"superquantile {superquantile:.2f}: its mean")
    for ax, title in ((left, "Given a threshold"), (right, f"Given a level, alpha = {alpha}")):
        ax.plot(g, output.pdf(g), color=GREY)
        ax.set(title=title, xlabel="output", yticks=[], ylim=(0, 3.3))
        ax.spines[["top", "left", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize=9, loc="upper right")
    return figure


def design_point() -> Figure:
    """The tutorial's tie rod, in standard normal space."""
    scale = 5e3 * np.sqrt(6) / np.pi
    load, sigma = stats.gumbel_r(50e3 - np.euler_gamma * scale, scale), np.log1p(0.06**2) ** 0.5
    y = np.linspace(-4, 3.5, 600)
    x = stats.norm.isf(load.sf(445 * 250 * np.exp(sigma * y - sigma**2 / 2)))
    nearest = np.hypot(x, y).argmin()
    figure, ax = plt.subplots(figsize=(5.6, 3.9))
    ax.plot(*np.random.default_rng(0).normal(size=(2, 1000)), ".", ms=2, color=GREY)
    ax.fill_betweenx(y, x, 9, color=RED, alpha=0.15, lw=0)
    ax.plot(x, y, color=RED)
    ax.plot([0, x[nearest]], [0, y[nearest]], "o-", color=BLUE)
    ax.text(x[nearest] + 0.25, y[nearest] - 0.15, "design point", color=BLUE)
    ax.text(2.7, -0.6, f"index {np.hypot(x, y).min():.1f}", color=BLUE)
    ax.text(6.3, 1.5, "fails:\nusage > 1", color=RED)
    ax.text(-3.2, -3.7, "1,000 plain samples", color=GREY)
    ax.set(xlim=(-3.5, 8.5), ylim=(y[0], y[-1]), aspect=1)
    ax.set(xlabel="load, as a standard normal", ylabel="strength, as a standard normal")
    return figure
