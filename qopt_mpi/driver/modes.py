"""The command `modes`: natural frequencies and their shapes. All collective."""

from dataclasses import replace
from math import pi, sqrt
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from qopt_mpi.analysis.correction import solve_accurately
from qopt_mpi.analysis.modes import lowest_modes
from qopt_mpi.arrays import FloatArray
from qopt_mpi.case import Case
from qopt_mpi.driver.contents import held_marks
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.limits import check_finite
from qopt_mpi.driver.paths import check_case_outputs
from qopt_mpi.driver.report import describe
from qopt_mpi.driver.run import CaseLike, as_case, open_mesh
from qopt_mpi.driver.selection import anywhere
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.fields import Field
from qopt_mpi.formula import Value
from qopt_mpi.jit.compiler import fallback_notes
from qopt_mpi.output.result import Contents, writing_result
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.parallel.communicator import private
from qopt_mpi.problems.base import Problem
from qopt_mpi.solvers.eigen import slepc

_MOST_MODES = 1000
# The products need be no more exact than this many times the tolerance of a solve.
_LOOSER = 10
# A mode with more than this share of its energy in the jumps between cells is not resolved.
_ROUGH = 0.25


def modes(case: CaseLike, count: int = 6, comm: MPI.Comm | None = None) -> dict[str, Any]:
    """The report of the `modes` command; see `solve` for `case` and `comm`. Collective.

    The shapes go to `modes_file`, if the case has a result file.
    """
    comm = private(comm)
    watch, case = Stopwatch(comm), as_case(comm, case)
    if not isinstance(count, Integral) or not 1 <= count <= _MOST_MODES:
        raise InputError(f"modes: the count is a whole number from 1 to {_MOST_MODES}, not {count}")
    if case.method.variant == "nip":
        raise InputError('modes: method.variant = "nip" is not symmetric; use "sip"')
    with together(comm):
        slepc()
    case = replace(case, output=replace(case.output, file=modes_file(case), csv=None))
    check_case_outputs(comm, case, {})
    case, source = open_mesh(comm, case, watch)
    with watch.phase("mesh"):
        mesh = source.build(case.mesh.refine, case)
    with Discretisation(_at_rest(case), mesh, watch, 3 * count + 15) as shared:
        problem, density, outcomes = shared.problem, _density(case, shared.problem), []

        def solve(right_side: FloatArray) -> Field:
            solved = solve_accurately(shared.preconditioner, solver, right_side, has_forces=False)
            outcomes.append((solved.outcome.name, solved.outcome.iterations))
            return solved.field

        with shared.solving() as solver:
            found = lowest_modes(problem, density, solve, int(count))
    shapes = [_signed(shape).with_ghosts() for _, shape in found]
    values = [value for value, _ in found]
    name = outcomes[-1][0] if outcomes else "none"
    report = {
        **describe(case, problem),
        "solver": {
            "name": name,
            "iterations": sum(n for _, n in outcomes),
            "solves": len(outcomes),
            "converged": True,
        },
        "modes": [
            {"eigenvalue": v, "omega": sqrt(v), "frequency": sqrt(v) / (2 * pi)} for v in values
        ],
        "notes": [
            *source.notes,
            *shared.notes,
            *problem.notes,
            *_notes(case, problem, values, shapes),
            *fallback_notes(comm),
        ],
    }
    check_finite(report)
    if case.output.file is not None:
        names, marks = [str(k + 1) for k in range(count)], held_marks(case, problem)
        degree = case.output.degree or max(case.method.degree, 3 * (case.problem == "plate"))
        with (
            watch.phase("output"),
            writing_result(case.output.file, mesh, case.resolved(), names) as result,
        ):
            for shape in shapes:
                fields = {"solution": shape, "smoothed": problem.smoother.apply(shape)}
                result.add(
                    Contents(
                        degree, {"smoothed": fields["smoothed"].evaluate}, {}, fields, {}, marks
                    )
                )
            result.report = report | watch.report()
    return report | watch.report()


def modes_file(case: Case) -> Path | None:
    """The file that the case names or, so that its solution is kept, NAME-modes.vtkhdf."""
    file, given = case.output.file, case.origin.data.get("output", {}).get("file", True)
    return file and (
        case.origin.folder / f"{case.origin.name}-modes.vtkhdf" if given is True else file
    )


def _at_rest(case: Case) -> Case:
    """The case with all that it holds held at zero."""

    def zero(value: Value) -> Value:
        return Value.constant(np.zeros(value.shape), value.key)

    boundaries = (
        replace(b, value=zero(b.value), slope=b.slope and zero(b.slope)) for b in case.boundaries
    )
    return replace(
        case,
        boundaries=tuple(boundaries),
        supports=tuple(replace(each, value=zero(each.value)) for each in case.supports),
        loads=(),
        solver=replace(case.solver, rtol=min(_LOOSER * case.solver.rtol, 1e-5)),
    )


def _density(case: Case, problem: Problem) -> Coefficient:
    """The weight ρ: the capacity, the density, or the plate's mass by area."""
    mesh, material = problem.mesh, problem.data.material
    if case.problem == "poisson":
        return material.get("capacity") or Coefficient(np.ones(mesh.n_local))
    factors = []
    for name in ("density", "thickness")[: 1 + (case.problem == "plate")]:
        if name not in material or anywhere(mesh, np.isnan(material[name].by_cell)):
            raise InputError(f"modes: the mass needs material.{name}, in every region")
        factors.append(material[name])

    def product(cells: Any, points: FloatArray) -> FloatArray:
        return np.prod(np.broadcast_arrays(*(each(cells, points) for each in factors)), axis=0)

    varies = any(each.varies for each in factors)
    return Coefficient(
        np.prod([each.by_cell for each in factors], axis=0), product if varies else None
    )


def _signed(shape: Field) -> Field:
    """With the sign that makes a fixed functional positive, whatever the partition."""
    mesh = shape.mesh
    weights = np.exp(
        np.sin(1.0 + mesh.ids[mesh.owned, None] + np.arange(shape.coefficients.shape[1]) / 2)
    )
    total = global_sum(mesh.comm, float(np.einsum("nci,nc->", shape.coefficients, weights)))
    return Field(mesh, shape.basis, shape.coefficients * (1 if total >= 0 else -1))


def _notes(case: Case, problem: Problem, values: list[float], shapes: list[Field]) -> list[str]:
    mesh, notes = problem.mesh, []
    jumps = global_sum(mesh.comm, [float(problem.form.jumps.energy(each).sum()) for each in shapes])
    if len(rough := np.flatnonzero((jumps > _ROUGH * np.array(values)) & (np.array(values) > 0))):
        notes.append(
            f"the mesh does not resolve mode {rough[0] + 1}, so from there on the frequencies may "
            "be far off; refine it, or raise method.degree"
        )
    if mesh.cells.offsets is not None:
        notes.append(
            "modes are those of the polygon, not of its curved shape; `refine` brings them nearer"
        )
    if mesh.axisymmetric:
        notes.append("these are only the modes that are symmetric about the axis")
    if case.adapt is not None:
        notes.append("modes are computed on the case's own mesh: [adapt] is for `solve`")
    if case.sweep is not None:
        notes.append("modes are computed for the first case of [sweep] only")
    return notes
