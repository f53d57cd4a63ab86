"""The inputs as a function of independent standard normal variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice, check_count, suggestion
from openmdao_cribdo.uncertainty.conditional import Conditional, ConditionalMarginal, parents_first
from openmdao_cribdo.uncertainty.copula import NormalCopula
from openmdao_cribdo.uncertainty.correlation import correlated_pairs
from openmdao_cribdo.uncertainty.designs import METHODS, standard_normal
from openmdao_cribdo.uncertainty.fit_draws import FitDraws
from openmdao_cribdo.uncertainty.location_scale import joint_pivots
from openmdao_cribdo.uncertainty.marginal import STEP, Marginal
from openmdao_cribdo.uncertainty.nataf import normal_correlations


class JointDistribution:
    """Marginals joined by a normal copula. A point has a standard normal for each scalar entry.

    ``labels`` names the entries in order, and ``slices`` says which are each input's. ``pairs``
    has the correlations that were asked for, which are Spearman's if ``of_ranks``. The
    standard normal of a conditional input is what is left of it once those it is given are known.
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
        for name in marginals:
            if not isinstance(name, str) or not name:
                raise ValueError(f"Each input needs a name of its own, as text; got {name!r}.")
        self._order, built = parents_first(marginals), dict[str, Marginal]()
        parents = {n for s in marginals.values() if isinstance(s, Conditional) for n in s.given}
        medians: dict[str, Array] = {}
        for name in self._order:
            if isinstance(source := marginals[name], Conditional):
                built[name] = ConditionalMarginal(name, source, medians, self._drawn)
            else:
                built[name] = Marginal(name, source)
            if name in parents:
                medians[name] = built[name].from_normal(np.zeros((1, built[name].size)), medians)
        self.marginals = {name: built[name] for name in marginals}
        self._plain = {n: m.distribution for n, m in self.marginals.items() if not m.given}
        self._fits = {name: own.fit for name, own in self._plain.items() if own.fit is not None}
        self.units = self._with_units_of_data(units or {})
        self.labels: list[str] = []
        self.slices: dict[str, slice] = {}
        for name, marginal in self.marginals.items():
            self.slices[name] = slice(len(self.labels), len(self.labels) + marginal.size)
            self.labels += marginal.labels
        self.dimension = len(self.labels)
        self.of_ranks = rank_correlation is not None
        given = rank_correlation if self.of_ranks else correlation
        self.pairs = correlated_pairs(given, self.labels, self.slices)
        self._check_correlated()
        NormalCopula(self.pairs, "No set of variables has these correlations together")
        self.copula = self.nataf_copula()
        self._check_fitted()

    def nataf_copula(self) -> NormalCopula:
        """Return the copula that gives the marginals their correlations."""
        return NormalCopula(
            normal_correlations(list(self.marginals.values()), self.pairs, self.of_ranks),
            "These distributions cannot have these correlations in a Nataf model",
        )

    @property
    def fitted(self) -> list[str]:
        """The names of the inputs that were fitted to data."""
        return list(self._fits)

    @property
    def is_continuous(self) -> bool:
        """Whether no input is discrete, so that `normal_gradients` tells the whole slope."""
        return not any(marginal.is_discrete for marginal in self.marginals.values())

    @property
    def assumptions(self) -> list[str]:
        """What a certificate must say that these distributions take for granted."""
        clauses = {name: own.assumption for name, own in self._plain.items()}
        return [clause.format(name) for name, clause in clauses.items() if clause]

    @property
    def smoothed_data(self) -> dict[str, int]:
        """The number of values behind each input that is a kernel density."""
        return {name: own.data_count for name, own in self._plain.items() if own.data_count}

    def values_at(self, points: Array) -> dict[str, Array]:
        """Return each input's values at points of shape (m, dimension)."""
        values = self._values(self.copula.correlated(points), self._order, {})
        return {name: values[name] for name in self.marginals}

    def table_at(self, points: Array) -> Array:
        """Return the same values in the shape of the points, with a column for each entry."""
        values = self.values_at(points).values()
        return np.hstack([own.reshape(len(points), -1) for own in values], dtype=float)

    def normal_gradients(self, points: Array, gradients: Mapping[str, Array]) -> Array:
        """Return gradients by the standard normals, of shape (m, outputs, dimension).

        ``gradients`` has those by each input at the same points, of shape (m, outputs, its size)
        and per unit of the input as it is sampled. A discrete input has none, and counts as flat.
        """
        z = self.copula.correlated(points)
        outputs = next(iter(gradients.values())).shape[1]
        by_z = np.zeros((len(points), outputs, self.dimension))
        values = self._values(z, self._order, {}) if len(self._plain) < len(self._order) else {}
        for name, marginal in self.marginals.items():
            if marginal.is_discrete:
                continue
            own = self.slices[name]
            by_z[..., own] += gradients[name] * marginal.slope(z[:, own], values)[:, None, :]
            later = self._descendants(name)
            for entry in range(own.start, own.stop) if later else ():
                step = STEP * (np.arange(self.dimension) == entry)
                up, down = (self._values(z + h, [name, *later], values) for h in (step, -step))
                for child in (child for child in later if not self.marginals[child].is_discrete):
                    slope = (up[child] - down[child]).reshape(len(z), 1, -1) / (2 * STEP)
                    by_z[..., entry] += np.sum(gradients[child] * slope, axis=-1)
        return self.copula.by_independent(by_z)

    def extreme_directions(self, entries: ArrayLike) -> Array:
        """Return for each of these scalar entries the unit direction in which it grows fastest.

        Along it the entries that are correlated with it take their likeliest values. The result
        has a row of ``dimension`` numbers for each, so ask for very many a few at a time.
        """
        index = np.atleast_1d(np.asarray(entries, dtype=int))
        axes = self._axes(index)
        directions = np.array(self.copula.by_independent(axes))
        rows = axes[:, self._conditional_entries()].any(axis=1)
        if rows.any():  # Those grow with what they are given too, as the slopes at the origin say.
            by_input = {name: axes[None, rows, own] for name, own in self.slices.items()}
            slopes = self.normal_gradients(np.zeros((1, self.dimension)), by_input)[0]
            lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
            directions[rows] = np.divide(slopes, lengths, out=directions[rows], where=lengths > 0)
        return directions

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

    def draws(
        self, count: int, rng: np.random.Generator, data_factor: float = 1, method: str = "random"
    ) -> FitDraws:
        """Return joint draws of the fitted inputs' true parameters, from independent data sets.

        ``data_factor=2`` gives those that twice as many data with the same estimates would.
        """
        check_choice("method", method, METHODS)
        sizes = [(fit.standard, round(data_factor * len(fit.data))) for fit in self._fits.values()]
        pivots = joint_pivots(sizes, check_count("The number of draws", count), method, rng)
        axes = self._axes([self.slices[name].start for name in self._fits])
        ways = self.copula.by_independent(axes), self.copula.independent(axes)
        return FitDraws(count, dict(zip(self._fits, pivots, strict=True)), self._plain, *ways)

    def from_widened(self, points: Array, factors: Array) -> tuple[Array, Array]:
        """Return the points, and their likelihood ratios, of standard normal points that were
        drawn with the scale of each fitted input wider by these factors."""
        wide = self.draws(1, np.random.default_rng(0)).widened(factors)
        points = wide.to_fitted(points, 0)
        return points, np.exp(-wide.log_ratios(points, 0))

    def _values(self, z: Array, names: list[str], known: Mapping[str, Array]) -> dict[str, Array]:
        values = dict(known)
        for name in names:
            values[name] = self.marginals[name].from_normal(z[:, self.slices[name]], values)
        return values

    def _descendants(self, name: str) -> list[str]:
        found = [name]
        for other in self._order[len(self._plain) :]:
            found += [other] * any(parent in found for parent in self.marginals[other].given)
        return found[1:]

    def _drawn(self, name: str) -> Array:
        """Return fixed Sobol samples of a conditional input, for its moments and quantiles."""
        chain = [n for n in self._order if n == name or name in self._descendants(n)]
        entries = [i for n in chain for i in range(self.dimension)[self.slices[n]]]
        factor = self.copula.by_independent(self._axes(entries))
        factor = factor[:, factor.any(axis=0)]
        count = min(2**16, 2 ** (24 - factor.shape[1].bit_length()))
        z = standard_normal(count, factor.shape[1], "sobol", np.random.default_rng(0)) @ factor.T
        values: dict[str, Array] = {}
        for marginal in (self.marginals[n] for n in chain):
            own, z = np.split(z, [marginal.size], axis=1)
            values[marginal.name] = marginal.from_normal(own, values)
        return values[name]

    def _axes(self, entries: ArrayLike) -> Array:
        return np.equal.outer(entries, np.arange(self.dimension)).astype(float)

    def _conditional_entries(self) -> Array:
        marginals = self.marginals.values()
        return np.repeat([bool(m.given) for m in marginals], [m.size for m in marginals])

    def _with_units_of_data(self, units: Mapping[str, str | None]) -> dict[str, str]:
        own = {name: fit.units for name, fit in self._fits.items() if fit.units}
        for name, unit in own.items():
            if units.get(name) not in (None, unit):
                raise ValueError(
                    f"units gives {name!r} in {units[name]!r}, but its data are in {unit!r}. Leave "
                    "it out: the values are converted to the model's units."
                )
        return checked_units({**own, **units}, self.marginals)

    def _check_correlated(self) -> None:
        is_conditional = self._conditional_entries()
        for pair in (pair for pair in self.pairs if is_conditional[list(pair)].any()):
            own, other = (self.labels[i] for i in sorted(pair, key=lambda i: not is_conditional[i]))
            raise ValueError(
                f"{own!r} is conditional, so its function settles its correlation with {other!r}. "
                "Leave that correlation out, and put the dependence in the function."
            )

    def _check_fitted(self) -> None:
        for name in self._fits:
            axis = self._axes([self.slices[name].start])
            if self.marginals[name].size > 1:
                raise ValueError(f"{name!r} is fitted, so its bounds must be single numbers.")
            if not np.allclose(self.copula.correlated(self.copula.independent(axis)), axis):
                raise ValueError(
                    f"{name!r} is fitted, and its correlations leave it no scatter of its own, "
                    "which the error of the fit needs. Weaken them, or compute the other inputs "
                    "from it in the model."
                )


def checked_units(
    units: Mapping[str, str | None] | None, names: Mapping[str, Any]
) -> dict[str, str]:
    """Return the units that are set, after checking that each belongs to a known input."""
    for name in units or {}:
        if name not in names:
            raise ValueError(f"units names {name!r}, which is no input. {suggestion(name, names)}")
    return {name: unit for name, unit in (units or {}).items() if unit is not None}
