"""From [[support]] entries to pieces of the mesh. Collective."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qopt_mpi.case import SupportSpec
from qopt_mpi.driver.selection import Notes, support_pieces
from qopt_mpi.errors import InputError
from qopt_mpi.fem.supports import Support
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.search.points import locate


def select_supports(specs: Sequence[SupportSpec], mesh: Mesh, notes: Notes = None) -> list[Support]:
    """One for each entry."""
    found, supports = _all_points(specs, mesh, notes), []
    for number, spec in enumerate(specs):
        held = np.zeros(spec.value.shape, bool)
        held[list(spec.components) if spec.components else slice(None)] = True
        pieces, count = found.get(number) or support_pieces(mesh, spec, notes)
        supports.append(Support(spec.key, pieces, count, held, spec.value, spec.stiffness))
    return supports


def _all_points(
    specs: Sequence[SupportSpec], mesh: Mesh, notes: Notes
) -> dict[int, tuple[Pieces, int]]:
    """One search for all entries with `at`. If it fails, single searches will name the entry."""
    places = {number: spec.at for number, spec in enumerate(specs) if spec.at is not None}
    found = {}
    if len(places) > 1:
        with suppress(InputError):
            pieces = locate(mesh, np.concatenate([*places.values()]), "support.at", notes)
            pieces = pieces[np.argsort(pieces.source, kind="stable")]
            starts = np.cumsum([0, *map(len, places.values())])
            rows = np.searchsorted(pieces.source, starts)
            for k, number in enumerate(places):
                own = pieces[rows[k] : rows[k + 1]]
                found[number] = replace(own, source=own.source - starts[k]), len(places[number])
    return found
