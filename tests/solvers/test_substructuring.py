"""The direct solver over halved groups of ranks, against a dense solve."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from support.cases import COMM

from qopt_mpi.linalg.layout import Numbering
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.unassembled import UnassembledMatrix
from qopt_mpi.solvers.substructuring import Dissection

pytestmark = pytest.mark.mpi


def split(matrix, owners, holders):
    """This rank's entries by `holders`, with every unknown that it does not own as a ghost."""
    numbers = np.argsort(owners != COMM.rank, kind="stable")
    part = sparse.csr_matrix((matrix * (holders == COMM.rank))[np.ix_(numbers, numbers)])
    numbering = Numbering(COMM, numbers, int((owners == COMM.rank).sum()))
    return UnassembledMatrix(numbering, part, abs(part) @ np.ones(len(numbers)))


def banded(size):
    random = np.random.default_rng(0)
    root = sparse.diags(random.normal(size=(3, size)), [0, 1, 2], (size, size + 2)).toarray()
    return root @ root.T + np.eye(size)


@pytest.mark.parametrize("size", [1, 3, 60])
@pytest.mark.parametrize("layout", ["rows", "scattered", "last rank"])
def test_it_gives_the_dense_solution(size, layout):
    matrix, random = banded(size), np.random.default_rng(1)
    owners = np.arange(size) * COMM.size // size
    holders = owners[:, None]
    if layout == "scattered":
        holders = random.integers(COMM.size, size=matrix.shape)
    elif layout == "last rank":
        owners = holders = np.full(size, COMM.size - 1)
    solver = Dissection(split(matrix, owners, holders))
    assert solver.factorise()
    mine = owners == COMM.rank
    with PetscScope() as scope:
        load = scope.keep(PETSc.Vec().createMPI((mine.sum(), size), comm=COMM))
        found = scope.keep(load.duplicate())
        for values in random.normal(size=(2, size)):
            load.array[:] = values[mine]
            solver.apply(None, load, found)
            assert found.array == pytest.approx(np.linalg.solve(matrix, values)[mine], abs=1e-13)


def test_the_blocks_of_a_band_do_not_grow_with_its_length():
    def width(size):
        owners = np.arange(size) * COMM.size // size
        return Dissection(split(banded(size), owners, owners[:, None])).width

    assert width(20 * COMM.size) == width(80 * COMM.size) <= 12


def test_a_singular_block_on_one_rank_is_told_to_all():
    matrix, owners = banded(60), np.arange(60) * COMM.size // 60
    matrix[-1] = matrix[:, -1] = 0
    assert not Dissection(split(matrix, owners, owners[:, None])).factorise()
