"""A bound on the error of the reduced temperatures against the finite-element model.

Let c be the centre of the basis V, theta_q = mu_q / c_q, u_N = V a the Galerkin solution,
e = u - u_N its error and r = A(mu) e = f - A(mu) u_N its residual.

Energy. Each A_q is positive semidefinite, so A(mu) >= min(theta) A(c) and

    e^T A(mu) e <= r^T A(c)^-1 r / min(theta) =: E^2.

Root temperature. By Galerkin orthogonality f^T e = e^T A(mu) e, which lies in [0, E^2].

Root nodes. The error at node j is f^T e + w_j^T A(c) e, with the duals w_j of the basis. Put
A(c) = A(mu) / theta_0 + sum_q (1 - theta_q / theta_0) c_q A_q and apply Cauchy-Schwarz:

    |e_j| <= E^2 + |w_j^T r| / theta_0 + E D_j =: B_j,
    D_j^2 = sum_q (1 - theta_q / theta_0)^2 c_q w_j^T A_q w_j / theta_q.

Maximum. While Bi h <= 3 min(k) for elements of side h, no entry of A(mu) off the diagonal is
positive, and the discrete maximum principle puts the maximum on the root. So the value reported,
that of u_N at the hottest node j* of the centre, differs from the maximum of u by at most

    max_j (u_N[j] + B_j) - u_N[j*],

which is at least E^2 and so covers the root temperature too. For a larger Bi it is infinite.
"""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin.basis import ReducedBasis

# Relative increase of the diagonal of the Gram matrix, so that cancellation cannot make the
# squared residual come out too small.
ROUNDING = 1e-12


class ErrorBound:
    """The bound for the first ``size`` vectors of a basis, at a cost independent of the mesh.

    The residual is r = f - theta_0 A(c) V a - sum_{q > 0} (theta_q - theta_0) c_q A_q V a.
    Since V^T r = 0, the projection that removes A(c) V leaves r as it is and drops the second
    term. So r is linear in x = (1, (theta_q - theta_0) a_n): its squared norm is a quadratic
    form in x, and each w_j^T r a linear one.
    """

    def __init__(self, basis: ReducedBasis, size: int) -> None:
        model, vectors, whiten = basis.model, basis.vectors[:, :size], basis.factor.whiten
        scale = basis.centre[:, None, None]
        products = scale * model.apply_terms(vectors)
        pieces = whiten(np.column_stack([model.load, *-products[1:]]))
        span = whiten(products.sum(axis=0))
        pieces -= span @ np.linalg.solve(span.T @ span, span.T @ pieces)
        gram = pieces.T @ pieces
        gram[np.diag_indices_from(gram)] *= 1 + ROUNDING
        self._forms = np.vstack([gram, whiten(basis.departures).T @ pieces])
        self._dual_energies = np.abs(
            np.einsum("qij,ij->jq", (scale * model.apply_terms(basis.duals))[1:], basis.duals)
        )
        self._root_values = vectors[model.root_nodes] - vectors[model.root_nodes[basis.hottest]]
        self._centre = basis.centre[:, None]
        self._side = model.side

    def __call__(self, mu: Array, coefficients: Array) -> Array:
        """Return the bound at m samples, given mu (6, m) and the reduced solution a (n, m)."""
        size, count = coefficients.shape
        theta = mu / self._centre
        offsets = theta[1:] - theta[0]
        x = np.empty((1 + len(offsets) * size, count))
        x[0] = 1
        np.multiply(offsets[:, None], coefficients, out=x[1:].reshape(-1, size, count))
        forms = self._forms @ x
        energy = np.einsum("im,im->m", forms[: len(x)], x) / theta.min(axis=0)

        reach = np.sqrt(self._dual_energies @ (offsets**2 * energy / theta[1:]))
        reach += np.abs(forms[len(x) :])
        reach *= 1 / theta[0]
        reach += self._root_values @ coefficients
        bound = reach.max(axis=0) + energy
        bound[mu[-1] * self._side > 3 * mu[:-1].min(axis=0)] = np.inf
        return bound
