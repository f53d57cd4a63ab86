"""The library's warning category, and the checks that every layer words the same way."""

import difflib
import operator
from collections.abc import Iterable
from typing import Any

import psutil


class RiskWarning(UserWarning):
    """A result was produced, but it needs a look before anyone relies on it."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name closest to a misspelt one."""
    names = sorted(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    close = [n for n in names if n.endswith("." + str(name))] or [
        by_lower[n] for n in difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    ]
    if close:
        return f"Did you mean {close[0]!r}?"
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"The choices are {', '.join(map(repr, names[:12])) or 'none'}{more}."


def check_choice(what: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{what} cannot be {value!r}. {suggestion(value, choices)}")


def check_count(what: str, value: Any, minimum: int = 1) -> int:
    """Return a count as an int. A whole float such as 1e5 is accepted."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < minimum or isinstance(value, bool):
        raise ValueError(f"{what} must be a whole number of at least {minimum}, got {value!r}.")
    return count


def check_probability(what: str, value: Any, *, closed: bool = True) -> float:
    """Return a number in [0, 1], or in (0, 1) if not ``closed``, as a float."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = float("nan")
    if (0 <= number <= 1) if closed else (0 < number < 1):
        return number
    hint = f" For {number:g}%, write {number / 100:g}." if 1 < number < 100 else ""
    span = "[0, 1]" if closed else "(0, 1)"
    raise ValueError(f"{what} must be a probability in {span}, got {value!r}.{hint}")


def check_memory(count: int, bytes_each: float) -> None:
    """Refuse a sample count before allocating for it would exhaust the machine."""
    total = psutil.virtual_memory().total
    if count * bytes_each > total:
        raise ValueError(
            f"{count:,} samples need about {count * bytes_each / 2**30:,.0f} GiB of memory and "
            f"this machine has {total / 2**30:.0f} GiB. Use at most {total / bytes_each / 2:.1g} "
            "samples; for a rare failure, use importance_sampling=True instead of more samples."
        )
