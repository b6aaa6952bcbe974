"""The level of the broken polynomials. All collective."""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fast.elasticity_dg import Operator
from qopt_mpi.fem.assembly import assemble, divergence_matrix
from qopt_mpi.fem.dilatation import CellDilatation, Dilatation
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.space import Space
from qopt_mpi.fem.terms import CellTerm, Stiffness
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Level
from qopt_mpi.parallel import together
from qopt_mpi.reference import lagrange
from qopt_mpi.solvers.presets import chebyshev

# The relaxation damps the spectrum above this share of its top, in so many steps.
_FRACTION, _STEPS = 0.1, 2


def broken_operator(form: Form, space: Space, scope: PetscScope) -> PETSc.Mat:
    """A matrix that can only multiply."""
    sizes = ((space.size, space.global_size),) * 2
    context = Operator.compile(form, space) or _Assembled(form, space, scope)
    return scope.keep(PETSc.Mat().createPython(sizes, context, comm=space.comm)).setUp()


def broken_level(form: Form, space: Space, mu: FloatArray, scope: PetscScope) -> Hierarchy:
    """The operator, relaxed by Chebyshev's iteration with a block for each cell and component."""
    matrix = broken_operator(form, space, scope)
    context = matrix.getPythonContext()
    with together(space.comm):
        inverses = _inverse_blocks(form, mu)
    level = Level(matrix, chebyshev(_STEPS, fraction=_FRACTION), None, context.jacobi(inverses))
    return Hierarchy(matrix, [level], diagonal=1 / np.einsum("ncii->nci", inverses).ravel())


def without_jumps(form: Form) -> Form:
    """The form for continuous functions, with coefficients that are constant on each cell."""
    form, mesh = form.frozen(), form.mesh
    law, others = form.law, [t for t in form.of_kind(CellTerm) if t is not form.stiffness]
    for term in form.of_kind(Dilatation):
        if mesh.axisymmetric:
            others.append(CellDilatation(mesh, term.lame))
        else:
            law = Hooke(law.leading, term.lame)
    jumps = InteriorPenalty(mesh, law, 1, np.broadcast_to(0.0, form.jumps.penalty.shape))
    return replace(form, terms=(Stiffness(law), jumps, *others))


class _Assembled:
    """The context of a matrix that keeps λ's term as a product, which has far fewer entries."""

    def __init__(self, form: Form, space: Space, scope: PetscScope) -> None:
        self.matrix, self.factors = scope.keep(assemble(form.without(Dilatation), space)), []
        for term in form.of_kind(Dilatation):
            cells = np.flatnonzero(term.lame.by_cell[form.mesh.owned])
            functions, sizes = term.modes(space.basis, cells)
            half = scope.keep(divergence_matrix(term, space, cells, functions))
            self.factors.append((half, sizes.ravel(), scope.keep(half.createVecLeft())))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.matrix.mult(x, y)
        for half, sizes, work in self.factors:
            half.mult(x, work)
            work.array *= sizes
            half.multTransposeAdd(work, y, y)

    def jacobi(self, inverses: FloatArray) -> "_Jacobi":
        return _Jacobi(inverses.reshape(-1, *inverses.shape[2:]))


@dataclass(frozen=True)
class _Jacobi:
    inverses: FloatArray

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        shape = self.inverses.shape[:2]
        np.einsum(
            "nij,nj->ni", self.inverses, x.array_r.reshape(shape), out=y.array_w.reshape(shape)
        )


def _inverse_blocks(form: Form, mu: FloatArray) -> FloatArray:
    """Of a Laplacian with the form's penalty and springs, shape (n_owned, c, m, m). Rank-local.

    The penalty is most of each block, and does not couple the components.
    """
    mesh, basis, c, m = form.mesh, form.basis, form.components, form.basis.size
    points, weights = basis.rule(2 * basis.degree - 2)
    slopes, tables = basis.tabulate(points, 1), np.zeros((mesh.dim + 1, m, m))
    inside = np.einsum("kqi,q,lqj->klij", slopes, weights, slopes)
    for table, nodes in zip(tables, basis.face_nodes, strict=True):
        table[np.ix_(nodes, nodes)] = lagrange(mesh.dim - 1, basis.degree).mass
    others = [term for term in form.of_kind(CellTerm) if term is not form.stiffness]
    found = np.empty((mesh.n_owned, c, m, m))
    for part in chunks(mesh.n_owned, c * m * m):
        gradients = mesh.gradients[part, 1:]
        metric = (
            gradients
            @ gradients.swapaxes(1, 2)
            * (2 * mu[part] * mesh.volumes[part])[:, None, None]
        )
        penalty = sum(term.penalty[part] for term in form.of_kind(InteriorPenalty))
        blocks = np.tensordot(penalty * mesh.areas[part, :, None], tables, (1, 0))
        blocks += np.tensordot(metric, inside, 2)[:, None]
        if others:
            blocks += np.einsum(
                "naiaj->naij", form.cell_blocks(part, others).reshape(-1, c, m, c, m)
            )
        found[part] = np.linalg.inv(blocks[:, :1])
        differs = np.nonzero((blocks != blocks[:, :1]).any(axis=(2, 3)))
        found[part][differs] = np.linalg.inv(blocks[differs])
    return found
