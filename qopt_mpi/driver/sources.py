"""Loads on points, lines and surfaces, wherever they lie. All collective.

There may be thousands of entries, so those of one type are placed on the mesh together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks, first_places
from qopt_mpi.case import LoadSpec
from qopt_mpi.case.csv_file import Sources, read_csv
from qopt_mpi.driver.selection import Notes, add_note
from qopt_mpi.errors import InputError
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.formula import Value
from qopt_mpi.loads.functionals import Density, PieceLoad, along, data_degree, measures
from qopt_mpi.loads.shells import shells, sides_for
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.readers import read_lines, read_stl
from qopt_mpi.mesh.search.lines import clip_segments, cut_segments
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.search.points import Key, find, key_of, locate
from qopt_mpi.mesh.search.surfaces import clip_triangles, cut_triangles
from qopt_mpi.mesh.tagged import tagged_edges, tagged_points
from qopt_mpi.parallel import global_max, global_min, global_sum, on_root, together

# For each type, the corners of a source, and the derivatives that it takes of the test function.
TYPES = {
    "point": (1, 0),
    "dipole": (1, 1),
    "line": (2, 0),
    "line-moment": (2, 1),
    "surface": (3, 0),
}
_VTK = {".vtk", ".vtu", ".vtp"}
# So many faces of shells are cut at a time.
_SHELL_FACES = 1 << 17

# An adaptive run places its loads on many meshes.
_files: WeakKeyDictionary[LoadSpec, Sources] = WeakKeyDictionary()


def source_loads(
    specs: Sequence[LoadSpec], form: Form, notes: Notes
) -> Iterator[tuple[LoadSpec, PieceLoad]]:
    """Few loads for many entries, each with the first of its entries."""
    groups: dict[object, list[LoadSpec]] = {}
    for spec in specs:
        alike = spec.key if spec.on else (spec.type, spec.radius, spec.quadrature)
        groups.setdefault(alike, []).append(spec)
    for group in groups.values():
        yield from _loads(group, form, notes)


def refuse_empty(mesh: Mesh, spec: LoadSpec) -> InputError:
    """For a load whose lines or faces have no measure. Rank-local."""
    if not mesh.axisymmetric:
        return InputError(f"{spec.key}: its lines or triangles have no extent")
    return InputError(
        f"{spec.key} lies on the axis, where a ring has no area, so it would be no load; "
        "put it at the radius of the well or wire, and give its `total`"
    )


def _loads(specs: list[LoadSpec], form: Form, notes: Notes) -> Iterator[tuple[LoadSpec, PieceLoad]]:
    mesh, first = form.mesh, specs[0]
    corners, derivatives = TYPES[first.type]
    shape = (form.components, mesh.dim) if first.type == "dipole" else (form.components,)
    given = [_given(spec, mesh, prod(shape), notes) for spec in specs]
    simplices = np.concatenate([each.corners for each in given])
    entry = np.repeat(np.arange(len(specs)), [len(each.corners) for each in given])

    def key(source: int) -> str:
        spec = specs[entry[source]]
        if spec.file or spec.on:
            return f"{spec.key}.{'file' if spec.file else 'on'}"
        return spec.key + ".at" * (corners == 1)

    if first.on:
        pieces = (tagged_points, tagged_edges)[corners - 1](mesh, first.on, f"{first.key}.on")
        simplices = _coordinates(mesh, pieces)
        given, entry = [Sources(simplices, None)], np.zeros(len(simplices), np.int64)
    elif corners == 1:
        pieces = locate(mesh, simplices[:, 0], key, notes)
    else:
        pieces = (cut_segments if corners == 2 else cut_triangles)(mesh, simplices, key, notes)
    with together(mesh.comm):
        pairs = zip(specs, given, strict=True)
        amounts = np.concatenate([_amounts(*pair, prod(shape)) for pair in pairs])

    has_total = np.array([spec.total is not None for spec in specs])
    if has_total.any() or mesh.axisymmetric or first.radius:
        sizes = _sizes(mesh, pieces, len(entry))
        if mesh.axisymmetric and corners > 1:
            sizes[simplices[..., 0].max(axis=1) <= 0] = 0
        by_entry = np.bincount(entry, sizes, len(specs))
        if len(empty := np.flatnonzero(by_entry == 0)):
            raise refuse_empty(mesh, specs[empty[0]])
        amounts /= np.where(has_total, by_entry, 1.0)[entry, None]
        if first.radius:
            pieces, inside = _spread(mesh, simplices, first.radius, key, notes)
            amounts *= (sizes / np.where(inside > 0, inside, 1.0))[:, None]
    # Sobolev's embedding: the energy is finite if the test functions have values there.
    is_singular = 2 * (form.order - derivatives) <= mesh.dim + 1 - pieces.corners.shape[1]
    factors = np.ascontiguousarray(amounts.T).reshape(*shape, 1, -1)
    if is_singular:
        pieces = pieces[np.flatnonzero(amounts.any(axis=1)[pieces.source])]
    for spec, formula, part in _by_formula(specs, entry, pieces):
        density = _density(factors, formula)
        if first.type == "line-moment":
            right = (simplices[:, 1] - simplices[:, 0])[:, ::-1] * [1, -1]
            lengths = np.linalg.norm(right, axis=1, keepdims=True)
            density = along(right / np.where(lengths > 0, lengths, 1), density)
        degree = data_degree(formula, form.basis.degree, spec.quadrature) if formula else 0
        yield spec, PieceLoad(density, degree, part, is_singular)


def _given(spec: LoadSpec, mesh: Mesh, size: int, notes: Notes) -> Sources:
    """An entry's simplices and its list of values. There are none yet if it names a tag."""
    corners = TYPES[spec.type][0]
    if spec.file is not None:
        if not global_min(mesh.comm, int(spec in _files)):
            _files[spec] = on_root(mesh.comm, lambda: _read(spec, mesh.dim, size))
        for note in _files[spec].notes:
            add_note(notes, note)
        return _files[spec]
    if spec.points is None:
        listed = spec.triangles if spec.segments is None else spec.segments
        return Sources(np.empty((0, corners, mesh.dim)) if listed is None else listed, spec.values)
    if corners == 1 or len(spec.points) == 2:
        return Sources(spec.points.reshape(-1, corners, mesh.dim), spec.values)
    return Sources(np.stack([spec.points[:-1], spec.points[1:]], axis=1), spec.values)


