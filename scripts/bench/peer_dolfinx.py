"""The classical methods in DOLFINx 0.11."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

from bench.gmsh_meshes import gmsh_mesh
from bench.peer import Clock, peak_memory_mb, serve
from bench.rows import RTOL, Row
from bench.solvers import petsc_options
from bench.store import Report

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


def function_space(domain: mesh.Mesh, family: str, degree: int, vector: bool = False) -> Any:
    return fem.functionspace(domain, (family, degree, (domain.topology.dim,) if vector else None))


def make_mesh(row: Row) -> mesh.Mesh:
    if not row.unstructured:
        box = mesh.create_unit_square if row.dim == 2 else mesh.create_unit_cube
        return box(COMM, *[row.size] * row.dim)
    points, cells = np.empty((0, row.dim)), np.empty((0, row.dim + 1), dtype=np.int64)
    if COMM.rank == 0:
        arrays = gmsh_mesh(*row.gmsh)
        points, cells = arrays["points"], arrays["cells"]
    domain = ufl.Mesh(element("P", ("triangle", "tetrahedron")[row.dim - 2], 1, shape=(row.dim,)))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(COMM, cells, domain, points, partitioner)


def face_diameter(domain: mesh.Mesh) -> Any:
    return (ufl.FacetArea if domain.topology.dim == 2 else ufl.MaxFacetEdgeLength)(domain)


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
    family = "P" if row.penalty is None else "CR" if row.degree == 1 else "DG"
    space = function_space(domain, family, row.degree, vector=True)
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    s, t = (2 * ufl.sym(grad(w)) + row.lame_lambda * ufl.div(w) * ufl.Identity(row.dim)
            for w in (u, v))  # fmt: skip
    held = mesh.meshtags(domain, row.dim - 1, held_faces(row, domain), 1)
    inside, outside = dS(degree=2 * row.degree), ds(1, subdomain_data=held, degree=2 * row.degree)
    form = inner(s, grad(v)) * dx
    if family != "P":
        form += weight("+") * inner(jump(u), jump(v)) * inside + weight * inner(u, v) * outside
    if family == "DG":
        normal = row.lame_lambda / 2 * weight
        form += normal("+") * jump(u, n) * jump(v, n) * inside
        form -= (dot(avg(s) * n("+"), jump(v)) + dot(avg(t) * n("+"), jump(u))) * inside
        form += (normal * dot(u, n) * dot(v, n) - dot(s * n, v) - dot(t * n, u)) * outside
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


def held_faces(row: Row, domain: mesh.Mesh) -> np.ndarray:
    domain.topology.create_connectivity(row.dim - 1, row.dim)
    if row.free:
        return mesh.locate_entities_boundary(domain, row.dim - 1, lambda x: x[0] < 1e-9)
    return mesh.exterior_facet_indices(domain.topology)


def held_boundary(row: Row, space: fem.FunctionSpace) -> Any:
    dofs = fem.locate_dofs_topological(space, row.dim - 1, held_faces(row, space.mesh))
    return fem.dirichletbc(fem.Function(space), dofs)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    kept = np.abs(values) > 1e-12
    starts = np.append(0, np.cumsum(kept))[starts].astype(starts.dtype)
    rows = starts, columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), matrix.getBlockSizes(), csr=rows, comm=COMM)


def add_levels(ksp: PETSc.KSP, row: Row, space: fem.FunctionSpace, held: list[Any]) -> None:
    """Multigrid through the continuous space of the same degree, and the linear one."""
    vector = row.problem == "elasticity"
    degrees = sorted({1, row.degree if row.penalty else 1})
    spaces = [*(function_space(space.mesh, "P", degree, vector) for degree in degrees), space]
    ksp.pc.setType("mg")
    ksp.pc.setMGLevels(len(spaces))
    for level in range(1, len(spaces)):
        embedding = petsc.interpolation_matrix(*spaces[level - 1 : level + 1])
        embedding.assemble()
        if held and spaces[level] is space:
            dofs, owned = held[0].dof_indices()
            embedding.zeroRows(dofs[:owned] + embedding.owner_range[0], 0.0)
        ksp.pc.setMGInterpolation(level, without_zeros(embedding))
    ksp.setFromOptions()
    if vector:
        ksp.setUp()
        coarse = ksp.pc.getMGCoarseSolve().getOperators()[0]
        coarse.setBlockSize(row.dim)
        coarse.setNearNullSpace(rigid_motions(spaces[0], coarse))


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


def solve(row: Row, solver: str) -> Report | None:
    COMM.barrier()
    clock = Clock()
    domain = make_mesh(row)
    x = ufl.SpatialCoordinate(domain)
    weight = (row.penalty or 0) / face_diameter(domain)
    space, *forms = FORMS[row.problem](row, domain, weight, 1 + x[0] * x[1])
    form, load = (fem.form(each, jit_options=JIT) for each in forms)
    held = [] if space.ufl_element().discontinuous else [held_boundary(row, space)]

    matrix = petsc.assemble_matrix(form, bcs=held)
    matrix.assemble()
    if row.problem == "elasticity" and solver.startswith("gamg"):
        matrix.setNearNullSpace(rigid_motions(space, matrix))
    right_side = petsc.assemble_vector(load)
    right_side.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(right_side, held)

    ksp = make_solver(matrix, solver, row.dim, RTOL)
    if solver.startswith("auxiliary"):
        add_levels(ksp, row, space, held)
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


def solve_compiled(row: Row, solver: str) -> Report | None:
    """Solve on a tiny box first, which compiles the forms outside the clock."""
    solve(replace(row, size=4, unstructured=False), solver)
    return solve(row, solver)


if __name__ == "__main__":
    serve(solve_compiled)
