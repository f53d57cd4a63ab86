"""The quantile of an output, as a component."""

from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.components import terms
from openmdao_cribdo.components.risk_comp import Formulas, RiskComp


class QuantileComp(RiskComp):
    """The level that the input ``samples`` pass with probability at most ``1 - alpha``.

    The output is ``quantile``. Without smoothing it is one sample's value, with that sample's
    derivative; ``smoothing="auto"`` averages over its neighbours.
    """

    measure = limited_output = "quantile"

    def formulas(self) -> Formulas:
        p = 1 - self.options["alpha"]
        return {"quantile": lambda entry: terms.measure(entry, "quantile", p)}

    def compute(self, inputs: Any, outputs: Any) -> None:
        super().compute(inputs, outputs)
        check_quantile(self, outputs["quantile"])


def check_quantile(component: RiskComp, quantile: Any) -> None:
    """Keep an infinite quantile, which means too many failed samples, away from a driver."""
    if _openmdao.driver_step(component) and not np.isfinite(quantile).all():
        raise om.AnalysisError(
            "more samples failed to evaluate than the risk level allows, so the quantile is "
            "infinite. Start from a safer design, or give the SamplingGroup a failure_value."
        )
