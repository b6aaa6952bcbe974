"""The lifetime of PETSc objects."""

from contextlib import ExitStack
from typing import Any, TypeVar

from petsc4py import PETSc

from qopt_mpi.errors import QoptError

Handle = TypeVar("Handle", bound=PETSc.Object)


_abandoned: list[ExitStack] = []


class PetscScope(ExitStack):
    """Destroys PETSc objects on exit, in one order on all ranks, as the collector would not."""

    def keep(self, handle: Handle) -> Handle:
        """Destroy `handle` on exit."""
        self.callback(handle.destroy)
        return handle

    def __exit__(self, *details: Any) -> None:
        error = details[1]
        agreed = isinstance(error, QoptError) and not isinstance(error.__cause__, PETSc.Error)
        if error is not None and not agreed:
            # Destroying is collective, and the other ranks may not have this error. Nor can the
            # collector be left to it: PETSc crashes on some objects that are half set up.
            _abandoned.append(self.pop_all())
        super().__exit__(*details)
