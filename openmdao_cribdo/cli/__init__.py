"""The ``cribdo`` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from openmdao_cribdo.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 for an infeasible design and 2 for a mistake."""
    arguments: argparse.Namespace = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _one_line_warning
            return import_module(f"{__name__}.{arguments.command}").execute(arguments)
    except KeyboardInterrupt:
        print("cribdo: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError) as error:
        silent = "memory ran out." if isinstance(error, MemoryError) else repr(error)
        print("cribdo: error:", *(str(error) or silent).split(), file=sys.stderr)
        return 2


def _one_line_warning(message: Warning | str, *args: object, **kwargs: object) -> None:
    if "INF_BOUND" not in str(message):  # OpenMDAO warns of its own constant when it is imported.
        print("cribdo: warning:", *str(message).split(), file=sys.stderr)
