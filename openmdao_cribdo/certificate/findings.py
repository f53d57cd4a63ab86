"""What was shown about a design, as plain records."""

from dataclasses import dataclass, field
from typing import Any

VERDICTS = ("violated", "inconclusive", "holds")  # The worst first.


@dataclass(frozen=True)
class CertifiedRisk:
    """One risk, estimated again. Numbers are floats, or arrays if there is a risk for each entry.

    Attributes
    ----------
    estimate, lower, upper
        The measure and its confidence interval. Where a note says that nothing is certified, the
        interval is the whole range of the measure.
    one_sided
        Whether an end that faces a limit is a bound at the stated confidence on its own. Otherwise
        the two ends have that confidence together.
    system
        None, "series", "parallel" or a list of cut sets. ``threshold`` may then have a value for
        each entry of the output.
    limit, verdict
        "holds", "violated" or "inconclusive"; both are None for a risk that has no limit.
    samples_needed
        For an inconclusive verdict, about how many samples would decide it.
    method, num_samples, in_sample
        "fresh samples", "importance sampling", "surrogate" or "bootstrap". The last is in-sample:
        it uses the data that the design was fitted to.
    effective_tail_samples
        The number of equally weighted samples that the tail is worth.
    sampled_value
        The measure on the problem's own samples; NaN if they were not run at the design.
    pof, bpof, quantile, superquantile, buffer
        The paper's measures of conservativeness, where the risk's levels define them. ``buffer``
        is the distance from bPoF's lambda to the threshold.
    reliability_index
        The distance from the origin of standard normal space to the nearest design point. It is
        negative if the origin fails, and None where no search was made.
    design_points
        The likeliest ways to fail, most important first, as values by input name.
    importance
        Each input's importance factor. They sum to 1.
    sensitivities, sensitivity_errors
        The derivative of the measure at this design by an input's "mean" or "std", while the other
        is held, as ``[input]["mean"]``; and its standard error. An array has the risk's axes and
        then the input's. It is NaN where the runs cannot show it: for a discrete input, an entry
        that is far from its limit, or a tail with no samples. Measured data have none, and nor
        does a risk with more than 20,000 entries times inputs. With fitted inputs, after
        ``optimize`` with a confidence, they are those of the cautious fit that decides the verdict.
    price, price_error
        The derivative of the optimal objective by the limit, or by its natural logarithm if it is a
        probability; and its standard error. It is 0 for a limit that does not bind, and None unless
        ``optimize`` has converged with a driver that follows gradients.
    curve
        The tail of the "entry" that is nearest to its limit, for plots: "levels" of the output,
        the "pof" beyond each with its "lower" and "upper" bounds, and the "mean" of what lies
        there. "scale" is the rise of the threshold that makes the measure's tail e times as rare.
        Under the surrogate it has the fresh runs too, as "true" and "predicted" values. With
        fitted inputs it is marked "cautious": it is the tail of the fit that decides the verdict.
    """

    measure: str
    alpha: float | None
    threshold: Any
    tail: str
    system: str | list[list[int]] | None
    units: str | None
    estimate: Any
    lower: Any
    upper: Any
    limit: Any
    verdict: str | None
    samples_needed: int | None
    method: str
    num_samples: int
    in_sample: bool
    effective_tail_samples: float | None
    sampled_value: Any
    pof: Any = None
    bpof: Any = None
    quantile: Any = None
    superquantile: Any = None
    buffer: Any = None
    one_sided: bool = False
    reliability_index: Any = None
    design_points: list[dict[str, Any]] = field(default_factory=list)
    importance: dict[str, float] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, Any]] = field(default_factory=dict)
    sensitivity_errors: dict[str, dict[str, Any]] = field(default_factory=dict)
    price: Any = None
    price_error: Any = None
    curve: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Findings:
    """The fields of a `Certificate`, which describes them."""

    risks: dict[str, CertifiedRisk]
    confidence: float
    design: dict[str, Any]
    objective: float | None
    feasible: bool
    conservative: bool
    units: dict[str, str] = field(default_factory=dict)
    convex: bool = False
    lower_bound: float | None = None
    gap: float | None = None
    status: str | None = None
    model_runs: int = 0
    optimization_runs: int = 0
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    low_fidelity_runs: int = 0
    provenance: dict[str, Any] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, Any]] = field(default_factory=dict)
    sensitivity_errors: dict[str, dict[str, Any]] = field(default_factory=dict)
    fits: dict[str, Any] = field(default_factory=dict)

    @property
    def verdict(self) -> str | None:
        """The worst verdict of any limit, or None if there is no limit."""
        found = {risk.verdict for risk in self.risks.values()}
        return next((v for v in VERDICTS if v in found), None)
