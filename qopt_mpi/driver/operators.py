"""A case's matrices and smoother, and repeated solves, for use from Python. All collective."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.case import Case, with_parameters
from qopt_mpi.driver.contents import solution_contents
from qopt_mpi.driver.report import make_report
from qopt_mpi.driver.result import Result, solved_result
from qopt_mpi.driver.run import CaseLike, as_case, open_mesh
from qopt_mpi.driver.series import Series
from qopt_mpi.driver.solution import LoadCase
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.errors import InputError
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.fem.terms import LowerOrder, Pin
from qopt_mpi.linalg.csr import from_rows, padded_rows
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import together
from qopt_mpi.parallel.communicator import private
from qopt_mpi.smoothers.matrix import smoother_matrix

# Whoever keeps a set-up means to solve often.
_SOLVES = 100


@contextmanager
def discretise(case: CaseLike, comm: MPI.Comm | None = None) -> Iterator["Discrete"]:
    """A case on its mesh, for a `with` block; see `solve` for the arguments. Collective."""
    comm = private(comm)
    watch = Stopwatch(comm)
    case, source = open_mesh(comm, as_case(comm, case), watch)
    if case.adapt is not None:
        raise InputError(
            "discretise keeps one mesh: solve with [adapt] first, and use its result as mesh.file"
        )
    with watch.phase("mesh"):
        mesh = source.build(case.mesh.refine, case)
    discrete = Discrete(case, mesh, watch, list(source.notes))
    try:
        with discrete._scope:
            yield discrete
    finally:
        discrete._is_open = False


class Discrete:
    """What `discretise` gives. Every attribute is collective at its first use.

    Matrices are SciPy's on one rank, and PETSc's on several, which last as long as the block.
    Vectors are arrays of this rank's rows. All belong to the case's own parameters.

    Smoothed functions are given by their values at the `nodes` of every cell.
    """

    def __init__(self, case: Case, mesh: Mesh, watch: Stopwatch, notes: list[str]) -> None:
        self._case, self._mesh, self._watch, self._notes = case, mesh, watch, notes
        self._scope, self._is_open = PetscScope(), True
        self._series = self._scope.enter_context(Series(case, mesh, watch, _SOLVES))
        self._first = self._series.discretisation
        self._problem, form = self._first.problem, self._first.problem.form
        self._smooth = Space(form.mesh, self._problem.smoother.basis, form.components)
        self._broken = Space(form.mesh, form.basis, form.components)

    def solve(self, parameters: Mapping[str, float | str] | None = None) -> Result:
        """Solve with other values of some [parameters]. It writes no file.

        Only what they touch is done again; they must leave the mesh alone.
        """
        self._check_open()
        with together(self._mesh.comm):
            given = {} if parameters is None else parameters
            case = with_parameters(self._case, given)
        if len(set(self._mesh.comm.allgather(repr(case.parameters)))) > 1:
            raise InputError("solve: all ranks must pass the same parameters")
        if case.mesh is not self._case.mesh:
            raise InputError("solve: these parameters change [mesh], which `discretise` keeps")
        solution = self._series.solve(case)
        report = make_report(solution, self._notes) | self._watch.report()
        return solved_result(
            report, case.resolved(), self._mesh, partial(solution_contents, solution)
        )

    @cached_property
    def matrix(self) -> Any:
        """Of b, with a row for each test function. It is singular if a part floats."""
        self._check_open()
        problem, keep = self._problem, self._scope.keep
        plain = self._first.preconditioner.system(problem.form.without(Pin)).matrix(self._scope)
        matrix = keep(plain.convert("aij", keep(PETSc.Mat())))
        for term in () if problem.is_plain else problem.form.of_kind(LowerOrder):
            mass, rest = self._blocks([term]), keep(self._inclusion.copy())
            rest.axpy(-1, self._smoother)
            for factor, part in (
                (1, self._smoother),
                (term.is_stabilised, rest),
                (-1, self._inclusion),
            ):
                matrix.axpy(factor, keep(part.transposeMatMult(keep(mass.matMult(part)))))
        return self._public(matrix)

    @cached_property
    def smoother(self) -> Any:
        """E, from the unknowns to a smoothed function, with zero boundary values."""
        return self._public(self._smoother)

    @cached_property
    def inclusion(self) -> Any:
        """From the unknowns to the values of σ itself at the nodes."""
        return self._public(self._inclusion)

    @cached_property
    def energy(self) -> Any:
        """The matrix of Σ_K a_K(v, w), for functions given at the nodes."""
        terms = (term.conforming() for term in self._problem.form.without(LowerOrder).terms)
        return self._public(self._blocks([term for term in terms if term is not None]))

    @cached_property
    def nodes(self) -> FloatArray:
        """Shape (cells of this rank, m, dim). A function's rows go by cell, component and node."""
        return self._mesh.points(self._mesh.owned, self._smooth.basis.nodes).T.copy()

    @property
    def load(self) -> FloatArray:
        """<f, φ> for the nodal functions φ."""
        return self._load_case.functional.values.ravel().copy()

    @property
    def right_side(self) -> FloatArray:
        """Eᵀ `load`, and the terms of boundary values."""
        return self._load_case.right_side.copy()

    @cached_property
    def _load_case(self) -> LoadCase:
        return LoadCase(self._first, flat=True)

    @cached_property
    def _smoother(self) -> PETSc.Mat:
        self._check_open()
        return self._on_space(smoother_matrix(self._problem.smoother, self._broken, self._smooth))

    @cached_property
    def _inclusion(self) -> PETSc.Mat:
        table = np.kron(
            np.eye(self._broken.components), self._broken.basis.values(self._smooth.basis.nodes)
        )
        blocks = np.broadcast_to(
            table * (np.abs(table) > 1e-14), (self._mesh.n_owned, *table.shape)
        )
        return self._on_space(self._diagonal(blocks, self._broken))

    def _on_space(self, on_broken: PETSc.Mat) -> PETSc.Mat:
        space, keep = self._problem.space, self._scope.keep
        if not isinstance(space, MappedSpace):
            return keep(on_broken)
        return keep(keep(on_broken).matMult(keep(_into_broken(space, self._broken))))

    def _blocks(self, terms: list[Any]) -> PETSc.Mat:
        form = replace(self._problem.form, basis=self._smooth.basis)
        size = form.components * form.basis.size
        blocks = np.empty((self._mesh.n_owned, size, size))
        with together(self._mesh.comm):
            for part in chunks(len(blocks), size * size):
                blocks[part] = form.cell_blocks(part, terms)
        return self._scope.keep(self._diagonal(blocks, self._smooth))

    def _diagonal(self, blocks: FloatArray, columns: Space) -> PETSc.Mat:
        self._check_open()
        _, height, width = blocks.shape
        numbers = (
            (columns.start + np.arange(columns.size)).reshape(-1, width).repeat(height, axis=0)
        )
        rows = padded_rows(numbers, blocks.reshape(-1, width), columns.global_size)
        return from_rows(rows, self._smooth, columns)

    def _public(self, matrix: PETSc.Mat) -> Any:
        if self._mesh.comm.size > 1:
            return matrix
        return sparse.csr_matrix(matrix.getValuesCSR()[::-1], matrix.getSize())

    def _check_open(self) -> None:
        if not self._is_open:
            raise InputError("this is possible only inside the `with` block of `discretise`")


def _into_broken(space: MappedSpace, broken: Space) -> PETSc.Mat:
    """The matrix of `space.field`."""
    numbers, size = space.numbers[space.mesh.owned], space.basis.size
    shapes = np.eye(size) if space.shapes is None else space.shapes
    columns = numbers.reshape(-1, shapes.shape[1]).repeat(size, axis=0)
    values = np.tile(shapes, (len(numbers) * space.components, 1))
    return from_rows(padded_rows(columns, values, space.global_size), broken, space)
