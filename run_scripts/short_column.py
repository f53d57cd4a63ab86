"""The paper's short column: designs under a PoF limit (RBDO) and a bPoF limit (CRiBDO)."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import openmdao.api as om
from study_page import StudyPage
from tqdm import tqdm

import openmdao_cribdo as cr
from openmdao_cribdo import reporting
from openmdao_cribdo.models import ShortColumnComp

UNCERTAINTY = cr.Uncertainty(
    {"F": cr.normal(500, 100), "M": cr.normal(2000, 400), "Y": cr.lognormal(5, 0.5)},
    correlation={("F", "M"): 0.5},
)


def convex_column(kind, samples):
    """The convex form in ln w and ln h, with a limit that the frontier moves."""
    mc = cr.SamplingGroup(
        model=partial(ShortColumnComp, log_variables=True),
        vec_size_option="vec_size",
        samples=samples,
        nominal=["area"],
    )
    mc.add_risk("risk", kind(threshold=1.0, limit=0.1), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False), reports=False)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_design_var("x1", lower=np.log(5), upper=np.log(15))
    prob.model.add_design_var("x2", lower=np.log(15), upper=np.log(25))
    prob.model.add_objective("area", ref=200)
    return prob.setup()


def section(certificate):
    return np.exp(certificate.design["x1"]), np.exp(certificate.design["x2"])


def cribdo(targets, count, seed=0):
    """bPoF on random samples that stay fixed."""
    prob = convex_column(cr.BPoFComp, UNCERTAINTY.sample(count, "random", seed))
    return [section(each) for each in cr.frontier(prob, targets, num_samples=100)]


def rbdo(targets, count, seed=0):
    """COBYLA on the adaptive estimate of PoF, which may take up to ``count`` samples."""
    risk = cr.AdaptivePoFComp(
        model=ShortColumnComp,
        vec_size_option="vec_size",
        uncertainty=UNCERTAINTY,
        output="g",
        threshold=1.0,
        max_samples=count,
        seed=seed,
    )
    driver = om.ScipyOptimizeDriver(optimizer="COBYLA", tol=2e-3, disp=False)
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("risk", risk, promotes_inputs=["w", "h"])
    prob.model.add_subsystem("section", om.ExecComp("area = w * h", w=10.0, h=20.0), promotes=["*"])
    prob.model.add_design_var("w", lower=5, upper=15)
    prob.model.add_design_var("h", lower=15, upper=25)
    prob.model.add_objective("area", ref=200)
    prob.model.add_constraint("risk.pof", upper=0.1)
    found = cr.frontier(prob.setup(), targets, num_samples=100)
    return [(each.design["w"], each.design["h"]) for each in found]


def judged(design, count):
    """Return a design with its PoF and bPoF on fresh importance samples."""
    mc = cr.SamplingGroup(
        model=ShortColumnComp, vec_size_option="vec_size", samples=UNCERTAINTY.sample(2)
    )
    mc.add_risk("risk", cr.BPoFComp(threshold=1.0), of="g")
    prob = om.Problem(mc, reports=False).setup()
    prob.set_val("w", design[0])
    prob.set_val("h", design[1])
    risk = cr.certify(prob, num_samples=count, importance_sampling=True).risks["risk"]
    return {
        "w": design[0],
        "h": design[1],
        "area": design[0] * design[1],
        "pof": risk.pof,
        "bpof": risk.bpof,
    }


def certified_frontiers(page):
    """Area and design against the target, with a certificate and a price at each."""
    limits = [1e-2, 1e-4] if page.quick else [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    axes[1].sharey(axes[0])
    table = []
    for ax, name, kind, color in zip(
        axes, ["PoF", "bPoF"], [cr.PoFComp, cr.BPoFComp], ["C0", "C1"], strict=False
    ):
        prob = convex_column(kind, UNCERTAINTY.sample(1024))
        found = cr.frontier(prob, limits, confidence=0.95, surrogate=True)
        reporting.plot_frontier(found, ax).set_ylabel("area")
        for values, key, style in zip(
            np.transpose([*map(section, found)]), "wh", "-:", strict=True
        ):
            axes[2].semilogx(limits, values, f"{color}o{style}", label=f"{key}, {name}")
        for limit, each in zip(limits, found, strict=True):
            price, by_std = each.risks["mc.risk"].price, each.sensitivities["Y"]["std"]
            row = [each.objective, f"{price:.3g}", f"{by_std:.3g}", each.verdict, each.model_runs]
            table.append([name, limit, *row])
    axes[2].set(xlabel="limit", ylabel="design")
    axes[2].legend()
    page.text(
        "## Design against target",
        """`cr.frontier` with `surrogate=True` certifies each design with 95% confidence. The price
        is the derivative of the area by the logarithm of the limit.""",
    )
    page.figure(figure, "design_against_target", "Area and design against the target")
    header = ["measure", "limit", "area", "price", "area by the std of Y", "verdict", "model runs"]
    page.table(header, table)


def main():
    page = StudyPage("short_column", "The short column", __file__)
    targets = [0.1, 0.02] if page.quick else [0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001]
    sizes, fresh = ([1000, 4000], 2000) if page.quick else ([10**3, 10**4, 10**5, 10**6], 200_000)
    methods = {"RBDO": rbdo, "CRiBDO": cribdo}
    cases = [(name, size) for name in methods for size in sizes]
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.RiskWarning)  # Too few samples is what is studied.
        for seed, (name, size) in enumerate(tqdm(cases, disable=None)):
            for target, design in zip(targets, methods[name](targets, size, seed), strict=True):
                rows.append(
                    {"method": name, "samples": size, "target": target, **judged(design, fresh)}
                )

    def series(name, size, key):
        return np.array([r[key] for r in rows if (r["method"], r["samples"]) == (name, size)])

    most = sizes[-1]
    page.text(
        f"""RBDO limits PoF, with COBYLA on an estimate that adds samples until its error is 1% or
        the stated number is reached. CRiBDO limits bPoF, with SLSQP on the convex form and that
        many fixed random samples. Every design is judged on {fresh:,} fresh importance samples.""",
        f"## Designs with {most:,} samples",
    )
    keys = ["target", "w", "h", "area", "pof", "bpof"]
    table = [[r["method"], *(r[k] for k in keys)] for r in rows if r["samples"] == most]
    page.table(["method", "target", "w", "h", "area", "PoF", "bPoF"], table)

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, key, label in zip(axes, ["pof", "bpof"], ["PoF", "bPoF"], strict=True):
        for name, marker in zip(methods, ["o-", "s--"], strict=True):
            ax.semilogx(series(name, most, key), series(name, most, "area"), marker, label=name)
        ax.set_xlabel(f"{label} of the optimal design")
    axes[0].set_ylabel("area")
    axes[0].legend()
    page.figure(figure, "area_against_risk", "Area against PoF and against bPoF")
    page.text(
        """Both methods lie on one curve: at the same risk, measured either way, they need the same
        area. They differ in where on that curve a given target puts the design."""
    )

    certified_frontiers(page)

    page.text("## Achieved against desired risk")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    errors = {size: [f"{size:,}"] for size in sizes}
    for ax, name, key, label in zip(axes, methods, ["pof", "bpof"], ["PoF", "bPoF"], strict=True):
        for size in sizes:
            ax.loglog(targets, series(name, size, key), "o-", ms=4, label=f"{size:,} samples")
            errors[size].append(f"{np.abs(series(name, size, key) / targets - 1).max():.1%}")
        ax.loglog(targets, targets, "k:", label="desired")
        ax.set(title=name, xlabel=f"desired {label}", ylabel=f"achieved {label}")
    axes[0].legend()
    page.figure(figure, "achieved_against_desired", "Achieved against desired risk")
    page.table(["samples", "largest miss of the target, RBDO", "CRiBDO"], errors.values())
    page.text(
        """Each line is one frontier on its own samples. With few samples the miss is the noise of
        the samples that the design was fitted to, which is why a design needs a certificate.""",
        "## Continuity",
        """For the values -1, 0 and 1 with probabilities 0.8, 0.1 and 0.1, PoF jumps as the
        threshold moves. bPoF is continuous up to the largest value.""",
    )
    thresholds, figure = (
        np.linspace(-1.5, 1.5, 601),
        plt.figure(figsize=(5.5, 3.4), layout="constrained"),
    )
    ax = figure.add_subplot(xlabel="threshold", ylabel="probability")
    for measure, label in ((cr.pof, "PoF"), (cr.bpof, "bPoF")):
        ax.plot(
            thresholds, [measure([-1, 0, 1], t, [0.8, 0.1, 0.1]) for t in thresholds], label=label
        )
    ax.legend()
    page.figure(figure, "continuity", "PoF and bPoF of three values against the threshold")
    page.save(rows)


if __name__ == "__main__":
    main()
