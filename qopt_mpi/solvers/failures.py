"""Why a solve has given no usable numbers, where PETSc's own reason would mislead."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError, SolverError
from qopt_mpi.parallel import global_max

# Norms square the solution and its derivatives.
_LARGEST = 1e140
# Values of MUMPS's INFOG(1).
_NO_MEMORY = (-5, -7, -13, -19)
_NO_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_SINGULAR = (-6, -10)


def check_factorisation(ksp: PETSc.KSP) -> None:
    """Raise SolverError if MUMPS has failed in this solver or on its coarsest level. Collective.

    PETSc goes on after that, and reports only the infinities that follow.
    """
    pc = ksp.getPC()
    if pc.getType() == "mg":
        pc = pc.getMGCoarseSolve().getPC()
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return
    code = pc.getFactorMatrix().getMumpsInfog(1)
    if code in _NO_MEMORY:
        cause = 'ran out of memory: use more nodes, or [solver] type = "iterative"'
    elif code in _NO_WORKSPACE:
        cause = 'ran out of the memory that it set aside: try --petsc "-mat_mumps_icntl_14 200"'
    elif code in _SINGULAR:
        cause = "found the matrix singular: check the supports, the material and their units"
    elif code < 0:
        cause = "failed"
    else:
        return
    raise SolverError(f"the direct solver (MUMPS, error {code}) {cause}")


def check_range(comm: MPI.Comm, unknowns: FloatArray) -> None:
    """Refuse a solution whose norms would overflow. Collective."""
    largest = global_max(comm, np.abs(unknowns).max(initial=0.0))
    if largest > _LARGEST:
        raise InputError(
            f"the solution reaches {largest:.0e}, and its energy is beyond double precision: "
            "check the material, or use other units"
        )
