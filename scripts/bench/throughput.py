"""The equal-unknowns table. A second run of ours, with the classical load, checks the peers."""

import argparse
import json
import statistics
import sys
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

from bench import sides, store, winners
from bench.rows import ROWS, Row
from bench.solvers import candidates, on_ranks
from bench.store import Report
from bench.table import NAMES, figure, print_table

# The plate is ill-conditioned: two direct solvers already differ by 1e-6 in its work.
WORK_RTOL = {"poisson": 1e-7, "elasticity": 1e-6, "plate": 1e-4}
OTHER_FORM_RTOL = 1e-2
PEERS = ("dolfinx", "ngsolve")


def run_peer(peer: str, row: Row, solver: str, ranks: int, cpu: bool) -> Report:
    request = json.dumps(asdict(row)), on_ranks(solver, ranks), sides.clock(cpu)
    return sides.run_module(peer, f"bench.peer_{peer}", *request, ranks=ranks)


def search(peer: str, row: Row, ranks: int) -> str:
    seconds = {}
    for solver in candidates(peer, row):
        try:
            seconds[solver] = run_peer(peer, row, solver, ranks, cpu=ranks == 1)["seconds"]
            print(f"{row.name}, {peer}, {solver}: {seconds[solver]:.2f} s", file=sys.stderr)
        except sides.RunFailed as error:
            print(f"{row.name}, {peer}, {solver} failed, {error}", file=sys.stderr)
    return min(seconds, key=seconds.__getitem__)


def measure(row: Row, arguments: argparse.Namespace) -> dict[str, Report]:
    """By side; "classical" is ours with smoother = "none"."""
    case, ranks, runs = row.case(), arguments.ranks, {}
    ours = partial(sides.run_case, ranks=ranks, cpu=arguments.cpu)
    if "qopt" in arguments.sides:
        runs["qopt"] = partial(ours, case)
    if arguments.other:
        runs["other"] = partial(ours, case | {"output": {}}, checkout=arguments.other)
    for peer in (peer for peer in row.peers if peer in arguments.sides):
        if arguments.search or not winners.recorded(row.name, peer):
            winners.record(row.name, peer, search(peer, row, ranks))
        solver = winners.recorded(row.name, peer)
        runs[peer] = partial(run_peer, peer, row, solver, ranks, arguments.cpu)
    reports = sides.fastest(runs, arguments.repeat)
    key = "throughput", row.name, row.size, ranks
    if set(reports) & set(PEERS) and not store.load(*key, "classical"):
        reports["classical"] = ours(case | {"method": case["method"] | {"smoother": "none"}})
    for side in {*runs, *reports} - {"other"}:
        store.save(reports.get(side, {}), *key, side)
    kept = {side: store.load(*key, side) for side in ("qopt", "classical", *row.peers)}
    return {side: report for side, report in (kept | reports).items() if report}


def agrees(row: Row, reports: dict[str, Report], peer: str) -> bool:
    difference = abs(reports["classical"]["work"] / reports[peer]["work"] - 1)
    if difference <= (WORK_RTOL[row.problem] if row.same_form else OTHER_FORM_RTOL):
        return True
    print(f"{row.name}: the work of {peer} differs by {difference:.0e}", file=sys.stderr)
    return False


def lines(arguments: argparse.Namespace, faults: list[str]) -> Iterator[Report]:
    ratios: dict[str, list[float]] = {peer: [] for peer in PEERS}
    for name in arguments.rows or ROWS:
        row = ROWS[name].scaled(arguments.scale)
        reports = measure(row, arguments)
        if "qopt" not in reports:
            faults += [name] * ("qopt" in arguments.sides)
            continue
        ours = reports["qopt"]
        line = {
            "Row": name,
            "Unknowns": f"{ours['dofs']:,}",
            "Seconds": figure(ours["seconds"]),
            "Iterations": ours["iterations"],
        }
        memory = [ours["memory_mb"]]
        for peer in PEERS:
            line[NAMES[peer]] = line[f"Over {NAMES[peer]}"] = ""
            if peer in reports and agrees(row, reports, peer):
                theirs = reports[peer]
                ratios[peer].append(theirs["seconds"] / ours["seconds"])
                line[NAMES[peer]] = f"{figure(theirs['seconds'])}, {theirs['solver']}"
                line[f"Over {NAMES[peer]}"] = figure(ratios[peer][-1], 2)
                memory.append(theirs["memory_mb"])
            elif peer in row.peers and (peer in reports or peer in arguments.sides):
                faults.append(name)
        line["Bytes an unknown"] = " / ".join(f"{mb * 2**20 / ours['dofs']:.0f}" for mb in memory)
        if arguments.other:
            other = reports.get("other", {}).get("seconds")
            line["Over the other checkout"] = figure(other / ours["seconds"]) if other else ""
        yield line
    yield {"Row": "Geometric mean"} | {
        f"Over {NAMES[peer]}": figure(statistics.geometric_mean(ratios[peer]), 2)
        for peer in PEERS
        if ratios[peer]
    }


def main(arguments: argparse.Namespace) -> int:
    faults: list[str] = []
    print_table(lines(arguments, faults))
    if faults:
        print(f"Incomplete: {', '.join(faults)}.", file=sys.stderr)
    return bool(faults)
