"""The mesh of the fin and its finite-element matrices, in scikit-fem.

The temperature u is piecewise linear and satisfies, for every piecewise linear v,

    sum_i k_i int_{part i} grad u . grad v + Bi int_{cooled boundary} u v = int_{root} v,

which is A(mu) u = f with A(mu) = sum_q mu_q A_q and mu = (k0, ..., k4, Bi).
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from skfem import Basis, ElementTriP1, FacetBasis, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin.geometry import (
    POST_HALF_WIDTH,
    POST_HEIGHT,
    SUBFIN_LENGTH,
    SUBFIN_THICKNESS,
)


def build_mesh(layers: int, *, half: bool = False) -> MeshTri:
    """Return right triangles, ``layers`` across a sub-fin, on the fin or on its half x >= 0."""
    side = SUBFIN_THICKNESS / layers
    columns = round((POST_HALF_WIDTH + SUBFIN_LENGTH) / side)
    x = side * np.arange(0 if half else -columns, columns + 1)
    y = side * np.arange(round(POST_HEIGHT / side) + 1)
    rectangle = MeshTri.init_tensor(x, y)
    return rectangle.restrict(np.flatnonzero(_parts(rectangle) >= 0))


def assemble(mesh: MeshTri) -> tuple[list[csr_array], Array]:
    """Return the six matrices A_q and the load f. A cut along x = 0 is left insulated."""
    element = ElementTriP1()
    parts = _parts(mesh)
    terms = [
        laplace.assemble(Basis(mesh, element, elements=np.flatnonzero(parts == part), intorder=1))
        for part in range(5)
    ]
    boundary = mesh.boundary_facets()
    x, y = mesh.p[:, mesh.facets[:, boundary]]
    on_root, on_cut = (y == 0).all(axis=0), (x == 0).all(axis=0)
    terms.append(mass.assemble(FacetBasis(mesh, element, facets=boundary[~on_root & ~on_cut])))
    load = unit_load.assemble(FacetBasis(mesh, element, facets=boundary[on_root]))
    return [_without_zeros(term) for term in terms], load


def _parts(mesh: MeshTri) -> Array:
    """Label each triangle: 0 in the post, 1 to 4 in a sub-fin, -1 in the air."""
    x, y = mesh.p[:, mesh.t].mean(axis=1)
    level = np.ceil(y).astype(int)
    outside_post = np.where(level - y < SUBFIN_THICKNESS, level, -1)
    return np.where(np.abs(x) < POST_HALF_WIDTH, 0, outside_post)


def _without_zeros(term: Any) -> csr_array:
    """Drop the entries of the hypotenuses, which are zero but for rounding."""
    matrix = csr_array(term)
    matrix.data[np.abs(matrix.data) < 1e-10 * matrix.data.max()] = 0
    matrix.eliminate_zeros()
    return matrix
