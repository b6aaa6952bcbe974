"""The classical methods in NGSolve, which takes threads in place of ranks."""

import itertools
import os
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import ds, dx, grad
from ngsolve.krylovspace import CGSolver

from bench.gmsh_meshes import gmsh_mesh
from bench.peer import Clock, peak_memory_mb, serve
from bench.rows import RTOL, Row
from bench.store import Report


def cut_boxes(corners: np.ndarray, steps: list[int]) -> np.ndarray:
    """The simplices that join each corner to the opposite one, by the steps in every order."""
    paths = np.cumsum([(0, *order) for order in itertools.permutations(steps)], axis=1)
    return (corners.reshape(-1, 1, 1) + paths).reshape(-1, len(steps) + 1)


def box(dim: int, size: int) -> dict[str, np.ndarray]:
    """Points, cells and boundary faces of the unit box."""
    numbers = np.arange((size + 1) ** dim).reshape((size + 1,) * dim)
    steps = [(size + 1) ** axis for axis in reversed(range(dim))]
    lower = (slice(size),)
    faces = [
        cut_boxes(numbers.take(side, axis)[lower * (dim - 1)], steps[:axis] + steps[axis + 1 :])
        for axis in range(dim)
        for side in (0, size)
    ]
    return {
        "points": np.indices(numbers.shape).reshape(dim, -1).T / size,
        "cells": cut_boxes(numbers[lower * dim], steps),
        "faces": np.concatenate(faces),
    }


def make_mesh(row: Row) -> ng.Mesh:
    arrays = gmsh_mesh(*row.gmsh) if row.unstructured else box(row.dim, row.size)
    mesh = netgen.meshing.Mesh(dim=row.dim)
    mesh.AddPoints(np.ascontiguousarray(arrays["points"]))
    for name, dim in (("cells", row.dim), ("faces", row.dim - 1)):
        region = mesh.AddRegion(name, dim=dim)
        mesh.AddElements(dim=dim, index=region, data=arrays[name].astype(np.int32), base=0)
    return ng.Mesh(mesh)


def face_diameter(row: Row, mesh: ng.Mesh) -> ng.CoefficientFunction:
    """NGSolve's own mesh size is a height, so the diameter has to be built."""
    if not row.unstructured:
        # The sum of n_i^4 is 1 on faces along the axes, and 1/2 on the others.
        n = ng.specialcf.normal(row.dim)
        along_axes = sum(n[i] * n[i] * n[i] * n[i] for i in range(row.dim)) - 0.75
        return ng.IfPos(along_axes, (row.dim - 1) ** 0.5 / row.size, row.dim**0.5 / row.size)
    corners = mesh.ngmesh.Coordinates()[[[v.nr for v in face.vertices] for face in mesh.faces]]
    edges = corners - np.roll(corners, 1, axis=1)
    diameter = ng.GridFunction(ng.FacetFESpace(mesh, order=0))
    diameter.vec.FV().NumPy()[:] = np.linalg.norm(edges, axis=2).max(axis=1)
    return diameter


class AuxiliarySpace(ng.BaseMatrix):
    """Gauss-Seidel before and after a correction from a continuous Laplacian, by component."""

    def __init__(self, row: Row, space: ng.FESpace, matrix: ng.BaseMatrix, solver: str) -> None:
        super().__init__()
        degree = row.degree if row.penalty else 1
        continuous = ng.H1(space.mesh, order=degree, dirichlet="faces", wb_withedges=False)
        u, v = continuous.TnT()
        scale = 1 if row.problem == "poisson" else 1 + (1 + row.lame_lambda) / row.dim
        self.form = ng.BilinearForm(scale * grad(u) * grad(v) * dx)
        if solver == "auxiliary-cholesky":
            inverse = ng.Preconditioner(self.form, "direct", inverse="sparsecholesky")
        elif degree == 1:
            inverse = ng.Preconditioner(self.form, "h1amg")
        else:  # h1amg alone does not converge beyond degree 1
            inverse = ng.Preconditioner(self.form, "bddc", coarsetype="h1amg")
        self.form.Assemble()
        scalar = space if row.problem == "poisson" else space.components[0]
        embedding = ng.comp.ConvertOperator(continuous, scalar, geom_free=True)
        self.correction = embedding @ inverse.mat @ embedding.T
        if scalar is not space:
            first, second, third = (part @ self.correction @ part.T for part in space.embeddings)
            self.correction = first + second + third
        if row.penalty:
            blocks = space.CreateSmoothingBlocks(blocktype="element")
            self.smoother = matrix.CreateBlockSmoother(blocks)
        else:
            self.smoother = matrix.CreateSmoother(space.FreeDofs())
        self.matrix, self.residual = matrix, matrix.CreateColVector()

    def Mult(self, x: Any, y: Any) -> None:
        y[:] = 0
        self.smoother.Smooth(y, x)
        self.residual.data = x - self.matrix * y
        y.data += self.correction * self.residual
        self.smoother.SmoothBack(y, x)

    def Shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def CreateVector(self, column: bool) -> Any:
        return self.matrix.CreateColVector()


