"""Pictures and pages of solved cases, and results as arrays."""

import shutil
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, ROOT, poisson

import qopt_mpi
from qopt_mpi.cli import main
from qopt_mpi.errors import InputError
from qopt_mpi.output import figure, painting
from qopt_mpi.output.colours import Scale
from qopt_mpi.output.options import Options
from qopt_mpi.output.plot import plot_result

pytest.importorskip("matplotlib")

SOURCE = {"load": [{"type": "point", "at": [0.41, 0.52], "value": 1}], "mesh": {"box": [12, 12]}}
SLOPE = {"boundary": [{"on": "all", "value": "1 + 2*x + 4*y"}], "load": []}


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(painting, "_PIXELS_AN_INCH", 16)
    monkeypatch.setattr(figure, "DPI", 20)


def solved(file=False, comm=MPI.COMM_SELF, **keys):
    output = {"file": file and str(file), "estimate": False} | keys.pop("output", {})
    return qopt_mpi.solve(poisson(output=output, **keys), comm)


def bar(axes):
    """The values written at the two ends of the colour bar."""
    return [float(text.get_text()) for text in axes.child_axes[0].get_yticklabels()[:2]]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.mpi
def test_a_result_gives_arrays_and_draws_itself(tmp_path):
    path = COMM.bcast(tmp_path / "a.vtkhdf")
    for result in (solved(path, COMM, **SLOPE), qopt_mpi.open_result(path)):
        points, cells = result.mesh()
        assert (points.shape, cells.shape, result.field("tag").shape) == ((25, 2), (32, 3), (32,))
        assert np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) == pytest.approx(
            1 / 16
        )
        assert result.field() == pytest.approx(1 + points @ [2, 4])
        assert result.field("flux") == pytest.approx(np.tile([-2, -4], (25, 1)))
        axes = figure.blank_figure(4, 2).subplots(1, 2)[1]
        assert result.plot(axes, window={"x": (0, 0.5)}) is axes
        assert bar(axes) == [1, 6]
    solved(path, COMM)
    with pytest.raises(InputError, match="written again since it was opened"):
        result.field()


def test_a_point_source_fills_the_picture_and_the_bar_ends_at_its_peak():
    result = solved(**SOURCE, method={"degree": 2}, output={"quantity": "head"})
    axes, peak = result.plot(), result.report["extremes"]["smoothed"]["max"]
    assert peak >= result.evaluate([[0.41, 0.52]])[0]
    assert bar(axes)[1] == pytest.approx(peak, rel=1e-3)
    assert legend(axes)[:2] == ["held", "load"]
    (mark,) = (line for line in axes.lines if line.get_label() == "load")
    assert mark.get_xydata().tolist() == [pytest.approx([0.41, 0.52])]
    assert bar(result.plot(field="head", range=(None, 0.1))) == [0, 0.1]
    assert "not in the picture" in legend(result.plot(window="x=0.7:"))[-1]


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("offset", [0, 293])
def test_a_concentrated_field_uses_the_whole_scale(signed, offset):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 100)] * 2)
    values = offset + ((x if signed else np.hypot(x, y)) / (x**2 + y**2)).ravel()
    spreads = [
        np.ptp(
            np.percentile(Scale.of(values, values.min(), values.max(), o).position(values), [5, 95])
        )
        for o in (Options(), Options(log=False))
    ]
    assert spreads[0] > 0.3 > 0.1 > spreads[1]


def test_a_log_scale_gives_each_decade_the_same_room():
    values = np.geomspace(1e-3, 1e3, 50)
    positions = Scale.of(values, 1e-3, 1e3, Options(log=True)).position([1e-3, 1e-1, 10, 1e3])
    assert positions == pytest.approx([0, 1 / 3, 2 / 3, 1], abs=1e-3)


def test_isolines_lie_at_their_values():
    axes = solved(**SLOPE).plot(isolines="2.5,4", marks=False)
    for path, level in zip(axes.collections[0].get_paths(), (2.5, 4), strict=True):
        assert 1 + path.vertices @ [2, 4] == pytest.approx(level)


