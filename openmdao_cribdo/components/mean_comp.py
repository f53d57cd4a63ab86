"""The mean and standard deviation of an output, as a component."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import Formulas, RiskComp
from openmdao_cribdo.components.terms import Entry, Term


class MeanComp(RiskComp):
    """The ``mean`` and ``std`` of the distribution of the input ``samples``.

    ``std`` divides by the number of samples, not by one less. ``limit`` bounds the mean.
    """

    measure = limited_output = "mean"

    def formulas(self) -> Formulas:
        return {"mean": _mean, "std": _std}


def _shares(entry: Entry) -> Array:
    mass = entry.exact.mass_at(np.arange(len(entry.exact.values)))
    return mass / mass.sum()


def _mean(entry: Entry) -> Term:
    shares = _shares(entry)
    return Term(float(shares @ entry.exact.values), lambda: shares)


def _std(entry: Entry) -> Term:
    shares = _shares(entry)
    deviations = entry.exact.values - shares @ entry.exact.values
    std = float(np.sqrt(shares @ deviations**2))
    return Term(std, lambda: shares * deviations / (std or 1.0))
