"""What can be learnt of the objects that SciPy gives for distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats


def unwrapped(source: Any) -> Any:
    """Return the frozen form of a distribution from ``make_distribution``, which says more."""
    for method in vars(type(source)).values():
        family = getattr(method, "__self__", None)
        if isinstance(family, stats.rv_continuous | stats.rv_discrete):
            return family(**{name: getattr(source, name) for name in shape_names(family)})
    return source


def shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def stock_name(source: Any) -> str | None:
    """Return the name in ``scipy.stats`` of a frozen distribution's family, if it is there."""
    family = getattr(source, "dist", None)
    name = getattr(family, "name", None)
    return name if name and type(getattr(stats, name, None)) is type(family) else None


def parameters(frozen: Any) -> dict[str, Any]:
    """Return the parameters that a frozen distribution was given, by name."""
    names = [*shape_names(frozen.dist), "loc", "scale"]
    return dict(zip(names, frozen.args, strict=False)) | frozen.kwds


class Column:
    """One entry of an array of distributions that cannot be taken apart."""

    def __init__(self, source: Any, shape: tuple[int, ...], index: int) -> None:
        self._source, self._shape, self._index = source, shape, index

    def support(self) -> list[float]:
        ends = self._source.support()
        return [np.broadcast_to(end, self._shape).flat[self._index] for end in ends]

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or name == "dist":
            raise AttributeError(name)
        method = getattr(self._source, name)

        def of_entry(*x: Any) -> Any:
            spread = [np.multiply.outer(value, np.ones(self._shape)) for value in x]
            found = np.asarray(method(*spread))
            return found.reshape(*found.shape[: -len(self._shape)], -1)[..., self._index]

        return of_entry
