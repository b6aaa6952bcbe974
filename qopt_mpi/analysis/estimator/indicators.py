"""The three parts of the error, added up by cell. Collective.

‖u - U‖²_η = ‖R‖² + min over conforming s of ‖U - s‖²_a + ∫_Σ ω [U]²
"""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.analysis.estimator.bubbles import bubbles
from qopt_mpi.analysis.estimator.held_sides import held_sides
from qopt_mpi.analysis.estimator.local_problems import dual_squares
from qopt_mpi.analysis.estimator.nonconformity import nonconformity
from qopt_mpi.analysis.estimator.oscillation import oscillation
from qopt_mpi.analysis.estimator.residual import residual, support_loads
from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.laws import Hooke, Law
from qopt_mpi.fem.terms import Stiffness
from qopt_mpi.loads.functionals import Load
from qopt_mpi.problems.base import Problem

# Beyond this multiple of μ, λ would drown the rest of a local matrix in rounding.
_MOST_LAME = 1e10
# Bubbles lock as continuous elements do. With a larger λ they would see too little of that error.
_MOST_LAME_CONTINUOUS = 100.0
# The higher the degree, the less of a corner's error do the bubbles see. Jumps make up for that;
# continuous elements get a factor that shares the miss between smooth solutions and corners.
_BY_DEGREE, _MOST_BY_DEGREE = 0.11, 1.5


def squared_indicators(
    problem: Problem,
    field: Field,
    loads: Sequence[Load],
    homogeneous: bool = False,
    multipliers: FloatArray | None = None,
) -> FloatArray:
    """η_K² for each owned cell. Their sum over all ranks estimates ‖u - U‖²_η.

    Args:
        field: U, with ghosts.
        homogeneous: Whether u has zero boundary and ambient values, as a dual solution has.
        multipliers: Those of the point supports.
    """
    form, is_continuous = problem.form, problem.data.variant == "continuous"
    basis = bubbles(problem.mesh.dim, form.basis.degree, form.order)
    loads = [*loads, *support_loads(problem, field, homogeneous, multipliers)]
    law = _law(problem, _MOST_LAME_CONTINUOUS if is_continuous else _MOST_LAME)
    squares = dual_squares(
        residual(problem, field, loads, basis, homogeneous),
        [Stiffness(law, form.order), *problem.surroundings.terms],
        held_sides(problem, field, basis, homogeneous),
    )
    if is_continuous:
        squares *= min(1 + _BY_DEGREE * (form.basis.degree - 1), _MOST_BY_DEGREE)
    else:
        squares += nonconformity(problem, field, _law(problem, 0.0), homogeneous)
    squares += oscillation(Stiffness(law, form.order), form, loads)
    return np.maximum(squares, 0.0)


def _law(problem: Problem, most_lame: float) -> Law:
    """The law with its mean coefficients, and with λ no more than this multiple of μ."""
    law = problem.form.law.frozen()
    if not isinstance(law, Hooke):
        return law
    lame = problem.data.material["lambda"].by_cell
    return Hooke(law.mu, Coefficient(np.minimum(lame, most_lame * law.mu.by_cell)))
