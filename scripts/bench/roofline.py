"""Time the Poisson operator, a stream from memory and a matrix product; write roofline.json."""

import json
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
from mpi4py import MPI

from bench.rows import ROWS
from qopt_mpi.fast.poisson_dg import Operator, tables
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.problems.base import ProblemData
from qopt_mpi.problems.poisson import Poisson


def seconds(task: partial[object]) -> float:
    return min(repeat(task, number=1, repeat=15))


stream, square = np.ones(50_000_000), np.ones((1500, 1500))
bandwidth = stream.nbytes / seconds(partial(np.dot, stream, stream))
peak = 2 * len(square) ** 3 / seconds(partial(np.dot, square, square.copy()))
lines = []
for row in (row for row in ROWS.values() if row.problem == "poisson" and not row.unstructured):
    mesh = box_mesh(MPI.COMM_SELF, [row.size] * row.dim)
    method = Poisson(
        ProblemData(
            mesh,
            {"conductivity": Coefficient(np.ones(mesh.n_local))},
            mesh.cells.labels,
            [],
            row.degree,
        )
    )
    operator = Operator.compile(method.form, method.space, method.coefficient)
    x, y = np.random.default_rng(0).random((2, method.space.size))
    time = seconds(partial(operator.sweep, x, y))
    moved = x.nbytes + y.nbytes + operator.geometry.nbytes + mesh.opposite.nbytes
    # Multiply-adds with the tables' entries, and with the geometry for each slope.
    table = tables(method.form.basis)
    entries = {name: np.count_nonzero(values) for name, values in table.items()}
    slopes = [np.prod(table[name].shape[:2]) for name in ("CELL_SLOPE", "FACE_SLOPE")]
    face = 3 * (entries["FACE_SLOPE"] + slopes[1]) + entries["FACE_MASS"] + 2 * entries["FLUX_MASS"]
    flops = (
        2 * mesh.n_owned * (2 * entries["CELL_SLOPE"] + row.dim * slopes[0] + (row.dim + 1) * face)
    )
    lines.append(
        {
            "Row": row.name,
            "ns an unknown": f"{1e9 * time / len(x):.1f}",
            f"Share of {bandwidth / 1e9:.0f} GB/s": f"{moved / time / bandwidth:.0%}",
            f"Share of {peak / 1e9:.0f} GFlop/s": f"{flops / time / peak:.0%}",
        }
    )
Path("roofline.json").write_text(json.dumps(lines))
