"""Models that others wrote: OpenAeroStruct's wing in trim, and the end of a dymos trajectory."""

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from scipy import optimize
from user_models import sampled

import openmdao_cribdo as cr


def flexible_wing(E=70e9):
    """A coarse aerostructural wing, as a script that trims it by an equality would build it."""
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
    from openaerostruct.meshing.mesh_generator import generate_mesh

    grid = {"num_y": 5, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 3}
    mesh, twist = generate_mesh(grid)
    surface = {"name": "wing", "symmetry": True, "mesh": mesh, "twist_cp": twist}
    surface |= {"S_ref_type": "wetted", "CL0": 0.0, "CD0": 0.015, "k_lam": 0.05, "c_max_t": 0.3}
    surface |= {"t_over_c_cp": np.array([0.15]), "with_viscous": True, "with_wave": False}
    surface |= {"fem_model_type": "tube", "fem_origin": 0.35, "thickness_cp": np.full(2, 0.06)}
    surface |= {"E": E, "G": 30e9, "yield": 500e6, "safety_factor": 2.5, "mrho": 3e3}
    surface |= {"wing_weight_ratio": 2.0, "exact_failure_constraint": False}
    surface |= {"struct_weight_relief": False, "distributed_fuel_weight": False}
    flight = {
        "v": (248.0, "m/s"),
        "alpha": (5.0, "deg"),
        "Mach_number": (0.84, None),
        "re": (1e6, "1/m"),
        "rho": (0.38, "kg/m**3"),
        "CT": (1.7e-4, "1/s"),
        "R": (11e6, "m"),
        "W0": (1.2e5, "kg"),
        "speed_of_sound": (295.0, "m/s"),
        "load_factor": (1.0, None),
        "empty_cg": (np.zeros(3), "m"),
    }
    prob, given = om.Problem(), om.IndepVarComp()
    for name, (value, units) in flight.items():
        given.add_output(name, value, units=units)
    model = prob.model
    model.add_subsystem("given", given, promotes=["*"])
    model.add_subsystem("wing", AerostructGeometry(surface=surface))
    model.add_subsystem("point", AerostructPoint(surfaces=[surface]), promotes_inputs=[*flight])
    for group, names in {
        "coupled.wing.": ["local_stiff_transformed", "nodes", "mesh"],
        "wing_perf.": ["radius", "thickness", "nodes", "t_over_c"],
        "total_perf.wing_": ["cg_location", "structural_mass"],
    }.items():
        for name in names:
            model.connect(f"wing.{name}", f"point.{group}{name}")
    model.add_design_var("alpha", lower=-10, upper=15)
    model.add_constraint("point.L_equals_W", equals=0)
    prob.setup().set_solver_print(-1)
    return prob


def test_openaerostructs_wing_is_trimmed_in_each_sample():
    pytest.importorskip("openaerostruct")
    inputs = {"W0": cr.normal(1.2e5, 4e3), "R": cr.normal(11e6, 3e5), "E": cr.lognormal(70e9, 3e9)}
    samples, out, design = (
        cr.Uncertainty(inputs).sample(4),
        "point.wing_perf.failure",
        "wing.thickness_cp",
    )
    options = {"trim": {"alpha": "point.L_equals_W"}, "arguments": ["E"], "inputs": [design]}
    prob = started(sampled(flexible_wing, samples, outputs=[out], **options))
    prob.run_model()
    model = prob.model.mc.sampled_model
    assert model.evaluator.price() <= 4.5

    def failure(W0, R, E, thicker=0.0):
        own = flexible_wing(E)
        own["W0"], own["R"], own[design] = W0, R, [0.06, 0.06 + thicker]

        def gap(alpha):
            own["alpha"] = alpha
            own.run_model()
            return own["point.L_equals_W"].item()

        gap(optimize.newton(gap, 5.0, tol=1e-11))
        return own[out].item()

    first = {name: samples[name][0] for name in samples}
    assert prob.get_val(f"{out}_samples")[0] == pytest.approx(failure(**first), abs=1e-7)
    _, by_samples, by_design = model.linearise(
        cr.SampleSet({name: [value] for name, value in first.items()}), by_design=[design]
    )
    found = {name: block.item() for name, block in by_samples[out].items()}
    found["thicker"] = by_design[out][design][0, 0, 1]
    for name, slope in found.items():
        at, step = first.get(name, 0.0), 1e-4 * first.get(name, 0.06)
        ends = [failure(**first | {name: at + sign * step}) for sign in (1, -1)]
        assert slope == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=1e-4)


class Falling(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("num_nodes")

    def setup(self):
        nodes = self.options["num_nodes"]
        self.add_input("v", shape=nodes, units="m/s")
        self.add_input("drag", shape=nodes, units="1/s")
        self.add_output("rate", shape=nodes, units="m/s**2")
        self.declare_coloring(method="cs", show_summary=False)

    def compute(self, inputs, outputs):
        outputs["rate"] = 9.81 - inputs["drag"] * inputs["v"]


def drop():
    import dymos as dm

    grid = dm.Radau(num_segments=6, order=5, solve_segments="forward")
    phase = dm.Phase(ode_class=Falling, transcription=grid)
    phase.set_time_options(fix_initial=True, fix_duration=True)
    phase.add_state("v", rate_source="rate", fix_initial=True)
    phase.add_parameter("drag", val=0.5, opt=False)
    phase.add_boundary_constraint("v", loc="final", upper=15.0)
    prob = om.Problem()
    prob.model.add_subsystem("phase", phase)
    prob.setup()
    phase.set_time_val(0.0, 2.0)
    phase.set_state_val("v", [0.0, 10.0])
    return prob


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
def test_a_dymos_boundary_value_by_its_index():
    pytest.importorskip("dymos")
    name, drag = "phase.parameters:drag", np.linspace(0.3, 0.7, 40)
    prob = sampled(drop, {name: drag}, inputs=["phase.t_duration"])
    risk = cr.SuperquantileComp(alpha=0.5, limit=15.0)
    prob.model.mc.add_risk("risk", risk, of="phase.timeseries.v", indices=[-1])
    started(prob).run_model()
    decay = np.exp(-2 * drag[:20])
    assert prob.get_val("risk.superquantile") == pytest.approx(
        np.mean(9.81 * (1 - decay) / drag[:20])
    )
    found = prob.compute_totals("risk.superquantile", "phase.t_duration", return_format="array")
    assert found.item() == pytest.approx(np.mean(9.81 * decay))
    assert prob.model.mc.sampled_model.cautions(prob.model.mc.sampled_model.outputs) == []
