"""The largest eigenvalues of a symmetric operator, by SLEPc's Krylov-Schur method. Collective."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError, QoptError, SolverError
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.parallel import global_sum

# The relative residual of an eigenvector. The error of its eigenvalue is about the square.
_TOLERANCE = 1e-5
# That of a look for a vector that was missed, and the steps that it takes at least.
_GLANCE, _GLANCE_STEPS = 0.03, 7
_RESTARTS = 200


def slepc() -> ModuleType:
    """The module SLEPc, or an error that says how to get it. Rank-local."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise InputError(
            "`modes` needs slepc4py, built for this PETSc: install Debian's python3-slepc4py-real, "
            f"conda-forge's slepc4py, or pip's extra qopt-mpi[modes] ({error})"
        ) from None
    return SLEPc


@dataclass
class _Shell:
    """A matrix's context. PETSc would turn an exception into an error code, so it is kept here."""

    operator: Callable[[FloatArray], FloatArray]
    error: QoptError | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array[:] = x.array_r if self.error else self.operator(x.array_r)
        except QoptError as error:
            self.error, y.array[:] = error, x.array_r


def largest_eigenpairs(
    comm: MPI.Comm,
    operator: Callable[[FloatArray], FloatArray],
    start: Callable[[int], FloatArray],
    count: int,
) -> list[tuple[float, FloatArray]]:
    """So many eigenvalues of a semidefinite operator, descending, with orthonormal vectors.

    A Krylov space holds one vector of a repeated eigenvalue only. So the search starts again,
    apart from what it has found, until nothing larger is left.

    Args:
        start: The owned rows of a random vector, for a seed.
    """
    shell, size = _Shell(operator), len(start(0))
    total = global_sum(comm, size)
    found: list[tuple[float, FloatArray]] = []

    def search(
        wanted: int, steps: int, tolerance: float, first: FloatArray
    ) -> list[tuple[float, FloatArray]]:
        module, pairs = slepc(), []
        with PetscScope() as scope:
            matrix = scope.keep(PETSc.Mat().createPython(((size, total),) * 2, shell, comm)).setUp()
            vectors = [scope.keep(matrix.createVecRight()) for _ in range(len(found) + 1)]
            for vector, values in zip(vectors, [first, *(each for _, each in found)], strict=True):
                vector.array[:] = values
            eps = scope.keep(module.EPS().create(comm))
            eps.setOperators(matrix)
            eps.setProblemType(module.EPS.ProblemType.HEP)
            eps.setWhichEigenpairs(module.EPS.Which.LARGEST_REAL)
            eps.setDimensions(wanted, min(steps, total - len(found)))
            eps.setTolerances(tolerance, _RESTARTS)
            eps.setInitialSpace(vectors[:1])
            if found:
                eps.setDeflationSpace(vectors[1:])
            eps.solve()
            if shell.error is not None:
                raise shell.error
            if eps.getConverged() < wanted:
                raise SolverError(f"only {eps.getConverged()} of {wanted} eigenvalues converged")
            for index in range(wanted):
                value = eps.getEigenpair(index, vectors[0]).real
                pairs.append((float(value), vectors[0].array.copy()))
        return pairs

    found += search(count, 2 * count + 8, _TOLERANCE, start(0))
    while len(found) < total - 1 and count > 1:
        least = sorted((value for value, _ in found), reverse=True)[count - 1]
        ((value, vector),) = search(1, _GLANCE_STEPS, _GLANCE, start(len(found)))
        if value * (1 + _GLANCE) < least:
            break
        found += search(1, 2 * _GLANCE_STEPS, _TOLERANCE, vector)
        if found[-1][0] <= least * (1 + _TOLERANCE**1.5):
            break
    return sorted(found, key=lambda pair: -pair[0])[:count]
