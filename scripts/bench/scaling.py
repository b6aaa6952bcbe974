"""Measure how qopt_mpi scales, and print Markdown tables.

loads     the smoothed load's share of a run, with 1e4 segments, points or triangles
size      time and memory at 1e6 and 1e7 unknowns (elasticity, plates and files: 1e6 and 4e6)
cores     two ranks against one, and what two unlinked runs of half the size gain
ranks     counts from 1 to 64 ranks at a fixed size a rank; needs Open MPI's monitoring
operator  the Poisson operator against this machine's bandwidth and matrix-product peak
"""

import argparse
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from bench import sides, table
from bench.peer import Report
from bench.rows import ROWS, Row

Run = Callable[[], Report]

COUNT = 10_000
TIMED = ("poisson-2d-p1", "poisson-3d-p2", "elasticity-2d", "elasticity-3d", "plate")
COUNTED = ("poisson-3d-p2", "poisson-3d-p2-stored", *TIMED[2:])


def fastest(repeat: int, *runs: Run, phase: str = "total") -> list[Report]:
    """Each run's fastest report. They take turns, so that a slow spell hits them alike."""
    rounds = [[run() for run in runs] for _ in range(repeat)]
    return [
        min(reports, key=lambda report: report["seconds"][phase])
        for reports in zip(*rounds, strict=True)
    ]


def solver(row: Row, folder: Path, *settings: str, ranks: int = 1, load: str = "") -> Run:
    return partial(sides.solve, sides.case_text(row, "auto", load), ranks, folder, *settings)


