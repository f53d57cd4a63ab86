"""The temperature over the whole fin at one point of the parameters, for plots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin import shared
from openmdao_cribdo.models.cooling_fin.assembly import build_mesh
from openmdao_cribdo.models.cooling_fin.geometry import DEFAULT_SIDE, count_layers
from openmdao_cribdo.models.cooling_fin.parameters import NAMES, check_parameters


class TemperatureField(NamedTuple):
    """Nodes, triangles and nodal values, in the order that matplotlib's ``tripcolor`` takes."""

    x: Array
    y: Array
    triangles: Array
    temperature: Array


def temperature_field(
    parameters: Sequence[float] | Array, mesh: float = DEFAULT_SIDE
) -> TemperatureField:
    """Return the finite-element temperature at ``parameters`` = (k0, k1, k2, k3, k4, Bi)."""
    mu = np.asarray(parameters, dtype=float)
    if mu.shape != (len(NAMES),):
        raise ValueError(f"parameters must be the six numbers {NAMES}, got shape {mu.shape}.")
    check_parameters(mu[:, None])
    layers = count_layers(mesh)
    model, whole = shared.full_model(layers), build_mesh(layers)

    def grid_index(points: Array) -> tuple[Array, ...]:
        return tuple(np.rint(np.abs(points) / model.side).astype(int))

    columns, rows = grid_index(model.points)
    grid = np.empty((columns.max() + 1, rows.max() + 1))
    grid[columns, rows] = model.solve(mu)[0]
    return TemperatureField(whole.p[0], whole.p[1], whole.t.T, grid[grid_index(whole.p)])
