"""Turn a deterministic optimization script into a problem with limits on its risks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import openmdao.api as om

from openmdao_cribdo.components.mean_comp import MeanComp
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.errors import check_choice, check_count, suggestion
from openmdao_cribdo.sampling.arguments import central_arguments
from openmdao_cribdo.sampling.handover import Handover, handing_over
from openmdao_cribdo.sampling.model_spec import ModelSpec
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.conversion.group import ScriptGroup
from openmdao_cribdo.study.conversion.limits import asked_limits
from openmdao_cribdo.study.conversion.restatement import Restatement
from openmdao_cribdo.study.conversion.script import Script
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty

_GROUP = "mc"


def under_uncertainty(
    model: Callable[..., Any],
    uncertain: Mapping[str, Any] | Uncertainty | SampleSet,
    *,
    pof: float | Mapping[str, float] | None = None,
    bpof: float | Mapping[str, float] | None = None,
    objective: str | RiskComp = "nominal",
    system: str | None = None,
    num_samples: int = 1024,
    **options: Any,
) -> om.Problem:
    """Return your optimization problem with uncertain inputs, and limits on its risks.

    The result is an ordinary Problem that is set up, for `optimize`, `certify` or ``run_driver``.
    It has your driver and recorders, and your design variables, objective and constraints with
    their start values, bounds, indices, units and scaling. Its model holds one `SamplingGroup`,
    ``mc``, with a risk for each limited constraint: that of ``usage`` is ``"mc.usage"`` in a
    certificate. The other constraints stay nominal, and the certificate lists them.

    Your free inputs and your outputs keep their names. An output has its nominal value, at the
    means of the uncertain inputs. Of a large model only the objective and the constraints are
    there; name any others in ``nominal=[...]``.

    Parameters
    ----------
    model : callable
        Builds a new Problem at each call, with its driver, design variables, objective and
        constraints, and returns it without running the driver. It may set it up, set values and
        run the model. A Group that declares its own will do; then set the result's ``driver``.
    uncertain : mapping, Uncertainty or SampleSet
        A distribution for each uncertain input, by name and in the model's units. An `Uncertainty`
        adds units and correlation. A `SampleSet` is used as it is.
    pof, bpof : float or mapping, optional
        The largest probability of failure, or buffered probability of failure. A number limits
        each entry of each inequality that the uncertain inputs reach. A mapping limits the
        constraints that it names, by name or alias, and goes before a number. An entry with two
        bounds fails if it passes either, and the limit is on the two together.
    objective : "nominal", "mean" or a risk component
        What to optimize: your objective at the nominal point, its mean, or a measure such as
        ``SuperquantileComp(alpha=0.9)``. If you maximise it, the measure is of its lower tail.
    system : "series", optional
        Put the one limit on any of those entries failing. For a bPoF of several constraints, each
        margin counts as a part of its bound, or in the driver's scaling if the bound is zero.
    num_samples : int
        The Sobol' samples to draw. ``surrogate=True`` runs none of them.
    **options
        Those of `SamplingGroup`, such as ``workers``, ``store`` and:

        - ``perturb={"t": "multiply"}``, for a design variable that scatters about its value;
        - ``arguments=["E"]``, for a number in an option, which ``model`` takes as a keyword;
        - ``trim={"alpha": "L_equals_W"}``, for an equality that each sample adjusts itself to.
          The pair leaves the driver, and ``alpha`` has its trimmed nominal value. A sample that
          needs a value beyond its bounds fails every limit, so each limited entry is a series
          risk of its own: ``"mc.usage"``, or ``"mc.usage_0"`` and so on for a vector;
        - ``nominal_constraints=["volume"]``, for what only the nominal design must meet.

    Raises
    ------
    ValueError
        For an unknown or connected input, a sampled design variable, or an equality that the
        uncertain inputs move and that is in neither ``trim`` nor ``nominal_constraints``. The
        message has the line to write. Only an equality takes model runs, a dozen or so.

    Examples
    --------
    >>> import openmdao.api as om
    >>> import openmdao_cribdo as cr
    >>> def tie_rod():
    ...     prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
    ...     rod = om.ExecComp(["usage = load / (250 * area)", "mass = 0.00785 * area"], area=500.0)
    ...     prob.model.add_subsystem("rod", rod, promotes=["*"])
    ...     prob.model.add_design_var("area", lower=50, upper=2000, ref=500)
    ...     prob.model.add_objective("mass")
    ...     prob.model.add_constraint("usage", upper=1.0)
    ...     return prob
    >>> prob = cr.under_uncertainty(tie_rod, {"load": cr.gumbel(50e3, 5e3)}, bpof=1e-6)
    >>> cr.optimize(prob, confidence=0.95, surrogate=True).verdict
    'holds'
    """
    samples, measure = _samples(uncertain, num_samples), _measure(objective)
    _check_choices(system, options)
    if not (pof or bpof or measure) and pof != 0 and bpof != 0:
        raise ValueError(
            "under_uncertainty has no risk to limit. Write pof=1e-3 or bpof=1e-3 for the "
            "constraints, or objective='mean'."
        )
    group = ScriptGroup(model=model, samples=samples, **options)
    given = central_arguments("under_uncertainty", group.options["arguments"], samples)
    script = Script(ModelSpec(model, group.options["vec_size_option"], arguments=given))
    general, named = asked_limits(script.constraints, pof=pof, bpof=bpof)
    _check_unsampled(script, samples, options)

    prob = script.outer_problem(group)
    prob.model.add_subsystem(_GROUP, group, promotes=["*"])
    try:
        prob.setup()
    except ValueError as error:
        text = str(error).removeprefix(f"{group.msginfo}: ")
        text = text.replace("samples names", "uncertain names").replace("give the group", "write")
        raise ValueError(text).with_traceback(error.__traceback__) from None
    restatement = Restatement(script, prob.model, group)
    restatement.add_design_variables()
    restatement.add_constraints(general, named, system)
    restatement.add_objectives(measure)
    restatement.add_nominal_outputs()
    with handing_over({_GROUP: Handover(group.evaluator, samples)}):
        return prob.setup(force_alloc_complex=script.is_complex)


def _samples(uncertain: Any, count: int) -> SampleSet:
    if isinstance(uncertain, SampleSet):
        return uncertain
    if isinstance(uncertain, Mapping):
        uncertain = Uncertainty(uncertain)
    if not isinstance(uncertain, Uncertainty):
        raise TypeError(
            "uncertain must map names to distributions, as in {'load': cr.normal(50, 5)}, or be an "
            f"Uncertainty or a SampleSet; got {type(uncertain).__name__}."
        )
    return uncertain.sample(check_count("num_samples", count))


def _measure(objective: Any) -> RiskComp | None:
    if isinstance(objective, RiskComp):
        return objective
    if not isinstance(objective, str) or objective not in ("nominal", "mean"):
        raise ValueError(
            "objective must be 'nominal', 'mean' or a risk component such as "
            f"cr.SuperquantileComp(alpha=0.9); got {objective!r}."
        )
    return MeanComp() if objective == "mean" else None


def _check_choices(system: Any, options: Mapping[str, Any]) -> None:
    if system is not None:
        check_choice("system", system, ["series"])
    known = set(SamplingGroup().options) - {"model", "samples"}
    for name in options.keys() - known:
        where = (
            f"Write cr.optimize(prob, {name}=...)."
            if name in ("confidence", "surrogate", "importance_sampling", "screening", "seed")
            else suggestion(name, [*known, "pof", "bpof", "objective", "system", "num_samples"])
        )
        raise TypeError(f"under_uncertainty has no option {name!r}. {where}")
    if options.get("run_driver"):
        raise ValueError(
            "under_uncertainty gives the model's driver the one design of all samples, so it "
            "cannot also run in each. Use a SamplingGroup with run_driver=True."
        )


def _check_unsampled(script: Script, samples: SampleSet, options: Mapping[str, Any]) -> None:
    for name in (each.variable for each in script.variables):
        if name in samples and name not in (*options.get("perturb", ()), *options.get("trim", ())):
            raise ValueError(
                f"{name!r} is both uncertain and a design variable. To scatter it about the "
                f"design, write perturb={{{name!r}: 'add'}} with a distribution of mean 0, or "
                f"perturb={{{name!r}: 'multiply'}} with one of mean 1."
            )
