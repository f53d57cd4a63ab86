"""A dymos trajectory that is integrated: one control history for all samples."""

import json

import dymos as dm
import openmdao.api as om
from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE
from study_page import StudyPage

import openmdao_cribdo as cr

UNCERTAIN = {
    "slide.parameters:g": cr.normal(9.81, 0.1),
    "slide.initial_states:v": cr.lognormal(1.0, 0.15),
}


def brachistochrone():
    """The deterministic problem: the fastest slide to 10 m away, ending at most 5 m lower."""
    grid = dm.Radau(num_segments=4, order=3, solve_segments="forward")
    phase = dm.Phase(ode_class=BrachistochroneODE, transcription=grid)
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    phase.add_state("x", fix_initial=True)
    phase.add_state("y", fix_initial=True)
    phase.add_state("v", input_initial=True)
    phase.add_control(
        "theta", control_type="polynomial", order=2, lower=1, upper=170, units="deg", ref=50
    )
    phase.add_parameter("g", val=9.81, units="m/s**2", opt=False)
    phase.add_boundary_constraint("x", loc="final", lower=10.0)
    phase.add_boundary_constraint("y", loc="final", lower=5.0)
    phase.add_objective("time", loc="final")

    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
    prob.model.add_subsystem("slide", phase)
    prob.setup()
    phase.set_time_val(0.0, 2.0)
    for name, ends in (("x", [0, 10]), ("y", [10, 5]), ("v", [1, 10])):
        phase.set_state_val(name, ends)
    phase.set_control_val("theta", [5, 100])
    prob.set_solver_print(-1)
    return prob


def risk_based(target=1e-4, **options):
    """The two boundary constraints each get the limit."""
    return cr.under_uncertainty(brachistochrone, UNCERTAIN, pof=target, **options)


def main():
    page = StudyPage("dymos_shooting", "One control history for all samples, with dymos", __file__)
    own = brachistochrone()
    own.run_driver()
    target = 0.01 if page.quick else 1e-4
    certificate = cr.optimize(risk_based(target), confidence=0.95, surrogate=True)

    page.text(
        f"""A bead must get 10 m away and end at most 5 m lower, as fast as it can. Its slope is set
        in advance as a function of time, while gravity and the starting speed are uncertain. Each
        of dymos's two boundary constraints gets a PoF of {target:g}. With no uncertainty the slide
        takes {own["slide.t_duration"].item():.4f} s.""",
        """The phase is integrated by `solve_segments`. For a collocated one, `under_uncertainty`
        gives the `trim` that solves each sample's defects for its states.""",
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
