"""Deterministic optimization scripts, as users have them."""

import numpy as np
import openmdao.api as om

import openmdao_cribdo as cr

ROD = cr.Uncertainty(
    {"load": cr.gumbel(50, 5), "strength": cr.lognormal(250, 15)},
    units={"load": "kN", "strength": "MPa"},
)
WEIGHT = {"weight": cr.normal(50, 3)}


def driven(model=None, optimizer="SLSQP", **options):
    return om.Problem(model, om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, **options))


def tie_rod(optimizer="SLSQP"):
    rod = om.ExecComp(
        ["stress = load / area", "usage = load / (area * strength)", "mass = 0.00785 * area"],
        load={"val": 5e4, "units": "N"},
        area={"val": 500.0, "units": "mm**2"},
        strength={"val": 250.0, "units": "MPa"},
        stress={"units": "MPa"},
    )
    prob = driven(optimizer=optimizer)
    prob.model.add_subsystem("rod", rod, promotes=["*"])
    prob.model.add_design_var("area", lower=50, upper=2000, ref=500)
    prob.model.add_objective("mass")
    prob.model.add_constraint("usage", upper=1.0)
    return prob


def bars(count=4):
    """Stresses ``load * share / t``, with no constraint yet."""
    shares, prob = np.linspace(1, 2, count), driven(tol=1e-9)
    arrays = {"s": {"shape": count, "units": "MPa"}, "t": np.full(count, 3.0), "share": shares}
    model = om.ExecComp(["s = load * share / t", "mass = sum(t)"], **arrays)
    prob.model.add_subsystem("bars", model, promotes=["*"])
    prob.model.add_design_var("t", lower=0.1, upper=10)
    prob.model.add_objective("mass", ref=count)
    return prob


def aircraft(most=1.2):
    """In trim the stress is ``weight / t`` and ``sin(alpha)`` is ``weight / (100 * span)``."""
    lift = "100 * span * sin(alpha)"
    equations = [f"excess = {lift} - weight", f"stress = {lift} / t", "cost = t + 10 * span**2"]
    prob = driven(tol=1e-9)
    prob.model.add_subsystem("wing", om.ExecComp(equations, alpha=0.3, t=2.0), promotes=["*"])
    prob.model.add_design_var("alpha", lower=0, upper=most)
    prob.model.add_design_var("span", lower=0.8, upper=3)
    prob.model.add_design_var("t", lower=0.1, upper=5)
    prob.model.add_constraint("excess", equals=0)
    prob.model.add_constraint("stress", upper=100)
    prob.model.add_objective("cost", ref=10)
    return prob


def changed(build, change):
    """Return a script that builds a Problem and then does more to it."""

    def script():
        change(prob := build())
        return prob

    return script


def loop(build, samples, design, output, arguments=(), factors=()):
    """Return an output at each sample, from the user's own Problem."""
    found, own = [], None
    for row in range(len(samples)):
        if own is None or arguments:
            own = build(**{name: samples[name][row] for name in arguments}).setup()
        values = {name: samples[name][row] for name in samples if name not in arguments}
        values |= {name: design[name] * values[name] for name in factors}
        for name, value in (design | values).items():
            own.set_val(name, value, samples.units.get(name))
        own.run_model()
        found.append(own.get_val(output).copy())
    return np.squeeze(found)


def worst_mean(values, share):
    return np.sort(values)[-round(share * len(values)) :].mean()
