"""Parts that touch or overlap get a note, and parts that are only close do not."""

from itertools import permutations

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation
from support.mesh_files import outer_faces

from qopt_mpi.mesh.readers import RawMesh, contact, incidence

WORDS = {"twins": "Faces coincide", "hanging": "hanging nodes", "overlap": "overlap"}


def box(lower, upper, n):
    """n cubes a side, each cut into simplices round its diagonal."""
    dim = len(lower)
    grid = np.argwhere(np.ones([n + 1] * dim))
    steps = (n + 1) ** np.arange(dim)[::-1]
    paths = np.cumsum([[0, *steps[list(p)]] for p in permutations(range(dim))], axis=1)
    cells = np.flatnonzero((grid < n).all(axis=1))[:, None, None] + paths
    return lower + grid / n * np.subtract(upper, lower), cells.reshape(-1, dim + 1)


def found(*parts, turned=False):
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    points = np.concatenate([points for points, _ in parts])
    cells = np.concatenate(
        [cells + start for (_, cells), start in zip(parts, starts, strict=False)]
    )
    if turned and points.shape[1] > 1:
        angles = [0.3, 0.9, 0.5] if points.shape[1] == 3 else [0, 0, 0.7]
        turn = Rotation.from_rotvec(angles).as_matrix()[: points.shape[1], : points.shape[1]]
        points = (points @ turn).round(7) + 1000
    notes = contact.contact_notes(points, cells)
    return [kind for kind, word in WORDS.items() if any(word in note for note in notes)]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_two_boxes(dim, turned):
    def beside(start, end, n, width=1.0, margin=0.0):
        other = box([start, *[margin] * (dim - 1)], [end, *[margin + width] * (dim - 1)], n)
        return found(box([0] * dim, [1] * dim, 2), other, turned=turned)

    assert beside(1, 2, 2) == ["twins"]
    assert beside(1, 2, 4) == beside(1, 2, 3) == ["hanging" if dim > 1 else "twins"]
    assert beside(1, 1.01, 1, 0.01, 0.7) == ["hanging" if dim > 1 else "twins"]
    assert beside(1.002, 2, 3) == []
    assert beside(0.6, 1.6, 2, margin=0.3) == ["overlap"]
    assert beside(0.31, 0.32, 1, 0.01, 0.6) == ["overlap"]  # within a single cell
    assert beside(0, 1, 2) == ["overlap"]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_foil_a_cavity_and_a_part_in_it_are_sound(dim):
    assert found(box([0] * dim, [1] * (dim - 1) + [1e-6], 3)) == []
    points, cells = box([0] * dim, [3] * dim, 3)
    shell = points, cells[(np.abs(points[cells].mean(axis=1) - 1.5) > 0.5).any(axis=1)]
    assert found(shell, box([1.1] * dim, [1.9] * dim, 2), turned=True) == []
    assert found(shell, box([1] * dim, [2] * dim, 1), turned=True) == ["twins"]


def test_a_hanging_node_within_one_part():
    points = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [1, 1]], float)
    (note,) = contact.contact_notes(points, np.array([[0, 1, 2], [0, 4, 3], [4, 2, 3]]))
    assert "(hanging nodes), as at (1, 1)" in note


def test_two_polygons_for_one_circle_do_not_match():
    def circle(radius, count):
        angles = 2 * np.pi * np.arange(count) / count
        return radius * np.column_stack([np.cos(angles), np.sin(angles)])

    disc, ring = np.vstack([circle(1, 23), [0, 0]]), np.vstack([circle(1, 16), circle(2, 16)])
    cells = Delaunay(ring).simplices
    assert found((disc, Delaunay(disc).simplices), (ring, cells[cells.max(axis=1) >= 16])) == [
        "hanging"
    ]


def test_fewer_lines_are_drawn_through_foam(monkeypatch):
    points, cells = box([0, 0], [1, 1], 90)
    loose = points[cells].reshape(-1, 2), np.arange(cells.size).reshape(-1, 3)
    pairs = []
    search = contact._points_in_boxes
    monkeypatch.setattr(
        contact, "_points_in_boxes", lambda *a: (pairs.append(len(p[0])) or p for p in search(*a))
    )
    assert found(loose) == ["twins"]
    assert sum(pairs) <= 2 * (contact.PAIRS * len(cells) + 10**6)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("one_sense", [False, True])
def test_outer_faces(dim, one_sense):
    for seed in range(3):
        points, cells = box([0] * dim, [1] * dim, 5)
        cells = np.random.default_rng(seed).permutation(cells)[3 * seed // 2 :]
        if one_sense:
            wrong = incidence.signed_measures(points, cells) < 0
            cells[wrong, :2] = cells[wrong, 1::-1]
        faces, owners = incidence.outer_faces(points, cells)
        assert sorted(np.sort(faces).tolist()) == outer_faces(RawMesh(points, cells))
        assert (faces[:, :, None] == cells[owners, None]).any(axis=2).all()
