"""The exact finite-element solution, one sample at a time."""

import numpy as np
from scipy.sparse import vstack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin.banded import BandedFactor, BandedSum
from openmdao_cribdo.models.cooling_fin.geometry import SUBFIN_THICKNESS
from openmdao_cribdo.models.cooling_fin.parameters import NAMES, ParameterError

# The unit heat input must leave through the cooled boundary to this accuracy.
HEAT_BALANCE_TOLERANCE = 1e-6


class FullModel:
    """The system A(mu) u = f of the whole fin, folded onto its half x >= 0.

    The matrices of a grid of right triangles do not depend on which way the hypotenuses run, so
    the discrete solution is symmetric about x = 0 and folding loses nothing. Both sides are
    doubled, which keeps integrals such as the root temperature f^T u those of the whole fin.
    """

    def __init__(self, layers: int) -> None:
        # Imported here so that scikit-fem loads at the first solve, not with the models.
        from openmdao_cribdo.models.cooling_fin.assembly import assemble, build_mesh

        mesh = build_mesh(layers, half=True)
        terms, load = assemble(mesh)
        order = reverse_cuthill_mckee(sum(abs(term) for term in terms), symmetric_mode=True)
        self.side = SUBFIN_THICKNESS / layers
        self.points: Array = mesh.p[:, order]
        self.terms = [2 * term[order][:, order] for term in terms]
        self.load: Array = 2 * load[order]
        self.root_nodes = np.flatnonzero(self.points[1] == 0)
        self.matrix = BandedSum(self.terms)
        self._stacked = vstack(self.terms, format="csr")
        self._cooled_length = self.terms[-1].sum(axis=0)

    def apply_terms(self, vectors: Array) -> Array:
        """Return A_q times a vector or the columns of a matrix, with q along a new first axis."""
        return (self._stacked @ vectors).reshape(len(self.terms), *vectors.shape)

    def solve(self, mu: Array) -> tuple[Array, BandedFactor]:
        """Return the temperature at every node, and the factor of A(mu)."""
        try:
            with np.errstate(all="ignore"):
                factor = self.matrix.factorize(mu)
                field = factor.solve(self.load)
                heat_out = mu[-1] * (self._cooled_length @ field)
        except np.linalg.LinAlgError:
            heat_out = np.nan
        if not abs(heat_out - 1) <= HEAT_BALANCE_TOLERANCE:
            values = ", ".join(f"{name}={value:g}" for name, value in zip(NAMES, mu, strict=True))
            raise ParameterError(
                f"The parameters {values} are too many orders of magnitude apart to solve for "
                "the temperature in double precision."
            )
        return field, factor

    def evaluate(self, mu: Array, derivatives: bool) -> tuple[Array, Array | None]:
        """Return (maximum, root) temperature and, if asked, their (2, 6) derivatives.

        An output l^T u has the derivative -z^T A_q u, where A z = l. For the maximum, l picks
        the hottest node. For the root temperature l is f, so z is u.
        """
        field, factor = self.solve(mu)
        hottest = field.argmax()
        temperatures = np.array([field[hottest], self.load @ field])
        if not derivatives:
            return temperatures, None
        picker = np.zeros_like(field)
        picker[hottest] = 1
        return temperatures, -np.array([factor.solve(picker), field]) @ self.apply_terms(field).T
