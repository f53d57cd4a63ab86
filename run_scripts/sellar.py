"""OpenMDAO's own Sellar model, unchanged, with manufacturing scatter on its design variables."""

import json

import openmdao.api as om
from openmdao.test_suite.components.sellar import SellarDerivatives
from study_page import StudyPage

import openmdao_cribdo as cr


def sellar():
    """The deterministic problem."""
    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    prob = om.Problem(SellarDerivatives(), driver)
    prob.model.nonlinear_solver = om.NonlinearBlockGS(maxiter=50)
    prob.model.linear_solver = om.DirectSolver()
    prob.model.add_design_var("z", lower=[-10, 0], upper=10)
    prob.model.add_design_var("x", lower=0, upper=10)
    prob.model.add_objective("obj")
    prob.model.add_constraint("con1", upper=0)
    prob.model.add_constraint("con2", upper=0)
    return prob


def main():
    page = StudyPage("sellar", "Sellar with scatter on the design", __file__)
    target = 0.1 if page.quick else 0.02
    scatter = {"z": cr.normal([0, 0], [0.05, 0.1]), "x": cr.uniform(0, 0.1)}
    prob = cr.under_uncertainty(sellar, scatter, bpof=target, perturb={"z": "add", "x": "add"})
    certificate = cr.optimize(prob, confidence=0.95, surrogate=True)

    page.text(
        f"""The coupled model runs sample by sample. Each of its two constraints becomes a bPoF
        limit of {target}. Without scatter the optimum is 3.183, at z = (1.978, 0) and x = 0."""
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
