"""The buffered probability of failure of an output, as a component."""

import numpy as np

from openmdao_cribdo.components import terms
from openmdao_cribdo.components.auxiliary_comp import AuxiliaryComp
from openmdao_cribdo.components.risk_comp import Formulas


class BPoFComp(AuxiliaryComp):
    """The probability of the tail of the input ``samples`` whose mean is ``threshold``.

    The output is ``bpof``. With ``formulation="auxiliary"`` or ``"slack"`` it is
    ``E[(g - lam)+] / (threshold - lam)``: never below bPoF, and equal to it where the optimizer
    has made it least over the input ``lam``.

    bPoF is flat at 0 and at 1, so ``limit=p`` is posed on a second output: ``superquantile``, at
    ``alpha = 1 - p``, must not pass the threshold. The two constraints are equivalent.
    """

    measure = "bpof"
    limited_output = "superquantile"
    _auxiliary = "lam"

    def formulas(self) -> Formulas:
        limit = self.options["limit"]
        if limit is None:
            return {"bpof": self._bpof}
        return {"bpof": self._bpof, "superquantile": lambda e: terms.superquantile(e, limit)}

    def _bpof(self, entry: terms.Entry) -> terms.Term:
        # So near the pole at lam = threshold, the bound gives way to a line.
        term = terms.bpof(entry, 1e-6 * float(np.min(self._scale)))
        if term.value > 1 and self.options["limit"] is not None and entry.slack is None:
            return terms.Term(1.0, lambda: np.zeros(len(entry.exact.values)))
        return term

    def _best_auxiliary(self, entry: terms.Entry, scale: float, optimizing: bool) -> float:
        limit, source = self.options["limit"], entry.distribution
        if optimizing and limit is not None:
            return source.quantile(limit)
        if source.bpof(entry.level) < 1:
            return min(source.buffer_start(entry.level), entry.level - 2e-6 * scale)
        # bPoF is 1 and its lam is at minus infinity. A finite lam leaves a slope to follow.
        return min(entry.exact.quantile(1.0), entry.level) - (scale if optimizing else 1e12 * scale)
