"""The time-to-accuracy table."""

import argparse
import json
import statistics
import sys
from collections.abc import Iterator

from bench import sides, store, winners
from bench.jobs import JOBS, Choice
from bench.store import Report
from bench.table import NAMES, figure, print_table

SIDES = ("qopt", "paper", "ngsolve", "dolfinx")


def race(job: str, side: str, choice: Choice | None, arguments: argparse.Namespace) -> Report:
    """The figures of a choice; without one, the best choice."""
    # A search goes by processor time, which other work on the machine disturbs less.
    clock = sides.clock(arguments.cpu or choice is None)
    request = {"job": job, "side": side, "choice": choice, "clock": clock}
    request |= {"repeat": arguments.repeat, "profile": arguments.profile and choice}
    return sides.run_module(side, "bench.race", json.dumps(request), talks=True)


def measure(job: str, side: str, arguments: argparse.Namespace) -> Report:
    JOBS[job].mesh()
    choice = winners.recorded(job, side)
    if arguments.choice:
        choice = arguments.choice
    elif arguments.search or choice is None:
        choice = race(job, side, None, arguments)["choice"]
        winners.record(job, side, choice)
    return race(job, side, choice, arguments)


def met(job: str, report: Report | None) -> bool:
    return bool(report) and report["error"] <= JOBS[job].target


def speed_up(job: str, reports: dict[str, Report | None], side: str) -> float | None:
    peers = [reports[peer]["seconds"] for peer in SIDES[2:] if met(job, reports[peer])]
    return min(peers) / reports[side]["seconds"] if peers and met(job, reports[side]) else None


def summary(results: dict[str, dict[str, Report | None]]) -> Iterator[Report]:
    ratios = [speed_up(job, reports, "qopt") for job, reports in results.items()]
    for (job, reports), ratio in zip(results.items(), ratios, strict=True):
        seconds = {
            NAMES[side]: figure(report["seconds"]) if met(job, report) else "not reached"
            for side, report in reports.items()
            if report is not None
        }
        line = {"Job": JOBS[job].title, "Error": f"{100 * JOBS[job].target:g} %"}
        line |= {NAMES[side]: seconds.get(NAMES[side], "") for side in SIDES}
        yield line | {"Speed-up": figure(ratio, 2) if ratio else ""}
    if len(ratios) > 1 and all(ratios):
        yield {"Job": "Geometric mean", "Speed-up": figure(statistics.geometric_mean(ratios), 2)}


def choices(results: dict[str, dict[str, Report | None]]) -> Iterator[Report]:
    for job, reports in results.items():
        for side, report in reports.items():
            if report:
                yield {
                    "Job": job,
                    "Side": NAMES[side],
                    "Choice": ", ".join(f"{key} {v}" for key, v in report["choice"].items()),
                    "Unknowns": f"{report['unknowns']:,}",
                    "True error": f"{report['error']:.1e}",
                    "First run": figure(report["first"]),
                }


def phases(results: dict[str, dict[str, Report | None]]) -> Iterator[Report]:
    for job, reports in results.items():
        if report := reports["qopt"]:
            details = report["details"]
            total = details["phases"].pop("total")
            yield (
                {"Job": job, "Solves": len(details["steps"]) or 1}
                | {"Last solve": "{name}, {iterations}".format(**details["solver"])}
                | {name.title(): f"{s / total:.0%}" for name, s in details["phases"].items()}
            )


def main(arguments: argparse.Namespace) -> int:
    results: dict[str, dict[str, Report | None]] = {}
    for job in arguments.rows or JOBS:
        results[job] = {side: store.load("accuracy", job, side) for side in SIDES}
        for side in (side for side in SIDES if side in arguments.sides):
            print(f"{job}, {side}", file=sys.stderr)
            try:
                results[job][side] = measure(job, side, arguments)
            except sides.RunFailed as error:
                print(f"  failed: {error}", file=sys.stderr)
                results[job][side] = {}
            if not arguments.choice:
                store.save(results[job][side], "accuracy", job, side)
    for table in (summary, choices, phases):
        print_table(table(results))
    missed = [job for job, reports in results.items() if not met(job, reports["qopt"])]
    if missed:
        print(f"Not reached: {', '.join(missed)}. --search chooses anew.", file=sys.stderr)
    return bool(missed)
