"""Time qopt_mpi beside DOLFINx and NGSolve, from nothing to the solution.

qopt_mpi runs with its default smoother, the peers with the classical load. A second run with
smoother = "none" must give the peers' work. Imports and the compiling of forms are not timed.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench import sides, table
from bench.peer import Report
from bench.rows import ROWS, Row
from bench.solvers import CANDIDATES, solvers_to_try

# The plate is ill-conditioned: two direct solvers already differ by 1e-6 in its work.
WORK_RTOL = {"poisson": 1e-7, "elasticity": 1e-6, "plate": 1e-4}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    add = parser.add_argument
    add("--rows", nargs="+", choices=ROWS, metavar="NAME", help=f"of {', '.join(ROWS)}")
    add("--peers", nargs="*", choices=CANDIDATES, help="default: both; none times qopt_mpi alone")
    add("--ranks", type=int, default=1, help="for every side; NGSolve gets threads")
    add("--repeat", type=int, default=1, help="keep the fastest of this many runs")
    add("--scale", type=float, default=1.0, help="this share of each row's unknowns")
    add("--all-solvers", action="store_true", help="try each peer's every solver, keep the fastest")
    add("--json", type=Path, metavar="FILE", help="write the figures, after each row")
    parser.set_defaults(rows=list(ROWS), peers=list(CANDIDATES))
    arguments = parser.parse_args()
    if min(arguments.ranks, arguments.repeat, arguments.scale) <= 0:
        parser.error("--ranks, --repeat and --scale must be positive")
    return arguments


def fastest(runs: dict[str, Callable[[], Report]], repeat: int) -> Report | None:
    """The report of the fastest run, or None if all fail."""
    reports = []
    for label, run in runs.items():
        try:
            for _ in range(repeat):
                reports.append(run())
                print(f"{label}: {reports[-1]['seconds']:.2f} s", file=sys.stderr)
        except sides.RunFailed as error:
            print(f"{label} failed, {error}", file=sys.stderr)
    return min(reports, key=lambda report: report["seconds"], default=None)


def measure(row: Row, arguments: argparse.Namespace, folder: Path) -> Report:
    """Our figures and the peers' for one row. Raises RunFailed if they cannot be compared."""
    sides.prepare(row, folder)
    run_ours = partial(sides.run_ours, row, ranks=arguments.ranks, folder=folder)
    ours = fastest({f"{row.name}, qopt_mpi": partial(run_ours, "auto")}, arguments.repeat)
    if ours is None:
        raise sides.RunFailed("qopt_mpi gave no solution")
    names = [peer for peer in arguments.peers if getattr(row, peer)]
    classical = run_ours("none") if names else {}
    peers = {}
    for peer in names:
        runs = {
            f"{row.name}, {peer}, {solver}": partial(
                sides.run_peer, peer, row, solver, arguments.ranks, folder
            )
            for solver in solvers_to_try(peer, row, arguments.ranks, arguments.all_solvers)
        }
        theirs = fastest(runs, arguments.repeat)
        if theirs is None:
            raise sides.RunFailed(f"{peer} gave no solution")
        difference = abs(classical["work"] / theirs["work"] - 1)
        if not difference <= WORK_RTOL[row.problem]:
            raise sides.RunFailed(f"the work is {classical['work']}, {peer}'s {theirs['work']}")
        peers[peer] = theirs | {"work_difference": difference}
    return {"ours": ours, "peers": peers}


def main() -> int:
    arguments = parse_arguments()
    results = {}
    for name in arguments.rows:
        with tempfile.TemporaryDirectory() as folder:
            try:
                results[name] = measure(ROWS[name].scaled(arguments.scale), arguments, Path(folder))
            except sides.RunFailed as error:
                print(f"{name} is left out: {error}", file=sys.stderr)
        if arguments.json:
            setting = {"ranks": arguments.ranks, "scale": arguments.scale}
            figures = setting | {"hardware": table.hardware(), "rows": results}
            arguments.json.write_text(json.dumps(figures, indent=2) + "\n")
    print(table.markdown(results, arguments.ranks))
    return 0 if set(results) == set(arguments.rows) else 1


if __name__ == "__main__":
    sys.exit(main())
