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

# Added to the diagonal of a Gram matrix of entries up to 1, so that cancellation cannot make
# the squared residual come out too small.
ROUNDING = 1e-13


class ErrorBound:
    """The bound for the first ``size`` vectors of a basis, at a cost independent of the mesh.

    The residual is linear in x = (s, theta_q a_n), where s^2 = f^T A(c)^-1 f scales the load
    to unit length. Its squared norm is a quadratic form in x, and each w_j^T r a linear one.
    """

    def __init__(self, basis: ReducedBasis, size: int) -> None:
        model, vectors = basis.model, basis.vectors[:, :size]
        scale = basis.centre[:, None, None]
        self._load_norm = np.linalg.norm(basis.factor.whiten(model.load[:, None]))
        products = (scale * model.apply_terms(vectors)).transpose(0, 2, 1)
        pieces = np.vstack([model.load / self._load_norm, *-products]).T
        whitened = basis.factor.whiten(pieces)
        gram = whitened.T @ whitened + ROUNDING * np.eye(pieces.shape[1])
        self._forms = np.vstack([gram, basis.duals.T @ pieces])
        self._dual_energies = np.abs(
            np.einsum("qij,ij->jq", scale * model.apply_terms(basis.duals), basis.duals)
        )
        self._root_values = vectors[model.root_nodes] - vectors[model.root_nodes[basis.hottest]]
        self._centre = basis.centre[:, None]
        self._side = model.side

    def __call__(self, theta: Array, coefficients: Array) -> Array:
        """Return the bound at m samples, given theta (6, m) and the reduced solution (n, m)."""
        size, count = coefficients.shape
        x = np.empty((1 + len(theta) * size, count))
        x[0] = self._load_norm
        np.multiply(theta[:, None], coefficients, out=x[1:].reshape(-1, size, count))
        forms = self._forms @ x
        energy = np.einsum("im,im->m", forms[: len(x)], x) / theta.min(axis=0)

        reach = np.sqrt(self._dual_energies @ ((1 - theta / theta[0]) ** 2 * (energy / theta)))
        reach += np.abs(forms[len(x) :]) / theta[0]
        reach += self._root_values @ coefficients
        bound = reach.max(axis=0) + energy

        mu = theta * self._centre
        bound[mu[-1] * self._side > 3 * mu[:-1].min(axis=0)] = np.inf
        return bound
