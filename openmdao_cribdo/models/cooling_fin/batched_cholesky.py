"""Many small positive definite systems at once, with the samples along the last axis.

LAPACK spends longer on a call than on the arithmetic of a system with a dozen unknowns. Here the
loops run over the unknowns, and each operation runs over all the samples.
"""

import numpy as np

from openmdao_cribdo._typing import Array


def solve_batched(columns: Array) -> Array:
    """Solve A x = b for r right-hand sides and m samples, and return x with shape (r, n, m).

    ``columns`` has shape (n, n + r, m) and is overwritten. ``columns[j, j:n]`` is column j of A
    from the diagonal down, and ``columns[:, n + i]`` is right-hand side i. Carrying b as extra
    rows makes the factorization A = L L^T do the forward substitution too.
    """
    n = len(columns)
    for j in range(n):
        column = columns[j, j:]
        if j:
            column -= np.einsum("kim,km->im", columns[:j, j:], columns[:j, j])
        # The diagonal keeps 1 / L_jj.
        np.divide(1, np.sqrt(column[0]), out=column[0])
        column[1:] *= column[0]
    solution = columns[:, n:]
    for j in reversed(range(n)):
        if j < n - 1:
            solution[j] -= np.einsum("km,kim->im", columns[j, j + 1 : n], solution[j + 1 :])
        solution[j] *= columns[j, j]
    return solution.transpose(1, 0, 2)
