"""The problems of the equal-unknowns table.

Each has about a million unknowns, the load 1 + xy in every component, a boundary held at zero,
unit coefficients (mu = 1; rigidity 1, Poisson's ratio 0), and the penalty weight eta / h with h
the diameter of the face.
"""

from dataclasses import dataclass, replace
from typing import Any

from bench.gmsh_meshes import gmsh_file

Case = dict[str, Any]

RTOL = 1e-8


@dataclass(frozen=True)
class Row:
    """One problem.

    Attributes:
        size: The divisions of each side of the unit box; for Gmsh, 1 over the edges' length.
        penalty: None stands for the continuous variant.
        peers: Those that run it.
        free: Whether only the face x = 0 is held.
    """

    name: str
    problem: str
    dim: int
    size: int
    degree: int
    penalty: float | None
    peers: tuple[str, ...] = ("dolfinx", "ngsolve")
    lame_lambda: float = 1.5
    unstructured: bool = False
    free: bool = False

    def scaled(self, share: float) -> "Row":
        """The same problem with about that share of the unknowns."""
        return replace(self, size=max(2, round(self.size * share ** (1 / self.dim))))

    @property
    def gmsh(self) -> tuple[list[int], float]:
        """The arguments of `gmsh_file` and `gmsh_mesh`."""
        return [1] * self.dim, 1 / self.size

    @property
    def same_form(self) -> bool:
        """For broken elasticity in 3D, peers take Hansbo and Larson's form, on our space."""
        return self.problem != "elasticity" or self.degree == 1 or self.penalty is None

    def case(self) -> Case:
        """Ours. It finds neither an error estimate nor extremes, since the peers do not."""
        mesh = {"box": [self.size] * self.dim}
        method: Case = {"penalty": self.penalty} if self.same_form else {}
        held: Case = {"on": "xmin" if self.free else "all"}
        elastic, load = self.problem == "elasticity", "1 + x*y"
        return {
            "problem": self.problem,
            "mesh": {"file": str(gmsh_file(*self.gmsh))} if self.unstructured else mesh,
            "material": {"mu": 1, "lambda": self.lame_lambda} if elastic else {},
            "method": {"degree": self.degree}
            | (method if self.penalty else {"variant": "continuous"}),
            "boundary": [held | {"type": "clamped" if self.problem == "plate" else "dirichlet"}],
            "load": [{"type": "volume", "value": [load] * self.dim if elastic else load}],
            "solver": {"rtol": RTOL},
            "output": {"estimate": False, "extremes": False},
        }


ONE = ("dolfinx",)
ROWS = {
    row.name: row
    for row in [
        Row("poisson-2d-p1", "poisson", 2, 400, 1, 8),
        Row("poisson-2d-p2", "poisson", 2, 290, 2, 24),
        Row("poisson-2d-p4", "poisson", 2, 183, 4, 80),
        Row("poisson-3d-p1", "poisson", 3, 35, 1, 24),
        Row("poisson-3d-p2", "poisson", 3, 26, 2, 60),
        Row("poisson-3d-p3", "poisson", 3, 20, 3, 110),
        Row("poisson-3d-gmsh", "poisson", 3, 38, 1, 40, unstructured=True),
        Row("elasticity-2d", "elasticity", 2, 400, 1, 2, ONE),
        Row("elasticity-2d-stiff", "elasticity", 2, 400, 1, 2, ONE, lame_lambda=1e4),
        Row("elasticity-3d-free", "elasticity", 3, 30, 1, 2, ONE, free=True),
        Row("elasticity-3d-p2", "elasticity", 3, 18, 2, 120),
        Row("elasticity-3d-p2-continuous", "elasticity", 3, 35, 2, None),
        Row("plate-gmsh", "plate", 2, 465, 2, 20, ONE, unstructured=True),
    ]
}
