"""Where a risk component's samples come from, and what their rows mean."""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.sample_source import SampleInfo, SampleSource, check_independent
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.measures.validation import as_weights, normalised


@dataclass(frozen=True)
class Link:
    """The sample sources upstream, the model's output if it arrives untouched, and own weights."""

    sources: list[SampleSource]
    output: str | None
    own_mass: Array | None

    @classmethod
    def of(cls, wiring: Wiring, weights: Array | None, count: int) -> "Link":
        component = wiring.component
        where, mass = component.msginfo, None
        sources, output = wiring.sources_of(f"{component.pathname}.samples")
        check_independent(where, sources)
        if weights is not None:
            mass = normalised(as_weights(f"{where}: weights", weights, count))
            given = cls(sources, output, None).info.mass
            if given is not None and not np.allclose(mass, given, rtol=1e-12, atol=0):
                raise ValueError(
                    f"{where}: its samples come with other weights than its own. "
                    "Leave the weights option out."
                )
        elif output is None and any(s.info_on("").mass is not None for s in sources):
            raise ValueError(
                f"{where}: its samples are computed from weighted samples, and it has no "
                "weights. Give it weights=samples.weights."
            )
        return cls(sources, output, mass)

    @property
    def info(self) -> SampleInfo:
        """The meaning of the rows now. A source may take other samples between runs."""
        info = SampleInfo() if self.output is None else self.sources[0].info_on(self.output)
        if self.own_mass is None:
            return info
        return replace(info, mass=self.own_mass, population=None, origin=None)