def test_a_viewpoint_and_a_slice_through_a_buried_source():
    load = [{"type": "line", "points": [[0.5, 0.5, 0.2], [0.5, 0.5, 0.8]], "value": 1}]
    result = solved(mesh={"box": [4, 4, 4]}, load=load)
    assert result.plot().get_title().startswith("y = 0.5")
    axes = result.plot(view="-y")
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) == ("x", "z", "")
    names = [{text.get_text() for text in a.texts} for a in result.plot(field="faces").figure.axes]
    assert names[0] >= {"xmax", "ymin", "zmax"} and names[1] >= {"xmin", "ymax", "zmin"}


def test_a_graph_along_a_line():
    result = solved(**SLOPE, output={"lines": [{"from": [0, 0], "to": [0.6, 0.8], "count": 5}]})
    assert result.plot(graph="lines").lines[0].get_ydata() == pytest.approx(np.linspace(1, 5.4, 5))
    assert result.plot(graph="lines", field="flux").lines[0].get_ydata() == pytest.approx(20**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "x=1:0"}, "ascending ranges"),
        ({"window": "x=2:3"}, "shows nothing of the mesh"),
        ({"window": "z=0:1"}, "does not have"),
        ({"range": "0,5"}, "such as 0:100"),
        ({"range": "9:"}, "the field is from 1 to 7"),
        ({"isolines": 10**6}, "a count up to"),
        ({"view": "x"}, "needs a 3D result"),
        ({"graph": "sweep"}, "has no sweep"),
        ({"graph": "history"}, "no history"),
        ({"graph": "lines"}, "has no lines"),
        ({"isoline": 3}, "Did you mean `isolines`"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solved(**SLOPE).plot(**options)


@pytest.mark.parametrize(
    "name",
    ["VTKHDF/PointData/smoothed", "qopt_mpi/mesh/corners", "qopt_mpi/fields/smoothed/coefficients"],
)
def test_a_damaged_result_is_not_drawn(tmp_path, name):
    solved(tmp_path / "a.vtkhdf")
    with h5py.File(tmp_path / "a.vtkhdf", "a") as file:
        file[name][3] += 1e-9
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        plot_result(tmp_path / "a.vtkhdf", tmp_path / "a.png")


def test_meshes_and_old_results_are_drawn_in_each_format(tmp_path):
    for name, ending, start in (
        ("mesh-format-1.h5", "svg", b"<?xml"),
        ("result-format-1.vtkhdf", "pdf", b"%PDF"),
    ):
        source, target = shutil.copy(ROOT / "tests/data" / name, tmp_path), tmp_path / f"a.{ending}"
        for _ in range(2):
            assert main(["plot", source, "-o", str(target)]) == 0
        assert target.read_bytes().startswith(start)
    assert main(["report", source]) == 0


def test_a_page_keeps_text_as_text_and_loads_nothing(tmp_path):
    text = '</title><script>alert("$x^$")</script>&amp;'
    output = {"quantity": "<b>$\\x$", "probes": [[0.25, 0.5]]}
    solved(tmp_path / "a.vtkhdf", **SLOPE, title=text, output=output)
    assert main(["report", str(tmp_path / "a.vtkhdf")]) == 0
    tags, words, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), words.append
    parser.feed((tmp_path / "a.html").read_text())
    assert not {"script", "b", "link", "a"} & {name for name, _ in tags}
    sources = [value for _, attributes in tags for key, value in attributes if key == "src"]
    assert len(sources) == 3 and all(value.startswith("data:image/png") for value in sources)
    assert {text, "<b>$\\x$", "3.5", "(-2, -4)"} <= set(words)


def test_each_case_of_a_sweep_has_its_own_picture_and_point_in_the_graph(tmp_path):
    load = [{"type": "point", "at": ["s", 0.5], "value": "8*s"}]
    sweep = {"parameters": {"s": 0}, "sweep": {"s": [0.25, 0.5, 0.75]}}
    solved(tmp_path / "a.vtkhdf", load=load, **sweep)
    result = qopt_mpi.open_result(tmp_path / "a.vtkhdf", MPI.COMM_SELF, step=3)
    axes = result.plot()
    assert axes.get_title() == "a.vtkhdf, case 3 (s=0.75)"
    assert np.allclose(axes.lines[0].get_xydata(), [0.75, 0.5])
    assert result.field().max() == pytest.approx(result.evaluate([[0.75, 0.5]])[0])
    lines = result.plot(graph="sweep", field="boundary_flux").lines
    assert sum(line.get_xydata() for line in lines)[:, 1] == pytest.approx([2, 4, 6])
