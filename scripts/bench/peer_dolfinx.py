"""The classical methods in DOLFINx 0.11."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

from bench.peer import Clock, Report, peak_memory_mb, serve
from bench.rows import RTOL, Row
from bench.solvers import petsc_options

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


def function_space(domain: mesh.Mesh, family: str, degree: int, vector: bool = False) -> Any:
    return fem.functionspace(domain, (family, degree, (domain.topology.dim,) if vector else None))


def make_mesh(row: Row, folder: Path) -> mesh.Mesh:
    if not row.unstructured:
        box = mesh.create_unit_square if row.dim == 2 else mesh.create_unit_cube
        return box(COMM, *[row.size] * row.dim)
    points, cells = np.empty((0, 3)), np.empty((0, 4), dtype=np.int64)
    if COMM.rank == 0:
        with np.load(folder / "cube.npz") as arrays:
            points, cells = arrays["points"], arrays["cells"]
    domain = ufl.Mesh(element("Lagrange", "tetrahedron", 1, shape=(3,)))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(COMM, cells, domain, points, partitioner)


def face_diameter(domain: mesh.Mesh) -> Any:
    """DOLFINx 0.5 computes MaxFacetEdgeLength wrongly in 3D, so take the edges themselves."""
    if domain.topology.dim == 2:
        return ufl.FacetArea(domain)
    jacobian = ufl.classes.FacetJacobian(domain)
    a, b = jacobian[:, 0], jacobian[:, 1]
    return ufl.sqrt(ufl.max_value(ufl.max_value(dot(a, a), dot(b, b)), dot(a - b, a - b)))


def poisson(row: Row, domain: mesh.Mesh, weight: Any, load: Any) -> tuple[Any, Any, Any]:
    space = function_space(domain, "DG", row.degree)
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    form = inner(grad(u), grad(v)) * dx
    form += (
        weight("+") * jump(u) * jump(v)
        - dot(avg(grad(u)), n("+")) * jump(v)
        - dot(avg(grad(v)), n("+")) * jump(u)
    ) * dS(degree=2 * row.degree)
    form += (weight * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds(degree=2 * row.degree)
    return space, form, load * v * dx


def elasticity(row: Row, domain: mesh.Mesh, weight: Any, load: Any) -> tuple[Any, Any, Any]:
    space = function_space(domain, "CR", 1, vector=True)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = 2 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx
    form += row.lame_lambda * ufl.div(u) * ufl.div(v) * dx
    form += weight("+") * inner(jump(u), jump(v)) * dS(degree=2)
    form += weight * inner(u, v) * ds(degree=2)
    return space, form, inner(ufl.as_vector([load] * row.dim), v) * dx


def plate(row: Row, domain: mesh.Mesh, weight: Any, load: Any) -> tuple[Any, Any, Any]:
    space = function_space(domain, "Lagrange", row.degree)
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    u_n, v_n = dot(grad(u), n), dot(grad(v), n)
    u_nn, v_nn = dot(grad(grad(u)) * n, n), dot(grad(grad(v)) * n, n)
    u_jump, v_jump = jump(grad(u), n), jump(grad(v), n)
    form = inner(grad(grad(u)), grad(grad(v))) * dx
    form += (weight("+") * u_jump * v_jump - avg(u_nn) * v_jump - u_jump * avg(v_nn)) * dS
    form += (weight * u_n * v_n - u_nn * v_n - u_n * v_nn) * ds
    return space, form, load * v * dx


FORMS = {"poisson": poisson, "elasticity": elasticity, "plate": plate}


def held_boundary(space: fem.FunctionSpace) -> Any:
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    faces = mesh.exterior_facet_indices(topology)
    dofs = fem.locate_dofs_topological(space, topology.dim - 1, faces)
    return fem.dirichletbc(fem.Function(space), dofs)


def rigid_motions(space: fem.FunctionSpace, matrix: PETSc.Mat) -> PETSc.NullSpace:
    dim = space.mesh.topology.dim
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dim]
    coordinates = matrix.createVecRight()
    coordinates.array[:] = points.ravel()
    return PETSc.NullSpace().createRigidBody(coordinates)


def make_solver(matrix: PETSc.Mat, solver: str, dim: int, rtol: float) -> PETSc.KSP:
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    krylov = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": rtol}
    options = PETSc.Options(f"{solver}_")
    for key, value in (krylov | petsc_options(solver, dim)).items():
        options[key] = value
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(f"{solver}_")
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    PETSc.Options()["options_left"] = False
    return ksp


def solve(row: Row, solver: str, folder: Path) -> Report | None:
    COMM.barrier()
    clock = Clock()
    domain = make_mesh(row, folder)
    x = ufl.SpatialCoordinate(domain)
    weight = row.penalty / face_diameter(domain)
    space, *forms = FORMS[row.problem](row, domain, weight, 1 + x[0] * x[1])
    form, load = (fem.form(each, jit_options=JIT) for each in forms)
    held = [] if row.problem == "poisson" else [held_boundary(space)]

    matrix = petsc.assemble_matrix(form, bcs=held)
    matrix.assemble()
    if row.problem == "elasticity" and solver.startswith("gamg"):
        matrix.setNearNullSpace(rigid_motions(space, matrix))
    right_side = petsc.assemble_vector(load)
    right_side.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(right_side, held)

    ksp = make_solver(matrix, solver, row.dim, RTOL)
    solution = right_side.duplicate()
    ksp.solve(right_side, solution)
    COMM.barrier()
    report = clock.read()

    if ksp.getConvergedReason() <= 0:
        raise SystemExit(f"not converged (reason {ksp.getConvergedReason()})")
    report |= {
        "dofs": solution.size,
        "iterations": ksp.getIterationNumber(),
        "work": right_side.dot(solution),
        "memory_mb": COMM.allreduce(peak_memory_mb()),
    }
    return report if COMM.rank == 0 else None


def solve_compiled(row: Row, solver: str, folder: Path) -> Report | None:
    """Solve on a tiny box first, which compiles the forms outside the clock."""
    solve(replace(row, size=4, unstructured=False), solver, folder)
    return solve(row, solver, folder)


if __name__ == "__main__":
    serve(solve_compiled)
