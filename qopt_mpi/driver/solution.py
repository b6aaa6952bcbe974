"""One load case: its right side and its solution. All collective."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qopt_mpi.analysis.correction import Solved, Start, solve_accurately
from qopt_mpi.analysis.curved import Corrected, Extended, Forces, Lift, correct
from qopt_mpi.arrays import BoolArray
from qopt_mpi.case import Case, LoadSpec
from qopt_mpi.driver.curved import SHAPE, failure_note, true_loads
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.lines import Lines
from qopt_mpi.driver.loads import make_loads
from qopt_mpi.driver.probes import singular_probes
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.loads.functionals import Load
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.curved import locate_in_body
from qopt_mpi.problems.base import Outputs, Problem
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.heat import Heat
from qopt_mpi.solvers import Solver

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
        flat: Whether to take the mesh for the body, even where its faces stand for curved ones.

    Attributes:
        functional: v ↦ <f, v>, on the basis that holds Eσ, with the pull of ambient values.
        heat: The one load that all temperatures make up, if there are any.
        total: This rank's share of <f, 1>, without that pull.
        tested: σ ↦ <f, Eσ>, on the broken polynomials.
        true_loads, account: What a curved body has more than its mesh. Its forces are in `loads`.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        case: Case | None = None,
        steady: Integrated | None = None,
        flat: bool = False,
    ) -> None:
        self.discretisation, self.case = discretisation, case or discretisation.case
        problem, mesh, watch = discretisation.problem, discretisation.mesh, discretisation.watch
        self.notes = [*discretisation.notes, *problem.notes]
        with watch.phase("output"):
            self.probes = locate_in_body(mesh, self.case.output.probes, "output.probes", self.notes)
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
            self.true_loads = true = None if flat else true_loads(problem, self.loads)
            self.account = None if true is None else true.account
            if true is not None:
                self.loads = [*self.loads, (SHAPE, Forces(true.slivers, true.applied))]
                self.loads[-1][1].add_to(self.functional)
            imbalance = (true or problem.null_space).make_compatible(self.functional)
            self.heat = next((load for _, load in self.loads if isinstance(load, Heat)), None)
            self.total = np.einsum("nci->c", self.functional.values)
            self.total -= 0 if true is None else true.account.held.sum(axis=0)
            problem.lower_order.add_ambient(self.functional)
            self.tested = self.test(self.functional)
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

    def with_correction(self, found: Corrected) -> "LoadCase":
        """With the forces that a solution needs on curved faces."""
        new = copy(self)
        new.loads, new.functional = [*self.loads, (SHAPE, found.forces)], found.functional
        new.loads += [] if found.lift is None else [(SHAPE, found.lift)]
        new.functional.values[...] += self.functional.values
        new.tested, new.right_side, new.account = found.tested, found.right_side, found.account
        return new

    def test(self, functional: Functional) -> Functional:
        """σ ↦ functional(Eσ), for `functional` or its sum with other forces."""
        tested = self.discretisation.problem.smoother.transpose(functional)
        if self.heat is not None:
            self.heat.add_direct(tested)
        return tested


class Solution:
    """The solution U of a load case.

    Args:
        rtol: In place of the case's.
        start: An approximation, such as the solution on a coarser mesh.

    Attributes:
        load, problem: On a curved body, with the corrected data of its faces.
        corrected: Those faces, shape (n_local, dim + 1), and `passes` the solves that it took.
        field: U, with ghosts.
        lift: What curved interfaces add to it, if there are any.
        norm: ‖U‖_η.
        multipliers: What the point supports bear beyond their springs, if they have any.
    """

    corrected: BoolArray | None = None
    lift: Lift | None = None
    passes = 0

    def __init__(
        self, load: LoadCase, rtol: float | None = None, start: Start | None = None
    ) -> None:
        self.load, self.case, self.discretisation = load, load.case, load.discretisation
        self.problem, self.mesh = self.discretisation.problem, self.discretisation.mesh
        with self.discretisation.solving() as solver:
            solved = self._solve(solver, rtol, start)
        self.outcome, self.field, self.norm = solved.outcome, solved.field, solved.norm
        self.multipliers = solved.forces

    def _solve(self, solver: Solver, rtol: float | None, start: Start | None = None) -> Solved:
        load, preconditioner = self.load, self.discretisation.preconditioner
        if load.true_loads is None or self.problem.form.order == 2:
            return solve_accurately(preconditioner, solver, load.right_side, rtol, start)
        given = load.true_loads, load.tested, load.right_side
        if (found := correct(preconditioner, solver, *given, rtol or solver.rtol, start)) is None:
            self.load = LoadCase(self.discretisation, self.case, flat=True)
            self.load.notes.append(failure_note(load.true_loads.slivers))
            return self._solve(solver, rtol)
        self.load, self.problem = load.with_correction(found), found.problem
        self.corrected, self.lift, self.passes = self.mesh.curved, found.lift, found.passes
        return found.solved

    @cached_property
    def smoothed(self) -> Field:
        """EU, with the boundary values and the lift."""
        found = self.conforming if self.lift is None else self.lift.smoothed(self.conforming)
        if self.corrected is None or found.basis is self.field.basis:
            return found
        return Extended(found.mesh, found.basis, found.coefficients, self.whole)

    @cached_property
    def conforming(self) -> Field:
        """That without the lift."""
        return self.problem.smoother.apply(self.field, boundary_values=True)

    @cached_property
    def whole(self) -> Field:
        """U with the lift."""
        return self.field if self.lift is None else self.lift.plus(self.problem, self.field)

    @cached_property
    def outputs(self) -> Outputs:
        """The problem's derived results."""
        if self.load.heat is not None and isinstance(self.problem, Elasticity):
            return self.load.heat.outputs(self.problem, self.whole)
        return self.problem.outputs(self.whole, self.smoothed)


def solve_once(case: Case, mesh: Mesh, watch: Stopwatch) -> Solution:
    """Solve a case on this mesh, and free the solver."""
    with Discretisation(case, mesh, watch) as discretisation:
        return Solution(LoadCase(discretisation))
