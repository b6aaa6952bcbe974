"""The problems of the benchmark.

Each has about a million unknowns, the load 1 + xy in every component, a boundary held at zero,
unit coefficients (mu = 1; rigidity 1, Poisson's ratio 0), and the penalty weight eta / h with h
the diameter of the face.
"""

from dataclasses import dataclass, replace

RTOL = 1e-8


@dataclass(frozen=True)
class Row:
    """One problem, and the fastest solver of each peer for it (None: the peer does not run it).

    The mesh is the unit box with `size` divisions a side or, if `unstructured`, Gmsh's mesh of
    the unit cube with edges of about 1 / `size`.
    """

    name: str
    problem: str
    dim: int
    size: int
    degree: int
    penalty: float
    dolfinx: str
    ngsolve: str | None = None
    lame_lambda: float = 0.0
    unstructured: bool = False

    def scaled(self, share: float) -> "Row":
        """The same problem with about that share of the unknowns."""
        return replace(self, size=max(2, round(self.size * share ** (1 / self.dim))))


HYPRE, CHOLESKY, AMG = "hypre-aggressive", "auxiliary-cholesky", "auxiliary-amg"
ROWS = {
    row.name: row
    for row in [
        Row("poisson-2d-p1", "poisson", 2, 400, 1, 8, HYPRE, CHOLESKY),
        Row("poisson-2d-p2", "poisson", 2, 290, 2, 24, HYPRE, CHOLESKY),
        Row("poisson-3d-p1", "poisson", 3, 35, 1, 24, HYPRE, AMG),
        Row("poisson-3d-p2", "poisson", 3, 26, 2, 60, HYPRE, AMG),
        Row("elasticity-2d", "elasticity", 2, 400, 1, 2, "hypre", lame_lambda=1.5),
        Row("elasticity-2d-stiff", "elasticity", 2, 400, 1, 2, "mumps-amf", lame_lambda=1e4),
        Row("elasticity-3d", "elasticity", 3, 28, 1, 2, "hypre", lame_lambda=1.5),
        Row("plate", "plate", 2, 500, 2, 20, "mumps-amf"),
        Row("poisson-2d-p4", "poisson", 2, 183, 4, 80, HYPRE, CHOLESKY),
        Row("poisson-3d-p3", "poisson", 3, 20, 3, 110, HYPRE, AMG),
        Row("poisson-gmsh", "poisson", 3, 38, 1, 40, HYPRE, AMG, unstructured=True),
    ]
}