def compiled(integrand: Any) -> Any:
    """To machine code, which assembles 3 times as fast."""
    return integrand.Compile(realcompile=True, wait=True, maxderiv=0)


def sip_form(row: Row, space: ng.FESpace) -> ng.BilinearForm:
    u, v = space.TnT()
    n = ng.specialcf.normal(row.dim)
    weight = row.penalty / face_diameter(row, space.mesh)
    u_jump, v_jump = u - u.Other(), v - v.Other()
    u_flux, v_flux = (0.5 * n * (grad(w) + grad(w.Other())) for w in (u, v))
    inner_faces = weight * u_jump * v_jump - u_flux * v_jump - v_flux * u_jump
    outer_faces = weight * u * v - n * grad(u) * v - n * grad(v) * u
    form = ng.BilinearForm(space)
    form += grad(u) * grad(v) * dx
    form += compiled(inner_faces) * dx(skeleton=True)
    form += outer_faces.Compile() * ds(skeleton=True)
    return form


def elastic_form(row: Row, space: ng.FESpace) -> ng.BilinearForm:
    u, v = space.TnT()
    n, form = ng.specialcf.normal(row.dim), ng.BilinearForm(space)

    def stress(w: Any) -> Any:
        return 2 * ng.Sym(grad(w)) + row.lame_lambda * ng.Trace(grad(w)) * ng.Id(row.dim)

    def on_faces(u_jump: Any, v_jump: Any, u_stress: Any, v_stress: Any) -> Any:
        jumps = u_jump * v_jump + row.lame_lambda / 2 * (u_jump * n) * (v_jump * n)
        fluxes = (u_stress * n) * v_jump + (v_stress * n) * u_jump
        return compiled(row.penalty / face_diameter(row, space.mesh) * jumps - fluxes)

    form += compiled(ng.InnerProduct(stress(u), grad(v))) * dx
    if row.penalty:
        means = (0.5 * (stress(w) + stress(w.Other())) for w in (u, v))
        form += on_faces(u - u.Other(), v - v.Other(), *means) * dx(skeleton=True)
        form += on_faces(u, v, stress(u), stress(v)) * ds(skeleton=True)
    return form


def solve(row: Row, solver: str) -> Report:
    clock = Clock()
    mesh, source = make_mesh(row), 1 + ng.x * ng.y
    if row.penalty:
        space = ng.L2(mesh, order=row.degree, dgjumps=True)
    else:
        space = ng.H1(mesh, order=row.degree, dirichlet="faces", wb_withedges=False)
    if row.problem == "elasticity":
        space, source = space**row.dim, ng.CF((source,) * row.dim)
    with clock.stopped():
        form = (sip_form if row.problem == "poisson" else elastic_form)(row, space)
    if solver.startswith("bddc"):
        coarse = {"coarsetype": "h1amg"} if solver == "bddc-amg" else {"inverse": "sparsecholesky"}
        bddc = ng.Preconditioner(form, "bddc", **coarse)
    form.Assemble()
    load = ng.LinearForm(source * space.TestFunction() * dx(bonus_intorder=1)).Assemble()

    solution, iterations = load.vec.CreateVector(), 1
    if solver == "cholesky":
        solution.data = form.mat.Inverse(inverse="sparsecholesky") * load.vec
    else:
        preconditioner = (
            bddc.mat if solver.startswith("bddc") else AuxiliarySpace(row, space, form.mat, solver)
        )
        cg = CGSolver(form.mat, preconditioner, tol=RTOL, maxiter=1000)
        cg.Solve(load.vec, solution)
        iterations = cg.iterations - 1
        if not cg.residuals[-1] <= RTOL * cg.residuals[0]:
            raise SystemExit("not converged")
    return clock.read() | {
        "dofs": space.ndof,
        "iterations": iterations,
        "work": ng.InnerProduct(load.vec, solution),
        "memory_mb": peak_memory_mb(),
    }


if __name__ == "__main__":
    ng.SetNumThreads(int(os.environ["NGS_NUM_THREADS"]))
    with ng.TaskManager():
        serve(solve)
