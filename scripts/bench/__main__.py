"""Time qopt_mpi beside NGSolve and DOLFINx, and print the tables of docs/performance.md.

accuracy    the time to an answer of given accuracy, each side with its best choices
throughput  the time for a million unknowns, on the same space

A side that is not run shows its last figures, which are kept in ~/.cache/qopt-mpi-bench, or in
QOPT_BENCH_CACHE. The peers are installed in .venv; QOPT_DOLFINX may name a conda environment.
"""

import argparse
import json
import sys
from pathlib import Path

from bench import accuracy, table, throughput

TABLES = {
    "accuracy": (accuracy.main, accuracy.JOBS),
    "throughput": (throughput.main, throughput.ROWS),
}


def checkout(name: str) -> Path:
    if not Path(name, "qopt_mpi").is_dir():
        raise argparse.ArgumentTypeError(f"{name} has no folder qopt_mpi")
    return Path(name).resolve()


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/benchmark", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("table", nargs="?", choices=TABLES, default="accuracy")
    add("rows", nargs="*", metavar="ROW", help="default: all")
    add("--sides", nargs="*", choices=accuracy.SIDES, default=accuracy.SIDES, help="default: all")
    add("--repeat", type=int, default=1, help="keep the fastest of this many runs")
    add("--search", action="store_true", help="try each side's candidates, and record the winner")
    add("--choice", type=json.loads, metavar="JSON", help="accuracy: in place of the winner")
    add("--profile", action="store_true", help="accuracy: also print a profile of each run")
    add("--scale", type=float, default=1.0, help="this share of each row's unknowns")
    add("--ranks", type=int, default=1, help="throughput: for every side; NGSolve gets threads")
    add("--other", type=checkout, metavar="FOLDER", help="throughput: also time this checkout")
    add("--cpu", action="store_true", help="count processor time, for a busy machine")
    arguments = parser.parse_args()
    if min(arguments.ranks, arguments.repeat, arguments.scale) <= 0:
        parser.error("--ranks, --repeat and --scale must be positive")
    known = TABLES[arguments.table][1]
    if set(arguments.rows) - set(known):
        parser.error(f"the rows of {arguments.table} are {', '.join(known)}")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    status = TABLES[arguments.table][0](arguments)
    print(f"Machine: {table.hardware()}.")
    return status


if __name__ == "__main__":
    sys.exit(main())
