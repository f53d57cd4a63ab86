"""The paper's cooling fin: optima under PoF and superquantile limits, and conservativeness."""

import itertools
from functools import partial

import matplotlib.pyplot as plt
import openmdao.api as om
from study_page import StudyPage
from tqdm import tqdm

import openmdao_cribdo as cr
from openmdao_cribdo import reporting
from openmdao_cribdo.models import CoolingFinComp
from openmdao_cribdo.models.cooling_fin.field import temperature_field

THRESHOLD, FINS = 0.35, ["k1", "k2", "k3", "k4"]
SCATTER = {"k0": 0.1, **dict.fromkeys(FINS, 0.1), "Bi": 0.02}
# The paper's results: design, objective, PoF and superquantile, by limit.
PAPER = {
    ("PoF", 0.001): ([4.154, 4.1132, 1, 1], 0.7649, 0.001, 0.3524),
    ("PoF", 0.05): ([3.3271, 3.2015, 1.0053, 1], 0.7094, 0.0486, 0.3526),
    ("superquantile", 0.001): ([4.5175, 3.965, 1, 1], 0.781, 4.3e-4, 0.35),
    ("superquantile", 0.05): ([3.6468, 3.1974, 1, 1], 0.725, 0.0195, 0.35),
}


def noise(count, lower=-4, upper=2):
    marginals = {k: cr.truncated_normal(0, s, lower * s, upper * s) for k, s in SCATTER.items()}
    return cr.Uncertainty(marginals).sample(count)


def fin_problem(measure, target, samples, weights="table", optimizer="SLSQP"):
    mc = cr.SamplingGroup(
        model=partial(CoolingFinComp, cost_weights=weights),
        vec_size_option="vec_size",
        samples=samples,
        perturb=dict.fromkeys(SCATTER, "add"),
        nominal=["root_temperature", "cost"],
        nominal_at=dict.fromkeys(SCATTER, 0.0),
    )
    if measure == "PoF":
        # One sample's gradient is a poor guide among four design variables, so smooth it.
        smoothing = "auto" if optimizer == "SLSQP" else None
        risk = cr.PoFComp(threshold=THRESHOLD, limit=target, smoothing=smoothing)
    elif measure == "bPoF":
        risk = cr.BPoFComp(threshold=THRESHOLD, limit=target)
    else:
        risk = cr.SuperquantileComp(alpha=1 - target, limit=THRESHOLD)
    mc.add_risk("risk", risk, of="max_temperature")
    tolerance = 1e-3 if optimizer == "COBYLA" else 1e-7
    driver = om.ScipyOptimizeDriver(optimizer=optimizer, tol=tolerance, maxiter=500, disp=False)
    prob = om.Problem(driver=driver, reports=False)
    # COBYLA evaluates outside its bounds. This floor keeps every conductivity positive there.
    floor = om.ExecComp(
        [f"{k}_used = maximum({k}, 0.5)" for k in FINS],
        do_coloring=False,
        **dict.fromkeys(FINS, 5.5),
    )
    prob.model.add_subsystem("floor", floor, promotes=["*"])
    prob.model.add_subsystem("mc", mc, promotes=[*((k, f"{k}_used") for k in FINS), "*"])
    prob.model.add_subsystem("sum", om.ExecComp("total = root_temperature + cost"), promotes=["*"])
    for name in FINS:
        prob.model.add_design_var(name, lower=1, upper=10, ref=1 if optimizer == "COBYLA" else 10)
    prob.model.add_objective("total")
    return prob.setup()


def evaluated(prob, design):
    for name, value in zip(FINS, design, strict=True):
        prob.set_val(name, value)
    prob.run_model()
    return prob


def result(prob, target):
    hottest = prob.get_val("max_temperature_samples").copy()
    design = [prob.get_val(name).item() for name in FINS]
    risks = [cr.pof(hottest, THRESHOLD), cr.superquantile(hottest, 1 - target)]
    return [design, prob.get_val("total").item(), *risks], hottest


def histogram(ax, hottest, alpha, title):
    ax.hist(hottest, 80, density=True, color="0.7")
    ax.axvline(THRESHOLD, color="C3", lw=3, label="threshold")
    ax.axvline(cr.quantile(hottest, alpha), color="C0", ls="--", label="quantile")
    ax.axvline(cr.superquantile(hottest, alpha), color="k", ls=":", label="superquantile")
    ax.set(title=title, xlabel="maximum temperature", yticks=[])


def certified_frontiers(page):
    """The objective against the target, with a certificate and a price at each."""
    limits = [0.05, 0.01] if page.quick else [0.05, 0.01, 0.001, 0.0001]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    rows = []
    for ax, measure in zip(axes, ["PoF", "bPoF"], strict=True):
        prob = fin_problem(measure, limits[0], noise(2**10))
        found = cr.frontier(prob, limits, confidence=0.95, surrogate=True)
        reporting.plot_frontier(found, ax)
        for limit, each in zip(limits, found, strict=True):
            design, price = [each.design[k] for k in FINS], each.risks["mc.risk"].price
            texts = ", ".join(f"{k:.2f}" for k in design), f"{each.objective:.4f}", f"{price:.2g}"
            rows.append([measure, limit, *texts, each.verdict, each.model_runs])
    page.text(
        "## Design against target",
        """`cr.frontier` with `surrogate=True` certifies each design with 95% confidence, so these
        keep a little more margin than the optima above. A limit of p on the bPoF is one on the
        superquantile at 1 - p. The price is the derivative of the objective by the logarithm of
        the limit. The cost weights are those of the table.""",
    )
    page.figure(figure, "design_against_target", "The objective against the target")
    header = ["measure", "limit", "k1 to k4", "objective", "price", "verdict", "model runs"]
    page.table(header, rows)
    return [dict(zip(header, row, strict=True)) for row in rows]


