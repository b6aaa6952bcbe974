"""What each value of the key `problem` takes. Its material's keys are in material.py."""

from collections.abc import Mapping
from dataclasses import dataclass

_LOADS = ("volume", "flux", "face", "line", "surface", "point", "exact")


@dataclass(frozen=True)
class ProblemKeys:
    """The words and numbers that a case may use.

    Attributes:
        name: The value of `problem`.
        degrees: For each dimension that the mesh may have.
        boundaries: Each type but the natural one, with the keys that it takes.
        is_vector: Whether the solution has a component for each axis.
    """

    name: str
    degrees: Mapping[int, range]
    variants: tuple[str, ...]
    smoothers: tuple[str, ...]
    boundaries: Mapping[str, tuple[str, ...]]
    loads: tuple[str, ...]
    is_vector: bool = False
    has_supports: bool = False
    has_axisymmetry: bool = False
    has_bound: bool = False

    @property
    def lacks_it(self) -> str:
        """Why a word of another problem is refused."""
        return f'problem = "{self.name}" does not have it'


_ALL = (
    ProblemKeys(
        "poisson",
        degrees=dict.fromkeys((1, 2, 3), range(1, 11)),
        variants=("sip", "nip", "continuous"),
        smoothers=("auto", "full", "first-order", "averaging", "none", "cell-moments"),
        boundaries={"dirichlet": ("value", "inner"), "convection": ("coefficient", "ambient")},
        loads=(*_LOADS, "dipole"),
        has_axisymmetry=True,
        has_bound=True,
    ),
    ProblemKeys(
        "elasticity",
        degrees={2: range(1, 7), 3: range(1, 5)},
        variants=("sip", "continuous"),
        smoothers=("auto", "full", "averaging", "none", "cell-moments", "divergence"),
        boundaries={
            "dirichlet": ("value", "components", "inner"),
            "roller": ("value",),
            "spring": ("stiffness", "components"),
        },
        loads=(*_LOADS, "gravity", "temperature"),
        is_vector=True,
        has_supports=True,
        has_axisymmetry=True,
    ),
    ProblemKeys(
        "plate",
        degrees={2: range(2, 7)},
        variants=("sip",),
        smoothers=("auto", "full", "hct", "averaging", "none"),
        boundaries={
            "clamped": ("value", "slope"),
            "simply-supported": ("value",),
            "symmetry": ("slope",),
        },
        loads=(*_LOADS, "moment", "line-moment", "gravity"),
        has_supports=True,
    ),
)
PROBLEMS = {problem.name: problem for problem in _ALL}
# The smoothers that exist only up to some degree.
HIGHEST_DEGREE = {"cell-moments": 1, "divergence": 2}
