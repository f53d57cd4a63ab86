"""Time reading samples of three inputs: text against numpy.loadtxt, and xlsx against openpyxl.

Run: python benchmarks/sample_files.py [--rows N] [--workbook-rows N]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl
from common import check

from openmdao_cribdo.uncertainty.sample_set import SampleSet


def timed(function, *args, **kwargs):
    start = time.process_time()
    result = function(*args, **kwargs)
    return result, time.process_time() - start


def as_exported(clean: Path) -> Path:
    """Save the table again in UTF-16 with a title, dates, semicolons and decimal commas."""
    header, *rows = clean.read_text().replace(",", ";").replace(".", ",").splitlines()
    lines = ["Load test", "", f"day;{header}", *(f"01.02.2024;{row}" for row in rows)]
    path = clean.with_name("exported.csv")
    path.write_text("\n".join(lines), encoding="utf-16")
    return path


def by_openpyxl(path: Path) -> np.ndarray:
    """Take the bare numbers in openpyxl's fastest way, and check nothing."""
    book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    rows = list(book.active.iter_rows(min_row=2, values_only=True))
    book.close()
    return np.array(rows).T


def drawn(rows: int) -> tuple[SampleSet, np.ndarray]:
    matrix = np.random.default_rng(0).normal(500, 100, (3, rows))
    return SampleSet(dict(zip("FMY", matrix, strict=True)), units={"F": "kN"}), matrix


def text_files(folder: str, rows: int) -> None:
    samples, matrix = drawn(rows)
    paths = [Path(folder, f"clean.{suffix}") for suffix in ("csv", "tsv", "dat", "npz")]
    writes = {path: f"{timed(samples.write, path)[1]:.2f}" for path in paths}
    _, baseline = timed(np.loadtxt, paths[0], delimiter=",", skiprows=1)
    print(f"{rows:,} rows; numpy.loadtxt reads the clean CSV in {baseline:.2f} s")
    print(f"{'file':14}{'write [s]':>10}{'read [s]':>10}{'read / loadtxt':>16}")
    for path in [*paths, as_exported(paths[0])]:
        back, seconds = timed(SampleSet.read, path)
        np.testing.assert_array_equal([back[name] for name in back], matrix)
        print(f"{path.name:14}{writes.get(path, '-'):>10}{seconds:10.2f}{seconds / baseline:16.2f}")


def workbook(folder: str, rows: int) -> None:
    samples, matrix = drawn(rows)
    path = Path(folder, "clean.xlsx")
    _, writing = timed(samples.write, path)
    back, ours = timed(SampleSet.read, path)
    bare, theirs = timed(by_openpyxl, path)
    np.testing.assert_array_equal([back[name] for name in back], matrix)
    np.testing.assert_array_equal(bare, matrix)
    print(f"xlsx, {rows:,} rows: write {writing:.1f} s, read {ours:.2f} s, openpyxl {theirs:.2f} s")
    check("times faster than openpyxl", theirs / ours, at_least=5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--workbook-rows", type=int, default=200_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        text_files(folder, args.rows)
        workbook(folder, args.workbook_rows)


if __name__ == "__main__":
    main()