def main():
    page = StudyPage("cooling_fin", "The cooling fin", __file__)
    limits, samples = (
        (list(PAPER)[1::2], noise(2**9)) if page.quick else (list(PAPER), noise(2**17))
    )
    found, hottest = {}, {}
    cases = list(itertools.product(limits, ["table", "formula"], ["SLSQP", "COBYLA"]))
    for limit, weights, optimizer in tqdm(cases, disable=None):
        prob = fin_problem(*limit, samples, weights, optimizer)
        cr.optimize(prob, screening=True, num_samples=100)
        found[limit, weights, optimizer], hottest[limit, weights, optimizer] = result(
            prob, limit[1]
        )

    def row(limit, source, values):
        design = ", ".join(f"{k:.3f}" for k in values[0])
        return [
            f"{limit[0]}, {limit[1]}",
            source,
            design,
            f"{values[1]:.4f}",
            f"{values[2]:.3g}",
            f"{values[3]:.4f}",
        ]

    header = ["limit, 1 - alpha", "source", "k1 to k4", "objective", "PoF", "superquantile"]
    page.text(
        f"The maximum temperature is limited to {THRESHOLD}, on {len(samples):,} Sobol samples.",
        '## Beside the paper, with `cost_weights="table"`',
    )
    rows = []
    for limit in limits:
        again, _ = result(evaluated(fin_problem(*limit, samples), PAPER[limit][0]), limit[1])
        rows += [row(limit, "paper", PAPER[limit]), row(limit, "paper's design, here", again)]
        rows += [row(limit, name, found[limit, "table", name]) for name in ("COBYLA", "SLSQP")]
    page.table(header, rows)
    page.text(
        """At the paper's designs our superquantiles are a few 1e-4 higher, which is within the
        error of either mesh: ours has 4,101 unknowns and the paper's 4,760. Those designs
        therefore just miss the limits here, and our optima use slightly more material. The same
        shift moves a PoF of 0.001 by more than half, while the superquantile moves only by the
        shift itself. The objective is flat along the limit, so the optimizers agree better on
        it than on k1 and k2.""",
        '## With `cost_weights="formula"`',
        """The objectives in the paper's table do not follow from its cost formula, which weights k0
        by the post's area. They follow if k1 gets that weight instead; this is inferred from the
        numbers. With the formula as printed, k1 is cheap and the optima are different.""",
    )
    page.table(header, [row(k[0], k[2], v) for k, v in found.items() if k[1] == "formula"])

    frontiers = certified_frontiers(page)

    page.text("## Temperature field and histograms")
    design = found[limits[-1], "table", "SLSQP"][0]
    field = temperature_field((5.0, *design, 0.5))
    figure, ax = plt.subplots(figsize=(6.5, 3.9), layout="constrained")
    colors = ax.tripcolor(
        field.x, field.y, field.triangles, field.temperature, shading="gouraud", cmap="plasma"
    )
    ax.set(
        aspect="equal", xlabel="x", ylabel="y", title="k = " + ", ".join(f"{k:.2f}" for k in design)
    )
    figure.colorbar(colors, label="temperature")
    page.figure(figure, "temperature", "The temperature field at the last optimum")
    figure, axes = plt.subplots(
        len(limits) // 2, 2, figsize=(9, 1.3 * len(limits) + 0.5), sharex=True, layout="constrained"
    )
    for ax, limit in zip(axes.flat, limits, strict=True):
        histogram(
            ax, hottest[limit, "table", "SLSQP"], 1 - limit[1], f"{limit[0]} limit, {limit[1]}"
        )
    axes.flat[0].legend(loc="upper left", fontsize="small")
    page.figure(figure, "histograms", "The maximum temperature at each optimum")

    page.text(
        "## Conservativeness",
        """At the paper's design for a PoF of 0.05, the superquantile stands above the quantile
        by as much as the tail calls for. A narrower range of the inputs gives a thinner
        tail.""",
    )
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharex=True, layout="constrained")
    margins = []
    for ax, span in zip(axes, [(-4, 2), (-2, 2), (-1, 1)], strict=True):
        prob = evaluated(
            fin_problem("PoF", 0.05, noise(len(samples), *span)), PAPER["PoF", 0.05][0]
        )
        values = prob.get_val("max_temperature_samples")
        level, beyond = cr.quantile(values, 0.95), cr.superquantile(values, 0.95)
        margins.append([f"{span[0]} to {span[1]}", level, beyond, f"{beyond / level - 1:.2%}"])
        histogram(ax, values, 0.95, f"inputs within {margins[-1][0]} sigma")
    axes[2].legend(loc="upper right", fontsize="small")
    page.table(["range, in sigma", "quantile", "superquantile", "conservativeness"], margins)
    page.figure(
        figure, "conservativeness", "The maximum temperature for three ranges of the inputs"
    )
    keys = [
        "measure",
        "target",
        "cost_weights",
        "optimizer",
        "design",
        "objective",
        "pof",
        "superquantile",
    ]
    optima = [dict(zip(keys, [*k[0], *k[1:], *v], strict=True)) for k, v in found.items()]
    page.save({"optima": optima, "frontiers": frontiers, "conservativeness": margins})


if __name__ == "__main__":
    main()
