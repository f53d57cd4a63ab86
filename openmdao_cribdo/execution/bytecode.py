"""What a function's compiled code does and names. Comments, docstrings and lines do not count."""

import dis
import functools
import hashlib
from types import CodeType
from typing import NamedTuple

_IMMATERIAL = {("STORE_NAME", "__doc__"), ("STORE_NAME", "__firstlineno__")}


class Code(NamedTuple):
    digest: str
    words: frozenset[str]
    loaded: frozenset[str]  # Globals.
    stored: frozenset[str]
    imports: frozenset[str]


@functools.lru_cache(maxsize=2**14)
def compiled(code: CodeType) -> Code:
    """Read a function's instructions, and those of all that it defines."""
    steps = [(step.opname, step.argval) for step in dis.get_instructions(code)]
    text = [
        repr((code.co_varnames, code.co_argcount, code.co_kwonlyargcount, code.co_exceptiontable))
    ]
    words, loaded, stored, imports = set(code.co_names), set[str](), set[str](), set[str]()
    for index, (operation, value) in enumerate(steps):
        if _IMMATERIAL.intersection(steps[index : index + 2]):
            continue
        if isinstance(value, CodeType):
            inner = compiled(value)
            value = inner.digest
            for own, more in zip((words, loaded, stored, imports), inner[1:], strict=True):
                own |= more
        elif operation == "LOAD_CONST":
            words |= {v for v in (value if isinstance(value, tuple) else [value]) if type(v) is str}
            value = sorted(map(repr, value)) if isinstance(value, frozenset) else value
        elif operation in ("LOAD_GLOBAL", "LOAD_NAME"):
            loaded.add(value)
        elif operation == "STORE_GLOBAL":
            stored.add(value)
        elif operation == "IMPORT_NAME":
            level, names = [v for op, v in steps[:index] if op != "EXTENDED_ARG"][-2:]
            module = "." * level + value
            imports |= {module, *(f"{module}{'.' * bool(value)}{name}" for name in names or ())}
        text.append(f"{operation} {value!r}")
    digest = hashlib.sha256("\n".join(text).encode(errors="replace")).hexdigest()
    return Code(digest, *map(frozenset, (words, loaded, stored, imports)))
