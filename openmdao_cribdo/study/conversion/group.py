"""The SamplingGroup of a converted script, which learns its model before it is given risks."""

from __future__ import annotations

import re
from collections.abc import Collection

from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.group_risks import Risk
from openmdao_cribdo.sampling.sampling_group import SamplingGroup

# Each pair of an input and an output is a partial, which takes OpenMDAO about 0.1 ms to set up.
_MOST_PAIRS, _MOST_ENTRIES = 5000, 2**20


class ScriptGroup(SamplingGroup):
    """Until it has a risk, its setup only makes the ``evaluator``."""

    evaluator: Evaluator

    def setup(self) -> None:
        if self._risks:
            super().setup()
            self._ready().unbounded_trim |= self.evaluator.unbounded_trim
        else:
            self.evaluator = self._new_evaluator()

    def add(self, wished: str, risk: Risk) -> str:
        """Add a risk under a name that OpenMDAO allows and that no variable's begins with."""
        name = re.sub("[^a-zA-Z0-9_]+", "_", wished).strip("_")
        name = name if name[:1].isalpha() else f"risk_{name}"
        interface = self.evaluator.roles.interface
        groups = {n.partition(".")[0] for n in (*interface.inputs, *interface.outputs) if "." in n}
        while name in self._risks or name in groups or name == self.name or hasattr(self, name):
            name += "_risk"
        self._risks[name] = risk
        return name

    def show(self, outputs: Collection[str]) -> None:
        """Give these outputs their nominal values, and all the others too if the model is small."""
        roles = self.evaluator.roles
        every = {
            name: variable.size
            for name, variable in roles.interface.outputs.items()
            if variable.size and name not in {*roles.exposed, *roles.sampled, "num_failed"}
            if not name.endswith("_samples")
        }
        sizes = [variable.size for variable in roles.exposed.values()]
        is_small = (
            len(every) * len(sizes) <= _MOST_PAIRS
            and sum(every.values()) * sum(sizes) <= _MOST_ENTRIES
        )
        self.readouts = [name for name in every if is_small or name in outputs]
