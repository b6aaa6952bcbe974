"""Whether this PETSc can serve at all. Rank-local; asking starts PETSc."""

import numpy as np

from qopt_mpi.errors import QoptError


def petsc_fault() -> str | None:
    """Why no solve can work with this PETSc, if so."""
    from petsc4py import PETSc

    if PETSc.ScalarType is not np.float64:
        return (
            f"this PETSc is built for {np.dtype(PETSc.ScalarType)} numbers, and qopt_mpi needs "
            "real ones in double precision; point PETSC_DIR and PETSC_ARCH to such a build"
        )
    return None


def require_petsc() -> None:
    """Raise QoptError if there is a `petsc_fault`."""
    if fault := petsc_fault():
        raise QoptError(fault)
