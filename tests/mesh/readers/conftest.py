import pytest

from qopt_mpi.mesh.readers import read_mesh


@pytest.fixture
def read(tmp_path):
    """Write a text to a file of that name, and read it."""

    def read_text(file, text, encoding="utf-8", **options):
        (tmp_path / file).write_text(text, encoding)
        return read_mesh(tmp_path / file, **options)

    return read_text


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"needs the gmsh package: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
