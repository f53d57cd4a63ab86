"""The Galerkin projection of the fin on a reduced basis, for many samples at once."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin.basis import ReducedBasis
from openmdao_cribdo.models.cooling_fin.batched_cholesky import solve_batched
from openmdao_cribdo.models.cooling_fin.error_bound import ErrorBound


class ReducedModel:
    """The system V^T A(mu) V a = V^T f on the first ``size`` vectors V of a basis.

    An output l^T V a has the derivative -z^T V^T A_q V a, where V^T A(mu) V z = V^T l. That is
    the exact derivative of the reduced value.
    """

    def __init__(self, basis: ReducedBasis, size: int) -> None:
        model, vectors = basis.model, basis.vectors[:, :size]
        self.size = size
        self._terms = vectors.T @ model.apply_terms(vectors)
        self._outputs = np.array([vectors[model.root_nodes[basis.hottest]], model.load @ vectors])
        self._bound = ErrorBound(basis, size)

    def evaluate(self, mu: Array, derivatives: bool) -> tuple[Array, Array, Array | None]:
        """Return (maximum, root) temperature, the error bound, and derivatives if asked.

        For ``mu`` of shape (6, m) the shapes are (2, m), (m,) and (2, 6, m). Where the
        arithmetic breaks down the bound is NaN or infinite.
        """
        size, count = self.size, mu.shape[1]
        loads = self._outputs if derivatives else self._outputs[1:]
        columns = np.empty((size, size + len(loads), count))
        with np.errstate(all="ignore"):
            for j in range(size):
                np.matmul(self._terms[:, j, j:].T, mu, out=columns[j, j:size])
            columns[:, size:] = loads.T[:, :, None]
            solutions = solve_batched(columns)
            coefficients = solutions[-1]
            temperatures = self._outputs @ coefficients
            bound = self._bound(mu, coefficients)
            if not derivatives:
                return temperatures, bound, None
            products = (-self._terms.reshape(-1, size) @ coefficients).reshape(-1, size, count)
            return temperatures, bound, np.einsum("onm,qnm->oqm", solutions, products)