def _read(spec: LoadSpec, dim: int, size: int) -> Sources:
    """Rank-local."""
    path, key = spec.file, f"{spec.key}.file"
    assert path is not None
    if spec.type == "surface":
        return Sources(read_stl(path), None)
    amount = next((n for n in ("value", "values", "total") if getattr(spec, n) is not None), None)
    try:
        if not _VTK & {suffix.lower() for suffix in path.suffixes}:
            corners, values, notes = read_csv(path, TYPES[spec.type][0], dim, size)
        elif spec.type == "line":
            corners, values = read_lines(path)
            values = None if values is None or size > 1 else values[:, None]
            notes = ()
        else:
            raise InputError(f"points are read from CSV; {path.name} is a VTK file")
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if values is not None and amount:
        raise InputError(
            f"{spec.key} has `{amount}`, and {path.name} has values too; remove the key, "
            "or rename the column"
        )
    if values is None and not amount:
        columns = "value" if size == 1 else ", ".join(f"value_{axis}" for axis in "xyz"[:size])
        raise InputError(f"{spec.key} needs `value`, or {path.name} a column named {columns}")
    if spec.values is not None and len(spec.values) != len(corners):
        raise InputError(
            f"{spec.key}.values has {len(spec.values)} entries, but {path.name} has {len(corners)}"
        )
    unused = corners[..., dim:].reshape(len(corners) * corners.shape[1], -1)
    if (unused != unused[:1]).any():
        notes += (f"{key}: {path.name} has a z that varies, which this {dim}D mesh ignores",)
    values = spec.values if values is None else values
    return Sources(np.ascontiguousarray(corners[..., :dim]), values, notes)


def _coordinates(mesh: Mesh, pieces: Pieces) -> FloatArray:
    """The corners of sources that are whole in each of their pieces."""
    count = global_max(mesh.comm, int(pieces.source.max(initial=-1))) + 1
    corners = np.full((count, pieces.corners.shape[1], mesh.dim), -np.inf)
    corners[pieces.source] = pieces.corners @ mesh.corners[pieces.cells]
    return np.asarray(global_max(mesh.comm, corners))


def _constants(value: Value) -> list[float] | None:
    """Its entries, if they are numbers."""
    if value.program is None or value.functions:
        return None
    steps = [value.program.steps[output] for output in value.program.outputs]
    return [s.number for s in steps] if all(s.operation == "constant" for s in steps) else None


def _formula(spec: LoadSpec) -> Value | None:
    """A value that varies along the entry's lines or surfaces."""
    is_spread = TYPES[spec.type][0] > 1
    return spec.value if is_spread and spec.value and _constants(spec.value) is None else None


