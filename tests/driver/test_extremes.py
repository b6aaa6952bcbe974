"""Extremes and means of fields that are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM
from support.meshes import distorted, share

from qopt_mpi.driver.extremes import extremes_report
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.tags import Tags
from qopt_mpi.output.components import principal

pytestmark = pytest.mark.mpi


def extremes(mesh, function, degree):
    return extremes_report(mesh, {"u": (lambda c, q: function(mesh.points(c, q)), degree)})


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [2, 4])
def test_a_peak_between_the_nodes_is_found(dim, degree):
    peak = np.array([0.31, 0.62, 0.43])[:dim]
    mesh = distorted(COMM, dim, 2, scatter=True)
    found = extremes(mesh, lambda x: 7 - (((x.T - peak) ** 2).T).sum(axis=0)[None], degree)["u"]
    assert found["max"] == pytest.approx(7, abs=1e-7)
    assert found["at_max"] == pytest.approx(peak, abs=1e-3)
    assert found["min"] == pytest.approx(7 - (np.maximum(peak, 1 - peak) ** 2).sum())
    assert found["at_min"] == pytest.approx(1.0 * (peak < 0.5))
    right, side = found["by_tag"]["right"], found["by_tag"]["xmax"]
    assert (right["max"], side["max"]) == pytest.approx([7 - 0.19**2, 7 - 0.69**2], abs=1e-7)
    assert side["at_max"] == pytest.approx([1, *peak[1:]], abs=1e-3)
    across = (1 / 12 + (peak[1:] - 0.5) ** 2).sum()
    assert side["mean"] == pytest.approx(7 - 0.69**2 - across)
    assert right["mean"] == pytest.approx(7 - 1 / 48 - 0.44**2 - across)


def test_a_vector_has_its_length_and_its_components():
    found = extremes(distorted(COMM, 2), lambda x: x * [[[3]], [[-4]]], 1)
    ranges = {name: (entry["min"], entry["max"]) for name, entry in found.items()}
    assert ranges == {"u": (0, 5), "u:x": (0, 3), "u:y": (-4, 0)}


def test_ties_do_not_depend_on_the_ranks():
    def wave(x):
        return np.maximum(np.cos(4 * np.pi * x[:1]), 0) + 1e-13 * np.sin(1e4 * x[1:] * COMM.size)

    spread, alone = (extremes(box_mesh(c, [8, 8]), wave, 1)["u"] for c in (COMM, MPI.COMM_SELF))
    for one, other in zip(*([e, *e["by_tag"].values()] for e in (spread, alone)), strict=True):
        assert (one["at_min"], one["at_max"]) == (other["at_min"], other["at_max"])


def test_tags_may_overlap_be_empty_or_share_a_name_with_faces():
    members = {"a": [0, 1], "b": [1, 2], "none": [], "xmin": [3]}
    tags, labels = Tags.from_members(4, [(n, None, np.array(m, int)) for n, m in members.items()])
    box = box_mesh(MPI.COMM_SELF, [4])
    mesh = share(COMM, replace(box.cells, labels=labels), tags, box.face_tags)
    means = {name: e["mean"] for name, e in extremes(mesh, lambda x: x, 1)["u"]["by_tag"].items()}
    assert means == pytest.approx(
        {"a": 0.25, "b": 0.5, "xmin": 0.875, "xmin (faces)": 0, "xmax": 1}
    )


def test_a_mean_is_that_over_the_ring():
    mesh = distorted(COMM, 2)
    mesh.axisymmetric = True
    tags = extremes(mesh, lambda x: x[:1] + x[1:], 1)["u"]["by_tag"]
    assert (tags["ymin"]["mean"], tags["xmin"]["mean"]) == pytest.approx([2 / 3, 0.5])


@pytest.mark.parametrize("flat", [False, True])
def test_principal_values_are_eigenvalues(flat):
    tensors = np.random.default_rng(0).normal(size=(6, 50)) * 1e8
    tensors[:, :3] = np.array([[0] * 6, [5, 5, 5, 0, 0, 0], [1] * 6]).T
    tensors[4:] *= not flat
    exact = np.linalg.eigvalsh(tensors[[[0, 3, 5], [3, 1, 4], [5, 4, 2]]].T)
    np.testing.assert_allclose(principal(tensors, 1), exact[:, 2], atol=1e-7, rtol=1e-10)
    np.testing.assert_allclose(principal(tensors, -1), exact[:, 0], atol=1e-7, rtol=1e-10)
