"""The group /VTKHDF of a result: an unstructured grid whose cells each have their own points."""

from collections.abc import Callable, Mapping

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.files.hdf5 import Layout, Writer
from qopt_mpi.mesh.curved import on_true_cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.store.columns import Column
from qopt_mpi.output.lagrange import cell_type, mirrored, point_indices
from qopt_mpi.parallel import global_sum, slab, together

_MOST_MASKS = 32


def write_topology(writer: Writer, mesh: Mesh, degree: int) -> None:
    """Write what depends only on the number of cells. Collective."""
    count, size = mesh.n_global, len(point_indices(mesh.dim, degree))
    writer.annotate("VTKHDF", Version=np.array([1, 0]), Type=np.bytes_("UnstructuredGrid"))
    writer.put("VTKHDF/NumberOfCells", np.array([count]))
    writer.put("VTKHDF/NumberOfPoints", np.array([count * size]))
    writer.put("VTKHDF/NumberOfConnectivityIds", np.array([count * size]))
    for group in ("PointData", "CellData", "FieldData"):
        writer.annotate(f"VTKHDF/{group}")
    kind = cell_type(mesh.dim, degree)
    datasets: dict[str, tuple[Layout, Callable[[IntArray], IntArray]]] = {
        "VTKHDF/Connectivity": (Layout((count * size,), np.dtype("i8")), lambda rows: rows),
        "VTKHDF/Offsets": (Layout((count + 1,), np.dtype("i8")), lambda rows: rows * size),
        "VTKHDF/Types": (Layout((count,), np.dtype("u1")), lambda rows: np.full_like(rows, kind)),
    }
    writer.allocate({name: layout for name, (layout, _) in datasets.items()})
    with together(mesh.comm):
        for name, (layout, values) in datasets.items():
            mine = slab(mesh.comm, layout.shape[0])
            for part in chunks(mine.stop - mine.start, 1, 1 << 18):
                start = mine.start + part.start
                writer.write(name, start, values(np.arange(start, mine.start + part.stop)))


def grid_columns(writer: Writer, mesh: Mesh, degree: int) -> dict[str, Column]:
    """The points and the tags, for `write_columns`. Collective."""
    points = _by_point(mesh, degree, mesh.points, _negative(mesh), pad=True)
    legend, tags = tag_columns(mesh)
    if legend:
        writer.put("VTKHDF/FieldData/tag_names", np.array(legend, object))
    return {"VTKHDF/Points": points} | tags


def field_columns(
    mesh: Mesh,
    degree: int,
    point_fields: Mapping[str, Sampled],
    cell_fields: Mapping[str, FloatArray],
) -> dict[str, Column]:
    """The fields, for `write_columns`. Rank-local."""
    negative = _negative(mesh)

    def by_cell(array: FloatArray) -> Column:
        return Column(lambda cells: _interleaved(np.atleast_2d(array[cells].T)[:, None], mesh.dim))

    return {
        f"VTKHDF/PointData/{_legal(name)}": _by_point(mesh, degree, sample, negative)
        for name, sample in point_fields.items()
    } | {f"VTKHDF/CellData/{_legal(name)}": by_cell(array) for name, array in cell_fields.items()}


def _by_point(
    mesh: Mesh, degree: int, sample: Sampled, negative: BoolArray, pad: bool = False
) -> Column:
    points, mirror = point_indices(mesh.dim, degree) / degree, mirrored(mesh.dim, degree)
    sample = on_true_cells(mesh, sample)

    def rows(cells: IntArray) -> FloatArray:
        values = sample(cells, points)
        return _interleaved(np.where(negative[cells], values[:, mirror], values), mesh.dim, pad)

    return Column(rows)


def _legal(name: str) -> str:
    return "".join(c if c.isprintable() and c not in "/." else "_" for c in name)


def _negative(mesh: Mesh) -> BoolArray:
    """Which owned cells list their vertices in the negative sense."""
    negative = np.empty(mesh.n_owned, bool)
    for part in chunks(mesh.n_owned, mesh.dim**2):
        rows = mesh.inverse_jacobians(part)
        if mesh.dim == 3:
            determinant = (rows[0] * np.cross(rows[1], rows[2], axis=0)).sum(axis=0)
        elif mesh.dim == 2:
            determinant = rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]
        else:
            determinant = rows[0, 0]
        negative[part] = determinant < 0
    return negative


def _interleaved(values: FloatArray, dim: int, pad: bool = False) -> FloatArray:
    """Values (k, q, n) as VTK's rows: (n q,) for a scalar, and three components for a vector."""
    k = len(values)
    width = 3 if pad or k == dim == 2 else k
    rows = np.zeros((*values.shape[:0:-1], width))
    for component in range(k):
        rows[..., component] = values[component].T
    return rows.reshape(-1, width) if width > 1 else rows.ravel()


def tag_columns(mesh: Mesh) -> tuple[list[bytes], dict[str, Column]]:
    """The groups' names; each cell's smallest as "tag", and masks "in_NAME". Collective."""
    tags, labels = mesh.cell_tags, mesh.cells.labels
    counts = global_sum(mesh.comm, np.bincount(labels[mesh.owned], minlength=tags.n_labels))
    table = tags.table.multiply((counts > 0)[:, None]).tocsc()
    table.eliminate_zeros()
    sizes = table.T @ counts
    spare = max((number for number in tags.numbers if number is not None), default=0) + 1
    numbers = [spare + i if number is None else number for i, number in enumerate(tags.numbers)]
    pairs = table.tocoo()
    by_size = np.lexsort((pairs.col, sizes[pairs.col]))
    used, smallest = np.unique(pairs.row[by_size], return_index=True)
    in_pair = np.array(numbers, np.int64)[pairs.col]
    shown = np.zeros(tags.n_labels, np.int64)
    shown[used] = in_pair[by_size[smallest]]

    def by_label(values: IntArray) -> Column:
        return Column(lambda cells: values[labels[cells]])

    columns = {"VTKHDF/CellData/tag": by_label(shown)}
    groups = np.flatnonzero(sizes).tolist()
    legend = [f"{numbers[group]}: {_legal(tags.names[group])}".encode() for group in groups]
    if len(groups) > _MOST_MASKS:
        # Keep the masks of the groups that "tag" does not show whole.
        groups = np.unique(pairs.col[shown[pairs.row] != in_pair]).tolist()
    for group in groups[:_MOST_MASKS]:
        name = f"VTKHDF/CellData/in_{_legal(tags.names[group])}"
        while name in columns:
            name += f"_{numbers[group]}"
        columns[name] = by_label(table[:, group].toarray()[:, 0].astype(np.uint8))
    return legend, columns
