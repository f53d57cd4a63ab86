"""The design point of the smallest of several planes, ``offsets + slopes @ u``."""

import numpy as np
from scipy import optimize

from openmdao_cribdo._typing import Array


def nearest(offsets: Array, slopes: Array, level: float = 0.0) -> tuple[Array, Array] | None:
    """Return the nearest point at which every plane reaches ``level``, and each plane's share.

    This is least-distance programming, which Lawson and Hanson reduce to non-negative least
    squares. There is no such point if the planes contradict each other.
    """
    norms = np.linalg.norm(slopes, axis=1)
    if np.any((norms == 0) & (offsets < level)) or not norms.any():
        return None
    norms = np.where(norms > 0, norms, np.inf)
    normals, distances = slopes / norms[:, None], (level - offsets) / norms
    unit = distances.max()
    if unit <= 0:
        return np.zeros(slopes.shape[1]), np.eye(len(offsets))[offsets.argmin()]
    if len(offsets) == 1:
        return unit * normals[0], np.ones(1)
    matrix = np.vstack([normals.T, np.maximum(distances / unit, -1e6)])
    wanted = np.append(np.zeros(slopes.shape[1]), 1.0)
    weights = optimize.nnls(matrix, wanted, maxiter=100 * len(offsets))[0]
    residual = matrix @ weights - wanted
    if residual[-1] > -1e-8:
        return None
    shares = weights / norms
    return -unit * residual[:-1] / residual[-1], shares / shares.sum()


def highest(offsets: Array, slopes: Array, radius: float) -> tuple[Array, Array] | None:
    """Return the point within ``radius`` where the lowest plane is highest, and the shares."""
    tops = offsets + radius * np.linalg.norm(slopes, axis=1)
    low, high = offsets.min(), tops.min()
    found = nearest(offsets, slopes, high) if high > low else None
    if found is not None and np.linalg.norm(found[0]) <= radius * (1 + 1e-9):
        return found
    best = None
    for _ in range(50 if high > low else 0):
        level = (low + high) / 2
        found = nearest(offsets, slopes, level)
        if found is not None and np.linalg.norm(found[0]) <= radius:
            low, best = level, found
            if np.linalg.norm(found[0]) > radius - 1e-4:
                break
        else:
            high = level
    return best
