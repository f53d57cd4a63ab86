"""What the searches and predictors need of a model: a function of independent standard normals."""

from typing import Protocol

from openmdao_cribdo._typing import Array


class NormalFunction(Protocol):
    """A function with ``size`` entries of ``dimension`` independent standard normals.

    Large values are bad, and every entry of a failed run is +inf. Points come in batches of shape
    (n, dimension), which the function may run in parallel. It counts its own runs.
    """

    @property
    def dimension(self) -> int: ...

    @property
    def size(self) -> int: ...

    @property
    def has_gradients(self) -> bool:
        """Whether `linearize` may be called. It is no promise that the gradients are right."""
        ...

    @property
    def is_continuous(self) -> bool:
        """False if it is known to move in steps, as a function of discrete inputs does."""
        ...

    def values(self, points: Array) -> Array:
        """Return the entries at each point, with shape (n, size)."""
        ...

    def linearize(self, points: Array, entries: Array) -> tuple[Array, Array]:
        """Return the values, and the gradients of these entries: (n, len(entries), dimension).

        A gradient that cannot be had at a point, as where the run failed, is NaN.
        """
        ...

    def extremes(self, inputs: Array) -> Array:
        """Return the unit vectors, (len(inputs), dimension), along which these inputs grow fastest.

        They are the axes unless the inputs are correlated.
        """
        ...
