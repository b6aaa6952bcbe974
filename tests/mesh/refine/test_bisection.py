"""Conforming bisection, rebalancing, and carrying fields along."""

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, ROOT
from support.meshes import distorted, from_arrays

from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.transfer import transfer
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.distribute import distribute_file
from qopt_mpi.mesh.geometry import quality
from qopt_mpi.mesh.refine import bisect, rebalance
from qopt_mpi.reference import lagrange

pytestmark = pytest.mark.mpi


def scattered_marks(mesh):
    """0 to 4 bisections for a few cells, by their ids alone."""
    ids = mesh.ids[mesh.owned]
    return (ids % 7 == 0) * (1 + ids // 7 % 4)


def adapted(mesh, steps, marks=scattered_marks):
    for _ in range(steps):
        mesh = rebalance(bisect(mesh, marks(mesh))).mesh
    return mesh


def total(mesh, values):
    return mesh.comm.allreduce(values[mesh.owned].sum())


def worst(mesh):
    shapes = quality(mesh.dim, mesh.volumes, mesh.face_diameters)
    return mesh.comm.allreduce(shapes.min(initial=1), MPI.MIN)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_mesh_is_conforming_tagged_and_the_same_on_any_partition(dim):
    mesh = adapted(distorted(COMM, dim, 2, scatter=True), 3)
    # A hanging node would leave faces without a partner inside the box.
    assert total(mesh, mesh.areas * mesh.boundary) == pytest.approx(2 * dim)
    assert ((mesh.cells.face_labels > 0) == mesh.boundary).all()
    xmax = mesh.face_tags.select(["xmax"], "", "")[mesh.cells.face_labels]
    assert total(mesh, mesh.areas * xmax) == pytest.approx(1)
    assert ((mesh.cells.centres()[:, 0] < 0.5) == (mesh.cells.labels == 1)).all()
    assert sorted(COMM.allreduce(mesh.ids[mesh.owned].tolist())) == list(range(mesh.n_global))
    assert mesh.n_owned <= 1.15 * mesh.n_global / COMM.size + 1
    whole = adapted(distorted(MPI.COMM_SELF, dim, 2), 3)
    same = whole.cells[np.argsort(whole.ids)[mesh.ids]].arrays()
    assert all((array == same[name]).all() for name, array in mesh.cells.arrays().items())


def test_the_kernel_gives_the_mesh_that_numpy_gives(compile_kernels):
    plain = adapted(distorted(COMM, 3, 2), 2).cells.arrays()
    compile_kernels()
    fast = adapted(distorted(COMM, 3, 2), 2).cells.arrays()
    assert all((array == fast[name]).all() for name, array in plain.items())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cells_are_cut_as_often_as_asked_and_a_box_needs_no_more(dim):
    mesh = distorted(COMM, dim, 2)
    times = scattered_marks(mesh)
    refinement = rebalance(bisect(mesh, times))
    largest = refinement.inherit(mesh.volumes[mesh.owned] / 2**times)
    assert (refinement.mesh.volumes[refinement.mesh.owned] <= largest * (1 + 1e-12)).all()
    box = box_mesh(COMM, [2] * dim)
    fine = bisect(box, np.full(box.n_owned, dim)).mesh
    assert (fine.n_global, worst(fine)) == (2**dim * box.n_global, pytest.approx(worst(box)))
    assert bisect(box, np.zeros(box.n_owned, int)).mesh.n_global == box.n_global


def test_a_meshers_tetrahedra_stay_conforming():
    coarse, _ = distribute_file(COMM, ROOT / "meshes/bracket.msh")
    mesh = adapted(coarse, 2, lambda mesh: 3 * (mesh.ids[mesh.owned] % 97 == 0))
    for measure in (lambda m: m.areas * m.boundary, lambda m: m.volumes):
        assert total(mesh, measure(mesh)) == pytest.approx(total(coarse, measure(coarse)))


@pytest.mark.parametrize("dim", [2, 3])
def test_grading_towards_a_point_keeps_the_quality_and_stops_at_rounding(dim):
    point = np.array([0.21, 0.33, 0.17])[:dim]

    def at_point(mesh):
        inside = 1 / (dim + 1) + np.einsum(
            "nid,nd->ni", mesh.gradients, point - mesh.cells.centres()
        )
        return 2 * dim * (inside[mesh.owned] >= 0).all(axis=1)

    corners = np.array([[0, 0, 0], [1, 0, 0], [0.3, 1, 0], [0.2, 0.4, 1]])[: dim + 1, :dim]
    early = adapted(from_arrays(COMM, corners, [range(dim + 1)]), 4, at_point)
    late = adapted(early, 18 if dim == 2 else 6, at_point)
    assert worst(late) >= 0.99 * worst(early) > 0.05
    assert late.n_global < 8 * early.n_global
    if dim == 2:
        assert adapted(late, 1, at_point).n_global == late.n_global


@pytest.mark.parametrize(("dim", "degree"), [(1, 5), (2, 0), (2, 3), (3, 2)])
def test_a_broken_polynomial_is_carried_exactly(dim, degree):
    mesh, basis = adapted(distorted(COMM, dim, 2, scatter=True), 1), lagrange(dim, degree)

    def sampled(mesh, factors):
        x = mesh.points(mesh.owned, basis.nodes)
        values = (0.3 + np.tensordot(np.arange(1, dim + 1), x, 1).T) ** degree
        return np.stack([factors[:, None] * values, values], axis=1)

    refinement = rebalance(bisect(mesh, scattered_marks(mesh)))
    factors = np.cos(mesh.ids[mesh.owned])
    moved = transfer(Field(mesh, basis, sampled(mesh, factors)), refinement)
    expected = sampled(moved.mesh, refinement.inherit(factors))
    np.testing.assert_allclose(moved.coefficients, expected, rtol=1e-11)
