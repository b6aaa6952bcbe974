"""The jobs in DOLFINx 0.11, with conforming elements."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import avg, dot, dS, dx, grad, inner, jump

from bench import jobs, marking
from bench.choices import adaptive, uniform
from bench.integrals import Piecewise, lattice
from bench.jobs import Answer, Choice, Job
from bench.peer_dolfinx import JIT, make_solver, rigid_motions
from scripts.evidence.meshes import Arrays

FAILURE = (PETSc.Error, RuntimeError)
form = partial(fem.form, jit_options=JIT)


def ladders(job: Job, side: str) -> list[list[Choice]]:
    """The solvers are those of solvers.py."""
    direct, amg = ["cholmod", "mumps"], ["hypre", "gamg-sor", "jacobi"]
    # fmt: off
    return {
        "l-shape": lambda: adaptive(
            degree=[5, 4, 6, 7], solver=["cholmod"], bulk=[0.9, 0.99], again=[6, 3, 0]),
        "prism": lambda: adaptive(degree=[3, 4], solver=["hypre", "jacobi", "cholmod"],
                                  bulk=[0.8, 0.5]),
        "cube": lambda: uniform({1: range(6, 8), 0: range(9, 10)}, solver=["jacobi", "hypre"]),
        "cantilever": lambda: uniform({0: range(2, 4)}, solver=direct + amg[:2]),
        "vessels": lambda: adaptive(degree=[3, 4], solver=["jacobi", "hypre"], points=[2],
                                    bulk=[0.5, 0.8])
        + uniform({0: range(3, 6), 1: range(3, 5)}, solver=["jacobi"], points=[2],
                  local=[2, 3, 1]),
        "le10": lambda: uniform({0: range(2, 6)}, solver=direct, local=[2, 3, 1, 4]),
        "slab": lambda: uniform({0: range(3, 8), 1: range(3, 7)}, solver=direct),
    }[job.name]()
    # fmt: on


def make_mesh(arrays: Arrays, choice: Choice, probes: Any = ()) -> mesh.Mesh:
    points, cells = arrays["points"], arrays["cells"]
    dim = points.shape[1]
    shape = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    domain = mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(shape), points)
    for _ in range(choice.get("refine", 0)):
        domain.topology.create_entities(1)
        domain = mesh.uniform_refine(domain)
    for _ in range(choice.get("local", 0)):
        domain = bisected(domain, marking.near(corners_of(domain), probes))
    return domain


def faces(domain: mesh.Mesh, level: Callable[..., Any], dim: int | None = None) -> np.ndarray:
    dim = domain.topology.dim - 1 if dim is None else dim
    found = mesh.locate_entities_boundary(domain, dim, lambda x: np.abs(level(*x)) < 1e-9)
    domain.topology.create_connectivity(dim, domain.topology.dim)
    return found


def held(values: fem.Function, level: Callable[..., Any] = lambda x, *_: 0 * x) -> Any:
    """Holds the function's values on the faces where the level is zero; by default on all."""
    space = values.function_space
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, faces(space.mesh, level))
    return fem.dirichletbc(values, dofs)


class System:
    """An assembled form, with its factors or its preconditioner."""

    def __init__(self, integrals: Any, bcs: list[Any], solver: str, rtol: float) -> None:
        self.form, self.bcs = form(integrals), bcs
        self.space = space = integrals.arguments()[0].ufl_function_space()
        matrix = petsc.assemble_matrix(self.form, bcs=bcs)
        matrix.assemble()
        if space.value_size > 1 and solver.startswith("gamg"):
            matrix.setNearNullSpace(rigid_motions(space, matrix))
        self.ksp = make_solver(matrix, solver, space.mesh.topology.dim, rtol)

    def solve(self, load: np.ndarray, lift: bool = False) -> fem.Function:
        if lift:
            fem.apply_lifting(load, [self.form], [self.bcs])
        for bc in self.bcs:
            bc.set(load)
        u = fem.Function(self.space)
        self.ksp.solve(PETSc.Vec().createWithArray(load, comm=MPI.COMM_SELF), u.x.petsc_vec)
        return u


def assembled(integrals: Any) -> np.ndarray:
    return fem.assemble_vector(form(integrals)).array


def indicators(u: fem.Function, degree: int, source: Any) -> np.ndarray:
    """The residual's, squared, for Poisson's equation."""
    domain = u.function_space.mesh
    w, h = ufl.TestFunction(fem.functionspace(domain, ("DG", 0))), ufl.CellDiameter(domain) / degree
    inside = (h * (source + ufl.div(grad(u)))) ** 2 * w * dx(degree=2 * degree - 4)
    across = avg(h) * jump(grad(u), ufl.FacetNormal(domain)) ** 2 * avg(w)
    return assembled(inside + across * dS(degree=2 * degree - 2))


