"""The probability of failure of an output, as a component."""

from typing import Any

from openmdao_cribdo import _openmdao
from openmdao_cribdo.components import terms
from openmdao_cribdo.components.quantile_comp import check_quantile
from openmdao_cribdo.components.risk_comp import Formulas, RiskComp


class PoFComp(RiskComp):
    """The probability that the input ``samples`` pass ``threshold``.

    The output is ``pof``. Without smoothing it is a count, and has no gradient to follow.

    ``limit=p`` is posed on a second output: ``quantile``, at ``alpha = 1 - p``, must not pass the
    threshold. The two constraints are equivalent, and this one suits any driver.
    """

    measure = "pof"
    limited_output = "quantile"
    # Within its tolerance an optimizer may stop just outside, where one more sample fails.
    _least_back_off = 1e-5

    def formulas(self) -> Formulas:
        found: Formulas = {"pof": lambda entry: terms.measure(entry, "pof", entry.level)}
        limit = self.options["limit"]
        if limit is not None:
            found["quantile"] = lambda entry: terms.measure(entry, "quantile", limit)
        return found

    def check_gradient_driver(self) -> None:
        self._refuse_counted(self.wiring.responses())

    def compute(self, inputs: Any, outputs: Any) -> None:
        if self.under_approx and _openmdao.approximates(self.wiring.root):
            self._refuse_counted(self.wiring.responses())
        super().compute(inputs, outputs)
        if self.options["limit"] is not None:
            check_quantile(self, outputs["quantile"])

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        seeds = _openmdao.total_derivative_seeds(self)
        if seeds is not None:
            self._refuse_counted(seeds[0])
        super().compute_partials(inputs, partials)

    def _refuse_counted(self, differentiated: set[str]) -> None:
        is_counted = self.options["smoothing"] is None and not self._form.is_smooth
        if is_counted and self.wiring.feeding(["pof"], differentiated):
            raise RuntimeError(
                f"{self.msginfo}: 'pof' is a count of samples, so its gradient is zero and a "
                "gradient driver would ignore it. For a constraint use PoFComp(limit=...); "
                "otherwise use smoothing='auto', BPoFComp, or a gradient-free driver like COBYLA."
            )
