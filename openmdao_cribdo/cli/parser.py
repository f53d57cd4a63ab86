"""The commands' arguments. Nothing heavy is imported here, so that --help answers at once."""

import argparse
from typing import Any, NoReturn

from openmdao_cribdo import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def _number(text: str) -> float:
    """A count may be written as 1e5, and is checked where it is used."""
    try:
        return int(text) if text.lstrip("-").isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cribdo",
        description="Certifiable risk-based design optimization for OpenMDAO.",
        epilog="example: cribdo run short-column --confidence 0.95 --surrogate",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, example: str) -> Any:
        sub = commands.add_parser(
            name, help=purpose, description=purpose, epilog=f"example: {example}"
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub.add_argument

    add = command(
        "run",
        "optimize one of the paper's two problems and certify the design",
        "cribdo run short-column --confidence 0.95 --surrogate",
    )
    add("problem", choices=["short-column", "cooling-fin"])
    measures = ["pof", "quantile", "superquantile", "bpof"]
    add("--measure", choices=measures, default="bpof", help="the risk to limit (default: bpof)")
    add("--target", type=_number, default=0.01, help="its probability, 1 - alpha (default: 0.01)")
    add("--samples", type=_number, default=2**16, help="Sobol samples (default: 65536)")
    optimizers = ["SLSQP", "COBYLA"]
    add("--optimizer", type=str.upper, choices=optimizers, default="SLSQP", help="(default: SLSQP)")
    add("--seed", type=_number, default=0, help="seed of the samples (default: 0)")
    add("--cost-weights", choices=["formula", "table"], help="for the fin (default: formula)")
    add("--confidence", type=_number, help="tighten the limit until it holds with this confidence")
    add("--importance-sampling", action="store_true", help="for a rare target, such as 1e-6")
    add("--surrogate", action="store_true", help="reach the design in a few hundred model runs")

    add = command(
        "report",
        "write an HTML risk report from a recorder file; several files are compared",
        "cribdo report short_column_out/cases.sql",
    )
    add("cases", nargs="+", metavar="CASES.sql")
    add("-o", "--output", help="the page to write (default: the first file's name, with .html)")
    add("--csv", metavar="FILE", help="also write the history, or the comparison of several runs")

    add = command(
        "risk",
        "estimate PoF, bPoF, quantile and superquantile of a column, with intervals",
        "cribdo risk tests.csv --column g --threshold 1 --alpha 0.95",
    )
    add("file", metavar="FILE", help="a table in text, xlsx, xls or ods; npz; DOE recorder")
    add("--column", help="the column to judge; needed if there are several")
    add("--threshold", type=_number, help="the value at which failure begins, for PoF and bPoF")
    add("--alpha", type=_number, default=0.95, help="the quantiles' level (default: 0.95)")
    add("--tail", choices=["upper", "lower"], default="upper", help="which values fail")
    add("--weights", metavar="COLUMN", help="a column of relative weights")
    add("--confidence", type=_number, default=0.95, help="of each interval (default: 0.95)")
    codes = "leave out the rows that hold one of these, such as -999 or NA"
    add("--missing", nargs="*", action="extend", metavar="CODE", help=codes)
    add("--header-row", type=int, help="the row of names, counted from 1")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of a text file, such as cp1250")
    add("--sheet", help="the worksheet's name")
    return parser
