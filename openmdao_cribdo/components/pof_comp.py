"""The probability of failure of an output, as a component."""

from typing import Any

from openmdao_cribdo import _openmdao
from openmdao_cribdo.components import terms
from openmdao_cribdo.components.quantile_comp import check_quantile
from openmdao_cribdo.components.risk_comp import RiskComp, Terms


class PoFComp(RiskComp):
    """The probability that the input ``samples`` pass ``threshold``.

    The output is ``pof``. Without smoothing it is a count, and has no gradient to follow.

    ``limit=p`` is posed on a second output: ``quantile``, at ``alpha = 1 - p``, must not pass the
    threshold. The two constraints are equivalent, and this one suits any driver.
    """

    _measure = "pof"
    _limited = "quantile"
    # Within its tolerance an optimizer may stop just outside, where one more sample fails.
    _back_off = 1e-5

    def _terms(self) -> Terms:
        found: Terms = {"pof": lambda entry: terms.measure(entry, "pof", entry.level)}
        limit = self.options["limit"]
        if limit is not None:
            found["quantile"] = lambda entry: terms.measure(entry, "quantile", limit)
        return found

    def compute(self, inputs: Any, outputs: Any) -> None:
        if self.under_approx and _openmdao.approximates(self._wiring.root):
            self._refuse_counted(self._wiring.responses())
        super().compute(inputs, outputs)
        if self.options["limit"] is not None:
            check_quantile(self, outputs["quantile"])

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        seeds = _openmdao.total_derivative_seeds(self)
        if seeds is not None:
            self._refuse_counted(seeds[0])
        super().compute_partials(inputs, partials)

    def _refuse_counted(self, differentiated: set[str]) -> None:
        if self.options["smoothing"] is None and self._wiring.feeding(["pof"], differentiated):
            raise RuntimeError(
                f"{self.msginfo}: 'pof' is a count of samples, so its gradient is zero and a "
                "gradient driver would ignore it. For a constraint use PoFComp(limit=...); "
                "otherwise use smoothing='auto', BPoFComp, or a gradient-free driver like COBYLA."
            )
