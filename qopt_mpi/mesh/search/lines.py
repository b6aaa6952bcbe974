"""Cutting segments at the cells.

Each cell claims a range of the segment's parameter t. One rank sees all claims on a segment and
shares each stretch between those who claim it, so lengths add up whatever rounding does.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import FloatArray, IntArray, expand_ranges
from qopt_mpi.jit.compiler import compiled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.boxtree import candidates
from qopt_mpi.mesh.search.clipping import clip_interval
from qopt_mpi.mesh.search.pieces import Pieces, into_cell
from qopt_mpi.mesh.search.points import ROUNDING, TIGHT, Key, barycentric, key_of, onto_rim, outside
from qopt_mpi.parallel import exchange, global_sum, slab, slab_owners

# Values of t that are closer than this are one.
_RESOLUTION = 1e-14


def cut_segments(
    mesh: Mesh, segments: FloatArray, key: Key, notes: list[str] | None = None
) -> Pieces:
    """The parts in owned cells of segments (m, 2, dim), the same on all ranks. Collective.

    Pieces run in the direction of their segment. Segments without length are ignored.

    Raises:
        InputError: A part is outside the mesh. The message starts with `key`.
    """
    pieces, broken, gaps = _cut(mesh, segments)
    if not len(broken):
        return pieces
    # An end is what the user typed, but both ends of a line through a hole may be in the mesh.
    subject, rows = "the line leaves the domain: its point", np.unique(broken)
    moved = onto_rim(mesh, segments[rows], lambda row: key_of(key, rows[row]), subject, notes)
    more, broken, gaps = _cut(mesh, moved)
    if len(broken):
        point = _at(moved[broken[:1]], gaps[:1].mean(axis=1, keepdims=True))[0, 0]
        raise outside(mesh, point, f"{key_of(key, rows[broken[0]])}: {subject}")
    whole = pieces[np.flatnonzero(~np.isin(pieces.source, rows))]
    return Pieces.concatenate([whole, replace(more, source=rows[more.source])], 1, mesh.dim)


def clip_segments(mesh: Mesh, segments: FloatArray) -> Pieces:
    """Like `cut_segments`, but what is outside the mesh is dropped. Collective."""
    return _cut(mesh, segments, tolerances=(False,))[0]


def _cut(
    mesh: Mesh, segments: FloatArray, tolerances: tuple[bool, ...] = (False, True)
) -> tuple[Pieces, IntArray, FloatArray]:
    """The pieces; and the segment and the range of t of each stretch outside the mesh."""
    lengths = np.hypot.reduce(np.abs(segments[:, 1] - segments[:, 0]), axis=1)
    parts, source = _cut_alone(mesh, segments, lengths)
    ranges = np.tile([0.0, 1.0], (len(source), 1))
    for loose in tolerances:
        if not len(source):
            break
        claims, spans = _claim(mesh, segments, source, ranges, loose)
        claim, ends, share, gap, ranges = _settle(mesh.comm, claims.source, spans, ranges)
        whole = claims[claim]
        origin = source[whole.source]
        measure = lengths[origin] * (ends[:, 1] - ends[:, 0]) * share
        parts.append(Pieces(origin, whole.cells, into_cell(_at(whole.corners, ends)), measure))
        source = source[gap]
    return Pieces.concatenate(parts, 1, mesh.dim), source, ranges


def _cut_alone(
    mesh: Mesh, segments: FloatArray, lengths: FloatArray
) -> tuple[list[Pieces], IntArray]:
    """Compiled: the pieces of the segments that lie in one rank's cells, and which are left."""
    wanted = np.flatnonzero(lengths != 0)
    constants = {"DIM": mesh.dim, "TIGHT": TIGHT, "ROUNDING": ROUNDING, "RESOLUTION": _RESOLUTION}
    library = compiled(mesh.comm, 10 * len(wanted), Path(__file__).with_suffix(".c"), **constants)
    if library is None or not len(wanted):
        return [], wanted
    order = wanted[_by_place(segments[wanted, 0])]
    ends, status, parts = segments.take(order, 0), np.zeros(len(order), np.int32), []
    geometry = np.ascontiguousarray(mesh.corners), mesh.n_local, mesh.gradients.transpose(1, 2, 0)
    for rows, cells in candidates(mesh, ends):
        count, shape = len(rows), (2, mesh.dim + 1)
        work = np.empty((count, *shape)), np.empty((2 * count, 2)), np.empty(5 * count, np.int64)
        results: list[np.ndarray] = [np.empty(2 * count, np.int64), np.empty((2 * count, *shape))]
        results.append(np.empty(2 * count))
        found = library.cut(count, rows, cells, ends, *geometry, *work, status, 2 * count, *results)
        pair, inside, share = (each[:found] for each in results)
        origin = order[rows[pair]]
        parts.append(Pieces(origin, cells[pair], inside, share * lengths[origin]))
    is_left = np.zeros(len(segments), bool)
    is_left[order] = global_sum(mesh.comm, status) != 1
    for index, part in enumerate(parts):
        if (stale := is_left[part.source]).any():
            parts[index] = part[np.flatnonzero(~stale)]
    return parts, np.flatnonzero(is_left)


