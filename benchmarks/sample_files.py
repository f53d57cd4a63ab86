"""Time reading a million samples of three inputs, as a ratio to numpy.loadtxt on the clean CSV.

Run: python benchmarks/sample_files.py [--rows N] [--xlsx]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from openmdao_cribdo.uncertainty.sample_set import SampleSet


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def as_exported(clean: Path) -> Path:
    """Save the table again in UTF-16 with a title, dates, semicolons and decimal commas."""
    header, *rows = clean.read_text().replace(",", ";").replace(".", ",").splitlines()
    lines = ["Load test", "", f"day;{header}", *(f"01.02.2024;{row}" for row in rows)]
    path = clean.with_name("exported.csv")
    path.write_text("\n".join(lines), encoding="utf-16")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--xlsx", action="store_true", help="also time xlsx, which is slow")
    args = parser.parse_args()
    matrix = np.random.default_rng(0).normal(500, 100, (3, args.rows))
    samples = SampleSet(dict(zip("FMY", matrix, strict=True)), units={"F": "kN"})

    with tempfile.TemporaryDirectory() as folder:
        suffixes = ["csv", "tsv", "dat", "npz"] + ["xlsx"] * args.xlsx
        paths = [Path(folder, f"clean.{suffix}") for suffix in suffixes]
        writes = {path: f"{timed(samples.write, path)[1]:.2f}" for path in paths}
        _, baseline = timed(np.loadtxt, paths[0], delimiter=",", skiprows=1)
        print(f"{args.rows:,} rows; numpy.loadtxt reads the clean CSV in {baseline:.2f} s")
        print(f"{'file':14}{'write [s]':>10}{'read [s]':>10}{'read / loadtxt':>16}")
        for path in [*paths, as_exported(paths[0])]:
            back, seconds = timed(SampleSet.read, path)
            np.testing.assert_array_equal([back[name] for name in back], matrix)
            write = writes.get(path, "-")
            print(f"{path.name:14}{write:>10}{seconds:10.2f}{seconds / baseline:16.2f}")


if __name__ == "__main__":
    main()
