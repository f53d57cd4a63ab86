"""A collocated dymos trajectory, optimized anew for each sample: the fastest climb to 300 m."""

import json

import dymos as dm
import matplotlib.pyplot as plt
import openmdao.api as om
from dymos.models.eom import FlightPathEOM2D
from study_page import StudyPage

import openmdao_cribdo as cr

TIME, HEIGHT = "traj.climb.timeseries.time", "traj.climb.timeseries.h"
DURATION, TIME_ALLOWED = "traj.climb.t_duration", 45.5
SCATTER = cr.Uncertainty(
    {"traj.parameters:m": cr.normal(1100, 40), "traj.parameters:CD0": cr.lognormal(0.03, 0.003)}
)


class Flight(om.Group):
    """A light aircraft with a parabolic drag polar, in dymos's flight-path equations."""

    def initialize(self):
        self.options.declare("num_nodes", types=int)

    def setup(self):
        nodes = self.options["num_nodes"]
        force, lift = "0.5 * 1.225 * v**2 * 16", "(0.3 + 5 * alpha)"  # A wing of 16 square metres.
        aerodynamics = om.ExecComp(
            [f"L = {force} * {lift}", f"D = {force} * (CD0 + 0.05 * {lift}**2)"],
            shape=nodes,
            has_diag_partials=True,
            v={"units": "m/s"},
            alpha={"units": "rad"},
            L={"units": "N"},
            D={"units": "N"},
        )
        self.add_subsystem("aerodynamics", aerodynamics, promotes=["*"])
        self.add_subsystem("motion", FlightPathEOM2D(num_nodes=nodes), promotes=["*"])


def climb():
    """The deterministic problem: from level flight at 40 m/s to the same, 300 m higher."""
    phase = dm.Phase(ode_class=Flight, transcription=dm.Radau(num_segments=4))
    phase.set_time_options(fix_initial=True, duration_bounds=(10, 300), duration_ref=50)
    for name, scale, lower in (("v", 40, 30), ("gam", 0.2, None), ("h", 300, 0)):
        ends = {"fix_initial": True, "fix_final": True}
        phase.add_state(name, rate_source=f"{name}_dot", ref=scale, lower=lower, **ends)
    phase.add_control("alpha", units="rad", lower=-0.05, upper=0.2, ref=0.1, rate_continuity=False)
    phase.add_objective("time", loc="final", ref=50)
    trajectory = dm.Trajectory()
    trajectory.add_phase("climb", phase)
    for name, value, units in (("m", 1100.0, "kg"), ("T", 2500.0, "N"), ("CD0", 0.03, None)):
        phase.add_parameter(name, val=value, units=units)
        trajectory.add_parameter(name, val=value, units=units, opt=False)

    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8, maxiter=300, disp=False)
    driver.declare_coloring(show_summary=False)
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("traj", trajectory)
    prob.setup()
    phase.set_time_val(0.0, 55.0)
    for name, ends in (("v", [40, 40]), ("gam", [0, 0]), ("h", [0, 300])):
        phase.set_state_val(name, ends)
    phase.set_control_val("alpha", [0.08, 0.08])
    prob.run_driver()
    return prob


def risk_based(count, **options):
    """The risk that even the best climb takes too long."""
    mc = cr.SamplingGroup(
        model=climb,
        run_driver=True,
        samples=SCATTER.sample(count),
        inputs=["traj.parameters:T"],
        outputs=[TIME, HEIGHT],
        **options,
    )
    mc.add_risk("late", cr.PoFComp(threshold=TIME_ALLOWED, limit=0.3), of=DURATION)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    return prob


def main():
    page = StudyPage("dymos_trajectory", "The time to climb, with a dymos trajectory", __file__)
    count, fresh = (4, 2) if page.quick else (64, 100)
    prob = risk_based(count).setup()
    prob.run_model()
    certificate = cr.certify(prob, num_samples=fresh)

    page.text(
        f"""A light aircraft climbs 300 m as fast as it can. Its mass and drag are uncertain, and
        the climb must take under {TIME_ALLOWED:g} s in seven cases of ten. The trajectory is
        collocated, so only its optimizer makes it obey the dynamics: `run_driver=True` solves it
        for each sample, starting from the nominal optimum."""
    )
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    times, heights = (prob.get_val(f"{name}_samples")[:32, :, 0] for name in (TIME, HEIGHT))
    axes.plot(times.T, heights.T, color="tab:blue", alpha=0.35, linewidth=1)
    axes.axvline(TIME_ALLOWED, color="tab:red", linestyle="--", label="time allowed")
    axes.set(xlabel="time (s)", ylabel="height (m)")
    axes.legend(loc="upper left")
    page.figure(figure, "climbs", "The fastest climbs of the first samples")
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
