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


# Each kind of space, as (dim, degree, variant).
DEFAULT = [(2, 1, "sip"), (2, 2, "sip"), (2, 3, "sip"), (3, 1, "sip"), (3, 2, "sip")]
CONTINUOUS = [(2, 1, "continuous"), (2, 3, "continuous"), (3, 2, "continuous")]
SPACES = DEFAULT + CONTINUOUS
SECTIONS = [(1, "sip"), (2, "sip"), (3, "sip"), (1, "continuous"), (2, "continuous")]


def mapped(mesh, function):
    """The mesh with its points (..., dim) moved by a function."""
    return mesh.moved(np.ascontiguousarray(function(mesh.corners)), None)


def section(mesh, shift=0.0):
    """The mesh as the section of a body of revolution, this far from the axis."""
    mesh = mapped(mesh, lambda x: np.add(x, [shift, 0]))
    mesh.axisymmetric = True
    return mesh


def orthotropic(size):
    """A Voigt matrix in which every entry matters."""
    factor = np.random.default_rng(size).uniform(-0.4, 0.4, (size, size)) + np.eye(size)
    return (factor @ factor.T).tolist()


def imbalance(report):
    """How far the reactions are from the load, along each axis."""
    return np.abs(np.add(report["reactions"]["all"], report["total_load"]))
