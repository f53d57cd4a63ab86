"""The superquantile of an output, as a component."""

from openmdao_cribdo.components import terms
from openmdao_cribdo.components.auxiliary_comp import AuxiliaryComp
from openmdao_cribdo.components.risk_comp import Formulas


class SuperquantileComp(AuxiliaryComp):
    """The mean of the worst fraction ``1 - alpha`` of the input ``samples``.

    The output is ``superquantile``. With ``formulation="auxiliary"`` or ``"slack"`` it is
    ``gamma + E[(g - gamma)+] / (1 - alpha)``: never on the safe side of the superquantile, and
    equal to it where the optimizer has made it least over the input ``gamma``.
    """

    measure = limited_output = "superquantile"
    _auxiliary = "gamma"

    def formulas(self) -> Formulas:
        p = 1 - self.options["alpha"]
        return {"superquantile": lambda entry: terms.superquantile(entry, p)}

    def _best_auxiliary(self, entry: terms.Entry, scale: float, optimizing: bool) -> float:
        return entry.distribution.quantile(1 - self.options["alpha"])