def rough_loads(dim: int, value: object, folder: Path) -> dict[str, str]:
    """A spiral, points at random and, in 3D, a wavy sheet across the whole box."""
    turn = np.linspace(0, 1, COUNT + 1)
    spiral = 0.5 + 0.45 * np.array(
        [turn * np.cos(60 * turn), turn * np.sin(60 * turn), 2 * turn - 1]
    )
    points = np.random.default_rng(0).random((COUNT, dim))
    loads = {
        "volume alone": "",
        "polyline": f'{{type="line", value={value}, points={spiral[:dim].T.tolist()}}}',
        "points": f'{{type="point", value={value}, at={points.tolist()}}}',
    }
    if dim == 3:
        x, y = np.meshgrid(np.linspace(0, 1, 101), np.linspace(0, 1, 51))
        grid = np.stack([x, y, 0.5 + 0.2 * np.sin(5 * x) * np.cos(4 * y)], axis=-1)
        a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
        facets = np.zeros(COUNT, [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")])
        facets["corners"] = np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3)
        (folder / "sheet.stl").write_bytes(
            bytes(80) + COUNT.to_bytes(4, "little") + facets.tobytes()
        )
        loads["STL"] = f'{{type="surface", value={value}, file="sheet.stl"}}'
    return loads


def loads(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for row in (ROWS[name] for name in (TIMED[0], "poisson-3d-p1", *TIMED[1:])):
        shares = dict.fromkeys(("volume alone", "polyline", "points", "STL"), "")
        value = [1] * row.dim if row.problem == "elasticity" else 1
        for kind, load in rough_loads(row.dim, value, folder).items():
            seconds = fastest(arguments.repeat, solver(row, folder, load=load))[0]["seconds"]
            shares[kind] = f"{seconds['load'] / seconds['total']:.0%}"
        yield {"Row": row.name} | shares


def size(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for name, factor in (("poisson-3d-p2", 10), *((name, 4) for name in TIMED[2:])):
        runs = (solver(ROWS[name].scaled(share), folder) for share in (1, factor))
        yield _growth(name, *fastest(arguments.repeat, *runs), "total")
    cubes = {folder / str(share): ROWS["poisson-gmsh"].scaled(share) for share in (1, 4)}
    for place, row in cubes.items():
        place.mkdir()
        sides.prepare(row, place)
        sides.execute(
            [sys.executable, "-m", "qopt_mpi", "mesh", "cube.msh", "-o", "cube.h5"], place
        )
    for name, setting, phase in (
        ("reading Gmsh", "mesh.file=cube.msh", "mesh"),
        ("reading HDF5", "mesh.file=cube.h5", "mesh"),
        ("output", "output.file=cube.vtkhdf", "output"),
    ):
        # The solve is not what these rows time.
        runs = (solver(row, place, setting, "solver.rtol=0.01") for place, row in cubes.items())
        yield _growth(name, *fastest(arguments.repeat, *runs, phase=phase), phase)


def _growth(name: str, small: Report, large: Report, phase: str) -> Report:
    both = (small, large)
    return {
        "Row": name,
        "Unknowns": " → ".join(f"{r['dofs']:.2e}" for r in both),
        "Size ratio": f"{large['dofs'] / small['dofs']:.1f}",
        "Seconds": " → ".join(f"{r['seconds'][phase]:.2f}" for r in both),
        "Time ratio": f"{large['seconds'][phase] / small['seconds'][phase]:.1f}",
        "Bytes an unknown": " → ".join(
            f"{r['peak_memory_mb']['sum'] * 2**20 / r['dofs']:.0f}" for r in both
        ),
    }


def side_by_side(row: Row, folder: Path) -> Report:
    """The slower of two serial runs at once, which share nothing but the machine."""
    places = [folder / side for side in ("left", "right")]
    for place in places:
        place.mkdir(exist_ok=True)
    with ThreadPoolExecutor() as pool:
        reports = pool.map(lambda place: solver(row, place)(), places)
        return max(reports, key=lambda report: report["seconds"]["total"])


def cores(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    for name in arguments.rows or TIMED:
        row = ROWS[name].scaled(arguments.scale)
        runs = [solver(row, folder, ranks=count) for count in (1, 2)]
        runs.append(partial(side_by_side, row.scaled(0.5), folder))
        one, two, halves = fastest(arguments.repeat, *runs)
        yield {
            "Row": name,
            "Unknowns": f"{one['dofs']:.2e}",
            "Seconds": f"{one['seconds']['total']:.2f} → {two['seconds']['total']:.2f}",
            "Speed-up": f"{one['seconds']['total'] / two['seconds']['total']:.2f}",
            "Two unlinked halves": f"{one['seconds']['total'] / halves['seconds']['total']:.2f}",
            "Memory a rank": f"{two['peak_memory_mb']['max'] / one['peak_memory_mb']['max']:.0%}",
        }


def ranks(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    watch = {"enable": "2", "enable_output": "3", "filename": str(folder / "sent")}
    settings = {f"OMPI_MCA_pml_monitoring_{name}": value for name, value in watch.items()}
    settings |= {"OMPI_MCA_pml": "ob1,monitoring", "OMPI_MCA_mpi_yield_when_idle": "1"}
    for name in arguments.rows or COUNTED:
        row = ROWS[name.removesuffix("-stored")]
        for count in (1, 8, 27, 64) if row.dim == 3 else (1, 4, 16, 64):
            (folder / "case.toml").write_text(sides.case_text(row.scaled(0.04 * count)))
            launch = [os.environ["MPIEXEC"], "-n", count, sys.executable, "-m", "bench.counts"]
            if name != row.name:
                sides.execute([sys.executable, "-m", "bench.counts", "store"], folder)
                launch.append("stored")
            sides.execute(launch, folder, **settings)
            sent = np.zeros((count, count))
            for rank in range(count):
                text = (folder / f"sent.{rank}.prof").read_text()
                for target, amount in re.findall(r"(?m)^[EI]\t\d+\t(\d+)\t(\d+) bytes", text):
                    sent[rank, int(target)] += int(amount) * (int(target) != rank)
            yield (
                {"Row": name, "Ranks": count}
                | json.loads((folder / "counts.json").read_text())
                | {
                    "MB sent": f"{sent.sum(axis=1).max() / 2**20:.1f}",
                    "Ranks sent 100 kB": int((sent > 1e5).sum(axis=1).max()),
                }
            )


def operator(folder: Path, arguments: argparse.Namespace) -> Iterator[Report]:
    sides.execute([sys.executable, "-m", "bench.roofline"], folder)
    yield from json.loads((folder / "roofline.json").read_text())


def main() -> None:
    tasks = {task.__name__: task for task in (loads, size, cores, ranks, operator)}
    parser = argparse.ArgumentParser(
        "scripts/scaling", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tasks", nargs="+", choices=tasks)
    # A first run may have to compile kernels.
    parser.add_argument("--repeat", type=int, default=2, help="keep the fastest of this many runs")
    parser.add_argument("--scale", type=float, default=1, help="cores: this times the unknowns")
    parser.add_argument("--rows", nargs="+", help="cores and ranks: rows of the benchmark")
    arguments = parser.parse_args()
    for name in arguments.tasks:
        with tempfile.TemporaryDirectory() as folder:
            for number, line in enumerate(tasks[name](Path(folder), arguments)):
                if not number:
                    print(f"\n| {' | '.join(line)} |\n|{' --- |' * len(line)}")
                print(f"| {' | '.join(map(str, line.values()))} |", flush=True)
    print(f"\nMachine: {table.hardware()}.")


if __name__ == "__main__":
    main()
