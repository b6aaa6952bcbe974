"""The jobs in NGSolve, with conforming elements. All condense the cells' inner unknowns."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import InnerProduct, ds, dx, grad, x, y, z

from bench import jobs, marking
from bench.choices import adaptive, uniform
from bench.integrals import Piecewise, lattice
from bench.jobs import Answer, Choice, Job
from scripts.evidence.meshes import Arrays

FAILURE = netgen.meshing.NgException
ng.SetNumThreads(1)
ng.SetHeapSize(200_000_000)
ng.ngsglobals.msg_level = 0


def ladders(job: Job, side: str) -> list[list[Choice]]:
    """A solver is sparse Cholesky, or CG with BDDC, whose coarse solver is that or AMG."""
    both, three = ["cholesky", "bddc"], ["bddc", "bddc-amg", "cholesky"]
    estimators = ["residual", "zz"]
    # fmt: off
    return {
        "l-shape": lambda: adaptive(degree=[5, 6, 4, 7, 8], solver=["cholesky"],
                                    estimator=estimators, bulk=[0.9, 0.99, 0.6], again=[6, 3, 0]),
        "prism": lambda: adaptive(degree=[4, 3, 5], solver=["bddc"], estimator=estimators,
                                  bulk=[0.8, 0.5])
        + adaptive(degree=[4], solver=three[1:], estimator=["residual"], bulk=[0.8]),
        "cube": lambda: uniform({0: range(8, 13), 1: range(6, 8)}, solver=three),
        "cantilever": lambda: uniform({0: range(2, 4)}, solver=both),
        "vessels": lambda: adaptive(degree=[4, 3, 5], solver=["bddc"], points=[2],
                                    estimator=estimators, bulk=[0.5, 0.8])
        + uniform({0: range(3, 9), 1: range(3, 7)}, solver=["bddc"], points=[2],
                  local=[2, 3, 1, 4]),
        "le10": lambda: uniform({0: range(2, 7)}, solver=both, local=[2, 3, 1, 4]),
        "slab": lambda: uniform({0: range(2, 9), 1: range(2, 7)}, method=["hhj", "c0ip"]),
    }[job.name]()
    # fmt: on


def make_mesh(arrays: Arrays, refine: int, **levels: Callable[..., Any]) -> ng.Mesh:
    """Boundary faces are named after the level that is zero on them, or else "rest"."""
    points, cells = arrays["points"], arrays["cells"]
    dim, faces = points.shape[1], arrays.get("faces")
    faces = marking.boundary_faces(cells) if faces is None else faces
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.ascontiguousarray(points))

    def add(name: str, simplices: np.ndarray) -> None:
        k = simplices.shape[1] - 1
        data = np.ascontiguousarray(simplices, np.int32)
        mesh.AddElements(dim=k, index=mesh.AddRegion(name, dim=k), data=data, base=0)

    add("body", cells)
    for name, level in levels.items():
        on = (np.abs(level(*points.T)) < 1e-9)[faces].all(axis=1)
        add(name, faces[on])
        faces = faces[~on]
    add("rest", faces)
    made = ng.Mesh(mesh)
    for _ in range(refine):
        bisect(made, True)
    return made


def topology(mesh: ng.Mesh) -> np.ndarray:
    elements = mesh.ngmesh.Elements3D() if mesh.dim == 3 else mesh.ngmesh.Elements2D()
    return elements.NumPy()["nodes"][:, : mesh.dim + 1] - 1


class System:
    """An assembled form, with its factors or its preconditioner."""

    def __init__(self, space: Any, integrals: Any, solver: str, rtol: float, free: Any = None):
        self.form = form = ng.BilinearForm(integrals, symmetric=True, condense=True)
        if solver == "cholesky":
            self.inverse = form.Assemble().mat.Inverse(
                free or space.FreeDofs(True), inverse="sparsecholesky"
            )
            return
        coarse = {"coarsetype": "h1amg"} if solver == "bddc-amg" else {"inverse": "sparsecholesky"}
        self.bddc = ng.Preconditioner(form, "bddc", **coarse)
        self.inverse = ng.CGSolver(
            form.Assemble().mat, self.bddc.mat, printrates=False, tol=rtol, maxiter=2000
        )

    def solve(self, load: Any, u: ng.GridFunction) -> ng.GridFunction:
        """Into u, which holds the boundary values."""
        form, residual = self.form, load.CreateVector()
        residual.data = load - form.mat * u.vec
        residual.data += form.harmonic_extension_trans * residual
        u.vec.data += self.inverse * residual
        u.vec.data += form.harmonic_extension * u.vec
        u.vec.data += form.inner_solve * load
        return u


def indicators(u: ng.GridFunction, choice: Choice, source: Any = 0) -> np.ndarray:
    """Squared, for Poisson's equation."""
    mesh, degree = u.space.mesh, choice["degree"]
    if choice["estimator"] == "residual":
        h, n = ng.specialcf.mesh_size / degree, ng.specialcf.normal(mesh.dim)
        inside = (h * (source + ng.Trace(u.Operator("hesse")))) ** 2
        jumps = h / 2 * ((grad(u) - grad(u).Other()) * n) ** 2
        across = jumps.Compile() * dx(element_boundary=True, bonus_intorder=max(0, 2 * degree - 7))
        return (
            ng.Integrate(inside.Compile(), mesh, order=2 * degree - 4, element_wise=True).NumPy()
            + ng.Integrate(across, mesh, element_wise=True).NumPy()
        )
    flux = ng.GridFunction(ng.HDiv(mesh, order=degree - 1))
    flux.Set(grad(u), dual=True)
    square = InnerProduct(grad(u) - flux, grad(u) - flux).Compile()
    return np.array(ng.Integrate(square, mesh, order=2 * degree - 2, element_wise=True))


