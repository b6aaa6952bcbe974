"""Values from a separate, plain, serial implementation of the three methods."""

import json

import pytest
from support.cases import COMM, ROOT

import qopt_mpi

FOLDER = ROOT / "tests/data/reference"
ENTRIES = json.loads((FOLDER / "values.json").read_text())


@pytest.mark.mpi
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["name"])
def test_the_value_is_reproduced(entry):
    if entry["command"] == "constants" and COMM.size in (2, 4):
        pytest.skip("1 and 3 ranks are enough for these slower cases")
    case = qopt_mpi.make_case(entry["case"], FOLDER)
    if entry["command"] == "solve":
        found = qopt_mpi.solve(case).report
    else:
        found = qopt_mpi.constants(case)["constants"]
    expected = entry["expect"]
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=entry["rtol"])