def bisected(domain: mesh.Mesh, marks: np.ndarray) -> mesh.Mesh:
    topology, cells = domain.topology, np.flatnonzero(marks).astype(np.int32)
    topology.create_connectivity(topology.dim, 1)
    edges = mesh.compute_incident_entities(topology, cells, topology.dim, 1)
    return mesh.refine(domain, edges, None)[0]


def refined(domain: mesh.Mesh, squares: np.ndarray, choice: Choice) -> mesh.Mesh:
    """`again` times more at the worst vertex, which saves steps at a corner."""
    worst = domain.geometry.x[marking.worst_vertex(squares, domain.geometry.dofmaps[0])]
    domain = bisected(domain, marking.bulk(squares, choice["bulk"]))
    for _ in range(choice.get("again", 0)):
        at_worst = (domain.geometry.x == worst).all(axis=1)
        domain = bisected(domain, at_worst[domain.geometry.dofmaps[0]].any(axis=1))
    return domain


def corners_of(domain: mesh.Mesh) -> np.ndarray:
    return domain.geometry.x[domain.geometry.dofmaps[0], : domain.topology.dim]


def piecewise(u: fem.Function, degree: int) -> Piecewise:
    space = u.function_space
    points = np.ascontiguousarray(lattice(space.mesh.topology.dim, degree)[:, 1:])
    cells = np.arange(len(space.dofmap.list), dtype=np.int32)
    table = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
    return Piecewise(corners_of(space.mesh), u.x.array[space.dofmap.list[cells]] @ table.T, degree)


def poisson(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    domain, degree = make_mesh(arrays, choice), choice["degree"]
    while True:
        space, source = fem.functionspace(domain, ("P", degree)), float(job.name == "l-shape")
        trial, v, values = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
        if job.name == "cube":
            a, b, c = (ufl.sin(3 * np.pi * each) for each in ufl.SpatialCoordinate(domain))
            source = 27 * np.pi**2 * a * b * c
        if job.name == "prism":
            values.interpolate(lambda x: (1 + x[2]) * jobs.corner_function(x[0], x[1], np))
            load = np.zeros_like(values.x.array)
        else:
            load = assembled(source * v * dx(degree=2 * degree))
        stiffness = dot(grad(trial), grad(v)) * dx
        system = System(stiffness, [held(values)], choice["solver"], job.target / 30)
        u = system.solve(load, lift=job.name == "prism")
        yield Answer(len(load), partial(piecewise, u, degree))
        if "bulk" not in choice:
            return
        domain = refined(domain, indicators(u, degree, source), choice)


def located(domain: mesh.Mesh, points: Any) -> tuple[np.ndarray, np.ndarray]:
    """A cell for each point, and the point in the reference cell."""
    points = np.array(points, float)
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 3, padding=1e-9), points)
    owners, corners = np.repeat(np.arange(len(points)), np.diff(near.offsets)), corners_of(domain)
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])[near.array]
    inside = np.einsum("ni,nij->nj", points[owners] - corners[near.array, 0], inverses)
    depth = np.minimum(inside.min(axis=1), 1 - inside.sum(axis=1))
    best = np.lexsort((-depth, owners))[near.offsets[:-1]]
    return near.array[best], inside[best]


def point_loads(space: fem.FunctionSpace, points: Any, values: np.ndarray) -> np.ndarray:
    cells, inside = located(space.mesh, points)
    shares = space.element.basix_element.tabulate(0, inside)[0, :, :, 0] * values[:, None]
    size = space.dofmap.index_map.size_local
    return np.bincount(space.dofmap.list[cells].ravel(), shares.ravel(), size)


