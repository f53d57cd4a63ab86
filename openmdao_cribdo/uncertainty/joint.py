"""The inputs as a function of independent standard normal variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.uncertainty.copula import NormalCopula
from openmdao_cribdo.uncertainty.correlation import correlated_pairs
from openmdao_cribdo.uncertainty.marginal import Marginal
from openmdao_cribdo.uncertainty.nataf import normal_correlations


class JointDistribution:
    """Marginals joined by a normal copula. A point has a standard normal for each scalar entry.

    ``labels`` names the entries in order, and ``slices`` says which are each input's. ``pairs``
    has the correlations that were asked for, which are Spearman's if ``of_ranks``.
    """

    def __init__(
        self,
        marginals: Mapping[str, Any],
        correlation: Any = None,
        units: Mapping[str, str | None] | None = None,
        *,
        rank_correlation: Any = None,
    ) -> None:
        if correlation is not None and rank_correlation is not None:
            raise ValueError("Give either correlation or rank_correlation, not both.")
        if not isinstance(marginals, Mapping) or not marginals:
            raise ValueError(
                "Uncertainty needs a mapping with at least one input, such as "
                f"{{'F': cr.normal(500, 100)}}; got {marginals!r}."
            )
        self.units = checked_units(units, marginals)
        self.marginals = {name: Marginal(name, source) for name, source in marginals.items()}
        self.labels: list[str] = []
        self.slices: dict[str, slice] = {}
        for name, marginal in self.marginals.items():
            self.slices[name] = slice(len(self.labels), len(self.labels) + marginal.size)
            self.labels += marginal.labels
        self.dimension = len(self.labels)
        self.of_ranks = rank_correlation is not None
        given = rank_correlation if self.of_ranks else correlation
        self.pairs = correlated_pairs(given, self.labels, self.slices)
        NormalCopula(self.pairs, "No set of variables has these correlations together")
        self.copula = NormalCopula(
            normal_correlations(list(self.marginals.values()), self.pairs, self.of_ranks),
            "These distributions cannot have these correlations in a Nataf model",
        )

    @property
    def is_continuous(self) -> bool:
        """Whether no input is discrete, so that `normal_gradients` tells the whole slope."""
        return not any(marginal.is_discrete for marginal in self.marginals.values())

    @property
    def assumptions(self) -> list[str]:
        """What a certificate must say that these distributions take for granted."""
        clauses = {name: m.distribution.assumption for name, m in self.marginals.items()}
        return [clause.format(name) for name, clause in clauses.items() if clause]

    def values_at(self, points: Array) -> dict[str, Array]:
        """Return each input's values at points of shape (m, dimension)."""
        z = self.copula.correlated(points)
        return {n: m.from_normal(z[:, self.slices[n]]) for n, m in self.marginals.items()}

    def normal_gradients(self, points: Array, gradients: Mapping[str, Array]) -> Array:
        """Return gradients by the standard normals, of shape (m, outputs, dimension).

        ``gradients`` has those by each input at the same points, of shape (m, outputs, its size)
        and per unit of the input as it is sampled. A discrete input has none, and counts as flat.
        """
        z = self.copula.correlated(points)
        outputs = next(iter(gradients.values())).shape[1]
        by_z = np.zeros((len(points), outputs, self.dimension))
        for name, marginal in self.marginals.items():
            if not marginal.is_discrete:
                own = self.slices[name]
                by_z[..., own] = gradients[name] * marginal.slope(z[:, own])[:, None, :]
        return self.copula.by_independent(by_z)

    def extreme_directions(self, entries: ArrayLike) -> Array:
        """Return for each of these scalar entries the unit direction in which it grows fastest.

        Along it the entries that are correlated with it take their likeliest values. The result
        has a row of ``dimension`` numbers for each, so ask for very many a few at a time.
        """
        index = np.atleast_1d(np.asarray(entries, dtype=int))
        axes = np.zeros((len(index), self.dimension))
        axes[np.arange(len(index)), index] = 1.0
        return self.copula.by_independent(axes)

    def importance(self, directions: Array, weights: Array | None = None) -> dict[str, float]:
        """Return each input's importance factor, from the normals of limit states at design points.

        The factors are the squared slopes by each input's own standardised variable (the vector
        gamma of FORM), so they do not depend on the inputs' order, and an idle input has none
        however it is correlated. Several directions are averaged with ``weights``. The result is
        empty if no direction has a length.
        """
        squares = self.copula.by_correlated(np.atleast_2d(directions)) ** 2
        lengths = squares.sum(axis=1)
        shares = np.where(lengths > 0, 1.0 if weights is None else weights, 0.0)
        if not shares.any():
            return {}
        factors = (shares / shares.sum() / np.where(lengths > 0, lengths, 1.0)) @ squares
        return {name: float(factors[own].sum()) for name, own in self.slices.items()}


def checked_units(
    units: Mapping[str, str | None] | None, names: Mapping[str, Any]
) -> dict[str, str]:
    """Return the units that are set, after checking that each belongs to a known input."""
    for name in units or {}:
        if name not in names:
            raise ValueError(f"units names {name!r}, which is no input. {suggestion(name, names)}")
    return {name: unit for name, unit in (units or {}).items() if unit is not None}
