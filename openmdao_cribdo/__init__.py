"""Certifiable risk-based design optimization for OpenMDAO models.

Names load on first use. OpenMDAO imports every report plugin when a program creates its first
Problem, so importing this package has to cost next to nothing.
"""

from typing import TYPE_CHECKING

from openmdao_cribdo._lazy import lazy_getattr

if TYPE_CHECKING:
    from openmdao_cribdo.certificate.record import Certificate
    from openmdao_cribdo.components.bpof_comp import BPoFComp
    from openmdao_cribdo.components.mean_comp import MeanComp
    from openmdao_cribdo.components.pof_comp import PoFComp
    from openmdao_cribdo.components.quantile_comp import QuantileComp
    from openmdao_cribdo.components.superquantile_comp import SuperquantileComp
    from openmdao_cribdo.errors import RiskWarning
    from openmdao_cribdo.measures.estimators import bpof, pof, quantile, superquantile
    from openmdao_cribdo.reporting.reader import read_run
    from openmdao_cribdo.sampling.adaptive_pof_comp import AdaptivePoFComp
    from openmdao_cribdo.sampling.sampling_group import SamplingGroup
    from openmdao_cribdo.study.certify import certify
    from openmdao_cribdo.study.conversion.under_uncertainty import under_uncertainty
    from openmdao_cribdo.study.frontier import frontier
    from openmdao_cribdo.study.optimize import optimize
    from openmdao_cribdo.study.result_record import record_result
    from openmdao_cribdo.uncertainty.conditional import conditional
    from openmdao_cribdo.uncertainty.distributions import (
        gumbel,
        lognormal,
        normal,
        truncated_normal,
        uniform,
        weibull,
    )
    from openmdao_cribdo.uncertainty.fitted import fitted
    from openmdao_cribdo.uncertainty.kernel_density import kernel_density
    from openmdao_cribdo.uncertainty.sample_set import SampleSet
    from openmdao_cribdo.uncertainty.truncation import truncated
    from openmdao_cribdo.uncertainty.uncertainty import Uncertainty

__version__ = "0.1.0"

__all__ = [
    "AdaptivePoFComp",
    "BPoFComp",
    "Certificate",
    "MeanComp",
    "PoFComp",
    "QuantileComp",
    "RiskWarning",
    "SampleSet",
    "SamplingGroup",
    "SuperquantileComp",
    "Uncertainty",
    "bpof",
    "certify",
    "conditional",
    "fitted",
    "frontier",
    "gumbel",
    "kernel_density",
    "lognormal",
    "normal",
    "optimize",
    "pof",
    "quantile",
    "read_run",
    "record_result",
    "superquantile",
    "truncated",
    "truncated_normal",
    "under_uncertainty",
    "uniform",
    "weibull",
]

_MODULES = {
    "certificate.record": "Certificate",
    "study.certify": "certify",
    "study.conversion.under_uncertainty": "under_uncertainty",
    "study.frontier": "frontier",
    "study.optimize": "optimize",
    "study.result_record": "record_result",
    "components.bpof_comp": "BPoFComp",
    "components.mean_comp": "MeanComp",
    "components.pof_comp": "PoFComp",
    "components.quantile_comp": "QuantileComp",
    "components.superquantile_comp": "SuperquantileComp",
    "errors": "RiskWarning",
    "measures.estimators": "bpof pof quantile superquantile",
    "reporting.reader": "read_run",
    "sampling.adaptive_pof_comp": "AdaptivePoFComp",
    "sampling.sampling_group": "SamplingGroup",
    "uncertainty.conditional": "conditional",
    "uncertainty.distributions": "gumbel lognormal normal truncated_normal uniform weibull",
    "uncertainty.fitted": "fitted",
    "uncertainty.kernel_density": "kernel_density",
    "uncertainty.sample_set": "SampleSet",
    "uncertainty.truncation": "truncated",
    "uncertainty.uncertainty": "Uncertainty",
}


__getattr__ = lazy_getattr(__name__, _MODULES)


def __dir__() -> list[str]:
    return list(__all__)
