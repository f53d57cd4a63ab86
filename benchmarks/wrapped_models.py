"""Sample-by-sample evaluation: overhead, linearisations, workers, memory and screening."""

from common import best_times, check, peak_megabytes

# isort: split
import openmdao.api as om
from user_models import sampled, sellar
from wing import risk_based

import openmdao_cribdo as cr


def stepping(prob, name, values):
    """Return a function that runs the model at a new design each time."""
    values = iter(values)

    def run():
        prob.set_val(name, next(values))
        prob.run_model()

    return run


samples = cr.Uncertainty({"x": cr.normal(2, 0.1)}).sample(1000)
prob = sampled(sellar, samples, {"risk": (cr.SuperquantileComp(alpha=0.95), "obj")}).setup()
plain = om.Problem(sellar()).setup()
plain.set_solver_print(-1)


def by_hand():
    found = []
    for x in samples["x"]:
        plain.set_val("x", x)
        plain.run_model()
        found.append(plain.get_val("obj")[0])


ours, hand = best_times(
    stepping(prob, "z", [[5, 2 + i / 100] for i in range(3)]), by_hand, rounds=3
)
check(
    f"Sellar over a set, run and get loop of {1000 * hand:.0f} us a sample",
    ours / hand,
    at_most=1.1,
)
prob.compute_totals("risk.superquantile", "z")
check("percent of samples linearised at alpha 0.95", prob.model.mc.linearizations / 10, at_most=6)

wings = [risk_based(1000, 0.05, workers=workers).setup() for workers in (None, 2)]
runs = [stepping(wing, "wing.thickness_cp", [0.02, 0.021, 0.022, 0.023]) for wing in wings]
serial, parallel = best_times(*runs, rounds=4)
check(
    f"two workers over one on the wing, {serial:.1f} ms a sample", serial / parallel, at_least=1.6
)
wings[1].cleanup()

CODE = """from user_models import *
s = cr.Uncertainty({{"a": cr.uniform(1, 2)}}).sample({})
prob = sampled(Fragile, s, {{"r": (cr.SuperquantileComp(alpha=0.95), "y")}}).setup()
prob.run_model()
prob.compute_totals("r.superquantile", "x")"""
low, high = (peak_megabytes(CODE.format(count)) for count in (10_000, 110_000))
# OpenMDAO holds about 30 doubles for each entry of a connected, differentiated array.
check("bytes for each further sample", 1e6 * (high - low) / 100_000, at_most=8 * 40)

full = cr.optimize(risk_based(2048, 0.01).setup(), num_samples=100)
print(f"wing, unscreened: {full.objective:.2f} kg in {full.optimization_runs / 2048:.1f} passes")
for optimizer, passes in (("SLSQP", 4), ("COBYLA", 8)):
    found = cr.optimize(risk_based(2048, 0.01, optimizer).setup(), screening=True, num_samples=100)
    what = f"wing, screened, {optimizer}: {found.objective:.2f} kg, passes"
    check(what, found.optimization_runs / 2048, at_most=passes)
