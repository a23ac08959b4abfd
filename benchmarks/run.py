"""Print each benchmark's figures beside their targets: run.py [NAME ...]. Use a quiet machine."""

import importlib
import os
import sys
from pathlib import Path

NAMES = (
    "planning",
    "live_step",
    "peers",
    "messaging",
    "closed_loop",
    "startup",
    "study",
    "edge",
    "endurance",
    "books",
    "tables",
    "feeds",
    "dashboard",
)
HEADER = ("Work", "Target", "Measured", "Met")


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark {min(unknown)}; there are {', '.join(NAMES)}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    sys.path.append(str(Path(__file__).parents[1] / "tests"))  # the servers and reference models
    rows = []
    for name in names:
        print(f"measuring {name}", file=sys.stderr)
        rows += [(*row[:3], "yes" if row[3] else "NO") for row in importlib.import_module(name).measure()]
    widths = [max(map(len, column)) for column in zip(HEADER, *rows, strict=True)]
    for row in (HEADER, ["-" * width for width in widths], *rows):
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)), "|")


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
