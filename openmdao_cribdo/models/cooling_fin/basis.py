"""A reduced basis for one region: proper orthogonal decomposition of finite-element snapshots."""

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin.full_model import FullModel
from openmdao_cribdo.models.cooling_fin.region import Region

MAX_MODES = 72


class ReducedBasis:
    """Vectors in order of importance, orthonormal in the energy of the region's centre c.

    The temperature of root node j is f^T u + d_j^T u: the mean over the root, and a departure
    from it, whose dual is w_j = A(c)^-1 d_j. The first vector is the dual of the hottest node,
    which makes the error there of second order, like that of the mean. The rest are the modes
    of the snapshots.
    """

    def __init__(self, model: FullModel, region: Region, snapshots: int) -> None:
        self.model = model
        self.centre = region.centre
        field, self.factor = model.solve(self.centre)
        root = model.root_nodes
        self.hottest = int(field[root].argmax())

        self.departures = np.tile(-model.load, (len(root), 1)).T
        self.departures[root, np.arange(len(root))] += 1
        self.duals = self.factor.solve(self.departures)

        energy = sum(c * term for c, term in zip(self.centre, model.terms, strict=True))
        dual = self.duals[:, self.hottest]
        dual = dual / np.sqrt(dual @ (energy @ dual))
        fields = np.array([field, *(model.solve(mu)[0] for mu in region.spread(snapshots - 1))]).T
        fields -= np.outer(dual, (energy @ dual) @ fields)
        energies, mixtures = np.linalg.eigh(fields.T @ (energy @ fields))
        kept = np.flatnonzero(energies > 1e-14 * energies[-1])[::-1][:MAX_MODES]
        modes = fields @ (mixtures[:, kept] / np.sqrt(energies[kept]))
        self.vectors: Array = np.column_stack([dual, modes])
        self._mean_energies = energies[kept] / snapshots

    def size_for(self, error: float) -> int:
        """Return how many vectors leave the snapshots this mean squared error in energy."""
        left_out = np.cumsum(self._mean_energies[::-1])
        return 1 + max(int((left_out > error).sum()), 1)