def _by_place(points: FloatArray) -> IntArray:
    """An order in which neighbours follow each other, so that their cells stay in cache."""
    keys, bins = np.zeros(len(points), np.uint16), int(2 ** (16 / points.shape[1])) - 1
    with np.errstate(all="ignore"):
        for column in points.T:
            share = np.nan_to_num((column - column.min()) / np.ptp(column))
            keys = keys * np.uint16(bins) + (share * (bins - 1)).astype(np.uint16)
    return np.argsort(keys, kind="stable")


def _at(ends: FloatArray, t: FloatArray) -> FloatArray:
    """Points (n, q, c) at the parameters (n, q) between ends (n, 2, c)."""
    return np.stack([1 - t, t], axis=2) @ ends


def _claim(
    mesh: Mesh, segments: FloatArray, source: IntArray, ranges: FloatArray, loose: bool
) -> tuple[Pieces, FloatArray]:
    """The owned cells that meet the `ranges` of the segments `source`, and the t that they span.

    The pieces' source is the row of `ranges`, and their corners are those of the whole segment.
    """
    ends = np.ascontiguousarray(segments[source].transpose(1, 2, 0))
    parts, spans = [], [np.empty((0, 2))]
    for row, cells in candidates(mesh, _at(segments[source], ranges)):
        values, slack = barycentric(mesh, cells, ends.take(row, axis=2), loose)
        near = np.flatnonzero((values.max(axis=1) >= -slack).all(axis=0))
        row, cells, values, slack = row[near], cells[near], values[..., near], slack[:, near]
        if not loose:
            # A face that the segment crosses cuts it exactly. One that it runs along does not.
            change = np.abs(values[:, 1] - values[:, 0])
            slack = np.where(change <= 2 * slack * np.maximum(change.max(axis=0), 1), slack, 0.0)
        start, stop = clip_interval(values + slack[:, None])
        span = np.column_stack([start, stop]).clip(ranges[row, :1], ranges[row, 1:])
        met = np.flatnonzero(span[:, 0] < span[:, 1])
        parts.append(Pieces(row[met], cells[met], values[..., met].T, np.ones(len(met))))
        spans.append(span[met])
    return Pieces.concatenate(parts, 1, mesh.dim), np.concatenate(spans)


def _settle(
    comm: MPI.Comm, rows: IntArray, spans: FloatArray, ranges: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]:
    """Share out the `ranges` between the claims `spans` on their `rows`. Collective.

    Returns:
        The claim, ends and share of this rank's stretches; and the row and ends of all
        stretches that nobody claims.
    """
    judges = slab_owners(comm, len(ranges), rows)
    ranks, (rows, spans, claims) = exchange(comm, judges, [rows, spans, np.arange(len(rows))])
    mine = np.arange(len(ranges))[slab(comm, len(ranges))]

    row, t = np.repeat(np.concatenate([rows, mine]), 2), np.append(spans, ranges[mine])
    order = np.lexsort((t, row))
    row, t = row[order], t[order]
    distinct = (np.diff(row, prepend=-1) > 0) | (np.diff(t, prepend=-1.0) > _RESOLUTION)
    marks = np.empty(len(order), np.int64)
    marks[order] = np.cumsum(distinct) - 1
    first, last = marks.reshape(-1, 2)[: len(rows)].T
    row, t = row[distinct], t[distinct]
    t[marks[2 * len(rows) + 1 :: 2]] = ranges[mine, 1]

    stretch = expand_ranges(first, last - first)
    claim = np.repeat(np.arange(len(rows)), last - first)
    counts = np.bincount(stretch, minlength=len(t))
    ends = np.column_stack([t[:-1], t[1:]])
    results = [claims[claim], ends[stretch], 1 / counts[stretch]]
    own, own_ends, shares = exchange(comm, ranks[claim], results)[1]
    gaps = np.flatnonzero((counts[:-1] == 0) & (row[:-1] == row[1:]))
    gap_rows, gap_ends = zip(*comm.allgather((row[gaps], ends[gaps])), strict=True)
    return own, own_ends, shares, np.concatenate(gap_rows), np.concatenate(gap_ends)
