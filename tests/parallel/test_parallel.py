"""The collective patterns."""

import numpy as np
import pytest
from support.cases import COMM
from support.meshes import distorted

from qopt_mpi.errors import InputError
from qopt_mpi.parallel import exchange, together

pytestmark = pytest.mark.mpi


def test_an_error_on_the_last_rank_is_raised_on_all():
    with pytest.raises(InputError, match=f"rank {COMM.size - 1}"), together(COMM):
        if COMM.rank == COMM.size - 1:
            raise InputError(f"rank {COMM.rank}")


def test_rows_reach_their_targets_in_order():
    rows = np.arange(5 * COMM.rank)
    sources, (received,) = exchange(COMM, rows % COMM.size, [np.column_stack([rows, -rows])])
    expected = [(r, i) for r in range(COMM.size) for i in range(COMM.rank, 5 * r, COMM.size)]
    assert list(zip(sources.tolist(), received[:, 0].tolist(), strict=True)) == expected


def test_accumulating_is_the_transpose_of_updating():
    mesh = distorted(COMM, 2, scatter=True)
    assert (mesh.halo.extend(mesh.ids[mesh.owned]) == mesh.ids).all()
    weights = np.random.default_rng(COMM.rank).random(mesh.n_local)
    spread = COMM.allreduce(weights @ mesh.ids)
    gathered = COMM.allreduce(mesh.halo.accumulate(weights) @ mesh.ids[mesh.owned])
    assert gathered == pytest.approx(spread)
