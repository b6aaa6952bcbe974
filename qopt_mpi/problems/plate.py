"""C⁰ interior penalty on continuous P_p."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fast.plate_c0ip import local_numbers, plate_matrix
from qopt_mpi.fem.essential import DirichletNodes, Prescribed
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.null_space import NullSpace, ZeroEnergyModes
from qopt_mpi.fem.penalty import face_weights
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, System
from qopt_mpi.linalg.unassembled import UnassembledMatrix
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.mesh.nodes import Nodes, shared_nodes
from qopt_mpi.parallel import global_sum
from qopt_mpi.preconditioners.plate.grids import overlay
from qopt_mpi.preconditioners.plate.multigrid import spline_levels
from qopt_mpi.problems.base import Cost, Outputs, Problem, ProblemData
from qopt_mpi.problems.bending import plate_outputs
from qopt_mpi.smoothers.hct import PlateSmoother, bubbles_grow
from qopt_mpi.smoothers.vertex_gradients import Edges, stands_for_curve

_MOTIONS = ZeroEnergyModes(
    np.eye(3)[:, None],
    ["moving up or down", "tilting about the y axis", "tilting about the x axis"],
    "Clamp an edge, support edges that do not lie on one line, or balance the load.",
    slack=1e-8,  # A straight support with rounded coordinates is still a hinge.
)
_CURVE = (
    "a simply supported edge seems to stand for a curve. Its corners make the plate too stiff "
    "(Babuška's paradox; by 6 % for a disc of 100 sides), and `refine` does not help: mesh the "
    "curve itself more finely, and keep the penalty automatic"
)
_BUBBLES = (
    'neighbouring cells differ much in shape, which makes the bubbles of smoother = "full" large '
    'and can ruin the solution; the default, "hct", has no such weakness'
)


class Plate(Problem):
    """b(s, σ) = Σ_K ∫ M(s):D²σ - ∫_Σ {M_nn s}[∂n σ] + [∂n s]{M_nn σ} - ω [∂n s][∂n σ].

    Here M(s) = D((1 - ν) D²s + ν Δs I), and Σ has the inner, clamped and symmetry edges.
    """

    space: MappedSpace
    supports = ()

    def __init__(self, setting: ProblemData) -> None:
        super().__init__(setting)
        mesh, degree = setting.mesh, setting.degree
        self.coefficient, self.ratio = setting.material["rigidity"], setting.material["poisson"]
        deflected = setting.faces(1, "clamped", "simply-supported")
        sloped = setting.faces(1, "clamped", "symmetry")
        self.deflected, self.sloped = deflected[..., 0], sloped[..., 0]
        active = ~mesh.boundary | self.sloped
        # M_nn² ≤ D M:D²s for every ν, so the trace inequality needs no more than for ν = 0.
        weights = face_weights(mesh, self.coefficient, active, degree - 2, setting.penalty)
        self.safe_penalty = weights.safe
        self.null_space = NullSpace(mesh, _MOTIONS, deflected, sloped)
        self.nodes = shared_nodes(mesh, degree)
        self.form = Form(
            mesh,
            self.nodes.basis,
            components=1,
            order=2,
            stress=partial(_moments, self.coefficient, self.ratio),
            penalty=weights.penalty[..., None],
            average=weights.average,
            data=[Prescribed(c.faces, c.slope) for c in setting.conditions if c.slope is not None],
            anchors=self.null_space.anchors,
        )
        self.space = MappedSpace.continuous(mesh, self.nodes, deflected)
        values = setting.values("clamped", "simply-supported")
        if not all(entry.value.is_zero for entry in values):
            held = DirichletNodes(mesh, self.nodes, deflected)
            lift = held.average(held.sample(values))[self.nodes.labels, 0]
            self.lift = Field(mesh, self.nodes.basis, lift[:, None]).with_ghosts()
        self.smoother_name = "hct" if setting.smoother == "auto" else setting.smoother
        self.notes = [_BUBBLES] if self.smoother_name == "full" and bubbles_grow(mesh) else []
        if any(condition.type == "simply-supported" for condition in setting.conditions):
            supported = Edges(mesh, self.vertices, self.deflected & ~self.sloped)
            self.notes += [_CURVE] if stands_for_curve(supported, self.vertices) else []

    @cached_property
    def vertices(self) -> Nodes:
        return self.nodes.vertices()

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        unknowns, nodes = degree**2 / 2, (degree + 1) * (degree + 2) // 2
        entries = nodes**2 + 3 * (nodes - degree - 1) ** 2
        return Cost(unknowns, entries, 40 * entries)

    def build_smoother(self) -> PlateSmoother:
        return PlateSmoother(
            self.mesh,
            self.nodes.basis,
            self.vertices,
            self.smoother_name,
            self.setting.averaging,
            self.coefficient,
            self.deflected,
            self.sloped,
            self.form.data,
        )

    def system(self, form: Form | None = None) -> System:
        def matrix(scope: PetscScope) -> PETSc.Mat:
            return self._matrix(form or self.form).assembled(scope)

        return replace(super().system(form), matrix=matrix, refinements=2)

    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy:
        # A factorisation among the levels would hide from CG that the form is indefinite.
        stable = self.safe_penalty is None or form.average is None
        index, numbering = local_numbers(self.space)
        material = self.coefficient, self.ratio
        grids = overlay(form, self.vertices, *material, index, numbering.numbers)
        matrix = plate_matrix(form if stable else form.norm(), *material, index, numbering, grids)
        levels = spline_levels(matrix, grids, self.setting.degree, scope)
        return Hierarchy(levels[0].matrix if stable else self._matrix(form).operator(scope), levels)

    def rounding(self, solution: Field) -> float:
        """Each cell's entries, of size p⁴ Σ ω |F|³/(2|K|)², round on their own."""
        mesh, noise = self.mesh, 0.0
        for part in chunks(mesh.n_owned, 3):
            lengths = mesh.face_diameters[part].T
            steepness = lengths / (2 * mesh.volumes[part])
            entries = (self.form.penalty[part, :, 0].T * lengths * steepness**2).sum(axis=0)
            shares = entries * solution.coefficients[part, 0, 1] ** 2
            noise += float(shares @ shares)
        size = self.setting.degree**4 * np.sqrt(global_sum(mesh.comm, noise))
        return float(np.finfo(float).eps * size)

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        return plate_outputs(self.form, self.setting.material, solution, smoothed)

    def _matrix(self, form: Form) -> UnassembledMatrix:
        return plate_matrix(form, self.coefficient, self.ratio, *local_numbers(self.space))


def _moments(
    rigidities: FloatArray, ratios: FloatArray, cells: Selection, hessian: FloatArray
) -> FloatArray:
    rigidity, ratio = rigidities[cells], ratios[cells]
    moments = rigidity * (1 - ratio) * hessian
    if ratio.any():
        spherical = rigidity * ratio * (hessian[:, 0, 0] + hessian[:, 1, 1])
        moments[:, 0, 0] += spherical
        moments[:, 1, 1] += spherical
    return moments
