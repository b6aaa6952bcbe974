"""Time qopt_mpi beside NGSolve and DOLFINx, and print the tables of docs/performance.md.

accuracy    the time to an answer of given accuracy, each side with its best choices

A side that is not run shows its last figures, which are kept in ~/.cache/qopt-mpi-bench, or in
QOPT_BENCH_CACHE. The peers are installed in .venv; QOPT_DOLFINX may name a conda environment.
"""

import argparse
import json
import sys

from bench import accuracy, table

TABLES = {"accuracy": (accuracy.main, accuracy.JOBS)}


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
    add("--cpu", action="store_true", help="count processor time, for a busy machine")
    arguments = parser.parse_args()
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