def bisect(mesh: ng.Mesh, marks: np.ndarray | bool) -> None:
    mesh.ngmesh.Elements2D().NumPy()["refine"] = marks if mesh.dim == 2 else False
    if mesh.dim == 3:
        mesh.ngmesh.Elements3D().NumPy()["refine"] = marks
    mesh.Refine()


def refine(mesh: ng.Mesh, squares: np.ndarray, choice: Choice) -> None:
    """`again` times more at the worst vertex, which saves steps at a corner."""
    worst = marking.worst_vertex(squares, topology(mesh))
    bisect(mesh, marking.bulk(squares, choice["bulk"]))
    for _ in range(choice.get("again", 0)):
        bisect(mesh, (topology(mesh) == worst).any(axis=1))


def refine_near(mesh: ng.Mesh, points: Any, choice: Choice) -> None:
    for _ in range(choice.get("local", 0)):
        bisect(mesh, marking.near(mesh.ngmesh.Coordinates()[topology(mesh)], points))


def piecewise(u: ng.GridFunction, degree: int) -> Piecewise:
    mesh, dim = u.space.mesh, u.space.mesh.dim

    def at(function: Any, points: np.ndarray) -> np.ndarray:
        rule = ng.IntegrationRule([tuple(point[:dim]) for point in points], [0] * len(points))
        return function(mesh.MapToAllElements(rule, ng.VOL)).reshape(mesh.ne, len(points), -1)

    corners = at(ng.CF((x, y, z)[:dim]), np.eye(dim + 1))
    return Piecewise(corners, at(u, lattice(dim, degree))[..., 0], degree)


