"""Measure qopt_mpi by itself, and print the further tables of docs/performance.md.

features  what each feature adds to a run's time and memory
degrees   the time for each unknown, by degree
adapt     an adaptive run against one solve on its final mesh, and on two ranks
size      time and memory as the size grows, with the result file
cores     two ranks against one
ranks     counts from 1 to 64 ranks at a fixed size a rank; needs Open MPI's monitoring
"""

import argparse
import json
import re
import tempfile
from collections.abc import Iterator
from functools import partial
from math import comb
from pathlib import Path

import numpy as np

from bench import sides, table
from bench.features import GROUPS
from bench.rows import ROWS, Case, Row
from bench.store import Report
from bench.table import figure
from scripts.evidence.meshes import l_shape

TIMED = ("poisson-2d-p1", "poisson-3d-p2", "elasticity-2d", "elasticity-3d-free", "plate")
COUNTED = (*TIMED[1:], "adaptive")
_ROWS = ROWS | {"plate": Row("plate", "plate", 2, 500, 2, 20)}


def fastest(repeat: int, *runs: tuple[Case, int]) -> list[Report]:
    """For each case with its ranks."""
    named = {str(k): partial(sides.run_case, *run) for k, run in enumerate(runs)}
    reports = sides.fastest(named, repeat)
    return [reports[name] for name in named]


def features(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for group in arguments.rows or GROUPS:
        names, cases = zip(*GROUPS[group](group, folder), strict=True)
        plain, *_ = reports = fastest(arguments.repeat, *((case, 1) for case in cases))
        for name, report in zip(names, reports, strict=True):
            ratios = (report[key] / plain[key] for key in ("seconds", "memory_mb"))
            yield {
                "Case": f"**{name}**" if report is plain else name,
                "Seconds": figure(report["seconds"]),
                "Iterations": report["iterations"] or "",
            } | dict(zip(("Time", "Memory"), (f"× {r:.2f}" for r in ratios), strict=True))


def degrees(_: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for variant in ("sip", "continuous"):
        line = {"`variant`": variant}
        for p in range(2, 7):
            each = 6 * comb(p + 3, 3) if variant == "sip" else p**3
            case = ROWS["poisson-3d-p2"].case() | {
                "mesh": {"box": [round((1e6 / each) ** (1 / 3))] * 3},
                "method": {"degree": p, "variant": variant},
            }
            (report,) = fastest(arguments.repeat, (case, 1))
            line[f"degree {p}"] = figure(1e6 * report["seconds"] / report["dofs"], 2)
        yield line


def adaptive(unknowns: float) -> Case:
    """The L-shape at degree 2, with a tolerance that takes about so many unknowns."""
    mesh = {key: each.tolist() for key, each in l_shape().items()}
    keys = {"mesh": mesh, "method": {"degree": 2}, "solver": {}, "output": {"extremes": False}}
    return ROWS["poisson-2d-p2"].case() | keys | {"adapt": {"tolerance": 36 / unknowns}}


def adapt(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    case, path = adaptive(1e6), str(folder / "final.vtkhdf")
    sides.run_case(case | {"output": {"file": path}})
    once = case | {"mesh": {"file": path}, "adapt": False}
    loop, two, last = fastest(arguments.repeat, (case, 1), (case, 2), (once, 1))
    small = min(loop["steps"], key=lambda step: abs(np.log(step["dofs"] / 1e4)))
    yield {
        "Unknowns": f"{loop['dofs']:,}",
        "Steps": len(loop["steps"]),
        "Seconds": figure(loop["seconds"]),
        "Over one solve on the final mesh": figure(loop["seconds"] / last["seconds"], 2),
        "Marking and refining": f"{loop['phases']['mesh'] / loop['seconds']:.0%}",
        "Speed-up on two ranks": figure(loop["seconds"] / two["seconds"], 2),
        "A small step": f"{small['dofs']:,} unknowns in {1000 * small['seconds']:.0f} ms",
    }


def size(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for name in arguments.rows or TIMED[1:]:
        output = {"output": {"file": str(folder / "size.vtkhdf")}}
        runs = ((_ROWS[name].scaled(share).case() | output, 1) for share in (1, 4))
        both = fastest(arguments.repeat, *runs)
        columns = {
            "Millions of unknowns": [each["dofs"] / 1e6 for each in both],
            "Seconds": [each["seconds"] for each in both],
            "Of those, output": [each["phases"]["output"] for each in both],
            "Bytes an unknown": [each["memory_mb"] * 2**20 / each["dofs"] for each in both],
        }
        yield {"Row": name} | {key: " → ".join(map(figure, pair)) for key, pair in columns.items()}


def cores(_: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for name in arguments.rows or TIMED:
        case = _ROWS[name].scaled(4).case()
        one, two = fastest(arguments.repeat, (case, 1), (case, 2))
        yield {
            "Row": name,
            "Millions of unknowns": figure(one["dofs"] / 1e6),
            "Seconds": f"{figure(one['seconds'])} → {figure(two['seconds'])}",
            "Speed-up": f"{one['seconds'] / two['seconds']:.2f}",
            "Memory a rank": f"{two['rank_memory_mb'] / one['rank_memory_mb']:.0%}",
        }


def counted(case: Case, count: int, folder: Path, *more: str) -> Report:
    """What the largest rank holds and sends."""
    watch = {"enable": "2", "enable_output": "3", "filename": str(folder / "sent")}
    settings = {f"OMPI_MCA_pml_monitoring_{name}": value for name, value in watch.items()}
    settings |= {"OMPI_MCA_pml": "ob1,monitoring", "OMPI_MCA_mpi_yield_when_idle": "1"}
    (path := folder / "case.json").write_text(json.dumps(case))
    report = sides.run_module("qopt", "bench.counts", path, *more, ranks=count, **settings)
    sent = np.zeros((count, count))
    for rank in range(count):
        text = (folder / f"sent.{rank}.prof").read_text()
        for target, amount in re.findall(r"(?m)^[EI]\t\d+\t(\d+)\t(\d+) bytes", text):
            sent[rank, int(target)] += int(amount) * (int(target) != rank)
    return report | {
        "MB sent": f"{sent.sum(axis=1).max() / 2**20:.1f}",
        "Ranks sent 100 kB": int((sent > 1e5).sum(axis=1).max()),
    }


def ranks(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for name in arguments.rows or (*COUNTED, "plate-mumps"):
        for count in (8, 27, 64):
            row = _ROWS.get(name.removesuffix("-mumps"))
            case = row.scaled(0.04 * count).case() if row else adaptive(4e4 * count)
            more = ["mumps"] * name.endswith("-mumps")
            yield {"Row": name, "Ranks": count} | counted(case, count, folder, *more)


def main() -> None:
    tasks = {task.__name__: task for task in (features, degrees, adapt, size, cores, ranks)}
    parser = argparse.ArgumentParser(
        "scripts/scaling", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--repeat", type=int, default=2, help="keep the fastest of this many runs")
    parser.add_argument("--rows", nargs="+", help="only these rows of the table")
    arguments = parser.parse_args()
    for name in arguments.tasks:
        with tempfile.TemporaryDirectory() as folder:
            table.print_table(tasks[name](Path(folder), arguments))
    print(f"Machine: {table.hardware()}.")


if __name__ == "__main__":
    main()
