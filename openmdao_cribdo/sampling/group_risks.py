"""What a SamplingGroup's risks are of, and the values that failed samples give them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.units import are_convertible
from openmdao_cribdo.measures.validation import as_levels
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.picks import Margins
from openmdao_cribdo.sampling.roles import check_sampled


class Risk(NamedTuple):
    component: RiskComp
    of: str | Margins
    indices: Any = None
    flat_indices: bool = False

    def bind(self, name: str, evaluator: Evaluator, count: int) -> tuple[str, str]:
        """Ready the component for ``count`` samples. Return their name inside and outside."""
        of, shown = self._output(name, evaluator)
        variable, units = evaluator.roles.variable(of), self.component.options["units"]
        if units is not None and not are_convertible(units, variable.units):
            raise ValueError(
                f"{evaluator.where}: risk {name!r} is in the units {units!r}, but {of!r} is in "
                f"{variable.units!r}. Give compatible units, or none."
            )
        shape = None if of in evaluator.unsized.outputs else variable.stacked(count)
        self.component.expect_samples(shape, variable.units)
        return of, f"{shown}_samples"

    def _output(self, name: str, evaluator: Evaluator) -> tuple[str, str]:
        """A variable's name cannot have brackets, so outside a pick goes by that of its risk."""
        of, what, picks = self.of, f"risk {name!r}", evaluator.picks
        if isinstance(of, Margins):
            for part in of.parts:
                evaluator.roles.output(what, part.of)
            return picks.add_margins(name, of), f"margins:{name}"
        variable, what = evaluator.roles.output(what, of), f"{evaluator.where}: {what}"
        if self.indices is None:
            return of, of
        if of in evaluator.unsized.outputs:
            raise ValueError(
                f"{what} has indices, but the shape of {of!r} follows an input with shape_by_conn. "
                "Have model return a Problem on which set_val has sized that input."
            )
        return picks.add(what, of, variable, self.indices, self.flat_indices), f"{of}:{name}"


def failure_values(evaluator: Evaluator, given: Any, outputs: Collection[str]) -> dict[str, float]:
    """Check the option ``failure_value``, and return it for those outputs that it covers."""
    picks, what = evaluator.picks, f"{evaluator.where}: failure_value"
    if given is None:
        return {}
    if not evaluator.keep_going:
        raise ValueError(f"{what} needs on_failure='fail'.")
    wholes = picks.wholes(*outputs)
    values = given if isinstance(given, Mapping) else dict.fromkeys(wholes, given)
    check_sampled(what, values, wholes)
    values = {name: float(as_levels(what, value, ())[0]) for name, value in values.items()}
    found = {name: picks.failure_value(name, values) for name in outputs}
    return {name: value for name, value in found.items() if value is not None}
