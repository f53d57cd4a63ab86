"""The one distribution that stands for a risk in plots and tables."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo.certificate.wording import system_name
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.reporting.run import RecordedRisk

_DEFAULT_TAIL = 0.05


class TailView:
    """A risk's samples with large values bad. Of an array's entries it is the most critical."""

    def __init__(self, risk: RecordedRisk) -> None:
        if risk.samples is None:
            raise ValueError(
                f"The run holds no samples of {risk.name!r}. Run it with cr.optimize, or call "
                "cr.record_result(prob) after run_driver."
            )
        self.sign, levels = risk.sign, risk.levels(risk.samples.shape)
        entries = [Empirical(g, risk.probabilities) for g in risk.columns(risk.samples)]
        p = risk.tail_probability
        closeness = [
            g.superquantile(p or _DEFAULT_TAIL) - np.nan_to_num(level)
            for g, level in zip(entries, levels, strict=True)
        ]
        worst = int(np.argmax(closeness))
        worst = risk.certified.curve.get("entry", worst) if risk.certified else worst
        self.g = entries[worst]
        self.threshold = float(levels[worst])  # NaN if there is none.
        if p is None and risk.is_probability:
            p = getattr(self.g, risk.measure)(self.threshold) or None
        self.p: float = _DEFAULT_TAIL if p is None or p == 1 else p
        self.quantile = self.g.quantile(self.p)
        self.superquantile = self.g.superquantile(self.p)
        self.mass = self.g.mass_at(np.arange(len(self.g.values)))
        self.label = risk.output or "output"
        if len(entries) > 1:
            self.label += f"[{worst}], the most critical entry"
        elif risk.system and risk.samples[0].size > 1:
            how = (
                " beyond its threshold, as a part of it" if risk.is_relative else " less its level"
            )
            self.label += how * risk.has_own_levels + f", {system_name(risk.system)}"
        self.label += f" [{risk.units}]" if risk.units and not risk.is_relative else ""

    @property
    def buffer_start(self) -> float:
        """bPoF's lambda, or NaN if there is no buffer between it and the threshold."""
        has_buffer = np.isfinite(self.threshold) and 0 < self.g.bpof(self.threshold) < 1
        return self.g.buffer_start(self.threshold) if has_buffer else np.nan