def poisson(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    mesh, degree = make_mesh(arrays, choice.get("refine", 0)), choice["degree"]
    waves = 27 * np.pi**2 * ng.sin(3 * np.pi * x) * ng.sin(3 * np.pi * y) * ng.sin(3 * np.pi * z)
    source = {"l-shape": 1, "prism": 0, "cube": waves.Compile()}[job.name]
    while True:
        # Only vertices in BDDC's coarse space: with edges it is many times larger.
        space = ng.H1(mesh, order=degree, dirichlet="rest", wb_withedges=False)
        (trial, v), u = space.TnT(), ng.GridFunction(space)
        load = ng.LinearForm(space)
        if job.name == "prism":
            u.Set(((1 + z) * jobs.corner_function(x, y, ng)).Compile(), ng.BND)
        else:
            load += source * v * dx
        system = System(space, grad(trial) * grad(v) * dx, choice["solver"], job.target / 10)
        system.solve(load.Assemble().vec, u)
        yield Answer(space.ndof, partial(piecewise, u, degree))
        if "bulk" not in choice:
            return
        refine(mesh, indicators(u, choice, source), choice)


def point_loads(space: Any, points: np.ndarray, values: np.ndarray) -> Any:
    load, v = ng.LinearForm(space), space.TestFunction()
    for point, value in zip(points.tolist(), values.tolist(), strict=True):
        load += (value * v)(*point)
    return load.Assemble().vec


def vessels(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    mesh = make_mesh(arrays, choice.get("refine", 0))
    refine_near(mesh, job.probes, choice)
    sources = jobs.vessel_points(choice["points"])
    while True:
        space = ng.H1(mesh, order=choice["degree"], dirichlet="rest", wb_withedges=False)
        trial, v = space.TnT()
        form = jobs.TISSUE * grad(trial) * grad(v) * dx + jobs.PERFUSION * trial * v * dx
        system = System(space, form, choice["solver"], job.target / 30)
        probes = mesh(*job.probes.T)  # also renews the search tree, which point loads do not
        u = system.solve(point_loads(space, *sources), ng.GridFunction(space))
        values = u(probes).ravel()
        yield Answer(space.ndof, values)
        if "bulk" not in choice:
            return
        dual = system.solve(point_loads(space, job.probes, 1 / values), ng.GridFunction(space))
        refine(mesh, np.sqrt(indicators(u, choice) * indicators(dual, choice)), choice)


def stress(u: Any) -> Any:
    mu = jobs.YOUNG / (2 + 2 * jobs.POISSON)
    lame = 2 * mu * jobs.POISSON / (1 - 2 * jobs.POISSON)
    return 2 * mu * ng.Sym(grad(u)) + lame * ng.Trace(grad(u)) * ng.Id(3)


def elastic(job: Job, space: Any, face: str, choice: Choice) -> ng.GridFunction:
    """The displacement under a unit load downwards on a face."""
    trial, v = space.TnT()
    form = InnerProduct(stress(trial), grad(v)).Compile() * dx
    system = System(space, form, choice["solver"], job.target / 10)
    return system.solve(ng.LinearForm(-v[2] * ds(face)).Assemble().vec, ng.GridFunction(space))


def cantilever(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    mesh = make_mesh(arrays, 0, wall=lambda x, *_: x, tip=lambda x, *_: x - 1000)
    # With dim, unlike with VectorH1, the matrix and its factors have 3 by 3 blocks.
    space = ng.H1(mesh, order=choice["degree"], dim=3, dirichlet="wall", wb_withedges=False)
    u = elastic(job, space, "tip", choice)
    yield Answer(3 * space.ndof, stress(u)[0, 0](mesh(*job.probes[0])))


def le10(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    """On the block, with isoparametric cells from the exact map."""
    levels = {
        "outer": lambda s, a, z: s - 1,
        "bottom": lambda s, a, z: a,
        "left": lambda s, a, z: a - np.pi / 2,
        "top": lambda s, a, z: z - 0.3,
    }
    mesh, degree = make_mesh(arrays, choice.get("refine", 0), **levels), choice["degree"]
    refine_near(mesh, [(0, 0, 0.3)], choice)
    corner, shift = mesh(0, 0, 0.3), ng.GridFunction(ng.VectorH1(mesh, order=min(degree, 3)))
    shift.Set(ng.CF(jobs.ellipses(x, y, z, ng)) - ng.CF((x, y, z)), dual=True)
    held = {"dirichletx": "left|outer", "dirichlety": "bottom|outer"}
    space = ng.VectorH1(mesh, order=degree, wb_withedges=False, **held)
    s, _, height = mesh.ngmesh.Coordinates().T
    on_rim = (s > 1 - 1e-9) & (abs(height) < 1e-9)
    for vertex in (mesh.vertices[int(k)] for k in np.flatnonzero(on_rim)):
        edges = [e for e in vertex.edges if all(on_rim[end.nr] for end in mesh[e].vertices)]
        for node, condensed in product([vertex, *edges], (False, True)):
            for dof in space.components[2].GetDofNrs(node):
                space.FreeDofs(condensed)[space.Range(2).start + dof] = False
    mesh.SetDeformation(shift)
    yield Answer(space.ndof, stress(elastic(job, space, "top", choice))[1, 1](corner))


def slab(job: Job, arrays: Arrays, choice: Choice) -> Iterator[Answer]:
    """Hellan-Herrmann-Johnson or C0 interior penalty, both hybridised with the slope on edges."""
    mesh, degree = make_mesh(arrays, choice["refine"]), choice["degree"]
    nu, n = jobs.SLAB["poisson"], ng.specialcf.normal(2)
    rigidity = jobs.SLAB["young"] * jobs.SLAB["thickness"] ** 3 / (12 * (1 - nu**2))
    space = ng.H1(mesh, order=degree) * ng.NormalFacetFESpace(mesh, order=degree - 1)
    if choice["method"] == "hhj":
        space *= ng.HDivDiv(mesh, order=degree - 1, discontinuous=True)
    (w, slope, *m), (v, turn, *t) = space.TnT()
    bend_w, bend_v = w.Operator("hesse"), v.Operator("hesse")
    kink_w, kink_v = (grad(w) - slope) * n, (grad(v) - turn) * n
    if m:
        curvature = (m[0] - nu / (1 + nu) * ng.Trace(m[0]) * ng.Id(2)) / (1 - nu)
        inside = InnerProduct(m[0], bend_v) + InnerProduct(t[0], bend_w - curvature)
        edges = -(m[0] * n * n) * kink_v - (t[0] * n * n) * kink_w
    else:
        m_w, m_v = ((1 - nu) * k + nu * ng.Trace(k) * ng.Id(2) for k in (bend_w, bend_v))
        inside, penalty = InnerProduct(m_w, bend_v), 3 * degree**2 / ng.specialcf.mesh_size
        edges = penalty * kink_w * kink_v - (m_w * n * n) * kink_v - (m_v * n * n) * kink_w
    form = inside.Compile() * dx + edges.Compile() * dx(element_boundary=True)
    points, free = mesh.ngmesh.Coordinates(), space.FreeDofs(True)
    columns = np.abs(points - jobs.COLUMNS[:, None]).sum(axis=2).argmin(axis=1)
    for vertex in columns.tolist():
        free[vertex] = False
    system = System(space, form, "cholesky", 0, free)
    load = ng.LinearForm(10 / rigidity * v * dx).Assemble().vec
    u = system.solve(load, ng.GridFunction(space))
    load.data += system.form.harmonic_extension_trans * load
    load.data -= system.form.mat * u.vec
    yield Answer(space.ndof, rigidity * load.FV().NumPy()[columns])


def solve(job: Job, mesh: Arrays, choice: Choice) -> Iterator[Answer]:
    own = {each.__name__: each for each in (vessels, cantilever, le10, slab)}
    return own.get(job.name, poisson)(job, mesh, choice)
