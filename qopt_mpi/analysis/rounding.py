"""What rounding does to the matrix.

It acts like a spring on a stiff region that only far softer material holds, and on a plate's tiny
cells. A weak one shows in the residual, and can be corrected. A strong one pins the region, and the
solution looks sound.
"""

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.errors import SolverError
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.terms import Mass
from qopt_mpi.mesh.numbering import largest
from qopt_mpi.parallel import global_max, global_min, global_sum
from qopt_mpi.problems.base import Problem

# Smaller jumps of the coefficient pin nothing on a mesh that double precision can solve.
_JUMP = 1e5
# Cells below this share of a plate are tiny. Their spring may be so much stiffer than the plate.
_TINY, _STIFFER = 1e-4, 5.0


def pinning(problem: Problem) -> float:
    """About how much stiffer that spring is than the material around the region. Collective."""
    mesh, form, stiffness = problem.mesh, problem.form, problem.scale
    least = global_min(mesh.comm, stiffness.min(initial=np.inf))
    if global_max(mesh.comm, stiffness.max(initial=0.0)) < _JUMP * least:
        return 0.0
    beyond = mesh.across(stiffness)
    ratio = stiffness[:, None] / beyond
    joined = mesh.boundary | (np.maximum(ratio, 1 / ratio) < _JUMP)
    regions = problem.null_space.split(joined)
    parts, count = regions.parts, len(regions.counts)
    cells, faces = np.nonzero(~joined[mesh.owned])
    holding = np.zeros(count)
    np.maximum.at(holding, parts[cells], beyond[cells, faces])
    volumes = np.bincount(parts[mesh.owned], mesh.volumes[mesh.owned], count).astype(float)
    lengths = global_sum(mesh.comm, volumes) ** (1 / mesh.dim)
    holding = global_max(mesh.comm, holding) * lengths ** (mesh.dim - 2 * form.order)
    # The movement of each loose region that puts a unit of energy into the material around it.
    movement = np.zeros(count)
    loose = (regions.counts > 0) & (holding > 0)
    movement[loose] = holding[loose] ** -0.5
    return _spring(problem, movement[parts])


def check_tiny_cells(problem: Problem) -> None:
    """Raise SolverError if they would pin a plate where nothing holds it. Collective."""
    mesh = problem.mesh
    if problem.form.order == 1:
        return
    length = mesh.diagonal()
    tiny = mesh.volumes < (_TINY * length) ** 2
    if not global_max(mesh.comm, int(tiny.any())):
        return
    regions = problem.null_space.split(mesh.boundary | (tiny[:, None] == mesh.across(tiny)))
    loose = tiny & (regions.counts[regions.parts] == mesh.dim + 1)
    if _spring(problem, loose * length / np.sqrt(problem.scale)) > _STIFFER:
        cells = np.flatnonzero(loose[mesh.owned])
        share, place, _ = largest(
            mesh, length / np.sqrt(mesh.volumes[cells]), mesh.corners[cells, 0]
        )
        raise SolverError(
            f"the cells at {place} are {share:.0e} times smaller than the plate, which moves "
            "there: rounding would spoil the solution; refine less there, or use a lower degree"
        )


def _spring(problem: Problem, movement: FloatArray) -> float:
    """The rounding in the energy of a movement by local cell."""
    mesh, form = problem.mesh, problem.form
    shape = (mesh.n_local, form.components, form.basis.size)
    return rounding(
        problem, Field(mesh, form.basis, np.broadcast_to(movement[:, None, None], shape))
    )


def rounding(problem: Problem, solution: Field) -> float:
    """About how much rounding in the matrix changes b(U, U). Collective."""
    estimate = _second_order if problem.form.order == 1 else _fourth_order
    return float(np.finfo(float).eps * estimate(problem, solution))


def _second_order(problem: Problem, solution: Field) -> float:
    """Σ |entry| U², at worst."""
    mesh, penalty, total = problem.mesh, problem.form.jumps.penalty, 0.0
    for part in chunks(mesh.n_owned, solution.coefficients[:1].size):
        values = solution.coefficients[part]
        weights = penalty[part, :, 0] + problem.scale[part, None] / mesh.face_diameters[part]
        entries = np.einsum("nf,nf->n", weights, mesh.areas[part])
        entries = weighted(mesh, part, centre(mesh.dim), entries).ravel()
        total += float(entries @ np.einsum("nci,nci->n", values, values))
    return float(global_sum(mesh.comm, total) / solution.basis.size)


def _fourth_order(problem: Problem, solution: Field) -> float:
    """Each cell's entries, of size p⁴ Σ ω |F|³/(2|K|)², round on their own.

    With a foundation the rows cannot be made exact on constants, and may all round alike.
    """
    mesh, penalty, noise = problem.mesh, problem.form.jumps.penalty, 0.0
    power = 1 if problem.form.of_kind(Mass) else 2
    for part in chunks(mesh.n_owned, 3):
        lengths = mesh.face_diameters[part].T
        steepness = lengths / (2 * mesh.volumes[part])
        entries = (penalty[part, :, 0].T * lengths * steepness**2).sum(axis=0)
        shares = entries * solution.coefficients[part, 0, 1] ** 2
        noise += float((shares**power).sum())
    return float(solution.basis.degree**4 * global_sum(mesh.comm, noise) ** (1 / power))
