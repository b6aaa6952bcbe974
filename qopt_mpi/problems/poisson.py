"""Symmetric and non-symmetric interior penalty on broken P_p."""

from math import comb

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.null_space import NullSpace, ZeroEnergyModes
from qopt_mpi.fem.penalty import face_weights
from qopt_mpi.fem.space import Space
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.preconditioners.poisson import poisson_hierarchy
from qopt_mpi.problems.base import Cost, Outputs, Problem, ProblemData
from qopt_mpi.smoothers.nodal import NodalSmoother

_ADVICE = (
    "Without a Dirichlet boundary the sources must add up to zero: add a [[boundary]] entry "
    'with type = "dirichlet" there, or balance the load.'
)


class Poisson(Problem):
    """b(s, σ) = Σ_K ∫ κ∇s·∇σ - ∫_Σ {κ∇s}·n [σ] - θ ∫_Σ [s] {κ∇σ}·n + ∫_Σ ω [s][σ]."""

    def __init__(self, setting: ProblemData) -> None:
        super().__init__(setting)
        mesh, degree = setting.mesh, setting.degree
        conductivity = self.coefficient = setting.material["conductivity"]
        self.essential, data = setting.faces(1, "dirichlet"), setting.values("dirichlet")
        active = ~mesh.boundary | self.essential[..., 0]
        weights = face_weights(mesh, conductivity, active, degree - 1, setting.penalty)
        self.safe_penalty = weights.safe
        constants = ZeroEnergyModes(
            np.eye(1, mesh.dim + 1)[None], ["a change by a constant"], _ADVICE
        )
        self.null_space = NullSpace(mesh, constants, self.essential)
        self.nodes = shared_nodes(mesh, degree)
        self.form = Form(
            mesh,
            self.nodes.basis,
            components=1,
            order=1,
            stress=lambda cells, gradient: conductivity[cells] * gradient,
            penalty=weights.penalty[..., None],
            average=weights.average,
            symmetry=1.0 if setting.variant == "sip" else -1.0,
            data=data,
            anchors=self.null_space.anchors,
        )
        self.space = Space(mesh, self.nodes.basis, 1)
        self.smoother_name = "full" if setting.smoother == "auto" else setting.smoother

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        size = comb(degree + dim, dim)
        return Cost(size, (dim + 2) * size**2, 600 + size * (250 + 12 * size))

    def build_smoother(self) -> NodalSmoother:
        kind, averaging = self.smoother_name, self.setting.averaging
        return NodalSmoother(
            self.mesh, self.nodes, kind, averaging, self.coefficient, self.essential, self.form.data
        )

    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy:
        stable = self.safe_penalty is None
        return poisson_hierarchy(
            form, self.space, self.nodes, self.coefficient, self.essential, stable, scope
        )

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        def flux(cells: Selection, points: FloatArray) -> FloatArray:
            return -self.coefficient[cells] * solution.evaluate(cells, points, 1)[0]

        return Outputs(
            self.setting.degree, {"flux": flux}, probes={"flux": (flux, (self.mesh.dim,))}
        )

    def balance(self, solution: Field, load: Functional) -> FloatArray:
        inflow = self.form.boundary_flux(solution)
        if isinstance(self.smoother, NodalSmoother):
            inflow -= self.smoother.held_load(load)
        return inflow
