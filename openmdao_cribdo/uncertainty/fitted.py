"""A family fitted to a few measured values, which it keeps so that the fit's error can be told."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import RiskWarning, check_choice
from openmdao_cribdo.measures.validation import as_samples
from openmdao_cribdo.uncertainty.distribution import LARGEST, Distribution
from openmdao_cribdo.uncertainty.location_scale import Gumbel, Normal, Standard
from openmdao_cribdo.uncertainty.scipy_distribution import ScipyDistribution

# Each family is location and scale: its standard form, whether of logarithms, and their sign.
_FAMILIES: dict[str, tuple[Standard, bool, int]] = {
    "normal": (Normal(), False, 1),
    "lognormal": (Normal(), True, 1),
    "gumbel": (Gumbel(), False, 1),
    "weibull": (Gumbel(), True, -1),
}
_FEWEST = 3  # Two values fit every family exactly, and so can contradict none.


def fitted(data: ArrayLike, family: str) -> Distribution:
    """A "normal", "lognormal", "weibull" or "gumbel" distribution, fitted to measured values.

    The normal has the data's mean and standard deviation, and the lognormal those of their
    logarithms. The two-parameter Weibull and the Gumbel of maxima have the greatest likelihood.
    A column of a ``SampleSet`` brings its units. A RiskWarning says if the data contradict the
    family, by the Anderson-Darling test at 1%.

    The confidence of ``optimize`` and ``certify`` then covers the error of the fit too. The family
    is taken to be right, and inputs that are fitted to the same values err together.
    """
    check_choice("fitted's family", family, _FAMILIES)
    if getattr(data, "is_weighted", False):
        raise ValueError(
            "fitted's data have weights, and the error of a fit rests on their count. Give each "
            "test once, as numpy.repeat(numpy.asarray(column), counts) does."
        )
    values = as_samples("fitted's data", data, finite=True)
    if values.size != len(values):
        raise ValueError(
            f"fitted's data has shape {values.shape}. Give the values of one variable."
        )
    values = values.flatten()
    if len(values) < _FEWEST:
        raise ValueError(
            f"fitted needs at least {_FEWEST} values, got {len(values)}. Test more, or state the "
            f"distribution with cr.{family}(mean, std)."
        )
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise ValueError(
            f"fitted's data are all equal to {values[0]:g}, and so show no scatter. Give them with "
            "more digits, or put a constant in the model."
        )
    if _FAMILIES[family][1] and values.min() <= 0:
        raise ValueError(
            f"A {family} variable is positive, but fitted's data have {values.min():g} at index "
            f"{values.argmin()}. Correct it, or fit a 'normal' or a 'gumbel'."
        )
    units = getattr(data, "units", None)
    result = Fitted(values, family, units if isinstance(units, str) else None)
    if result.is_contradicted():
        possible = [f for f, form in _FAMILIES.items() if values.min() > 0 or not form[1]]
        others = [f for f in possible if not Fitted(values, f).is_contradicted()]
        advice = f"They allow {' or '.join(map(repr, others))}" if others else "They fit no family"
        warnings.warn(
            f"These {len(values):,} values contradict the family {family!r} (Anderson-Darling "
            f"test at 1%), so its tail may be far from theirs. {advice}. Look also for an outlier, "
            "or for batches that differ.",
            RiskWarning,
            stacklevel=2,
        )
    return result


class Fitted(ScipyDistribution):
    """``sign * x``, or ``sign * log(x)``, is ``location + scale * w`` with ``w`` `standard`."""

    def __init__(self, data: Array, family: str, units: str | None = None) -> None:
        self.data, self.family, self.units = data, family, units
        self.standard, self._of_logs, self.sign = _FAMILIES[family]
        self._y = self.sign * (np.log(data) if self._of_logs else data)
        self.location, self.scale = at, scale = tuple(map(float, self.standard.fit(self._y)))
        if family == "lognormal":
            source = stats.lognorm(scale, scale=np.exp(at))
        elif family == "weibull":
            source = stats.weibull_min(1 / scale, scale=np.exp(-at))
        else:
            source = (stats.norm if family == "normal" else stats.gumbel_r)(at, scale)
        super().__init__(source)
        self.by_moments = True

    @property
    def fit(self) -> "Fitted":
        return self

    def from_normal(self, z: Array) -> Array:
        y = self.sign * (self.location + self.scale * self.standard.from_normal(self.sign * z))
        return np.exp(np.minimum(y, np.log(LARGEST))) if self._of_logs else y

    def is_contradicted(self) -> bool:
        """Whether the Anderson-Darling test rejects the family at 1%."""
        count = len(self._y)
        z = self.standard.to_normal(np.sort(self._y - self.location) / self.scale)
        logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
        statistic = -count - np.arange(1, 2 * count, 2) @ logs / count
        return bool(statistic > self.standard.critical_statistic(count))
