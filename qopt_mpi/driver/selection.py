"""Finding on the mesh what a case names: regions, faces, boundary conditions. All collective."""

import numpy as np

from qopt_mpi.arrays import BoolArray
from qopt_mpi.case import BoundarySpec, LoadSpec
from qopt_mpi.errors import InputError
from qopt_mpi.fem.essential import Condition
from qopt_mpi.formula import Value
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max, together
from qopt_mpi.reference import on_face, simplex_rule


def select_cells(mesh: Mesh, tags: tuple[str | int, ...], key: str) -> BoolArray:
    """The local cells with one of these tags, or all for "all"."""
    named = [tag for tag in tags if tag != "all" or mesh.cell_tags.has(tag)]
    chosen = mesh.cell_tags.select(named, "cell", key)[mesh.cells.labels] | (len(named) < len(tags))
    if not anywhere(mesh, chosen):
        raise InputError(f"{key}: no cell has the tag {', '.join(map(str, tags))}")
    return np.asarray(chosen)


def select_faces(mesh: Mesh, spec: BoundarySpec | LoadSpec, outer: bool) -> BoolArray:
    """The sides that `on` or `where` selects, shape (n_local, dim + 1); maybe only outer ones."""
    chosen = np.zeros(mesh.boundary.shape, bool)
    if spec.where is not None:
        candidates = mesh.boundary if outer else ~chosen
        middle = np.full((1, mesh.dim), 1 / mesh.dim)
        with together(mesh.comm):
            for face in range(mesh.dim + 1):
                cells = np.flatnonzero(candidates[:, face])
                chosen[cells, face] = spec.where(mesh.points(cells, on_face(middle, face)))[0] != 0
        # Rounding may differ between the two sides of a face, and between ranks.
        other = (mesh.opposite >= 0) & chosen.ravel()[mesh.opposite]
        chosen = mesh.halo.update(chosen | other)
        if not anywhere(mesh, chosen):
            low, high = (format_point(corner) for corner in mesh.bounds())
            raise InputError(
                f"{spec.key}.where selects no {'boundary ' if outer else ''}face. It is tested at "
                f"face midpoints, and the mesh reaches from {low} to {high}; compare with a "
                "tolerance, as in abs(x - 1) < 1e-9"
            )
        return chosen
    tags, key = spec.on or (), f"{spec.key}.on"
    named = [tag for tag in tags if tag != "all"]
    chosen = mesh.face_tags.select(named, "face", key)[mesh.cells.face_labels]
    listed = ", ".join(map(str, named))
    if outer and anywhere(mesh, chosen & ~mesh.boundary):
        inner = mesh.cells.face_labels[~mesh.boundary]
        tag = next(
            t for t in named if anywhere(mesh, mesh.face_tags.select([t], "face", key)[inner])
        )
        raise InputError(
            f"{key}: the tag {tag} has faces inside the domain, but this entry acts on the "
            "boundary only; select its outer faces with `where`"
        )
    if len(named) < len(tags):
        chosen |= mesh.boundary
    if not anywhere(mesh, chosen):
        raise InputError(f"{key}: no face has the tag {listed}")
    return chosen


def anywhere(mesh: Mesh, chosen: BoolArray) -> bool:
    """Whether any rank has chosen anything."""
    return bool(global_max(mesh.comm, int(chosen.any())))


def select_conditions(specs: tuple[BoundarySpec, ...], mesh: Mesh) -> list[Condition]:
    """One condition for each entry. Entries may overlap where they say the same."""
    conditions: list[Condition] = []
    for spec in specs:
        fixed = np.zeros(spec.value.shape, bool)
        fixed[list(spec.components) if spec.components else slice(None)] = True
        faces = select_faces(mesh, spec, outer=True)[..., None] & fixed
        for before, earlier in zip(specs, conditions, strict=False):
            both = faces & earlier.faces
            if anywhere(mesh, both):
                _check_agreement(mesh, before, spec, both)
                faces &= ~both
        conditions.append(Condition(spec.type, faces, spec.value, spec.slope))
    return conditions


def _check_agreement(
    mesh: Mesh, first: BoundarySpec, second: BoundarySpec, both: BoolArray
) -> None:
    cells, faces = np.nonzero(both[mesh.owned].any(axis=2))
    rule = simplex_rule(mesh.dim - 1, 4).points
    points = np.array([on_face(rule, face) for face in range(mesh.dim + 1)])[faces].swapaxes(0, 1)
    x = mesh.points(cells, points)

    def differ(one: Value | None, other: Value | None) -> BoolArray:
        if one is None or other is None:
            return np.zeros(len(cells), bool)
        values = np.array([one(x), other(x)]) * both[cells, faces].T[:, None]
        # The absolute part lets sin(pi*x) at x = 1 agree with 0.
        size = np.abs(values).max(axis=0)
        return np.asarray((np.abs(values[0] - values[1]) > 1e-12 * size + 1e-15).any(axis=(0, 1)))

    with together(mesh.comm):
        clash = differ(first.value, second.value) | differ(first.slope, second.slope)
        clash |= first.type != second.type
        if clash.any():
            what = "values" if first.type == second.type else "types"
            raise InputError(
                f"{first.key} and {second.key} conflict: they give different {what} to the face "
                f"at {format_point(x[..., clash.argmax()].mean(axis=1))}. Entries do not override "
                "each other: let them name different faces"
            )
