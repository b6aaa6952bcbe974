import pytest


@pytest.fixture(autouse=True)
def all_keys(monkeypatch):
    for module in ("build", "dimension"):
        monkeypatch.setattr(f"qopt_mpi.case.{module}.refuse_pending", id, raising=False)
