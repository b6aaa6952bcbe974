"""Cases that differ in their parameters, on one mesh. What these do not touch is done once."""

from typing import Any

from qopt_mpi.case import Case, touched_keys
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.solution import Integrated, LoadCase, Solution
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.mesh.mesh import Mesh

# The tables that a discretisation does not depend on.
_AFTERWARDS = ("load.", "exact.", "output.", "adapt.")
# The keys that change a problem, but not its matrix.
_VALUES = {
    *("boundary.value", "boundary.ambient", "boundary.slope", "support.value"),
    *("material.ambient", "material.density", "material.expansion", "material.capacity"),
}


class Series:
    """Solves `case`, or what `with_parameters` makes of it, inside a `with` block. Collective.

    Args:
        solves: About how many there will be.

    Attributes:
        discretisation: That of the last case.
    """

    def __init__(self, case: Case, mesh: Mesh, watch: Stopwatch, solves: int = 1) -> None:
        self.case = case
        self._last: Case | None = None
        self.discretisation = Discretisation(case, mesh, watch, solves)
        self._steady: Integrated | None = None

    def __enter__(self) -> "Series":
        return self

    def __exit__(self, *details: Any) -> None:
        self.discretisation.__exit__(*details)

    def solve(self, case: Case) -> Solution:
        return Solution(self.load(case))

    def load(self, case: Case) -> LoadCase:
        """The loads of a case, on a discretisation that suits it."""
        old = self.discretisation
        keys = touched_keys(self.case, _differing(case, old.case))
        if touched := {key for key in keys if not key.startswith(_AFTERWARDS)}:
            keeps_matrix = touched <= _VALUES
            self.discretisation = Discretisation(
                case, old.mesh, old.watch, old.solves if keeps_matrix else 1
            )
            if keeps_matrix:
                self.discretisation.take_solver(old)
            old.__exit__(None, None, None)
            self._steady, self._last = None, None
        last, self._last = self._last, case
        if last is not None:
            self._keep_steady(case, last)
        return LoadCase(self.discretisation, case, self._steady)

    def _keep_steady(self, case: Case, last: Case) -> None:
        """Integrate, once, the loads that were the same in the last case too."""
        same = [new for new, old in zip(case.loads, last.loads, strict=True) if new is old]
        changed = {
            new.type for new, old in zip(case.loads, last.loads, strict=True) if new is not old
        }
        # All temperatures make up one load.
        same = [spec for spec in same if spec.type not in {"exact", *changed & {"temperature"}}]
        if self._steady is None or [*map(id, same)] != [*map(id, self._steady.specs)]:
            with self.discretisation.watch.phase("load"):
                self._steady = (
                    Integrated.of(self.discretisation.problem, case, same) if same else None
                )


def _differing(one: Case, other: Case) -> list[str]:
    return [name for name, value in one.parameters.items() if value != other.parameters[name]]