def _amounts(spec: LoadSpec, given: Sources, size: int) -> FloatArray:
    """What each source carries, or 1 where that is a formula; shape (m, size). Rank-local."""
    if given.values is not None:
        return given.values
    value = spec.value or spec.total
    assert value is not None
    if (constants := _constants(value)) is not None:
        return np.array([constants]).repeat(len(given.corners), axis=0)
    if _formula(spec):
        return np.ones((len(given.corners), size))
    return value(given.corners[:, 0].T).reshape(size, -1).T


def _sizes(mesh: Mesh, pieces: Pieces, count: int) -> FloatArray:
    sizes = np.bincount(pieces.source, measures(mesh, pieces), count).astype(float)
    return np.asarray(global_sum(mesh.comm, sizes))


def _spread(
    mesh: Mesh, sources: FloatArray, radius: float, key: Key, notes: Notes
) -> tuple[Pieces, FloatArray]:
    """What is in the mesh of each source's shell, and its measure."""
    finest = global_min(mesh.comm, mesh.face_diameters[mesh.owned].min(initial=np.inf))
    sides = sides_for(mesh.dim, radius, finest)
    clip: Callable[[Mesh, FloatArray], Pieces] = (_clip_points, clip_segments, clip_triangles)[
        mesh.dim - 1
    ]
    parts, whole = [], np.empty(len(sources))
    for part in chunks(len(sources), shells(sources[:1], radius, sides).shape[1], _SHELL_FACES):
        faces = shells(sources[part], radius, sides)
        edges = faces[:, :, 1:] - faces[:, :, :1]
        grams = np.linalg.det(edges @ edges.swapaxes(2, 3)).clip(0)
        whole[part] = np.sqrt(grams).sum(axis=1) / max(mesh.dim - 1, 1)
        pieces = clip(mesh, faces.reshape(-1, mesh.dim, mesh.dim))
        parts.append(replace(pieces, source=part.start + pieces.source // faces.shape[1]))
    pieces = Pieces.concatenate(parts, mesh.dim - 1, mesh.dim)
    plain = global_sum(mesh.comm, np.bincount(pieces.source, pieces.measure, len(whole)) * 1.0)
    has_extent = (sources[:, 0] != sources[:, -1]).any(axis=1) | (sources.shape[1] == 1)
    for lost in np.flatnonzero(has_extent & (plain == 0))[:1]:
        raise InputError(
            f"{key_of(key, lost)}: nothing at the radius {radius:g} around "
            f"{format_point(sources[lost, 0])} is in the mesh; it is larger than the body, "
            "or too small for the digits of its coordinates"
        )
    # Half a circle on the axis is a whole sphere.
    on_axis = mesh.axisymmetric & (sources[:, 0, 0] <= 1e-9 * radius)
    if len(cut := np.flatnonzero((plain < 0.99 * whole) & ~on_axis)):
        add_note(
            notes,
            f"{key_of(key, cut[0])}: the radius reaches outside the mesh at "
            f"{format_point(sources[cut[0], 0])}{f' and {len(cut) - 1} more' * (len(cut) > 1)}; "
            "the part inside carries the whole load",
        )
    return pieces, _sizes(mesh, pieces, len(sources))


def _clip_points(mesh: Mesh, points: FloatArray) -> Pieces:
    pieces, counts = find(mesh, points[:, 0])
    return replace(pieces, measure=1 / counts[pieces.source])


def _by_formula(
    specs: list[LoadSpec], entry: IntArray, pieces: Pieces
) -> Iterator[tuple[LoadSpec, Value | None, Pieces]]:
    """The pieces of all entries that have the same formula, or none. Rank-local."""
    numbers: dict[object, int] = {}
    names = (value and (value.program, *map(id, value.functions)) for value in map(_formula, specs))
    which = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    firsts = [specs[index] for index in first_places(which, len(numbers))]
    if len(firsts) == 1:
        yield firsts[0], _formula(firsts[0]), pieces
        return
    labels = which[entry[pieces.source]]
    ends = np.cumsum(np.bincount(labels, minlength=len(firsts)))
    for spec, rows in zip(firsts, np.split(np.argsort(labels, kind="stable"), ends), strict=False):
        yield spec, _formula(spec), pieces[rows]


def _density(factors: FloatArray, formula: Value | None) -> Density:
    def density(batch: Batch, x: FloatArray) -> FloatArray:
        assert batch.source is not None
        values = factors.take(batch.source, axis=-1)
        return values if formula is None else values * formula(x)

    return density
