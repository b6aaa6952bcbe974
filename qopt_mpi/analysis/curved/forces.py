"""Forces on flat faces that stand for the loads, springs and material of the true body.

Forces are given at the slivers' `points`, times their weights; shape (n, q, c). For Poisson's
equation read inflow for force, and convection for spring.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.quadrature import Batch, rule_batches
from qopt_mpi.fem.slivers import Recorder, Slivers, unit
from qopt_mpi.fem.springs import Springs
from qopt_mpi.loads.exact import ExactLoad
from qopt_mpi.loads.functionals import CellLoad, Load, PieceLoad, PolynomialLoad
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Problem


@dataclass(frozen=True)
class Forces:
    """Such forces, as a load."""

    slivers: Slivers
    values: FloatArray

    def add_to(self, functional: Functional) -> None:
        self.slivers.add_forces(functional, self.values)


class Account(NamedTuple):
    """What the true body takes in beyond the polygon, on this rank.

    Attributes:
        held: From the supports of each sliver's face, shape (n, c).
        loaded: From the face loads there, likewise.
        sprung: From each side in the domain of the boundary's springs.
        bulk: From the reaction or foundation, shape (c,).
    """

    held: FloatArray
    loaded: FloatArray
    sprung: FloatArray
    bulk: FloatArray


class TrueLoads:
    """What the loads of the true body add to those of the polygon. All collective.

    Args:
        in_cells: The loads that are densities in cells.
        on_faces: Those on whole sides, each with whether it is a pressure.

    Attributes:
        forces: That addition, whatever U is.
        applied: The part of it that does not go straight into a support.
        account: That of these forces alone.
    """

    def __init__(
        self,
        problem: Problem,
        slivers: Slivers,
        in_cells: Sequence[Load],
        on_faces: Sequence[tuple[PieceLoad, bool]],
    ) -> None:
        self.problem, self.slivers, mesh, c = (
            problem,
            slivers,
            problem.mesh,
            problem.form.components,
        )
        recorder = Recorder(slivers, c)
        for load in in_cells:
            _near(load, recorder.cells).add_to(recorder)
        densities = recorder.densities()
        if problem.form.order == 2:
            densities.flux[...] = 0
        self._flat, self._true = np.zeros((2, *slivers.points.shape[:2], c))
        with together(mesh.comm):
            for on_sides, is_pressure in on_faces:
                self._add_face_load(on_sides, is_pressure)
            self._springs = _Springs(problem, slivers)
            for load in in_cells:
                if isinstance(load, ExactLoad):
                    self._add_exact(load)
        self.forces = self._true - self._flat - slivers.passed_on(densities, problem.scale)
        self._flux = slivers.on_true_faces(densities.flux)
        rollers = problem.data.faces(c, "roller")[slivers.cells, slivers.faces, 0]
        self._rolling = np.flatnonzero(rollers)
        self._free = ~problem.essential[slivers.cells, slivers.faces, None]
        self._across = self._weakly_held()
        self.applied = self.forces * self._free
        held, loaded = (
            (self.applied - self.forces).sum(axis=1),
            (self._true - self._flat).sum(axis=1),
        )
        self.account = Account(held, loaded, np.zeros((self._springs.count, c)), np.zeros(c))

    def make_compatible(self, functional: Functional) -> float:
        """As the null space's, for the polygon's load with `applied`.

        Its balance is judged with the forces at x*, which is where their moments are right.
        """
        slivers, null_space = self.slivers, self.problem.null_space
        if not null_space.floats:
            return 0.0
        judged, forces = (
            replace(functional, values=functional.values.copy()),
            self._true * self._free,
        )
        judged.add(slivers.cells, slivers.true_points.swapaxes(0, 1), forces.T)
        slivers.add_forces(judged, -forces)
        share = null_space.imbalance(judged)
        null_space.remove_load(functional)
        return share

    def with_solution(self, problem: Problem, field: Field) -> tuple[FloatArray, Account]:
        """The forces to apply beside `applied`, for a problem's solution with ghosts."""
        slivers, c = self.slivers, problem.form.components
        inner, bulk = Recorder(slivers, c), np.zeros(c)
        problem.add_stress(field, inner, inner.cells)
        with together(problem.mesh.comm):
            if (term := problem.surroundings.bulk) is not None:
                before = inner.densities().source
                rule = field.basis.rule(term.degree(field.mesh, field.basis))
                for batch in rule_batches(field.mesh, rule, inner.cells):
                    (pull,) = term.at(batch, [term.excess(field, batch)])
                    inner.add(batch.cells, batch.points, pull * batch.weights)
                bulk = slivers.integrals(before - inner.densities().source).sum(axis=0)
        densities, springs = inner.densities(), self._springs
        forces, (flat, true) = slivers.passed_on(densities, problem.scale), springs.of(field)
        np.add.at(forces, springs.rows, true - flat)

        # A roller pushes along the true normal, in which the flat face is not quite held.
        bearing, rows = np.zeros(forces.shape), self._rolling
        if len(rows):
            excess = slivers.on_true_faces(densities.flux) - self._flux - self._true
            np.subtract.at(excess, springs.rows, true)
            bearing[rows] = _along(unit(slivers.true_areas[rows]), excess[rows])
        applied = (forces + bearing) * self._free
        sprung = np.zeros((springs.count, c))
        sprung[springs.sources] = (true - flat).sum(axis=1)
        held = self.account.held + (applied - forces).sum(axis=1)
        if self._across is not None:
            held -= _along(self._across, self._on_rollers(applied)).sum(axis=1)
        return applied, Account(held, self.account.loaded, sprung, bulk)

    def split(self, forces: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """The parts of such forces that act on Eσ, and on σ itself.

        Where the form's own flux bears what acts along a roller's normals, all the rest must be
        tested as that flux is.
        """
        if self._across is None:
            return forces, None
        whole = self._on_rollers(forces)
        return forces - whole, whole - _along(self._across, whole)

    def resistance(self) -> FloatArray:
        """The springs' stiffness on each face, by its area; shape (n,). Rank-local."""
        springs = self._springs
        sizes = np.einsum("nqaa->n", springs.stiffness[0])
        return np.bincount(springs.rows, sizes, len(self.slivers)) / self.slivers.weights(
            False
        ).sum(1)

    def _add_face_load(self, load: PieceLoad, is_pressure: bool) -> None:
        slivers, mesh = self.slivers, self.slivers.mesh
        rows = slivers.rows(load.pieces.source)
        pieces, rows = load.pieces[np.flatnonzero(rows >= 0)], rows[rows >= 0]
        shares = pieces.measure / mesh.areas[pieces.cells, slivers.faces[rows]]
        for true, total in ((False, self._flat), (True, self._true)):
            batch = _batch(slivers, rows, true, pieces.source)
            values = load.density(batch, mesh.points(batch.cells, batch.points))
            forces = (values * batch.weights * shares).T
            if is_pressure and true:
                sizes = (forces * unit(slivers.areas[rows])).sum(axis=2, keepdims=True)
                forces = sizes * unit(slivers.true_areas[rows])
            total[rows] += forces

    def _add_exact(self, load: ExactLoad) -> None:
        """Such a load includes what makes up for the springs."""
        springs, mesh = self._springs, self.slivers.mesh
        values = [load.exact[0](mesh.points(b.cells, b.points)).T for b in springs.batches]
        for total, forces in zip((self._flat, self._true), springs.pull(values), strict=True):
            np.subtract.at(total, springs.rows, forces)

    def _weakly_held(self) -> FloatArray | None:
        """The normals of the rollers, if the form's own fluxes bear what acts along them."""
        jumps, slivers = self.problem.form.jumps, self.slivers
        if jumps.normals is None or jumps.average is None:
            return None
        normals = np.zeros(slivers.areas.shape)
        for face, (rows, points) in enumerate(slivers.runs(slivers.rule.points, slivers.faces)):
            normals[rows] = jumps.normals(slivers.cells[rows], face, points).T
        return normals

    def _on_rollers(self, forces: FloatArray) -> FloatArray:
        """These forces and all that are given, on the rollers' faces alone."""
        whole = np.zeros(forces.shape)
        whole[self._rolling] = ((forces + self.applied + self._flat) * self._free)[self._rolling]
        return whole


class _Springs:
    """The boundary's springs on the m sides that have slivers. Rank-local.

    Attributes:
        count, sources: The number of sides in their domain, and the places of these.
        rows: Their slivers, which may repeat.
        batches, stiffness: On the flat and on the true faces; the latter weighted, (m, q, c, c).
    """

    def __init__(self, problem: Problem, slivers: Slivers) -> None:
        term, c = problem.surroundings.boundary, problem.form.components
        rows = slivers.rows(np.empty(0, np.intp) if term is None else np.asarray(term.domain))
        self.count, self.sources = len(rows), np.flatnonzero(rows >= 0)
        self.rows = rows[self.sources]
        self.batches = [_batch(slivers, self.rows, true, self.sources) for true in (False, True)]
        self.stiffness = np.zeros((2, len(self.rows), slivers.points.shape[1], c, c))
        self._ambient = np.zeros(self.stiffness.shape[:-1])
        self._tables = [problem.form.basis.values(b.points.swapaxes(0, 1)) for b in self.batches]
        if term is None or not len(self.rows):
            return
        for k, batch in enumerate(self.batches):
            self.stiffness[k] = (term.stiffness(batch) * batch.weights).T
            if (ambient := term.ambient(batch)) is not None:
                self._ambient[k] = ambient.T
        is_normal = np.array([condition.normal for condition in problem.data.conditions])
        turned = is_normal[problem.surroundings.conditions[self.sources]]
        if turned.any():
            normals = unit(slivers.true_areas[self.rows[turned]])
            sizes = self.stiffness[1, turned]
            self.stiffness[1, turned] = np.einsum("nqcc,nqa,nqb->nqab", sizes, normals, normals)

    def of(self, field: Field) -> FloatArray:
        """`pull` on a field."""
        coefficients = field.coefficients[self.batches[0].cells].swapaxes(1, 2)
        return self.pull([table @ coefficients for table in self._tables])

    def pull(self, values: Sequence[FloatArray]) -> FloatArray:
        """Their forces (2, m, q, c) on the flat and the true faces, given the values there."""
        return np.einsum("knqab,knqb->knqa", self.stiffness, self._ambient - np.array(values))


def _batch(slivers: Slivers, rows: IntArray, true: bool, sources: IntArray) -> Batch:
    points = (slivers.true_points if true else slivers.points)[rows].swapaxes(0, 1)
    return Batch(slivers.cells[rows], points, slivers.weights(true)[rows].T, sources)


def _along(normals: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.asarray(normals * (normals * vectors).sum(axis=-1, keepdims=True))


def _near(load: Load, cells: IntArray) -> Load:
    """A load that is the same in these cells, and has only densities in cells."""
    if isinstance(load, CellLoad | PolynomialLoad):
        return replace(
            load, cells=cells if load.cells is None else np.intersect1d(load.cells, cells)
        )
    if isinstance(load, ExactLoad):
        return replace(load, form=load.form.without(Springs))
    return load
