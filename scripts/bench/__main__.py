"""Time qopt_mpi beside DOLFINx and NGSolve, from nothing to the solution.

qopt_mpi runs with its default smoother, the peers with the classical load. A second run with
smoother = "none" must give the peers' work. Imports and compiling are not timed.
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
    add("--dolfinx", type=Path, metavar="PREFIX", help="a conda environment with DOLFINx 0.11")
    add("--json", type=Path, metavar="FILE", help="write the figures, after each row")
    parser.set_defaults(rows=list(ROWS), peers=list(CANDIDATES))
    arguments = parser.parse_args()
    if min(arguments.ranks, arguments.repeat, arguments.scale) <= 0:
        parser.error("--ranks, --repeat and --scale must be positive")
    if arguments.dolfinx:
        arguments.dolfinx = arguments.dolfinx.resolve()
        if not (arguments.dolfinx / "bin/python").exists():
            parser.error(f"--dolfinx: {arguments.dolfinx} has no bin/python")
    return arguments


def fastest(
    name: str, runs: dict[tuple[str, str], Callable[[], Report]], repeat: int
) -> dict[str, Report]:
    """The fastest report of each side, from runs by side and solver. One that fails is dropped.

    The runs take turns, so that a slow spell of the machine does not hit one side alone.
    """
    best: dict[str, Report] = {}
    left = dict(runs)
    for _ in range(repeat):
        for (side, solver), run in list(left.items()):
            try:
                report = run()
            except sides.RunFailed as error:
                print(f"{name}, {side}, {solver} failed, {error}", file=sys.stderr)
                del left[side, solver]
                continue
            print(f"{name}, {side}, {solver}: {report['seconds']:.2f} s", file=sys.stderr)
            best[side] = min(best.get(side, report), report, key=lambda each: each["seconds"])
    for side, _ in runs:
        if side not in best:
            raise sides.RunFailed(f"{side} gave no solution")
    return best


def measure(row: Row, arguments: argparse.Namespace, folder: Path) -> Report:
    """Our figures and the peers' for one row. Raises RunFailed if they cannot be compared."""
    sides.prepare(row, folder)
    sides.warm_up(row, folder)
    ranks = arguments.ranks
    runs = {("qopt_mpi", "auto"): partial(sides.run_ours, row, "auto", ranks, folder)}
    for peer in (peer for peer in arguments.peers if getattr(row, peer)):
        prefix = arguments.dolfinx if peer == "dolfinx" else None
        for solver in solvers_to_try(peer, row, ranks, arguments.all_solvers):
            runs[peer, solver] = partial(sides.run_peer, peer, row, solver, ranks, folder, prefix)
    best = fastest(row.name, runs, arguments.repeat)
    ours, peers = best.pop("qopt_mpi"), {}
    classical = sides.run_ours(row, "none", ranks, folder) if best else {}
    for peer, theirs in best.items():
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
