"""One load case: its right side and its solution. All collective."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qopt_mpi.analysis.correction import solve_accurately
from qopt_mpi.case import Case, LoadSpec
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.lines import Lines
from qopt_mpi.driver.loads import make_loads
from qopt_mpi.driver.probes import singular_probes
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.loads.functionals import Load
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.points import locate
from qopt_mpi.problems.base import Outputs, Problem

_FLOATING = "can move freely; the solution given has no mean free motion"
_NO_LEVEL = "are held nowhere, so any constant may be added; the solution given has mean zero there"
_BROKEN_DERIVATIVES = (
    'with smoother = "none", `flux` and `exact` loads act on derivatives cell by cell, which does '
    "not converge even for smooth data; to try the classical method on its own ground, give the "
    "load as `volume`"
)


@dataclass(frozen=True)
class Integrated:
    """Some entries of a case as loads, and the sum of these on the basis that holds Eσ."""

    specs: tuple[LoadSpec, ...]
    loads: list[tuple[LoadSpec, Load]]
    functional: Functional
    notes: list[str]

    @classmethod
    def of(cls, problem: Problem, case: Case, specs: Iterable[LoadSpec]) -> "Integrated":
        notes: list[str] = []
        chosen = tuple(specs)
        loads = make_loads(replace(case, loads=chosen), problem, notes)
        functional = Functional.zero(problem.mesh, problem.smoother.basis, problem.form.components)
        for _, load in loads:
            load.add_to(functional)
        return cls(chosen, loads, functional, notes)


class LoadCase:
    """The loads of a case, with everything checked that can be before solving.

    Args:
        case: By default the discretisation's; any other may differ in its loads and output.
        steady: Those of its loads that are integrated already.

    Attributes:
        functional: v ↦ <f, v>, on the basis that holds Eσ, with the pull of ambient values.
        total: This rank's share of <f, 1>, without that pull.
        tested: σ ↦ <f, Eσ>, on the broken polynomials.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        case: Case | None = None,
        steady: Integrated | None = None,
    ) -> None:
        self.discretisation, self.case = discretisation, case or discretisation.case
        problem, mesh, watch = discretisation.problem, discretisation.mesh, discretisation.watch
        self.notes = [*discretisation.notes, *problem.notes]
        with watch.phase("output"):
            self.probes = locate(mesh, self.case.output.probes, "output.probes", self.notes)
            self.lines = Lines(mesh, self.case.output.lines)
        with watch.phase("load", "integrating the loads"):
            known = set(map(id, steady.specs if steady else ()))
            new = Integrated.of(
                problem, self.case, (s for s in self.case.loads if id(s) not in known)
            )
            self.loads, self.functional = new.loads, new.functional
            self.notes += new.notes
            if steady is not None:
                self.loads, self.notes = steady.loads + self.loads, self.notes + steady.notes
                self.functional.values[...] += steady.functional.values
            imbalance = problem.null_space.make_compatible(self.functional)
            self.total = np.einsum("nci->c", self.functional.values)
            problem.lower_order.add_ambient(self.functional)
            self.tested = problem.smoother.transpose(self.functional)
            self.right_side = problem.right_side(self.tested)
        self.notes += singular_probes(mesh, self.case.output.probes, self.probes, self.loads)
        types = {spec.type for spec in self.case.loads}
        if problem.smoother_name == "none" and {"flux", "exact"} & types:
            self.notes.append(_BROKEN_DERIVATIVES)
        if floating := np.count_nonzero(problem.null_space.counts):
            parts = len(problem.null_space.counts)
            words = _NO_LEVEL if self.case.problem == "poisson" else _FLOATING
            self.notes.append(
                f"{floating} of {parts} connected part(s) {words}"
                + (f", and {imbalance:.1e} of the load was out of balance" if imbalance else "")
            )


class Solution:
    """The solution U of a load case.

    Args:
        rtol: In place of the case's.

    Attributes:
        field: U, with ghosts.
        norm: ‖U‖_η.
        multipliers: What the point supports bear beyond their springs, if they have any.
    """

    def __init__(self, load: LoadCase, rtol: float | None = None) -> None:
        self.load, self.case, self.discretisation = load, load.case, load.discretisation
        self.problem, self.mesh = self.discretisation.problem, self.discretisation.mesh
        with self.discretisation.solving() as solver:
            solved = solve_accurately(
                self.discretisation.preconditioner, solver, load.right_side, rtol
            )
        self.outcome, self.field, self.norm = solved.outcome, solved.field, solved.norm
        self.multipliers = solved.forces

    @cached_property
    def smoothed(self) -> Field:
        """EU, with the boundary values."""
        return self.problem.smoother.apply(self.field, boundary_values=True)

    @cached_property
    def outputs(self) -> Outputs:
        """The problem's derived results."""
        return self.problem.outputs(self.field, self.smoothed)


def solve_once(case: Case, mesh: Mesh, watch: Stopwatch) -> Solution:
    """Solve a case on this mesh, and free the solver."""
    with Discretisation(case, mesh, watch) as discretisation:
        return Solution(LoadCase(discretisation))
