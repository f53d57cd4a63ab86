"""A probability of failure by quadrature along parallel lines. It uses none of the library."""

import numpy as np
from scipy import special, stats


def pof_along_lines(function, size, lines=1024, steps=49, spread=1.0):
    """Return P[function(u) > 0] for ``size`` standard normals, which are the rows of ``u``.

    The lines run up the slope near the origin, and every crossing of zero on them counts. They
    pass through Sobol points, ``spread`` times as wide as the normals. If that is an array, it
    begins with the last input.
    """
    near = 0.01 * np.sqrt(np.arange(2, size + 2))[:, None]
    slope = function(near + 1e-4 * np.eye(size)) - function(near - 1e-4 * np.eye(size))
    basis = np.linalg.qr(np.column_stack([slope, np.eye(size)[::-1]]))[0]
    across = spread * special.ndtri(stats.qmc.Sobol(size - 1, seed=1).random(lines) + 2.0**-31)
    weights = (spread * np.exp(across**2 * (spread**-2 - 1) / 2)).prod(axis=1)
    along, total = np.linspace(-7.2, 7.2, steps), 0.0
    for rows in np.array_split(np.arange(lines), 1 + lines * steps // 2**16):
        g = function((basis[:, 1:] @ across[rows].T)[..., None] + basis[:, :1, None] * along)
        line, step = np.nonzero(np.diff(g > 0))
        before, after = g[line, step], g[line, step + 1]
        roots = along[step] + (along[1] - along[0]) * before / (before - after)
        total += weights[rows] @ (g[:, 0] > 0)
        total += weights[rows][line] @ (np.sign(after - before) * special.ndtr(-roots))
    return total / lines
