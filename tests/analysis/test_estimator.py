import pytest
from support.cases import COMM, report_on
from support.meshes import distorted

pytestmark = pytest.mark.mpi
ON = {"estimate": True}


@pytest.mark.parametrize("degree", [1, 3])
def test_smooth(degree):
    keys = {"exact": {"value": "sin(pi*x)*sin(pi*y)"}, "load": [{"type": "exact"}], "output": ON}
    found = report_on(distorted(COMM, 2, 4, scatter=True), method={"degree": degree}, **keys)
    assert 0.8 < found["error_estimate"]["energy"] / found["errors"]["energy"] < 1.25
