"""From the keys of a material to the coefficients of the forms, for numbers and for formulas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Value

# The keys that a coefficient follows from, unless it is given itself.
_SOURCES = {
    **dict.fromkeys(("mu", "lambda", "lambda_z"), ("young", "poisson", "mu", "lambda")),
    "rigidity": ("young", "poisson", "thickness", "rigidity"),
}
_POSITIVE = ("conductivity", "capacity", "young", "mu", "thickness", "rigidity", "density")
_NOT_NEGATIVE = ("reaction", "foundation")
# Entries that mirror each other may differ by this share of the diagonal, as typed numbers do.
_SYMMETRIC = 1e-5


def violations(name: str, values: Any) -> list[tuple[Any, str, str]]:
    """For each limit of a key: where the values break it, what is wanted, and advice."""
    if name == "poisson":
        rubber = "; for a nearly incompressible material use 0.4999"
        return [(values >= 0.5, "less than 0.5", rubber), (values <= -1, "greater than -1", "")]
    if name in _NOT_NEGATIVE:
        return [(values < 0, "zero or positive", "")]
    return [(values <= 0, "positive", "")] if name in _POSITIVE else []


def sources(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the given keys that a coefficient follows from."""
    keys = (name,) if name == "rigidity" and name in given else _SOURCES.get(name, (name,))
    return {key: given[key] for key in keys if key in given}


def convert(name: str, given: Mapping[str, Any], plane: str) -> Any:
    """A coefficient, from numbers or arrays for its `sources`."""
    if name == "rigidity" and name not in given:
        thickness = given["thickness"]
        # A product overflows to infinity, where a power would raise.
        return (
            given["young"] * thickness * thickness * thickness / (12 - 12 * given["poisson"] ** 2)
        )
    if name not in ("mu", "lambda", "lambda_z"):
        return given[name]
    if "young" in given:
        mu = given["young"] / (2 * (1 + given["poisson"]))
        lame = mu * (2 * given["poisson"] / (1 - 2 * given["poisson"]))
    else:
        mu, lame = given["mu"], given["lambda"]
    if name == "mu" or plane == "strain":
        return mu if name == "mu" else lame
    return 2 * mu * (lame / (lame + 2 * mu + 1e-320)) * (name == "lambda")


@dataclass(frozen=True)
class Modulus:
    """A coefficient that is a matrix, or a function of position.

    Attributes:
        key: The table that it stands in.
        given: Its `sources`.
    """

    name: str
    key: str
    given: Mapping[str, float | Value]
    plane: str

    @property
    def values(self) -> list[Value]:
        return [item for item in self.given.values() if isinstance(item, Value)]

    @property
    def varies(self) -> bool:
        return any(value.degree != 0 for value in self.values)

    @property
    def is_matrix(self) -> bool:
        return self.name == "stiffness" or any(value.shape for value in self.values)

    def __call__(self, x: FloatArray, size: int, check: bool = False) -> FloatArray:
        """Its values at points (dim, ...): numbers, or matrices with `size` rows. Rank-local."""
        if self.is_matrix:
            return self._matrices(x, size, check)
        given = {k: v(x) if isinstance(v, Value) else v for k, v in self.given.items()}
        for name, values in given.items():
            for wrong, wanted, advice in violations(name, values):
                self._refuse(name, wrong, x, f"must be {wanted}", values, advice)
        if "lambda" in given:
            wrong = given["lambda"] <= -2 / 3 * given["mu"]
            self._refuse("lambda", wrong, x, "must exceed -2 mu / 3", given["lambda"])
        with np.errstate(over="ignore"):
            found = np.broadcast_to(convert(self.name, given, self.plane), x.shape[1:])
        if not np.isfinite(found).all():
            raise InputError(
                f"[{self.key}] gives a stiffness beyond floating point; choose other units"
            )
        return found

    def _matrices(self, x: FloatArray, size: int, check: bool) -> FloatArray:
        (value,) = self.values
        value = value.reshaped((size, size)) if value.takes_any_shape else value
        diagonal = self.name == "conductivity"
        if value.shape != (size, size) and not (diagonal and value.shape == (size,)):
            lists = f"a number, a list of {size} or " * diagonal
            order = {3: "XX YY XY", 4: "XX YY ZZ XY, where ZZ is the hoop", 6: "XX YY ZZ XY YZ XZ"}
            hint = f" ({order[size]})" if self.name == "stiffness" else ""
            raise InputError(
                f"{value.key} must be {lists}{size} rows of {size}{hint} on this {len(x)}D mesh"
            )
        found = value(x)
        if len(value.shape) == 1:
            found = np.einsum("ij,j...->ij...", np.eye(size), found)
        if check:
            matrices = np.moveaxis(found, (0, 1), (-2, -1))
            roots = np.sqrt(np.abs(np.einsum("...ii->...i", matrices)))
            skew = np.abs(matrices - matrices.swapaxes(-1, -2))
            allowed = _SYMMETRIC * roots[..., None] * roots[..., None, :]
            self._refuse(self.name, (skew > allowed).any(axis=(-1, -2)), x, "is not symmetric")
            self._refuse(self.name, ~_is_definite(found), x, "is not positive definite")
        return np.asarray((found + found.swapaxes(0, 1)) / 2)

    def _refuse(
        self, name: str, wrong: Any, x: FloatArray, fault: str, values: Any = None, advice: str = ""
    ) -> None:
        if not np.any(wrong):
            return
        first = np.broadcast_to(wrong, x.shape[1:]).argmax()
        found = (
            ""
            if values is None
            else f", but is {np.broadcast_to(values, x.shape[1:]).flat[first]:.6g}"
        )
        point = ", ".join(f"{coordinate.flat[first]:.6g}" for coordinate in x)
        item = self.given[name]
        key = item.key if isinstance(item, Value) else f"{self.key}.{name}"
        raise InputError(f"{key} {fault}{found}" + f" at ({point})" * self.varies + advice)


def _is_definite(matrices: FloatArray) -> Any:
    """Whether elimination meets only positive pivots, in matrices (k, k, ...)."""
    rest, found = matrices, True
    with np.errstate(all="ignore"):
        for k in range(len(matrices)):
            found &= rest[0, 0] > 1e-13 * np.abs(matrices[k, k])
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
    return found