def vessels(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    domain, degree = make_mesh(arrays, choice, job.probes), choice["degree"]
    sources, ratio = jobs.vessel_points(choice["points"]), jobs.PERFUSION / jobs.TISSUE
    while True:
        space = fem.functionspace(domain, ("P", degree))
        trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        integrals = jobs.TISSUE * dot(grad(trial), grad(v)) * dx(degree=2 * degree - 2)
        integrals += jobs.PERFUSION * trial * v * dx(degree=2 * degree)
        system = System(integrals, [held(fem.Function(space))], choice["solver"], job.target / 30)
        u = system.solve(point_loads(space, *sources))
        values = u.eval(job.probes, located(domain, job.probes)[0]).ravel()
        yield Answer(len(u.x.array), values)
        if "bulk" not in choice:
            return
        dual = system.solve(point_loads(space, job.probes, 1 / values))
        own, other = (indicators(each, degree, -ratio * each) for each in (u, dual))
        domain = refined(domain, np.sqrt(own * other), choice)


def stress(u: Any) -> Any:
    mu = jobs.YOUNG / (2 + 2 * jobs.POISSON)
    lame = 2 * mu * jobs.POISSON / (1 - 2 * jobs.POISSON)
    return 2 * mu * ufl.sym(grad(u)) + lame * ufl.div(u) * ufl.Identity(3)


def elastic(job: Job, space: Any, bcs: list[Any], loaded: np.ndarray, choice: Choice) -> Any:
    """The stress under a unit load downwards on some faces."""
    trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    integrals = inner(stress(trial), grad(v)) * dx(degree=2 * choice["degree"] - 2)
    system = System(integrals, bcs, choice["solver"], job.target / 10)
    ds = ufl.ds(domain=space.mesh, subdomain_data=mesh.meshtags(space.mesh, 2, loaded, 1))
    return stress(system.solve(assembled(-v[2] * ds(1))))


def value_at(expression: Any, domain: mesh.Mesh, cell: np.ndarray, inside: np.ndarray) -> float:
    return fem.Expression(expression, inside, MPI.COMM_SELF).eval(domain, cell).item()


def cantilever(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    domain = make_mesh(arrays, choice)
    space = fem.functionspace(domain, ("P", choice["degree"], (3,)))
    wall, tip = held(fem.Function(space), lambda x, *_: x), faces(domain, lambda x, *_: x - 1000)
    sigma = elastic(job, space, [wall], tip, choice)
    wanted = value_at(sigma[0, 0], domain, *located(domain, job.probes))
    yield Answer(3 * space.dofmap.index_map.size_local, wanted)


def le10(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    """On the block, whose cells are then curved by the exact map."""
    block = make_mesh(arrays, choice, [[0, 0, 0.3]])
    corner, top = located(block, [[0, 0, 0.3]]), faces(block, lambda s, a, z: z - 0.3)
    outer = faces(block, lambda s, *_: s - 1)
    holds = [
        (2, np.union1d(outer, faces(block, lambda s, a, z: a - np.pi / 2))),
        (2, np.union1d(outer, faces(block, lambda s, a, z: a))),
        (1, faces(block, lambda s, a, z: np.hypot(s - 1, z), 1)),
    ]
    variant = basix.LagrangeVariant.gll_warped
    shape = fem.coordinate_element(mesh.CellType.tetrahedron, min(choice["degree"], 3), variant)
    domain = fem.interpolate_geometry(block, shape)
    domain.geometry.x[:] = np.column_stack(jobs.ellipses(*domain.geometry.x.T, np))
    space = fem.functionspace(domain, ("P", choice["degree"], (3,)))
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(k), *hold), space.sub(k))
        for k, hold in enumerate(holds)
    ]
    sigma = elastic(job, space, bcs, top, choice)
    yield Answer(3 * space.dofmap.index_map.size_local, value_at(sigma[1, 1], domain, *corner))


def slab(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    """By the C0 interior penalty method."""
    domain, degree, nu = make_mesh(arrays, choice), choice["degree"], jobs.SLAB["poisson"]
    rigidity = jobs.SLAB["young"] * jobs.SLAB["thickness"] ** 3 / (12 * (1 - nu**2))
    space, n = fem.functionspace(domain, ("P", degree)), ufl.FacetNormal(domain)
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    m_w, m_v = ((1 - nu) * grad(grad(f)) + nu * ufl.div(grad(f)) * ufl.Identity(2) for f in (w, v))
    kink_w, kink_v = jump(grad(w), n), jump(grad(v), n)
    edges = 2 * degree**2 / avg(ufl.CellDiameter(domain)) * kink_w * kink_v
    edges -= avg(dot(m_w * n, n)) * kink_v + avg(dot(m_v * n, n)) * kink_w
    integrals = rigidity * (inner(m_w, grad(grad(v))) * dx + edges * dS)
    points = space.tabulate_dof_coordinates()[:, :2]
    columns = np.abs(points - jobs.COLUMNS[:, None]).sum(axis=2).argmin(axis=1).astype(np.int32)
    system = System(integrals, [fem.dirichletbc(0.0, np.sort(columns), space)], choice["solver"], 0)
    load = assembled(10 * v * dx)
    u = system.solve(load.copy())
    yield Answer(len(load), (load - assembled(ufl.action(integrals, u)))[columns])


def solve(job: Job, mesh: Arrays, choice: Choice) -> Iterator[Answer]:
    own = {each.__name__: each for each in (vessels, cantilever, le10, slab)}
    return own.get(job.name, poisson)(job, mesh, choice)
