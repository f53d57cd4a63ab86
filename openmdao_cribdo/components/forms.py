"""The forms in which a risk component can put out its risk, for as long as a caller needs one."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.terms import Entry, Term

Formula = Callable[[Entry], Term]

# The output of a series that is taken apart: how far each entry is over its share of the limit.
ENTRIES = "entries"
TAKEN_APART: ContextVar[Collection[str]] = ContextVar("taken_apart", default=())


@contextmanager
def taking_apart(paths: Collection[str]) -> Iterator[None]:
    """Give the risk components of these paths a constraint on each entry, if they are set up."""
    token = TAKEN_APART.set(paths)
    try:
        yield
    finally:
        TAKEN_APART.reset(token)


class Form:
    """The outputs as the component's options define them. See `RiskComp.in_form`."""

    # If not, gamma, lam and the slack are left alone, and a thin tail gets no warning.
    is_as_defined = True
    # Whether the outputs are computed at all.
    is_live = True
    # Whether a PoF has a gradient in this form, whatever its smoothing.
    is_smooth = False
    # The unit of each entry of a limit, if the scatter of the samples does not give it.
    scale: Array | None = None

    def term(self, output: str, entry: Entry, formula: Formula) -> Term:
        """Return one entry of an output. ``formula`` is how the component would compute it."""
        return formula(entry)

    def entries(self) -> tuple[Array, Array] | None:
        """Return `ENTRIES`, and their derivatives by the members in each row, if it has them."""
        return None


class WithoutAuxiliary(Form):
    """Another form with no gamma, lam or slack: each is taken at its best."""

    is_as_defined = False

    def __init__(self, form: Form) -> None:
        self._form, self.is_smooth, self.scale = form, form.is_smooth, form.scale
        self.is_live = form.is_live

    def term(self, output: str, entry: Entry, formula: Formula) -> Term:
        return self._form.term(output, replace(entry, auxiliary=None, slack=None), formula)

    def entries(self) -> tuple[Array, Array] | None:
        return self._form.entries()


class Exact(Form):
    """The measures of the samples themselves, with no such variables and no smoothing."""

    is_as_defined = False

    def term(self, output: str, entry: Entry, formula: Formula) -> Term:
        return formula(replace(entry, distribution=entry.exact, auxiliary=None, slack=None))


class Held(Form):
    """The outputs keep the values that they have."""

    is_as_defined = is_live = False
