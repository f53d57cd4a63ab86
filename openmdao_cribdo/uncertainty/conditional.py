"""An input whose distribution depends on the values of others: a step of Rosenblatt's map."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.uncertainty.distribution import Distribution
from openmdao_cribdo.uncertainty.marginal import Marginal, Values, as_distribution
from openmdao_cribdo.uncertainty.scipy_distribution import BODY


@dataclass(frozen=True)
class Conditional:
    """What `conditional` returns. It has values only within an Uncertainty."""

    function: Callable[..., Any]
    given: tuple[str, ...]


def conditional(function: Callable[..., Any], given: str | Iterable[str]) -> Conditional:
    """A marginal whose parameters depend on other inputs of the same ``Uncertainty``.

    ``function`` takes an array for each name in ``given``, in that order, with a row for each
    sample and in that input's own units. It returns a marginal with arrays for parameters, as
    ``lambda speed: cr.lognormal(0.5 + 0.1 * speed, 0.2)`` does.
    """
    if not callable(function) or hasattr(function, "ppf"):
        raise TypeError(
            "conditional needs a function that returns a marginal, such as "
            f"lambda speed: cr.normal(0.1 * speed, 0.2); got {function!r}."
        )
    is_several = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
    names: tuple[Any, ...] = tuple(given) if is_several else (given,)
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise ValueError(
            f"conditional's given must be a name or a list of different names, got {given!r}."
        )
    return Conditional(function, names)


def parents_first(sources: Mapping[str, Any]) -> list[str]:
    """Return the names in an order in which each follows those that it is given."""
    graph = {n: s.given if isinstance(s, Conditional) else () for n, s in sources.items()}
    for name, given in graph.items():
        for parent in given:
            if parent not in graph:
                raise ValueError(
                    f"Input {name!r} is given {parent!r}, which is no uncertain input. "
                    + suggestion(parent, graph)
                )
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = " given ".join(map(repr, error.args[1][::-1]))
        raise ValueError(
            f"The conditional inputs form a cycle: {cycle}. Give one of them a plain distribution."
        ) from None


class ConditionalMarginal(Marginal):
    """``medians`` has one row of the inputs that it is given; ``draw`` gives many of its own."""

    def __init__(
        self, name: str, source: Conditional, medians: Values, draw: Callable[[str], Array]
    ) -> None:
        self.name, self.given = name, source.given
        self._function, self._draw = source.function, draw
        # Two counts of rows tell the axis of the samples from those of an array-valued input.
        two, three = (
            self._returned({n: np.repeat(medians[n], count, axis=0) for n in self.given})
            for count in (2, 3)
        )
        if two.shape == three.shape:
            self.shape = two.shape
        elif (two.shape, three.shape) == ((2, *two.shape[1:]), (3, *two.shape[1:])):
            self.shape = two.shape[1:]
        else:
            raise ValueError(
                f"The function of {name!r} gives a marginal of shape {three.shape} for 3 samples. "
                "Its parameters must have a row for each sample, along axis 0."
            )
        if two.fit is not None:
            raise ValueError(
                f"The function of {name!r} returns a fitted marginal, whose error no verdict could "
                "cover there. Make that an input of its own, and name it in given=."
            )
        self.is_discrete = two.is_discrete

    @cached_property
    def drawn(self) -> Array:
        """Values over all those of the inputs that it is given."""
        return self._draw(self.name)

    def mean(self) -> Array:
        return np.asarray(self.drawn.mean(axis=0))

    def std(self) -> Array:
        return np.asarray(self.drawn.std(axis=0))

    def from_normal(self, z: Array, values: Values) -> Array:
        # One far row makes a SciPy family test its inverse for all the rows that come with it.
        x, far = np.empty((len(z), *self.shape)), np.abs(z).max(axis=1) > BODY
        for rows in filter(np.any, (far, ~far)):
            x[rows] = super().from_normal(z[rows], {n: values[n][rows] for n in self.given})
        return x

    def at(self, values: Values) -> Distribution:
        distribution = self._returned(values)
        if distribution.shape not in (self.shape, (len(values[self.given[0]]), *self.shape)):
            raise ValueError(
                f"The function of {self.name!r} gives a marginal of shape {distribution.shape} for "
                f"{len(values[self.given[0]])} samples. Give it a row for each, along axis 0."
            )
        return distribution

    def _returned(self, values: Values) -> Distribution:
        try:
            source = self._function(*(values[name].copy() for name in self.given))
            return as_distribution(source, "Its result")
        except (TypeError, ValueError) as error:
            spans = (
                f"{n!r} from {values[n].min():.4g} to {values[n].max():.4g}" for n in self.given
            )
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"The function of {self.name!r} fails for {' and '.join(spans)}: {error} "
                "It must take arrays, and give a valid marginal for every value that they can "
                "have. Where it cannot, cut that input off with cr.truncated."
            ) from error
