"""Load a recorded case that may have been run on other samples."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from openmdao.core.system import System

from openmdao_cribdo import _openmdao


def load_what_fits(
    system: System, case: Any, inputs: Iterable[str], outputs: Iterable[str]
) -> None:
    """Take these variables, by absolute name, from a case wherever it has them in their size."""
    root = _openmdao.root_of(system)
    known = root.get_io_metadata(metadata_keys=[], return_rel_names=False)
    sources = {name: root.get_source(name) for name in inputs}
    # A case has a free input among its outputs, by its promoted name.
    targets = {name: source for name, source in sources.items() if source.startswith("_auto_ivc.")}
    for name, target in (targets | {name: name for name in outputs}).items():
        for kind, key, into in (
            ("inputs", name, name),
            ("outputs", known[name]["prom_name"], target),
        ):
            value = _recorded(case, kind, key)
            if value is not None and np.size(value) == np.size(root.get_val(into)):
                root.set_val(into, value)


def own_variables_of(system: System, kind: str) -> list[str]:
    """Return the absolute names of a system's inputs or outputs."""
    return list(system.get_io_metadata(kind, [], return_rel_names=False))


def _recorded(case: Any, kind: str, name: str) -> Any:
    if isinstance(case, dict):  # From list_inputs and list_outputs.
        listed = case.get(kind, {}).items()
        return next((m["val"] for key, m in listed if name in (key, m["prom_name"])), None)
    try:
        return (getattr(case, kind) or {})[name]
    except KeyError:
        return None
