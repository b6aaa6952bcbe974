"""A solve that gives no usable numbers names the cause."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from support.cases import COMM

from qopt_mpi.errors import InputError, SolverError
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.solvers.failures import check_factorisation, check_range
from qopt_mpi.solvers.options import defaults


def factorised(scope, first_row, **options):
    rows = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (20_000, 20_000), "csr")
    rows.data[:2] *= first_row
    parts = rows.indptr, rows.indices, rows.data
    matrix = scope.keep(PETSc.Mat().createAIJ(rows.shape, csr=parts, comm=PETSc.COMM_SELF))
    ksp = scope.keep(PETSc.KSP().create(PETSc.COMM_SELF))
    ksp.setOperators(matrix)
    with defaults({"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", **options}):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="no MUMPS")
def test_mumps_says_why_it_failed():
    with PetscScope() as scope:
        check_factorisation(factorised(scope, 1))
        with pytest.raises(SolverError, match="singular"):
            check_factorisation(factorised(scope, 0))
        with pytest.raises(SolverError, match=r"ran out of (the )?memory"):
            check_factorisation(factorised(scope, 1, mat_mumps_icntl_23=1))


@pytest.mark.mpi
def test_a_huge_solution_is_refused_on_all_ranks():
    check_range(COMM, np.full(COMM.rank, 1e100))
    with pytest.raises(InputError, match=r"reaches 1e\+200"):
        check_range(COMM, np.full(int(COMM.rank == 0), -1e200))
