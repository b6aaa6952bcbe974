"""Elasticity cases for tests."""

import numpy as np

from support.cases import method_on, report, report_on

AXES = "xyz"


def keys(dim, lame=1.5, mu=1.0, **changes):
    """A held box under a smooth load, with these keys replaced."""
    return {
        "problem": "elasticity",
        "mesh": {"box": [4] * dim},
        "material": {"mu": mu, "lambda": lame * mu},
        "load": [{"type": "volume", "value": ["1 + x*y"] * dim}],
    } | changes


def solved(dim, lame=1.5, **changes):
    return report(**keys(dim, lame, **changes))


def solved_on(mesh, lame=1.5, **changes):
    return report_on(mesh, **keys(mesh.dim, lame, **changes))


def elastic_method(mesh, lame=1.5, **changes):
    return method_on(mesh, **keys(mesh.dim, lame, **changes))


def rollers(dim):
    """The three symmetry planes through the origin."""
    return [{"on": f"{axis}min", "components": [axis]} for axis in AXES[:dim]]


def mixed(dim, value=0):
    """One side held, one on rollers, the others free."""
    return [{"on": "xmin", "value": value}, {"on": "ymin", "components": ["y"], "value": value}]


def two_materials(ratio=50.0, lame=1.5):
    return {"mu": 1, "lambda": lame, "regions": {"right": {"mu": ratio, "lambda": 2 * ratio}}}


def dense(matrix):
    """A PETSc matrix on one rank, which is then destroyed."""
    rows, columns = (np.arange(n, dtype=np.int32) for n in matrix.getSize())
    values = matrix.getValues(rows, columns)
    matrix.destroy()
    return values
