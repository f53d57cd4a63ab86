"""OpenMDAO's own Sellar model, unchanged, with manufacturing scatter on its design variables."""

import json

import openmdao.api as om
from openmdao.test_suite.components.sellar import SellarDerivatives
from study_page import StudyPage

import openmdao_cribdo as cr


def sellar():
    model = SellarDerivatives()
    model.nonlinear_solver = om.NonlinearBlockGS(maxiter=50)
    model.linear_solver = om.DirectSolver()
    return model


def main():
    page = StudyPage("sellar", "Sellar with scatter on the design", __file__)
    scatter = cr.Uncertainty({"z": cr.normal([0, 0], [0.05, 0.1]), "x": cr.uniform(0, 0.1)})
    target, count, confidence = (0.1, 128, None) if page.quick else (0.02, 4096, 0.95)
    mc = cr.SamplingGroup(
        model=sellar,
        samples=scatter.sample(count),
        perturb={"z": "add", "x": "add"},
        nominal=["obj"],
    )
    for name in ("con1", "con2"):
        mc.add_risk(f"{name}_risk", cr.BPoFComp(threshold=0.0, limit=target), of=name)

    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False), reports=False)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_design_var("z", lower=[-10, 0], upper=10)
    prob.model.add_design_var("x", lower=0, upper=10)
    prob.model.add_objective("obj")
    prob.setup()
    certificate = cr.optimize(prob, confidence, screening=True)

    page.text(
        f"""The coupled model runs sample by sample. Each of its two constraints becomes a bPoF
        limit of {target}. Without scatter the optimum is 3.183, at z = (1.978, 0) and x = 0."""
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
